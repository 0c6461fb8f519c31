"""`kolmo approximate`."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click

from kolmocli.api.approximate import Approximation, approximate
from kolmocli.api.settings import Settings
from kolmocli.cli.delivery import Delivery
from kolmocli.cli.exits import Exit
from kolmocli.cli.group import examples_epilog
from kolmocli.cli.options import (
    many_options,
    moments_options,
    plot_option,
    solving_options,
    times_options,
)
from kolmocli.cli.reading import read_model
from kolmocli.cli.values import FILE
from kolmocli.errors import InputError
from kolmocli.output.files import write_text
from kolmocli.output.json import json_chunks
from kolmocli.output.series import approximation_json, series_csv
from kolmocli.output.terminal import Terminal


class Request(NamedTuple):
    """What to do with a model. It pickles, so that a worker can carry it out."""

    settings: Settings
    points: int | None
    times: tuple[float, ...] | None
    rtol: float
    solver: str
    variances_only: bool
    levels: tuple[float, ...]
    certificate: Path | None
    plot: Path | None
    delivery: Delivery


@click.command(
    epilog=examples_epilog(
        "kolmo approximate model.yaml",
        "kolmo approximate model.yaml --method plna --set b=0.4 -o moments.json",
        "kolmo approximate model.yaml --quantiles 0.025,0.975 --plot bands.pdf",
        "kolmo approximate models/*.yaml --out-dir results",
        "kolmo examples logistic-ou | kolmo approximate -",
    )
)
@many_options
@times_options
@moments_options
@click.option(
    "--solver",
    type=click.Choice(["auto", "canonical", "doubling"], case_sensitive=False),
    default="auto",
    help="How to solve for the covariance at t = 0. auto uses the paper's canonical forms, "
    "checked by doubling, up to 8 states, and doubling above.",
)
@click.option(
    "--certificate",
    type=FILE,
    metavar="FILE",
    help="Also save the certificate of definiteness, as JSON.",
)
@plot_option
@solving_options
def command(
    sources: tuple[str, ...], out_dir: Path | None, jobs: int | None, **options: Any
) -> Exit:
    """Periodic mean and covariance of a model.

    Finds the stable orbit that the start values lead to, and the normal or log-normal law about
    it through the period. MODEL is a file, or - for standard input.
    """
    request = Request(**options)
    if out_dir is None:
        if len(sources) > 1:
            raise InputError(f"{len(sources)} models need --out-dir FOLDER, to get a file each.")
        approximate_one(sources[0], request)
        return Exit.DONE
    if request.certificate is not None or request.plot is not None:
        raise InputError(
            "--certificate and --plot name one file, so they do not go with --out-dir. "
            "With --format json each result holds its certificate."
        )
    from kolmocli.cli.many import run_many

    body = partial(_member, request)
    return run_many(body, sources, out_dir, jobs, request.delivery, verdicts=False)


def _member(request: Request, source: str, delivery: Delivery) -> None:
    approximate_one(source, request._replace(delivery=delivery))


def approximate_one(source: str, request: Request) -> None:
    """Read one model, solve it, and write all that was asked for."""
    model = read_model(source, request.settings)
    request.delivery.guard(model.files, request.certificate, request.plot)
    result = approximate(
        model,
        points=request.points,
        times=request.times,
        rtol=request.rtol,
        solver=request.solver,
        variances_only=request.variances_only,
    )
    if request.certificate is not None:
        from kolmocli.output.certificate import certificate_json

        write_text(request.certificate, json_chunks(certificate_json(result.certificate)))
    if request.plot is not None:
        from kolmocli.output.plots.bands import plot_approximation

        plot_approximation(result, request.plot)
    request.delivery.send(
        table=lambda terminal: _summary(result, request, terminal),
        csv=lambda: series_csv(result, request.levels),
        json=lambda: approximation_json(result, request.levels),
        warnings=lambda: result.warnings,
    )


def _summary(result: Approximation, request: Request, terminal: Terminal) -> list[str]:
    from kolmocli.output.approximation import approximation_summary

    listing = request.times is not None or request.points is not None
    return approximation_summary(result, terminal, request.levels, listing=listing)
