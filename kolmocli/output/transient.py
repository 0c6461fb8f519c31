"""The terminal summary of `transient`."""

from collections.abc import Sequence

import numpy as np

from kolmocli.api.transient import Transient
from kolmocli.output.summary import duration, heading, trend, value_table
from kolmocli.output.terminal import Terminal, number

_ABOUT = {
    "trajectory": "the trajectory from the start values",
    "orbit": "the periodic orbit, so valid for start values near it",
}


def transient_summary(
    result: Transient, terminal: Terminal, levels: Sequence[float] = (), *, listing: bool = False
) -> list[str]:
    """Where each state starts and ends, and its course between; with `listing`, every value."""
    facts = [
        ("Horizon", duration(result.model, result.t.max(), 6)),
        ("Linearised", f"about {_ABOUT[result.about]}"),
        ("Accuracy", f"estimated relative error {number(result.error_estimate, 1)}"),
    ]
    table = (value_table if listing else _courses)(result, levels, terminal)
    return [*heading(result.model, terminal), *terminal.fields(facts), "", *table]


def _courses(result: Transient, levels: Sequence[float], terminal: Terminal) -> list[str]:
    deviation = np.sqrt(result.variance)
    ends = result.quantiles(levels)[:, -1]
    width = min(max((terminal.width - 44 - 10 * len(levels)) // 2, 6), 24)
    rows = []
    for index, name in enumerate(result.states):
        row = [name, number(result.model.start[index])]
        for values in (result.mean[:, index], deviation[:, index]):
            noise = 1e-7 * np.abs(values).max()
            row += [trend(terminal, result.t, values, width, noise), number(values[-1])]
        rows.append(row + [number(value) for value in ends[:, index]])
    header = ["state", "start", "mean", "at end", "sd", "at end", *(f"q{p!r}" for p in levels)]
    return terminal.table(header, rows, "<><><>".ljust(len(header), ">"))
