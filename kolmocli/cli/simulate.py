"""`kolmo simulate`."""

from pathlib import Path
from typing import Any

import click

from kolmocli.api.settings import Settings
from kolmocli.api.simulate import simulate
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import (
    model_argument,
    plot_option,
    sampling_options,
    solving_options,
    times_options,
)
from kolmocli.cli.reading import read_model
from kolmocli.cli.values import POSITIVE, Count
from kolmocli.output.simulation import moments_csv, paths_csv, simulation_json, simulation_summary


@click.command(
    epilog=examples_epilog(
        "kolmo simulate model.yaml --paths 20 --until 100 --plot paths.png",
        "kolmo simulate model.yaml --moments --paths 1e5 -o moments.csv",
    )
)
@model_argument
@click.option("--paths", type=Count(), metavar="N", help="[default: 10; with --moments 10000]")
@click.option("--moments", is_flag=True, help="Write the paths' mean and covariance instead.")
@click.option(
    "--until", type=POSITIVE, metavar="T", help="The last output time.  [default: one period]"
)
@times_options
@sampling_options
@plot_option
@solving_options
def command(
    source: str,
    moments: bool,
    plot: Path | None,
    settings: Settings,
    rtol: float,
    delivery: Delivery,
    **options: Any,
) -> None:
    """Monte Carlo paths of the full equation.

    They set out from the start values at t = 0, so the model needs no stable orbit. Log states are
    simulated in logarithms. --rtol applies to the band that --plot draws behind them.
    """
    model = read_model(source, settings)
    delivery.guard(model.files, plot)
    with delivery.progress("Simulating") as report:
        result = simulate(model, moments=moments, progress=report, **options)
    if plot is not None:
        from kolmocli.output.plots.simulation import plot_simulation

        plot_simulation(result, plot, rtol)
    delivery.send(
        table=lambda terminal: simulation_summary(result, terminal),
        csv=lambda: moments_csv(result) if moments else paths_csv(result),
        json=lambda: simulation_json(result, with_paths=not moments),
        warnings=lambda: result.warnings,
    )
