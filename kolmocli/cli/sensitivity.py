"""`kolmo sensitivity`."""

import click

from kolmocli.api.sensitivity import sensitivity
from kolmocli.api.settings import Settings
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import model_argument, solving_options, times_options
from kolmocli.cli.reading import read_model
from kolmocli.cli.values import NAMES
from kolmocli.output.sensitivity import sensitivity_csv, sensitivity_json, sensitivity_summary


@click.command(
    epilog=examples_epilog(
        "kolmo sensitivity model.yaml",
        "kolmo sensitivity model.yaml --wrt b,epsilon --times 0,12.5 -o slopes.csv",
    )
)
@model_argument
@click.option(
    "--wrt",
    type=NAMES,
    multiple=True,
    metavar="A,B",
    help="Parameters, epsilon or period.  [default: every parameter]",
)
@times_options
@solving_options
def command(
    source: str,
    wrt: tuple[tuple[str, ...], ...],
    points: int | None,
    times: tuple[float, ...] | None,
    settings: Settings,
    rtol: float,
    delivery: Delivery,
) -> None:
    """Derivatives of mean and variance by parameter.

    A terminal gets the parameters ranked by their effect on the variance. The derivatives are
    held to 100 times --rtol, so to 1e-6 by default.
    """
    model = read_model(source, settings)
    delivery.guard(model.files)
    names = [name for group in wrt for name in group] or None
    with delivery.progress("Differentiating") as report:
        result = sensitivity(model, names, points=points, times=times, rtol=rtol, progress=report)
    listing = points is not None or times is not None
    delivery.send(
        table=lambda terminal: sensitivity_summary(result, terminal, listing),
        csv=lambda: sensitivity_csv(result),
        json=lambda: sensitivity_json(result),
        warnings=lambda: result.warnings,
    )
