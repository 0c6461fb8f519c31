"""A model ready to be solved: dy = F(t, y) dt + √ε B(t, y) dW in reduced working coordinates.

`build` makes it in four steps: it compiles the equations, unless it has done so before; binds the
parameters; eliminates a state for each conservation law; and lays out and checks the timeline.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import symengine

from kolmocli.arrays import Bools, Floats, Ints
from kolmocli.errors import InputError
from kolmocli.spec import Equations, Expr, Model, harmless, quoted
from kolmocli.system.algebra import is_zero
from kolmocli.system.compile.function import Evaluator, Function, SideBySide
from kolmocli.system.compile.lowering import StateFloorError
from kolmocli.system.compile.tables import Interpolant
from kolmocli.system.domain_errors import PointValues, formula_with, placed
from kolmocli.system.equations import Arguments, CompiledEquations
from kolmocli.system.periodicity import (
    check_period,
    coefficients_repeat,
    outputs_repeat_from,
    repeating_part,
)
from kolmocli.system.structure.conservation import NOTHING, LawSearch
from kolmocli.system.structure.reduction import (
    ConservationLaw,
    Reduction,
    Symbolic,
    combination,
    eliminate,
)
from kolmocli.system.structure.signs import nonnegative
from kolmocli.system.structure.thresholds import Threshold
from kolmocli.system.timeline.edges import Timeline, find_edges
from kolmocli.system.timeline.sampling import NotFiniteError
from kolmocli.threads import LOCK, locked_property

if TYPE_CHECKING:
    from kolmocli.system.impulses import ImpulseMap, Jump
    from kolmocli.system.sparse import SparseLayout

_DEEPEST = -600.0  # the exponential of a lower logarithm is about to underflow
_NEGLIGIBLE = 1e-20  # just above the ratio of two states whose gap was narrowed, e⁻⁵⁰
_LARGEST_BATCH = 4_000_000  # numbers in the work array of one call, which are 32 MB

_DOMAIN_ADVICE = (
    "Check the parameters, or keep the argument inside the domain, as max(0, ...) does."
)
# A constant without a value is looked for in this many smooth pieces, each a pass in Python.
_MOST_PIECES_TRIED = 50
_INSTANT = 1e-10  # of the time: short, but far above what a timeline resolves


class Clock(NamedTuple):
    """The state-free coefficients at some times: one row each, one column per time."""

    t: Floats
    side: Floats
    coefficients: Floats


@dataclass(frozen=True, eq=False)
class System:
    """Made by `build`. y holds the kept states, as logarithms where `logs` says so.

    Methods take y with the shape (P, n). They never raise or warn: NaN and infinity pass through.
    `branches` (P, G) puts each point on a given side of each threshold (True for guard > 0).
    """

    model: Model
    size: int
    names: tuple[str, ...]
    kept: Ints  # indices into `model.states`
    logs: Bools
    epsilon: float
    period: float
    span: float  # the period times `cycles`
    autonomous: bool  # with neither coefficients that depend on time nor impulses
    start: Floats  # before any impulse at the start time
    start_time: float  # at which `start` holds
    # If the model repeats only from this time on, F and B are those of that part, at all times.
    repeats_from: float | None
    sources: int
    conservation_laws: tuple[ConservationLaw, ...]
    leaks: tuple[str, ...]  # combinations that the drift conserves and noise enters
    thresholds: tuple[Threshold, ...]
    impulses: tuple["ImpulseMap", ...]  # the timeline says when they act
    timeline: Timeline
    _compiled: CompiledEquations = field(repr=False)
    _evaluator: Evaluator = field(repr=False)
    _reduction: Reduction | None = field(repr=False)
    _rebuild: Callable[[], "System"] = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._rebuild, ()

    @property
    def switches(self) -> Floats:
        """The times inside the timeline's stretch at which a coefficient jumps or kinks."""
        return self.timeline.switches

    @property
    def edges(self) -> Floats:
        """From 0 to the period, or over the stretch; between them polynomials resolve F and B."""
        return self.timeline.edges

    def over_spans(self, count: int = 1) -> Timeline:
        """The timeline from 0 to so many spans."""
        cycles = count * self.model.cycles
        return self.timeline if cycles == 1 else self.timeline.between(0.0, cycles * self.period)

    def typical_for(self, model: Model) -> Floats:
        """The sizes with which `build` eliminates the same states from that model as from this."""
        typical = np.ones(len(model.states))
        typical[self.kept] = 1e-300
        return typical

    @locked_property
    def embedding(self) -> tuple[Floats, Floats]:
        """All states are offset + matrix @ (the kept states in the user's units)."""
        if self._reduction is None:
            return np.zeros(self.size), np.eye(self.size)
        return self._reduction.embedding

    @locked_property
    def symbolic(self) -> Symbolic:
        laws = self._reduction.exact if self._reduction else {}
        return self._compiled.symbolic.with_constants({**self.model.exact, **laws})

    @locked_property
    def vanishing(self) -> Bools:
        """The kept states whose drift, noise and jumps are zero whenever they are, and that no
        impulse takes across zero."""
        constants = self.symbolic.constants
        zero: Bools = np.array(
            [
                rest is not None and all(is_zero(part, constants) for part in rest)
                for rest in self._compiled.values_at_zero
            ]
        )
        return zero & ~self.may_jump_across_zero if self.impulses else zero

    @locked_property
    def may_jump_across_zero(self) -> Bools:
        """The kept states that an impulse moves, unless they are known to stay non-negative."""
        moved = np.zeros(self.size, bool)
        for each in self.impulses:
            moved[each.form.rows] = True
        moved &= ~self.logs
        return moved & ~self.nonnegative_flow[self.kept] if moved.any() else moved

    @locked_property
    def nonnegative(self) -> Bools:
        """Of all states, those that the structure of the equations keeps from turning negative."""
        return nonnegative(self.model, self._compiled.symbolic, with_noise=True)

    @locked_property
    def nonnegative_flow(self) -> Bools:
        """The same for the flow without noise."""
        return nonnegative(self.model, self._compiled.symbolic, with_noise=False)

    @np.errstate(all="ignore")
    def clock(self, t: Floats, side: Floats) -> Clock:
        """Conditions on time are decided at `side`, a time inside the same smooth piece as `t`."""
        if not self._compiled.dependence.timed:
            return Clock(t, side, np.empty((0, len(t))))
        if self._compiled.dependence.can_leave_domain:
            t = self.timeline.inside(t, side)
        return Clock(t, side, self._evaluator(self._compiled.clock, t, side))

    def clock_after(self, time: float) -> Clock:
        """The coefficients at `time`; at a switch, those of the piece that begins there."""
        timeline = self.timeline
        end = time + timeline.period if timeline.period else timeline.edges[-1]
        side = time if self.autonomous else timeline.between(time, end).edges[:2].mean()
        return self.clock(np.array([time]), np.array([side]))

    def drift(self, clock: Clock, y: Floats, branches: Bools | None = None) -> Floats:
        """F, (P, n)."""
        return self._run("drift", clock, y, branches).T

    def linearise(
        self, clock: Clock, y: Floats, branches: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """F (P, n) and C = ∂F/∂y (P, n, n)."""
        values = self._run("linearise", clock, y, branches)
        return values[: self.size].copy().T, self._compiled.jacobian.matrices(values[self.size :])

    def noise(self, clock: Clock, y: Floats, branches: Bools | None = None) -> Floats:
        """B (P, n, m), without √ε."""
        return self._compiled.noise.matrices(self._run("noise", clock, y, branches))

    def instants(self, start: float, end: float) -> Floats:
        """The distinct times of impulses after `start`, up to and including `end`."""
        times = self.timeline.impulses_between(start, end).times
        return times[np.diff(times, prepend=-np.inf) > 0]

    @locked_property
    def first_point(self) -> Floats:
        """The start values after any impulse at the start time."""
        if not self.impulses:
            return self.start
        return np.asarray(self.jump(np.array([self.start_time]), self.start[None]).after[0])

    def jump(self, t: Floats, y: Floats, order: int = 0) -> "Jump":
        """Each y (P, n) after all the impulses that act at its time, if any do.

        With `order` 1 the Jacobian comes too, and with 2 also the covariance that they add.
        """
        from kolmocli.system.impulses import jump

        return jump(self.impulses, self.timeline, self.epsilon, t, y, order)

    def jump_curvature(self, t: Floats, y: Floats, covariance: Floats) -> Floats:
        """What the impulses add to the mean at second order, `½ h'' : Σ` (P, n)."""
        from kolmocli.system.impulses import jump_curvature

        return jump_curvature(self.impulses, self.timeline, self.epsilon, t, y, covariance)

    @property
    def sparse(self) -> "SparseLayout | None":
        """The patterns of C and `BBᵀ`, if the model is large and most entries of C are zero."""
        return self._compiled.sparse

    def sparse_linearise(
        self, clock: Clock, y: Floats, branches: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """F (P, n), and C (P, entries) at `sparse.jacobian_places`."""
        assert self.sparse is not None
        values = self._run("linearise", clock, y, branches)
        return values[: self.size].copy().T, self.sparse.jacobian(values[self.size :])

    def sparse_diffusion(self, clock: Clock, y: Floats, branches: Bools | None = None) -> Floats:
        """`BBᵀ` (P, entries) at `sparse.diffusion_places`, without ε."""
        assert self.sparse is not None
        return self.sparse.diffusion(self._run("noise", clock, y, branches))

    def guards(self, clock: Clock, y: Floats) -> Floats:
        """(P, G): for each threshold a value that changes sign there."""
        return self._run("guards", clock, y, None).T

    def guard_gradients(self, clock: Clock, y: Floats) -> Floats:
        """(P, G, n): the derivatives of the guards by y."""
        return self.function(self.arguments.guards).gradients(clock.t, clock.side, y)

    @np.errstate(all="ignore")
    def curvature(
        self, clock: Clock, y: Floats, covariance: Floats, branches: Bools | None = None
    ) -> Floats:
        """½ Σ_jk ∂²F/∂y_j∂y_k Σ_jk, (P, n): second derivatives along e_j and row j of Σ, summed."""
        (points, size), total = y.shape, np.zeros(y.shape[::-1])
        height = self._compiled.function("curvature", False).plan.program.height
        batch = max(1, _LARGEST_BATCH // (height * max(points, 1)))
        for first in range(0, size, batch):
            count = min(batch, size - first)
            copies = np.tile(np.arange(points), count)
            units = np.eye(size, count, -first).repeat(points, axis=1)
            rows = covariance[:, first : first + count].transpose(2, 1, 0).reshape(size, -1)
            times = Clock(*[part.take(copies, -1, mode="clip") for part in clock])
            sides = None if branches is None else branches[copies]
            values = self._run("curvature", times, y[copies], sides, units, rows)
            total += values.reshape(size, count, points).sum(axis=1)
        return total.T / 2

    @np.errstate(all="ignore")
    def natural(self, y: Floats) -> Floats:
        """All states in the user's units, (P, N)."""
        kept = np.array(self._kept_states(y).T, dtype=float, order="C")
        if not self.conservation_laws:
            return kept
        offset, matrix = self.embedding
        states: Floats = offset + kept @ matrix.T
        states[:, self.kept] = kept
        return states

    @np.errstate(all="ignore")
    def working(self, states: Floats) -> Floats:
        """y (P, n) from all states in the user's units."""
        y: Floats = states[:, self.kept].astype(float, copy=False)
        return np.log(y, out=y, where=self.logs)

    @property
    def arguments(self) -> Arguments:
        """The parts of the equations through which they can be singular or narrow in a state."""
        return self._compiled.arguments

    @property
    def tables(self) -> Mapping[int, Interpolant]:
        """The forcing tables that the equations use, by their index in the model."""
        used = set(self._compiled.dependence.tables).union(*[each.tables for each in self.impulses])
        return {k: self._evaluator.tables[k] for k in sorted(used)}

    def function(self, expressions: Sequence[Expr]) -> "StateFunction":
        """Any expressions of time, tables, constants and states, compiled once for all settings."""
        return StateFunction(self, self._compiled.of_expressions(tuple(expressions)))

    def invalid(self, t: float, y: Floats) -> str | None:
        """Which expression is outside its domain at this point, and why; None if none is."""
        states = self.natural(y[None])[0]
        if not np.isfinite(states).all():
            return None
        point = PointValues(self.model, self._evaluator.tables, float(t), states.tolist())
        return point.failure() or point.cusp()

    def _kept_states(self, y: Floats) -> Floats:
        """(n, P), in the user's units. It may be a view of y."""
        if self._compiled.all_logs:
            return np.exp(y.T)
        if self._compiled.any_log:
            states = np.array(y.T, dtype=float, order="C")
            np.exp(states, states, where=self.logs[:, None])
            return states
        return y.T

    @np.errstate(all="ignore")
    def _run(
        self, name: str, clock: Clock, y: Floats, branches: Bools | None, *directions: Floats
    ) -> Floats:
        if self._compiled.any_log and y.min(initial=0.0) < _DEEPEST and name != "curvature":
            deep = self.logs & (y < _DEEPEST)
            if deep.any():
                # Rates per head depend on tiny states through their ratios, if at all. Two ways of
                # raising them agree if so, and otherwise there is no value.
                first, second = (
                    self._run(name, clock, _raised(y, self.logs, top), branches)
                    for top in (_DEEPEST / 4, _DEEPEST / 3)
                )
                vanishing = np.where(np.abs(first) + np.abs(second) < _NEGLIGIBLE, 0.0, np.nan)
                return np.where(np.isclose(first, second, rtol=1e-11, atol=0), second, vanishing)
        blocks: list[Any] = [self._kept_states(y), *directions, clock.coefficients]
        if branches is not None:
            blocks.append(branches.T[self._compiled.test_guards])
        function = self._compiled.function(name, branches is not None and bool(self.thresholds))
        return self._evaluator(function, clock.t, clock.side, *blocks)


def are_alike(first: System, second: System) -> bool:
    """Whether they differ only in constants, none of which moves a switch or a table."""
    one, other = first.timeline, second.timeline
    tables = zip(first._evaluator.tables.values(), second._evaluator.tables.values(), strict=False)
    return (
        first._compiled is second._compiled
        and (first.span, first.repeats_from, first.leaks)
        == (second.span, second.repeats_from, second.leaks)
        and all(a is b for a, b in tables)
        and (
            one is other
            or all(map(np.array_equal, (one.bounds, one.edges), (other.bounds, other.edges)))
        )
    )


def side_by_side(systems: Sequence[System], points: int) -> System:
    """Alike systems as one, whose clock, drift and noise take so many points for each in turn."""
    return replace(systems[0], _evaluator=SideBySide([each._evaluator for each in systems], points))


def _raised(y: Floats, logs: Bools, top: float) -> Floats:
    """y (P, n) with the logarithms below `top` drawn up to it, keeping their order and all gaps
    that are small enough to matter."""
    low = np.where(logs & (y < top), y, top)
    order = np.argsort(-low, axis=1)
    gaps = np.diff(np.take_along_axis(low, order, axis=1), axis=1, prepend=top)
    raised = np.empty_like(y)
    np.put_along_axis(raised, order, top + gaps.clip(top / 3).cumsum(axis=1), axis=1)
    return np.where(low < top, raised.clip(_DEEPEST), y)


@dataclass(frozen=True, eq=False)
class StateFunction:
    """E expressions of a system's time and state, made by `System.function`.

    Both methods take the times `t` and `side` (P,) as `System.clock` does, and y (P, n).
    """

    _system: System
    _function: Function

    @np.errstate(all="ignore")
    def __call__(self, t: Floats, side: Floats, y: Floats) -> Floats:
        """The values, (P, E)."""
        system = self._system
        return system._evaluator(self._function, t, side, system._kept_states(y)).T

    def gradients(self, t: Floats, side: Floats, y: Floats) -> Floats:
        """The derivatives by y, (P, E, n). Conditions and floors count as constants."""
        derivative, layout = self._system._compiled.gradients(self._function)
        return layout.matrices(StateFunction(self._system, derivative)(t, side, y).T)


class _Variants:
    """The compiled forms of one set of equations under one choice of log states."""

    def __init__(self, model: Model) -> None:
        try:
            self.whole = CompiledEquations(model.equations, model.log_states, {}, ())
            for impulse in model.equations.impulses:
                list(map(self.whole.lower, [*impulse.after.values(), *impulse.noise.values()]))
        except StateFloorError as error:
            part = symengine.floor(error.args[0])
            raise InputError(
                f"{placed(model, formula_with(model, part), part)} rounds something that depends "
                "on the state (floor, ceil or mod), so the equations jump at endlessly many "
                "thresholds. Leave the rounding out, or write the steps that matter with where().",
                "state_jump",
            ) from None
        self.search = LawSearch(self.whole.symbolic, self.whole.rates)
        self._reduced: dict[Hashable, CompiledEquations] = {}

    def reduced(self, model: Model, reduction: Reduction) -> CompiledEquations:
        key = tuple(reduction.images.items())
        if key not in self._reduced:
            self._reduced[key] = CompiledEquations(
                model.equations, model.log_states, reduction.images, list(reduction.exact)
            )
        return self._reduced[key]


_VARIANTS: WeakKeyDictionary[Equations, dict[tuple[str, ...], _Variants]] = WeakKeyDictionary()


@np.errstate(all="ignore")
def build(
    model: Model,
    *,
    typical: Floats | None = None,
    stretch: tuple[float, float] | None = None,
    reduce: bool = True,
) -> System:
    """The model in reduced working coordinates. Equations compile once, whatever their settings.

    Each conservation law eliminates one state: a normal one before a log state, then the one
    with the largest weight times `typical` (all states; by default their start values). Unless
    `reduce` is true none is looked for, and any shows as a multiplier of 1.

    Given a `stretch` (start, end), the start values hold at its start, and the coefficients need
    not repeat. The timeline covers at least that stretch: read it with `Timeline.between`.

    Without one, the timeline covers one period and repeats. Coefficients that repeat only from
    some time on are replaced by that part, and `repeats_from` says so. A model that depends on time
    and has no period, or reads a record, can only be looked at: its timeline has no period.

    Raises InputError if the coefficients lack the stated period or are not finite at some time.
    """
    _check_start(model)
    rebuild = partial(build, model, typical=typical, stretch=stretch, reduce=reduce)
    since = None
    if model.equations.impulses:
        from kolmocli.system.impulses import bind_impulses, early_part, with_impulses

        if stretch is None and (early := early_part(model)):
            lasting, since = early
            if lasting is not model:
                return _repeating_later(model, lasting, since, typical, rebuild)
    if stretch and not stretch[1] > stretch[0]:  # one instant has the coefficients just after it
        stretch = stretch[0], stretch[0] + _INSTANT * (abs(stretch[0]) or 1.0)
    scales = [value or 1.0 for value in model.start]
    period = model.period or 1.0
    with LOCK:
        by_logs = _VARIANTS.setdefault(model.equations, {})
        variants = by_logs.get(model.log_states)
        if variants is None:
            variants = by_logs[model.log_states] = _Variants(model)
        compiled, reduction = variants.whole, None
        evaluator = compiled.bind(model, {}, scales)
        conserved = variants.search(model, evaluator, scales) if reduce else NOTHING
        if conserved.laws:
            _check_moves(model, len(conserved.laws))
            sizes = model.start if typical is None else tuple(typical.tolist())
            reduction = eliminate(
                conserved.laws, model.states, model.log_states, model.exact_start, sizes
            )
            compiled = variants.reduced(model, reduction)
            evaluator = compiled.bind(model, reduction.exact, scales)
        impulses: tuple[ImpulseMap, ...] = ()
        try:
            timeline = _choose_timeline(model, compiled, evaluator, scales, stretch)
            if model.equations.impulses:
                impulses = bind_impulses(model, compiled, evaluator)
                timeline = with_impulses(timeline, impulses, model, stretch)
        except InputError as error:
            found = error.cause == "wrong_period" and repeating_part(model, compiled, evaluator)
            if not found:
                raise
            return _repeating_later(model, *found, typical, rebuild)
        if stretch is None and model.equations.outputs:
            later = outputs_repeat_from(model, compiled, evaluator)
            since = since if later is None else max(later, since or 0.0)

    start = np.array(model.start)[compiled.kept]
    if compiled.any_log:
        np.log(start, out=start, where=compiled.logs)
    return System(
        model=model,
        size=len(start),
        names=compiled.names,
        kept=compiled.kept,
        logs=compiled.logs,
        epsilon=model.epsilon,
        period=period,
        span=period * model.cycles,
        autonomous=not (compiled.dependence.timed or impulses),
        start=start,
        start_time=float(stretch[0]) if stretch else 0.0,
        repeats_from=since,
        sources=len(model.equations.sources),
        conservation_laws=reduction.laws if reduction else (),
        leaks=tuple([combination(weights, model.states) for weights in conserved.leaks]),
        thresholds=compiled.thresholds,
        impulses=impulses,
        timeline=timeline,
        _compiled=compiled,
        _evaluator=evaluator,
        _reduction=reduction,
        _rebuild=rebuild,
    )


def _repeating_later(
    model: Model, part: Model, since: float, typical: Floats | None, rebuild: Callable[[], System]
) -> System:
    """The system of the `part` of a model that is left from the time `since` on."""
    later = build(part, typical=typical)
    since = max(since, later.repeats_from or 0.0)
    return replace(later, model=model, repeats_from=since, _rebuild=rebuild)


def _choose_timeline(
    model: Model,
    compiled: CompiledEquations,
    evaluator: Evaluator,
    scales: Sequence[float],
    stretch: tuple[float, float] | None,
) -> Timeline:
    """One period serves any stretch, however long, if the coefficients repeat throughout it."""
    lay_out = partial(_timeline, model, compiled, evaluator, scales)
    dependence, period = compiled.dependence, model.period
    tables = map(evaluator.tables.__getitem__, dependence.tables)
    records = [table.knots for table in tables if table.period is None]
    if records:
        covered = float(max(k[0] for k in records)), float(min(k[-1] for k in records))
        return lay_out(stretch or covered)
    if period is None:
        return lay_out((stretch or (0.0, 1.0)) if dependence.timed else None)
    if stretch is None:
        return lay_out(None)
    # Unless their form shows it, the coefficients are found to repeat only for t ≥ 0.
    if stretch[0] >= 0 or coefficients_repeat(compiled, evaluator, period, period):
        with suppress(InputError):
            return lay_out(None)
    return lay_out(stretch)


def _timeline(
    model: Model,
    compiled: CompiledEquations,
    evaluator: Evaluator,
    scales: Sequence[float],
    stretch: tuple[float, float] | None,
) -> Timeline:
    """The timeline, once the coefficients have been found finite and, if need be, periodic."""
    dependence, period = compiled.dependence, model.period or 1.0
    finite = math.isfinite(sum([evaluator.values[node] for node in compiled.constants]))
    # Most parameters of a sweep leave the timeline as it is.
    key = (stretch, period, *[evaluator.values[node] for node in dependence.constants])
    if finite and key in compiled.last_timeline:
        return compiled.last_timeline[key]
    start, end = stretch or (0.0, period)
    bounds = edges = np.array([start, end], dtype=float)
    undefined = edges[:0]
    try:
        if dependence.timed:
            bounds, edges, undefined = find_edges(dependence, evaluator, start, end, strict=True)
    except NotFiniteError as error:
        point = PointValues(model, evaluator.tables, error.time, scales)
        problem = point.failure(state_free=True) or point.pole()
        raise InputError(f"{problem}. {_DOMAIN_ADVICE}", "domain") from None
    # A constant or a guard may fail harmlessly, in a branch that is not taken.
    if not finite:
        undefined = np.append(((bounds[:-1] + bounds[1:]) / 2)[:_MOST_PIECES_TRIED], undefined)
    for t in undefined.tolist():
        if failure := PointValues(model, evaluator.tables, t, scales).failure(state_free=True):
            raise InputError(f"{failure}. {_DOMAIN_ADVICE}", "domain")
    timeline = Timeline(bounds, edges, None if stretch else period)
    if not (stretch or coefficients_repeat(compiled, evaluator, period, period)):
        check_period(model, compiled, evaluator, edges, scales)
    elif not (len(undefined) or dependence.watched.plan.ties):
        # No check has read more than the floats in the key.
        compiled.last_timeline = {key: timeline}
    return timeline


def _check_start(model: Model) -> None:
    if model.log_states and min(model.start) < 0:
        for name, value in zip(model.states, model.start, strict=True):
            if value < 0 and name in model.log_states:
                raise InputError(
                    f"{harmless(model.origin)}: {quoted(name)} starts at {value:g}, but a "
                    "log-normal state must be positive. Give it a positive start value, or treat "
                    "it as normal (method 'pnoa', or 'mixed' with it left out of 'log_states')."
                )


def _check_moves(model: Model, laws: int) -> None:
    if laws == len(model.states):
        raise InputError(
            f"{harmless(model.origin)}: no state ever changes: with these parameters every drift "
            "and every noise is zero. Check 'f', 'reactions' and the parameters."
        )
