"""Moments through time as CSV and JSON: the answers of `approximate` and `transient`."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from kolmocli.api.series import Series
from kolmocli.arrays import Floats
from kolmocli.output.csv import column_name, csv_line, csv_numbers
from kolmocli.output.json import json_header, json_warnings
from kolmocli.output.numbers import row_chunks

if TYPE_CHECKING:
    from kolmocli.api.approximate import Approximation
    from kolmocli.api.transient import Transient


def series_csv(result: Series, levels: Sequence[float] = ()) -> Iterator[str]:
    """t, mean.x, var.x, cov.x.r; the same for the normal law if there are log states; quantiles."""
    states = result.states
    header = ["t"]
    blocks: list[Floats] = [result.t]
    for prefix, mean, variance, covariance in _laws(result):
        header += [column_name(prefix + kind, name) for kind in ("mean", "var") for name in states]
        blocks += [mean, variance]
        if covariance is not None:
            header += [column_name(prefix + "cov", *pair) for pair in combinations(states, 2)]
            blocks.append(covariance)
    if levels:
        header += [column_name(f"q{level!r}", name) for level in levels for name in states]
        blocks += list(result.quantiles(levels))
    yield csv_line(header)
    upper = np.triu_indices(len(states), 1)
    for rows in row_chunks(len(result.t), len(header)):
        parts = [block[rows, *upper] if block.ndim == 3 else block[rows] for block in blocks]
        yield csv_numbers(np.column_stack(parts))


def approximation_json(result: "Approximation", levels: Sequence[float] = ()) -> dict[str, Any]:
    """The document "kolmo.approximation/1"."""
    from kolmocli.output.certificate import certificate_json

    exponents, solver = result.floquet_exponents, result.solution.solver
    return _series_json("kolmo.approximation/1", result, levels) | {
        "mean_correction": result.mean_correction,
        "independent_states": result.solution.system.names,
        "monodromy": result.monodromy,
        "floquet_exponents": np.column_stack([exponents.real, exponents.imag]),
        "error_estimate": result.error_estimate,
        "solver": {
            "name": solver.name,
            "cross_check": solver.cross_check,
            "disagreement": solver.disagreement,
        },
        "certificate": certificate_json(result.certificate),
        "warnings": json_warnings(result.warnings),
    }


def transient_json(result: "Transient", levels: Sequence[float] = ()) -> dict[str, Any]:
    """The document "kolmo.transient/1"."""
    return _series_json("kolmo.transient/1", result, levels) | {
        "about": result.about,
        "error_estimate": result.error_estimate,
        "warnings": json_warnings(result.warnings),
    }


def _series_json(schema: str, result: Series, levels: Sequence[float]) -> dict[str, Any]:
    document = json_header(schema, result.model) | {"t": result.t}
    for prefix, mean, variance, covariance in _laws(result):
        document |= {prefix + "mean": mean, prefix + "variance": variance}
        if covariance is not None:
            document[prefix + "covariance"] = covariance
    if levels:
        document["quantiles"] = dict(zip(map(repr, levels), result.quantiles(levels), strict=True))
    return document


def _laws(result: Series) -> Iterator[tuple[str, Floats, Floats, Floats | None]]:
    yield "", result.mean, result.variance, result.covariance
    if result.log_states:
        yield (
            "gaussian_",
            result.gaussian_mean,
            result.gaussian_variance,
            result.gaussian_covariance,
        )
