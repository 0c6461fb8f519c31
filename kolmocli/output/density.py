"""A density as CSV, JSON and a terminal summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kolmocli.api.density import Density
from kolmocli.arrays import Floats
from kolmocli.output.csv import column_name, csv_columns
from kolmocli.output.json import json_header, json_warnings
from kolmocli.output.summary import heading
from kolmocli.output.terminal import Terminal, number

_SHADES = " .:-=+*#%@"


def density_csv(result: Density) -> Iterator[str]:
    """A column for each state, then `density`. The second state varies fastest."""
    names = [column_name("state", name) if name == "density" else name for name in result.states]
    points = [axis.ravel() for axis in np.meshgrid(*result.grid, indexing="ij")]
    return csv_columns([*names, "density"], [*points, result.density.ravel()])


def density_json(result: Density) -> dict[str, Any]:
    """The document "kolmo.density/1"."""
    return json_header("kolmo.density/1", result.approximation.model) | {
        "t": result.t,
        "axes": result.states,
        "grid": result.grid,
        "density": result.density,
        "error_estimate": result.approximation.error_estimate,
        "warnings": json_warnings(result.warnings),
    }


def density_summary(result: Density, terminal: Terminal) -> list[str]:
    """The law of each state, and a sketch of the density."""
    approximation, law = result.approximation, result.law
    low, median, high = approximation.quantiles([0.025, 0.5, 0.975])[:, 0]
    columns = [approximation.mean[0], np.sqrt(approximation.variance[0]), low, median, high]
    rows = [
        [name, "log-normal" if is_log else "normal"]
        + [number(column[approximation.states.index(name)], 5) for column in columns]
        for name, is_log in zip(law.states, law.logs, strict=True)
    ]
    header = ["state", "law", "mean", "sd", "2.5 %", "median", "97.5 %"]
    caption = f"Density of {' and '.join(law.states)} at t = {number(result.t, 6)}"
    if len(law.states) == 2:
        caption += f"; correlation {law.correlation:+.4f}"
        caption += " after taking logarithms" if law.logs.any() else ""
    return [
        *heading(approximation.model, terminal),
        *terminal.table(header, rows, "<<>>>>>"),
        "",
        *terminal.paragraph(caption, "bold"),
        *(_bars if len(law.states) == 1 else _shading)(result, terminal),
    ]


def _sketch_axis(result: Density, index: int, count: int) -> Floats:
    limits = result.ranges.get(result.states[index]) or result.law.limits(index, 3)
    return result.law.axis(index, count, limits)


def _bars(result: Density, terminal: Terminal) -> list[str]:
    values = _sketch_axis(result, 0, 15)
    heights = result.law.density(values)
    lengths = np.rint(heights / (heights.max() or 1) * (terminal.width - 32)).astype(int)
    rows = [
        [number(value, 5), number(height, 3), "#" * length]
        for value, height, length in zip(values, heights, lengths, strict=True)
    ]
    return terminal.table([result.states[0], "density", ""], rows, ">><")


def _shading(result: Density, terminal: Terminal) -> list[str]:
    width, height = min(terminal.width - 16, 49), 15
    x, y = _sketch_axis(result, 0, 4 * width), _sketch_axis(result, 1, 8 * height)[::-1]
    # The peak of each character's cell, so that a thin ridge stays unbroken.
    fine = result.law.density(x[None, :], y[:, None])
    cells = fine.reshape(height, 8, width, 4).max(axis=(1, 3))
    shades = np.rint(cells / (cells.max() or 1) * (len(_SHADES) - 1)).astype(int)
    labels = [number(y[0]), *[""] * (height - 2), number(y[-1])]
    rows = [
        [label, "|" + "".join(_SHADES[shade] for shade in row)]
        for label, row in zip(labels, shades, strict=True)
    ]
    left, right = number(x[0]), number(x[-1])
    rows.append(["", "+" + "-" * width])
    rows.append(["", f" {left}{result.states[0]:^{max(width - len(left + right), 1)}}{right}"])
    return terminal.table([result.states[1], ""], rows, "><")
