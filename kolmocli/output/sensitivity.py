"""Derivatives by parameter as CSV and JSON, and their ranking for people."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kolmocli.api.sensitivity import Sensitivity
from kolmocli.arrays import Floats
from kolmocli.output.csv import column_name, csv_columns
from kolmocli.output.json import json_header, json_warnings
from kolmocli.output.summary import heading
from kolmocli.output.terminal import Terminal, number

_MOST_STATES, _MOST_PARAMETERS = 8, 10
_NOTE = (
    "Elasticities: the change in per cent of the average over the period, for 1 % more of the "
    "parameter. They are 0 for a parameter that is 0."
)


def sensitivity_csv(result: Sensitivity) -> Iterator[str]:
    header = [
        column_name(kind, state, name)
        for kind in ("dmean", "dvar")
        for state in result.states
        for name in result.wrt
    ]
    blocks = [block.reshape(len(result.t), -1) for block in (result.dmean, result.dvariance)]
    return csv_columns(["t", *header], [result.t, *blocks])


def sensitivity_json(result: Sensitivity) -> dict[str, Any]:
    names = ["wrt", "values", "t", "mean", "variance", "dmean", "dvariance"]
    names += ["mean_elasticity", "variance_elasticity", "error_estimate"]
    return (
        json_header("kolmo.sensitivity/1", result.model)
        | {name: getattr(result, name) for name in names}
        | {"warnings": json_warnings(result.warnings)}
    )


def ranking(result: Sensitivity, state: int) -> list[int]:
    """The parameters, by their effect on this state's variance and then on its mean."""
    variance, mean = (
        np.abs(np.nan_to_num(elasticity[state])).round(6)
        for elasticity in (result.variance_elasticity, result.mean_elasticity)
    )
    return np.lexsort((-mean, -variance)).tolist()  # type: ignore[no-any-return]


def sensitivity_summary(result: Sensitivity, terminal: Terminal, listing: bool) -> list[str]:
    """With `listing`, the derivatives at the output times follow the ranking."""
    lines = heading(result.model, terminal)
    for i, state in enumerate(result.states[:_MOST_STATES]):
        lines += [terminal.text(f"What drives the variance of {state}", "bold")]
        lines += [*_ranked(result, i, terminal, seasons=not listing), ""]
    if listing:
        lines += [*_listing(result, terminal), ""]
    note = f"{_NOTE} Estimated error of the derivatives: {result.error_estimate:.0e}."
    if len(result.states) > _MOST_STATES or len(result.wrt) > _MOST_PARAMETERS:
        note += (
            f" At most {_MOST_STATES} states and {_MOST_PARAMETERS} parameters are ranked here; "
            "--format json has them all."
        )
    return lines + terminal.paragraph(note, "dim")


def _ranked(result: Sensitivity, state: int, terminal: Terminal, seasons: bool) -> list[str]:
    variance = result.variance[:, state]
    seasons = seasons and not result.solution.system.autonomous and bool(variance.all())
    rows = []
    for p in ranking(result, state)[:_MOST_PARAMETERS]:
        row = [result.wrt[p], number(result.values[p])]
        row += [_signed(e[state, p]) for e in (result.variance_elasticity, result.mean_elasticity)]
        if seasons:
            row.append(_span(result.values[p] * result.dvariance[:, state, p] / variance))
        rows.append(row)
    header = ["parameter", "value", "variance", "mean", *["variance, by season"] * seasons]
    return ["  " + line for line in terminal.table(header, rows)]


def _listing(result: Sensitivity, terminal: Terminal) -> list[str]:
    rows = [
        [number(t, 6), state, name, *(_plain(d[k, i, p]) for d in (result.dmean, result.dvariance))]
        for k, t in enumerate(result.t)
        for i, state in enumerate(result.states)
        for p, name in enumerate(result.wrt)
    ]
    return terminal.table(["t", "state", "parameter", "d mean", "d variance"], rows, "><<>>")


def _span(values: Floats) -> str:
    known = values[~np.isnan(values)]
    return f"{_signed(known.min())} to {_signed(known.max())}" if len(known) else "-"


def _signed(value: float) -> str:
    if np.isnan(value):
        return "-"
    return "0" if abs(value) < 1e-7 else "+" * bool(value > 0) + number(value, 3)


def _plain(value: float) -> str:
    return "-" if np.isnan(value) else number(value, 6)
