"""`kolmo probability`."""

import re

import click

from kolmocli.api.probability import probability
from kolmocli.api.settings import Settings
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import model_argument, solving_options, times_options
from kolmocli.cli.reading import read_model
from kolmocli.output.probability import probability_csv, probability_json, probability_summary


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A space keeps an event such as '-x < 1' from being taken for options."""
        spaced = [f" {word}" if re.match("-[^-].*[<>≤≥]", word) else word for word in args]
        return super().parse_args(ctx, spaced)


@click.command(
    cls=_Command,
    epilog=examples_epilog(
        "kolmo probability model.yaml 'x < 0.98'",
        "kolmo probability model.yaml '0.99 < x < 1.01' --times 0,12.5",
        "kolmo probability model.yaml 'x - 2*r > 0.01'",
    ),
)
@model_argument
@click.argument("event")
@times_options
@solving_options
def command(
    source: str,
    event: str,
    points: int | None,
    times: tuple[float, ...] | None,
    settings: Settings,
    rtol: float,
    delivery: Delivery,
) -> None:
    """Probability of an event through the period.

    EVENT bounds one state, or one linear combination of normal states. It may use the model's
    parameters, and join bounds with 'and' and 'or'. Put it in quotes, or the shell will take its
    comparison for a redirection.
    """
    model = read_model(source, settings)
    delivery.guard(model.files)
    result = probability(model, event.strip(), points=points, times=times, rtol=rtol)
    listing = times is not None or points is not None
    delivery.send(
        table=lambda terminal: probability_summary(result, terminal, listing=listing),
        csv=lambda: probability_csv(result),
        json=lambda: probability_json(result),
        warnings=lambda: result.warnings,
    )
