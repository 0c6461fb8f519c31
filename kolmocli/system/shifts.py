"""Shows from the structure of a graph that it repeats after some time.

Each node gets its shift d, with f(t + T) = f(t) + d for every t. It is FLIPS where
f(t + T) = −f(t), and UNKNOWN where the rules show neither.
"""

import math
from collections.abc import Iterable

from kolmocli.system.constants import Constants
from kolmocli.system.graph import CONSTANT, Graph

FLIPS, UNKNOWN = math.inf, math.nan
# The share of a turn by which a phase may be off after one period.
_TOLERANCE = 1e-10
_ODD = frozenset({"sin", "asin", "atan", "sinh", "tanh"})


def shifts(
    graph: Graph, nodes: Iterable[int], values: Constants, step: float, period: float
) -> dict[int, float]:
    """The shifts of `nodes` (arguments first) for T = `step`. Tables have the `period`."""
    found: dict[int, float] = {}
    for node in nodes:
        operation, arguments, data = graph.nodes[node]
        inner = [found.get(argument, 0.0) for argument in arguments]
        if operation == "leaf":
            table = data[0] if isinstance(data, tuple) else False
            shift = 0.0 if table is False else step if table is None else _whole(step / period) * 0
        elif not any(inner):
            shift = 0.0
        elif operation == "sum":
            shift = _of_sum(inner)
        elif operation == "product":
            scale = values[arguments[0]] if graph.stages[arguments[0]] == CONSTANT else None
            shift = _of_product(inner, data, scale)
        elif operation == "select":
            shift = inner[1] if inner[0] == 0 and inner[1] == inner[2] else UNKNOWN
            if graph.stages[arguments[0]] == CONSTANT:
                shift = inner[1 if values[arguments[0]] > 0 else 2]
        elif inner[0] == FLIPS and len(inner) == 1:
            shift = FLIPS if operation in _ODD else 0.0 if operation in ("cos", "cosh") else UNKNOWN
        elif operation in ("sin", "cos"):
            halves = _whole(inner[0] / math.pi) % 2
            shift = FLIPS if halves == 1 else halves
        elif operation == "floor":
            shift = _whole(inner[0])
        else:
            shift = UNKNOWN
        found[node] = shift
    return found


def _whole(value: float) -> float:
    """The whole number that `value` is to within the tolerance; a small drift is not zero."""
    nearest = round(value) if math.isfinite(value) else 0
    close = nearest and abs(value - nearest) <= _TOLERANCE + 1e-15 * abs(value)
    return float(nearest) if close else UNKNOWN


def _of_sum(terms: list[float]) -> float:
    if FLIPS in terms:
        return FLIPS if all(term == FLIPS for term in terms) else UNKNOWN
    total = sum(terms)
    return 0.0 if abs(total) <= 1e-14 * max(map(abs, terms)) else total


def _of_product(factors: list[float], exponents: tuple[int, ...], scale: float | None) -> float:
    if scale == 0:
        return 0.0
    if all(factor == 0 or factor == FLIPS for factor in factors):
        flips = sum(k for factor, k in zip(factors, exponents, strict=True) if factor)
        return FLIPS if flips % 2 else 0.0
    if scale is not None and exponents == (1, 1) and math.isfinite(shift := scale * factors[1]):
        return shift
    return UNKNOWN
