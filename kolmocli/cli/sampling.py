"""The options that `simulate` and `validate` share."""

from typing import Any

import click

from kolmocli.cli.options import Callback
from kolmocli.cli.values import POSITIVE, ValueType


class Count(ValueType):
    """A whole number, which may be written as 1e5."""

    name = "count"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = POSITIVE.convert(value, param, ctx)
        if number != int(number):
            self.fail(f"'{value}' is not a whole number.", param, ctx)
        return int(number)


def sampling_options(callback: Callback) -> Callback:
    """--seed, --scheme, --dt, --jobs and --scheduler, under the names that the API gives them."""
    options = (
        click.option(
            "--seed",
            type=click.IntRange(min=0),
            default=0,
            metavar="N",
            help="The same seed gives the same bytes, for any --jobs.  [default: 0]",
        ),
        click.option(
            "--scheme",
            type=click.Choice(["weak2", "euler", "milstein"], case_sensitive=False),
            default="weak2",
            help="The default, weak2, is of second order and takes the longest steps.",
        ),
        click.option(
            "--dt",
            type=POSITIVE,
            metavar="STEP",
            help="The longest step. By default one whose bias is below the sampling error.",
        ),
        click.option(
            "--jobs",
            type=click.IntRange(min=1),
            metavar="N",
            help="Local processes.  [default: all cores]",
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
    )
    for option in reversed(options):
        callback = option(callback)
    return callback
