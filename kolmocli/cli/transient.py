"""`kolmo transient`."""

from pathlib import Path
from typing import Any

import click

from kolmocli.api.settings import Settings
from kolmocli.api.transient import About, Transient, transient
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import (
    model_argument,
    moments_options,
    plot_option,
    solving_options,
    times_options,
)
from kolmocli.cli.reading import read_model
from kolmocli.cli.values import POSITIVE
from kolmocli.output.series import series_csv, transient_json
from kolmocli.output.transient import transient_summary


@click.command(
    epilog=examples_epilog(
        "kolmo transient model.yaml --until 100 --start x=0.1 --plot growth.png",
        "kolmo transient model.yaml --times 1,10,60 --about orbit",
    )
)
@model_argument
@click.option("--until", type=POSITIVE, metavar="T", help="The last output time.")
@times_options
@click.option(
    "--about",
    type=click.Choice(["trajectory", "orbit"], case_sensitive=False),
    default="trajectory",
    help="Linearise about the solution from the start values (the default), or about the "
    "periodic orbit as the paper does.",
)
@moments_options
@plot_option
@solving_options
def command(
    source: str,
    until: float | None,
    points: int | None,
    times: tuple[float, ...] | None,
    about: About,
    variances_only: bool,
    levels: tuple[float, ...],
    plot: Path | None,
    settings: Settings,
    rtol: float,
    delivery: Delivery,
) -> None:
    """Mean and covariance from the start values.

    The states are known exactly at t = 0. Give --until or --times. About the trajectory, the
    model needs no stable orbit.
    """
    model = read_model(source, settings)
    delivery.guard(model.files, plot)

    def solve(**options: Any) -> Transient:
        with delivery.progress("Solving") as report:
            return transient(model, about=about, rtol=rtol, progress=report, **options)

    def finely(end: float) -> Transient:
        """For drawing: the output times may be few, or all fall in one season."""
        count = int(min(max(48 * end / (model.period or end), 600), 20_000)) + 1
        return solve(until=end, points=count, variances_only=len(model.states) > 2)

    listing = times is not None or points is not None
    sketching = delivery.format == "table" and not listing
    if sketching and until is not None:
        result = finely(until)
    else:
        result = solve(until=until, points=points, times=times, variances_only=variances_only)
    if plot is not None:
        from kolmocli.output.plots.bands import plot_moments

        end = float(result.t.max())
        drawn = result if sketching else finely(end) if end > 0 else solve(times=[0])
        plot_moments(model, drawn.moments, plot)
    delivery.send(
        table=lambda terminal: transient_summary(result, terminal, levels, listing=listing),
        csv=lambda: series_csv(result, levels),
        json=lambda: transient_json(result, levels),
        warnings=lambda: result.warnings,
    )
