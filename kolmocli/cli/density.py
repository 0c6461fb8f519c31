"""`kolmo density`."""

from pathlib import Path

import click

from kolmocli.api.density import density
from kolmocli.api.settings import Settings
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import model_argument, plot_option, solving_options
from kolmocli.cli.reading import read_model
from kolmocli.cli.values import FINITE, NAMES, Assignment
from kolmocli.output.density import density_csv, density_json, density_summary


def _ranges(
    context: click.Context, option: click.Parameter, pairs: tuple[tuple[str, str], ...]
) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, text in pairs:
        if text.count(":") != 1:
            raise click.BadParameter(f"write it as {name}=FROM:TO, not {name}={text}.")
        low, high = (FINITE.convert(end, option, context) for end in text.split(":"))
        ranges[name] = low, high
    return ranges


@click.command(
    epilog=examples_epilog(
        "kolmo density model.yaml --at 12.5 --plot contours.png",
        "kolmo density model.yaml --states x --range x=0.9:1.1 -o density.csv",
    )
)
@model_argument
@click.option("--states", type=NAMES, metavar="X[,Y]", help="Default: the model's first two.")
@click.option("--at", type=FINITE, default=0.0, metavar="T", help="The time.  [default: 0]")
@click.option(
    "--points",
    type=click.IntRange(min=2),
    metavar="N",
    help="Grid values for each state. Default: 401 for one state, 101 or more for two.",
)
@click.option(
    "--range",
    "ranges",
    type=Assignment(),
    multiple=True,
    metavar="NAME=FROM:TO",
    callback=_ranges,
    help="A state's grid. Default: 5.5 standard deviations each side.",
)
@plot_option
@solving_options
def command(
    source: str,
    states: tuple[str, ...] | None,
    at: float,
    points: int | None,
    ranges: dict[str, tuple[float, float]],
    plot: Path | None,
    settings: Settings,
    rtol: float,
    delivery: Delivery,
) -> None:
    """Density of one or two states on a grid.

    It is that of the periodic law at one time, per unit of the states themselves. The grid of a
    log state is evenly spaced in its logarithm.
    """
    model = read_model(source, settings)
    delivery.guard(model.files, plot)
    result = density(model, states, at=at, points=points, ranges=ranges, rtol=rtol)
    if plot is not None:
        from kolmocli.output.plots.density import plot_density

        plot_density(result, plot)
    delivery.send(
        table=lambda terminal: density_summary(result, terminal),
        csv=lambda: density_csv(result),
        json=lambda: density_json(result),
        warnings=lambda: result.warnings,
    )
