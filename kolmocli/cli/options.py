"""Options that several commands share, as decorators."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from kolmocli.api.settings import Settings
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.values import FILE, FINITE, FRACTION, OUTPUT_FILE, POSITIVE, Assignment, CommaList
from kolmocli.extras import require

Callback = Callable[..., Any]


def _stack(*decorators: Callable[[Callback], Callback]) -> Callable[[Callback], Callback]:
    """One decorator that applies several, listed in the order that the help shows them."""
    return lambda callback: functools.reduce(lambda f, d: d(f), reversed(decorators), callback)


def _by_name(
    _: click.Context, option: click.Parameter, pairs: tuple[tuple[str, str], ...]
) -> dict[str, str]:
    # The last value wins, so that a script can append its own to a stock command line.
    return dict(pairs)


def settings_options(callback: Callback) -> Callback:
    """--method, --epsilon, --period, --cycles, --set and --start, passed as `settings`."""

    @functools.wraps(callback)
    def gathered(**options: Any) -> Any:
        settings = {name: options.pop(name) for name in Settings.__annotations__}
        return callback(settings=settings, **options)

    return _stack(
        click.option(
            "--method",
            type=click.Choice(["pnoa", "plna", "mixed"], case_sensitive=False),
            help="Normal, log-normal, or log-normal in the model's log_states only.",
        ),
        click.option("--epsilon", metavar="VALUE", help="Noise level, in place of the model's."),
        click.option("--period", metavar="VALUE", help="Period, in place of the model's."),
        click.option(
            "--cycles",
            type=click.IntRange(min=1),
            metavar="N",
            help="The orbit repeats after this many periods.",
        ),
        click.option(
            "--set",
            "parameters",
            type=Assignment(),
            multiple=True,
            callback=_by_name,
            help="Change a parameter. Repeatable.",
        ),
        click.option(
            "--start",
            type=Assignment(),
            multiple=True,
            callback=_by_name,
            help="Change a state's start value. Repeatable.",
        ),
    )(gathered)


def output_options(callback: Callback) -> Callback:
    """--format, -o and --quiet, passed as `delivery`."""

    @functools.wraps(callback)
    def gathered(*, format: str | None, output: Path | None, quiet: bool, **options: Any) -> Any:
        return callback(delivery=Delivery.choose(format, output, quiet), **options)

    return _stack(
        click.option(
            "--format",
            type=click.Choice(["table", "csv", "json"], case_sensitive=False),
            help="Default: by the extension of -o; else table on a terminal, csv in a pipe.",
        ),
        click.option(
            "-o", "--output", type=OUTPUT_FILE, metavar="FILE", help="Write here, atomically."
        ),
        click.option("-q", "--quiet", is_flag=True, help="Show no progress and no warnings."),
    )(gathered)


def _checked_plot(_: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise click.BadParameter(f"'{path}' must end in .png, .svg or .pdf.")
        require("plot")
    return path


model_argument = click.argument("source", metavar="MODEL")

jobs_option = click.option(
    "--jobs", type=click.IntRange(min=1), metavar="N", help="Local processes.  [default: all cores]"
)

workers_options = _stack(
    jobs_option,
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
)

many_options = _stack(
    click.argument("sources", metavar="MODEL...", nargs=-1, required=True),
    click.option(
        "--out-dir",
        type=click.Path(path_type=Path),
        metavar="FOLDER",
        help="Write a file here for each model, and print a summary with a line for each.",
    ),
    jobs_option,
)

rtol_option = click.option(
    "--rtol", type=FRACTION, default=1e-8, help="Relative accuracy asked for.  [default: 1e-8]"
)

solving_options = _stack(settings_options, rtol_option, output_options)

times_options = _stack(
    click.option(
        "--points",
        type=click.IntRange(min=1),
        metavar="N",
        help="Evenly spaced output times, both ends included.  [default: 101]",
    ),
    click.option(
        "--times", type=CommaList(FINITE), metavar="A,B,C", help="These output times instead."
    ),
)

plot_option = click.option(
    "--plot",
    type=FILE,
    metavar="FILE",
    callback=_checked_plot,
    help="Also draw a figure: .png, .svg or .pdf.",
)

moments_options = _stack(
    click.option("--variances-only", is_flag=True, help="Leave out covariances between states."),
    click.option(
        "--quantiles",
        "levels",
        type=CommaList(FRACTION),
        default=(),
        metavar="P,Q",
        callback=lambda context, option, levels: tuple(dict.fromkeys(levels)),
        help="Add each state's quantiles at these levels, such as 0.025,0.975.",
    ),
)

sampling_options = _stack(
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
    workers_options,
)
