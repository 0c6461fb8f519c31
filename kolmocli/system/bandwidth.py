"""How fast signals made of sinusoids vary, read from their structure without sampling them."""

import math
from collections.abc import Callable, Mapping, Sequence

from kolmocli.system.constants import Constants
from kolmocli.system.graph import CONSTANT, Graph
from kolmocli.system.resolution import DEGREE

# The phase of a sinusoid that one polynomial follows within the tolerance of the edges.
RADIANS = 5.5
# A function that raises the frequency of its argument by more is sampled instead: the mesh that
# sampling gives is fine only where it has to be.
_HIGHEST_GAIN = 8.0

Band = tuple[float, float, float]  # least value, greatest value, angular frequency
_CONDITION, _FAILED = (0.0, 1.0, 0.0), (math.nan,) * 3
_UNDERSTOOD = ("sum", "product", "select", "exp", "sqrt", "log", "power")


class Bandwidth:
    """For some signals. `degrees` holds the degree of each node as a piecewise polynomial."""

    def __init__(
        self,
        graph: Graph,
        signals: Sequence[int],
        degrees: Mapping[int, float],
        slope: Callable[[int], int],
    ) -> None:
        self._graph = graph
        self._understood = True
        # Each sinusoid comes with the slope of its argument.
        plan: dict[int, int | None] = {}
        pending = [node for node in signals if not self._is_plain(node, degrees)]
        self._signals = tuple(pending)
        while pending and self._understood:
            node = pending.pop()
            operation, arguments, _ = graph.nodes[node]
            if node in plan or graph.stages[node] == CONSTANT:
                continue
            plan[node] = None
            if operation in ("sin", "cos"):
                plan[node] = rate = slope(arguments[0])
                self._understood = graph.stages[rate] == CONSTANT
            elif operation in _UNDERSTOOD:
                pending += arguments
            else:
                self._understood = operation in ("above", "at_least")
        self._plan = sorted(plan.items())

    def _is_plain(self, signal: int, degrees: Mapping[int, float]) -> bool:
        """Whether it is a piecewise polynomial of low degree that cannot fail to be finite."""
        graph = self._graph
        if degrees.get(signal, 0) > DEGREE:
            return False
        conditions = {
            n for n in graph.below([signal]) if graph.nodes[n][0] in ("above", "at_least")
        }
        return all(
            operation in ("leaf", "sum", "select", "floor")
            or (operation == "product" and min(k) > 0)
            for operation, _, k in map(graph.nodes.__getitem__, graph.below([signal], conditions))
        )

    def __call__(self, values: Constants) -> float | None:
        """An angular frequency that covers them between switches; None if they must be sampled."""
        if not self._understood:
            return None
        bands: dict[int, Band] = {}
        for node, rate in self._plan:
            operation, arguments, exponents = self._graph.nodes[node]
            if rate is not None:
                band = -1.0, 1.0, abs(values[rate])
            elif operation in ("above", "at_least"):
                band = _CONDITION
            else:
                inner = [bands.get(a) or (values[a], values[a], 0.0) for a in arguments]
                try:
                    band = _combine(operation, inner, exponents)
                except OverflowError:
                    return None
            if not math.isfinite(sum(band)):
                return None
            bands[node] = band
        return max([bands[node][2] for node in self._signals], default=0.0)


def _combine(operation: str, inner: list[Band], exponents: tuple[int, ...]) -> Band:
    if operation == "product":
        low, high, frequency = 1.0, 1.0, 0.0
        for band, k in zip(inner, exponents, strict=True):
            a, b, own = band if k > 0 else _power(band, k)
            for _ in range(max(k, 1)):
                corners = low * a, low * b, high * a, high * b
                low, high, frequency = min(corners), max(corners), frequency + own
        return low, high, frequency
    lows, highs, frequencies = zip(*inner, strict=True)
    if operation == "sum":
        return sum(lows), sum(highs), max(frequencies)
    if operation == "select":
        return min(lows[1:]), max(highs[1:]), max(frequencies)
    low, high, frequency = inner[0]
    if operation == "exp":
        return _raised(math.exp(low), math.exp(high), frequency, _exponential_gain(high - low))
    if operation == "sqrt":
        return _power(inner[0], 0.5)
    if not low > 0:
        return _FAILED
    if operation == "log":
        return _raised(math.log(low), math.log(high), frequency, _singular_gain(low, high))
    if lows[1] == highs[1]:
        return _power(inner[0], lows[1])
    return _combine(
        "exp", [_combine("product", [_combine("log", inner[:1], ()), inner[1]], (1, 1))], ()
    )


def _power(band: Band, exponent: float) -> Band:
    low, high, frequency = band
    if not low > 0:
        return _FAILED
    spread = abs(exponent) * math.log(high / low)
    order = 1 + max(0.0, -exponent) / 10  # a stronger pole is felt from further away
    gain = max(order * _singular_gain(low, high), _exponential_gain(spread))
    first, last = sorted([low**exponent, high**exponent])
    return _raised(first, last, frequency, gain)


def _raised(low: float, high: float, frequency: float, gain: float) -> Band:
    return _FAILED if frequency and gain > _HIGHEST_GAIN else (low, high, frequency * gain)


def _singular_gain(low: float, high: float) -> float:
    """For a function that is singular at zero.

    A sinusoid between `low` and `high` reaches zero at an imaginary phase of `depth`, and
    polynomials converge fast enough on intervals about that long.
    """
    depth = math.acosh((high + low) / (high - low)) if high > low else math.inf
    return max(1.5, RADIANS / depth)


def _exponential_gain(spread: float) -> float:
    """exp of a sinusoid that spans `spread` has peaks 1/√spread wide. Fitted by experiment."""
    return 1.5 + 1.3 * math.sqrt(spread)
