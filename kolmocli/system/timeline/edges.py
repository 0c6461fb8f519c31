"""The timeline: where the coefficients switch, and edges that resolve them in between.

`TimeDependence` reads from the expressions, once, what has to be watched. `find_edges` samples that
on any stretch of time under one set of parameters.

It works outwards through the layers of the expressions. A guard is the function whose sign or whole
part a decision takes, and the roots of a layer's guards become switches.
The roots and extrema of the arguments of functions such as exp and tanh become probes:
any spike that such a function makes sits at one of them, however narrow it is.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kolmocli.arrays import EPS, Bools, Floats, Ints
from kolmocli.system.compile.function import Evaluator, Function
from kolmocli.system.compile.graph import (
    CONSTANT,
    ONE,
    SLOPE,
    TIMED,
    VALUE,
    VARYING,
    ZERO,
    Graph,
    directional,
)
from kolmocli.system.compile.lowering import ModelLowering
from kolmocli.system.timeline.sampling import (
    RESOLUTION,
    Brackets,
    SmoothPieces,
    check_count,
    level_crossings,
    locate_crossings,
    resolving_edges,
    values_at,
)

if TYPE_CHECKING:
    from kolmocli.system.timeline.schedule import Schedule

# Functions that can turn a smooth argument into a narrow feature: when it spans a wide range,
# when it comes near zero, or whatever it does.
WIDE, SMALL, ALWAYS = range(3)
_SHARPENING = {
    **dict.fromkeys(["exp", "expm1", "tanh", "sinh", "cosh", "atan"], WIDE),
    **dict.fromkeys(["sqrt", "log"], SMALL),
    **dict.fromkeys(["power", "log1p", "asin", "acos"], ALWAYS),
}

# Off the round fractions of an interval, where extrema like to sit.
_GRID = np.concatenate([[0.0], (np.arange(20) + math.sqrt(0.2)) / 20, [1.0]])
_NONE = np.empty(0)
# Each time at which a guard has no value is diagnosed in Python, so only a spread of them is.
_MOST_UNDEFINED = 20
# An argument of exp or tanh that spans less than this, or a divisor that stays within this factor
# of its largest value, makes no feature narrow enough to slip between the first samples.
_TAME_SPAN, _TAME_RATIO = 10, 20
# An extremum this near a level, relative to the guard's size around it, counts as touching it.
_TOUCHING = 1e-12


@dataclass(frozen=True)
class Layer:
    """Guards and arguments whose own inner switches and spikes all belong to earlier layers."""

    straight: Function  # guards that are linear in t between switches
    straight_floors: Bools  # which of them switch at every whole number, not only at zero
    curved: Function  # the other guards, then the arguments of sharpening functions
    curved_floors: Bools  # one for each of those guards
    sharpening: Sequence[int]  # one for each of those arguments
    sloped: Function  # `curved`, then the derivative of each
    offsets: Sequence[int]  # the constant term of each, which sets the size of its rounding error


class TimeDependence:
    """What the structure of the expressions tells about their dependence on time."""

    def __init__(
        self,
        lowering: ModelLowering,
        roots: Sequence[int],
        frozen: Mapping[int, int],
        delays: Sequence[int],
    ) -> None:
        """`frozen` maps each state to a constant that stands for its typical value.

        `delays` holds the constant by which each table is shifted.
        """
        self.graph = graph = lowering.graph
        self._guards = lowering.timed
        everything = graph.below(roots)
        self.timed = [node for node in everything if graph.stages[node] == TIMED]
        self.varying = [node for node in everything if graph.stages[node] == VARYING]
        self.roots = roots
        leaves = [graph.nodes[node][2] for node in self.timed if graph.nodes[node][0] == "leaf"]
        self.tables = sorted({table for table, _ in leaves if table is not None})
        self._rates = {graph.leaf((None, VALUE), TIMED): ONE} | {
            graph.leaf((k, VALUE), TIMED): graph.leaf((k, SLOPE), TIMED, 2) for k in self.tables
        }
        self.coefficients = coefficients_of(graph, roots) if self.timed else []
        nested = self._nested() if self.timed else []
        images = dict(frozen) | dict.fromkeys(lowering.varying, ONE)
        stand_ins = [graph.substitute(node, images) for node in nested]
        # The coefficients come first: they alone must be finite.
        self.watched = Function(
            graph, [*self._masked(), *filter(graph.stages.__getitem__, stand_ins)]
        )
        self.degrees = graph.degrees
        self.inner = graph.below(self.watched.nodes, instead=self._guards)
        self.layers = self._layers()
        piecewise = bool(self.tables) or any(node in self._guards for node in self.timed)
        # Rounding at a switch could then carry an argument out of a function's domain.
        self.can_leave_domain = piecewise and any(
            kind != WIDE for node in self.timed + nested for _, kind in self._sharpened(node)
        )
        # The timeline follows from these, unless a tie makes it depend on more than their floats.
        self.constants = sorted(
            {a for node in self.inner for a in graph.nodes[node][1] if not graph.stages[a]}
            | {delays[k] for k in self.tables}
        )

    def _sharpened(self, node: int) -> list[tuple[int, int]]:
        """The arguments from which this node could make a narrow feature, and when it could."""
        operation, arguments, exponents = self.graph.nodes[node]
        if operation == "product":
            return [(a, SMALL) for a, k in zip(arguments, exponents, strict=True) if k < 0]
        return [(a, _SHARPENING[operation]) for a in arguments if operation in _SHARPENING]

    def _nested(self) -> list[int]:
        """Non-linear functions of time and state together, which no coefficient shows."""
        graph, seasonal, found = self.graph, set(self.coefficients), []
        for node in self.varying:
            operation, arguments, _ = graph.nodes[node]
            if not seasonal.isdisjoint(arguments):
                seasonal.add(node)
                if operation == "product":
                    divisors = [a for a, _ in self._sharpened(node) if a in seasonal]
                    found += [graph.product([(a, -1)]) for a in divisors]
                elif operation not in ("sum", "select", "above", "at_least"):
                    found.append(node)
        return list(dict.fromkeys(found))

    def _masked(self) -> list[int]:
        """The coefficients, each zero while the time rules out every branch that uses it."""
        graph, shapes = self.graph, [self._shape(node) for node in self.coefficients]
        if not any(graph.nodes[node][0] == "select" for node in self.varying):
            return shapes
        needs = {root: {ONE} for root in self.roots}

        def mask(node: int) -> int:
            return ONE if ONE in needs[node] else graph.sum(needs[node])

        for node in reversed(self.varying):
            operation, arguments, _ = graph.nodes[node]
            masks = [mask(node)] * len(arguments)
            if operation == "select" and graph.stages[test := arguments[0]] != VARYING:
                masks[1:] = graph.select(test, masks[0], ZERO), graph.select(test, ZERO, masks[0])
            for argument, needed in zip(arguments, masks, strict=True):
                needs.setdefault(argument, set()).add(needed)
        pairs = zip(self.coefficients, shapes, strict=True)
        return [graph.select(mask(node), shape, ZERO) for node, shape in pairs]

    def _shape(self, node: int) -> int:
        """The node without constant terms, and with 1 for constant factors that are not 0.

        It needs the same edges, whatever the level and the amplitude of a season.
        """
        graph = self.graph
        operation, factors, exponents = graph.nodes[node]
        timed = [each for each in factors if graph.stages[each] != CONSTANT]
        if operation == "sum" and len(timed) == 1:
            return self._shape(timed[0])
        if operation != "product" or graph.stages[factors[0]] != CONSTANT:
            return node
        signs = [graph.call("above", *pair) for pair in ((factors[0], ZERO), (ZERO, factors[0]))]
        rest = [self._shape(factors[1])] if tuple(exponents[1:]) == (1,) else factors[1:]
        return graph.product(zip((graph.sum(signs), *rest), exponents, strict=True))

    def _layers(self) -> list[Layer]:
        depths: dict[int, int] = {}
        found: dict[int, tuple[dict[int, bool], dict[int, bool], dict[int, int]]] = {}
        for node in self.inner:
            inner = (self._guards[node],) if node in self._guards else self.graph.nodes[node][1]
            depth = depths[node] = max([depths.get(a, 0) for a in inner], default=0)
            if node in self._guards and self.degrees[guard := self._guards[node]]:
                lines, curves, _ = found.setdefault(depth, ({}, {}, {}))
                group = curves if self.degrees[guard] > 1 else lines
                group[guard] = group.get(guard, False) or self.graph.nodes[node][0] == "floor"
                depths[node] += 1
            for argument, kind in self._sharpened(node):
                if self.degrees.get(argument):
                    kinds = found.setdefault(depth, ({}, {}, {}))[2]
                    kinds[argument] = kind if kinds.get(argument, kind) == kind else ALWAYS
                    depths[node] = depth + 1
        return [self._layer(*found[depth]) for depth in sorted(found)]

    def _layer(
        self, lines: dict[int, bool], curves: dict[int, bool], kinds: dict[int, int]
    ) -> Layer:
        graph, curved = self.graph, [*curves, *kinds]
        terms = map(graph.terms, curved)
        return Layer(
            Function(graph, list(lines), for_roots=True),
            np.array(list(lines.values()), dtype=bool),
            Function(graph, curved, for_roots=True),
            np.array(list(curves.values()), dtype=bool),
            list(kinds.values()),
            Function(graph, curved + self.slopes(curved), for_roots=True),
            [next((a for a in row if graph.stages[a] == CONSTANT), ZERO) for row in terms],
        )

    def slopes(self, nodes: Sequence[int]) -> list[int]:
        """The derivatives by time."""
        return directional(self.graph, nodes, self._rates)


def coefficients_of(graph: Graph, roots: Sequence[int]) -> list[int]:
    """The largest parts of the roots that depend on time but not on the state."""
    stages, nodes = graph.stages, graph.nodes
    used = {a for node in graph.below(roots) if stages[node] == VARYING for a in nodes[node][1]}
    return sorted(node for node in used.union(roots) if stages[node] == TIMED)


class Firings(NamedTuple):
    """Impulses in the order in which they act. Those of one instant have equal `times`."""

    times: Floats
    which: Ints  # places in `System.impulses`


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where the coefficients jump or kink, and edges between which polynomials resolve them.

    It covers the stretch from `edges[0]` to `edges[-1]`. With a `period` that stretch is the
    first period, and the timeline repeats without end in both directions. The times of the
    impulses, which the `schedule` has, are among the bounds.
    """

    bounds: Floats  # of the smooth pieces, with both ends of the stretch
    edges: Floats  # these include the bounds
    period: float | None
    schedule: "Schedule | None" = None

    def __post_init__(self) -> None:
        self.bounds.flags.writeable = self.edges.flags.writeable = False

    @property
    def switches(self) -> Floats:
        """The bounds inside the stretch."""
        return self.bounds[1:-1]

    def between(self, start: float, end: float) -> "Timeline":
        """The timeline from `start` to a later `end`. A period's end counts as a switch."""
        if self.period is None and not self.edges[0] <= start < end <= self.edges[-1]:
            raise ValueError(f"the timeline does not cover the times from {start} to {end}")
        gap = RESOLUTION * max(abs(start), abs(end))

        def cut(times: Floats) -> Floats:
            if self.period is not None:
                times = _repeated(times[:-1], self.period, start, end)
            inside = times[(times > start + gap) & (times < end - gap)]
            return np.concatenate([[start], inside, [end]])

        return Timeline(cut(self.bounds), cut(self.edges), None).with_schedule(self.schedule)

    def with_schedule(self, schedule: "Schedule | None") -> "Timeline":
        """The timeline with these impulses. Their times replace those within rounding of them."""
        if schedule is None:
            return self
        bounds, edges = (schedule.merged_into(times) for times in (self.bounds, self.edges))
        return Timeline(bounds, edges, self.period, schedule)

    def impulses_between(self, start: float, end: float, closed: bool = False) -> Firings:
        """Those after `start`, or also at it if `closed`, up to and including `end`.

        A time within rounding of an impulse's counts as equal to it.
        """
        if self.schedule is None:
            return Firings(_NONE, np.empty(0, np.intp))
        return self.schedule.between(start, end, closed)

    def blur(self, time: float) -> float:
        """How near to this time another must be to count as the same, where that matters."""
        return float(self.schedule.blur(time)) if self.schedule else 0.0

    def acting(self, t: Floats) -> Iterator[tuple[int, Ints]]:
        """In the file's order, each impulse that acts at some of the times `t`, and at which."""
        return self.schedule.acting(t) if self.schedule and len(t) else iter(())

    def inside(self, t: Floats, side: Floats) -> Floats:
        """`t`, moved just inside the piece of `side` where it is within rounding of its end."""
        shift = np.floor(side / self.period) * self.period if self.period else np.zeros(1)
        pieces, blur = SmoothPieces(self.bounds), 4 * EPS * abs(shift)
        _, low, high = pieces.locate(side - shift)
        moved = t.clip(low + shift + blur, high + shift - blur)
        return np.where(abs(moved - t) <= 4 * (pieces.margin + blur), moved, t)


def find_edges(
    dependence: TimeDependence, evaluator: Evaluator, start: float, end: float, *, strict: bool
) -> tuple[Floats, Floats, Floats]:
    """The bounds, the edges, and some times at which a guard has no value, which may not matter.

    If `strict`, a coefficient that is not finite raises NotFiniteError. A stretch that leaves a
    record is refused.
    """
    bounds, probes, undefined = np.array([start, end]), _NONE, _NONE
    for table in map(evaluator.tables.__getitem__, dependence.tables):
        table.require(start, end)
        knots = _repeated(table.knots, table.period, start, end) if table.period else table.knots
        bounds = _merge(bounds, knots.copy())
    for layer in dependence.layers:
        found = _straight_roots(layer, evaluator, bounds) if layer.straight.nodes else _NONE
        if layer.curved.nodes:
            edges = resolving_edges(
                partial(evaluator, layer.curved), SmoothPieces(bounds), probes, 0
            )
            if len(layer.curved_floors):
                undefined = np.append(undefined, _undefined(layer, evaluator, edges))
            switches, marks = _curved_roots(layer, evaluator, SmoothPieces(bounds), edges, probes)
            found, probes = np.append(found, switches), np.append(probes, marks)
        bounds = _merge(bounds, found)
    required = len(dependence.coefficients) if strict else 0
    edges = resolving_edges(
        partial(evaluator, dependence.watched), SmoothPieces(bounds), probes, required
    )
    return bounds, edges, undefined


def _repeated(times: Floats, period: float, start: float, end: float) -> Floats:
    """Copies of times that span less than a period: all from `start` to `end`, and some more."""
    turns = np.arange((start - times[0]) // period, (end - times[0]) // period + 1)
    repeated: Floats = (turns[:, None] * period + times).ravel()
    return repeated


def _merge(bounds: Floats, times: Floats) -> Floats:
    """Adds the times that differ from each other and from the bounds by more than rounding."""
    if not len(times):
        return bounds
    gap = RESOLUTION * max(abs(bounds[0]), abs(bounds[-1]))
    times.sort()
    after = bounds[1:-1].searchsorted(times)
    fresh = (times - bounds[after] > gap) & (bounds[after + 1] - times > gap)
    fresh[1:] &= (times[1:] - times[:-1] > gap) | ~fresh[:-1]
    merged = np.concatenate([bounds, times[fresh]])
    merged.sort()
    check_count(len(merged) - 2)
    return merged


def _undefined(layer: Layer, evaluator: Evaluator, edges: Floats) -> Floats:
    t: Floats = (edges[:-1, None] + np.diff(edges)[:, None] * _GRID[1:-1]).ravel()
    t = t[np.isnan(evaluator(layer.curved, t, t)[: len(layer.curved_floors)]).any(axis=0)]
    return t[:: 1 + len(t) // _MOST_UNDEFINED]


def _straight_roots(layer: Layer, evaluator: Evaluator, bounds: Floats) -> Floats:
    start, end = bounds[:-1], bounds[1:]
    side, count = (start + end) / 2, len(start)
    values = evaluator(layer.straight, np.concatenate([start, end]), np.concatenate([side, side]))
    first, last = values[:, :count].ravel(), values[:, count:].ravel()
    index, level = level_crossings(first, last, layer.straight_floors.repeat(count))
    if not len(index):
        return _NONE
    piece, first, last = index % count, first[index], last[index]
    roots: Floats = start[piece] + (level - first) * ((end - start)[piece] / (last - first))
    return roots[np.isfinite(roots)]


def _curved_roots(
    layer: Layer, evaluator: Evaluator, pieces: SmoothPieces, edges: Floats, probes: Floats
) -> tuple[Floats, Floats]:
    """The switches of the layer's curved guards, and the probes of its arguments."""
    cuts = np.unique(np.concatenate([edges, probes])) if len(probes) else edges
    t = cuts[:-1, None] + (cuts[1:] - cuts[:-1])[:, None] * _GRID
    side = pieces.locate((cuts[:-1] + cuts[1:]) / 2)[0]
    evaluate = partial(evaluator, layer.sloped)
    count, guards = len(layer.curved.nodes), len(layer.curved_floors)
    sampled = evaluate(t.ravel(), side.repeat(len(_GRID))).reshape(2 * count, *t.shape)
    active = np.ones(count, dtype=bool)
    active[guards:] = _is_sharp(sampled[guards:count], np.array(layer.sharpening))
    if not active.any():
        return _NONE, _NONE

    chosen = active.nonzero()[0]
    cells = t[:, 1:].size
    values, slopes = sampled[chosen], sampled[chosen + count]
    brackets = Brackets(
        chosen.repeat(cells),
        np.tile(side.repeat(len(_GRID) - 1), len(chosen)),
        np.tile(t[:, :-1].ravel(), len(chosen)),
        np.tile(t[:, 1:].ravel(), len(chosen)),
        values[:, :, :-1].flatten(),
        values[:, :, 1:].flatten(),
    )
    # Splitting at the extrema leaves monotone brackets, in which no pair of roots can hide.
    before, after = slopes[:, :, :-1].ravel(), slopes[:, :, 1:].ravel()
    turning = (np.sign(before) * np.sign(after) < 0).nonzero()[0]
    bent = brackets[turning]
    of_slope = Brackets(
        bent.function + count, bent.side, bent.start, bent.end, before[turning], after[turning]
    )
    turns = locate_crossings(evaluate, 2 * count, of_slope, np.zeros(len(turning)), pieces.unit)
    peaks = values_at(evaluate, bent.function, turns[:, None], bent.side, 2 * count)[:, 0]
    halves = Brackets(bent.function, bent.side, turns, bent.end, peaks, bent.last)
    brackets.end[turning], brackets.last[turning] = turns, peaks
    brackets = Brackets(*map(np.append, vars(brackets).values(), vars(halves).values()))

    floors = np.append(layer.curved_floors, np.zeros(count - guards, dtype=bool))
    offsets = abs(np.array([evaluator.values[node] for node in layer.offsets]))
    stepped = floors[brackets.function]
    margin = 4 * EPS * (offsets[brackets.function] + np.where(stepped, abs(brackets.first), 0.0))
    index, level = level_crossings(brackets.first, brackets.last, stepped, margin)
    check_count(len(index))
    roots = locate_crossings(evaluate, 2 * count, brackets[index], level, pieces.unit)

    # Where a guard only touches its level, a side chosen just there would misjudge a whole piece.
    opens = _distance(brackets.first, stepped) <= margin
    closes = _distance(brackets.last, stepped) <= margin
    sizes = np.fmax(abs(bent.first), abs(bent.last))
    grazes = (_distance(peaks, floors[bent.function]) <= _TOUCHING * sizes) | (
        bent.function >= guards
    )
    times = [roots, brackets.start[opens & ~closes], brackets.end[closes & ~opens], turns[grazes]]
    owners = [brackets.function[k] for k in (index, opens & ~closes, closes & ~opens)]
    of_guard = np.concatenate([*owners, bent.function[grazes]]) < guards
    found = np.concatenate(times)
    return found[of_guard], found[~of_guard]


def _distance(values: Floats, floors: Bools) -> Floats:
    """To the nearest level."""
    return np.abs(values - np.where(floors, np.rint(values), 0.0))


def _is_sharp(samples: Floats, kinds: Floats) -> Bools:
    """Which arguments might give their function a feature too narrow for plain sampling."""
    least, most = samples.min(axis=(1, 2)), samples.max(axis=(1, 2))
    clear = (least > most / _TAME_RATIO) | (most < least / _TAME_RATIO)
    tame: Bools = ((kinds == WIDE) & (most - least < _TAME_SPAN)) | ((kinds == SMALL) & clear)
    return ~tame
