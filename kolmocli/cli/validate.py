"""`kolmo validate`."""

from pathlib import Path
from typing import Any

import click

from kolmocli.api.settings import Settings
from kolmocli.api.validate import DEFAULT_PATHS, validate
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.exits import Exit
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import model_argument, plot_option, sampling_options, solving_options
from kolmocli.cli.reading import read_model
from kolmocli.cli.values import FRACTION, POSITIVE, Count
from kolmocli.output.validation import (
    validation_csv,
    validation_json,
    validation_summary,
    validation_warnings,
)


@click.command(
    epilog=examples_epilog(
        "kolmo validate model.yaml --plot check.png",
        "kolmo validate model.yaml --method both --epsilon 0.2 --tolerance 0.05",
    )
)
@model_argument
@click.option(
    "--paths", type=Count(), default=DEFAULT_PATHS, metavar="N", help=f"[default: {DEFAULT_PATHS}]"
)
@click.option(
    "--tolerance",
    type=FRACTION,
    default=0.1,
    help="The relative error allowed, as a fraction.  [default: 0.1]",
)
@click.option(
    "--until",
    type=POSITIVE,
    metavar="T",
    help="The end of the run.  [default: three relaxation times and a period]",
)
@click.option(
    "--points",
    type=click.IntRange(min=2),
    metavar="N",
    help="Compare at this many even times from 0 to the end, not only over the last period.",
)
@sampling_options
@plot_option
@solving_options
def command(
    source: str, plot: Path | None, settings: Settings, delivery: Delivery, **options: Any
) -> Exit | None:
    """Check the approximation against simulation.

    Paths of the full equation start from the approximate law and are left to settle. Exit 1 means
    that a mean, variance or covariance is off by significantly more than the tolerance.
    """
    method = settings.pop("method")
    model = read_model(source, settings if method == "both" else settings | {"method": method})
    delivery.guard(model.files, plot)
    with delivery.progress("Simulating") as report:
        result = validate(model, method=method, progress=report, **options)
    if plot is not None:
        from kolmocli.output.plots.validation import plot_validation

        plot_validation(result, plot)
    delivery.send(
        table=lambda terminal: validation_summary(result, terminal),
        csv=lambda: validation_csv(result),
        json=lambda: validation_json(result),
        warnings=lambda: validation_warnings(result),
    )
    return Exit.NO if result.verdict == "past_tolerance" else None


_method = next(option for option in command.params if option.name == "method")
assert isinstance(_method, click.Option)
_method.type = click.Choice(["pnoa", "plna", "mixed", "both"], case_sensitive=False)
_method.help = "The approximation to check; 'both' compares PNOA and PLNA."
