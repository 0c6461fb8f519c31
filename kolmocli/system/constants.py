"""The values of a graph's constant nodes under one set of parameters."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from kolmocli.system.graph import Graph

UFUNCS: dict[str, Callable[..., Any]] = {
    "sin": np.sin,
    "cos": np.cos,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "power": np.power,
    "floor": np.floor,
    "above": np.greater,
    "at_least": np.greater_equal,
}

_ROUNDING = 2 * sys.float_info.epsilon


class Constants(dict[int, float]):
    """Node to value, each computed when first asked for. NaN and infinity pass through."""

    def __init__(self, graph: Graph, leaves: Iterable[tuple[int, float]]) -> None:
        super().__init__(leaves)
        self._nodes = graph.nodes

    def __missing__(self, node: int) -> float:
        operation, arguments, data = self._nodes[node]
        value: float
        if operation == "number":
            value = data
        elif operation == "product":
            value = 1.0
            for argument, exponent in zip(arguments, data, strict=True):
                factor = self[argument]
                value *= factor if exponent == 1 else _call("power", factor, exponent)
        elif operation == "sum":
            terms = [self[argument] for argument in arguments]
            value = sum(terms)
            # 0.1 + 0.2 − 0.3 is zero, and it matters that a rate is zero.
            if abs(value) < _ROUNDING * max(map(abs, terms)):
                value = 0.0
        elif operation == "select":
            value = self[arguments[1] if self[arguments[0]] > 0 else arguments[2]]
        else:
            value = _call(operation, *[self[argument] for argument in arguments])
        self[node] = value
        return value


def _call(function: str, *arguments: float) -> float:
    try:
        return float(getattr(math, "pow" if function == "power" else function)(*arguments))
    except (ArithmeticError, ValueError, AttributeError):
        with np.errstate(all="ignore"):
            return float(UFUNCS[function](*map(float, arguments)))
