"""Finding the regime that the flow from the start values reaches.

1. Newton's method goes first. Its result counts only if it lies in the domain, is stable, and
   draws the start values in as its linearisation would. A large, stiff model skips this step.
2. Otherwise the flow is followed: for a few periods by collocation, and if that does not do, by
   LSODA. After each round Newton's method tries again from there, and is held to the same test.
3. A cause is named as soon as there is evidence for it. When patience ends without any, the cause
   is `undecided`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.collocation import (
    Curve,
    Stalled,
    crossings,
    refuse_jumps,
    solve_adaptively,
)
from kolmocli.errors import KolmoError, Notice
from kolmocli.regime import diagnosis, refusals
from kolmocli.regime.early_flow import after_early_flow, flow_is_cheaper, is_reached
from kolmocli.regime.equilibrium import Regime, equilibrium_near
from kolmocli.regime.flow import Flow, Record
from kolmocli.regime.orbits import (
    NEUTRAL,
    SAME_POINT,
    Orbit,
    orbit_from_point,
    orbit_near,
    periodic_problem,
)
from kolmocli.regime.populations import refuse_underflow
from kolmocli.spec import configure
from kolmocli.system import System, build

Found = tuple[Regime, list[Notice]]

# Patience, in evaluations of a small model's drift: about a second. If the flow may yet settle
# after that, it is judged again at these multiples. The last ones are for a model whose periods
# are so costly, as with a daily table, that it has not yet had `_SLOW_AFTER` of them.
_PATIENCE, _MULTIPLES, _USUAL_LIMIT = 400_000, (1, 2, 3.5, 6, 12, 24), 6
_SIZE_OF_DOUBLE_COST = 30  # states; a larger model gets fewer evaluations
# Skipping ahead is less exact than the flow itself, so it waits until so many spans have not done.
_SLOW_AFTER, _SLOW_FACTOR = 200, 16
_ESCAPE = 40.0  # e-folds, in which even a rounding error would have left an unstable regime
_NEIGHBOURLY = 0.03  # a regime this close to its neighbour's is on the same branch
_ADVICE_RTOL = 1e-7  # for a regime that only gives start values, which are printed to 7 digits
_SEED = 1e-3  # the relative size of the push that tries whether other start values do better

BASIN_UNCERTAIN = Notice(
    "basin_uncertain",
    "The flow from the start values approaches this regime too slowly to be followed all the way. "
    "The regime is stable, but the flow might end in another one.",
)
_LISTENER: ContextVar[Callable[[int, int], None] | None] = ContextVar("search", default=None)


@contextmanager
def report_search_to(listener: Callable[[int, int], None]) -> Iterator[None]:
    """Within this block and thread, every search calls `listener(done, total)` now and then.

    The numbers are the work done and the work after which the search gives up. Most end far sooner.
    """
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report(done: int, total: int) -> None:
    if (listener := _LISTENER.get()) is not None:
        listener(min(done, total), total)


def find_regime(system: System, rtol: float, start: Floats | None = None) -> Found:
    """The stable orbit or equilibrium that `start` (by default the model's) leads to.

    A logarithm cannot start at zero, and near zero the Itô term can swallow a state that does well
    once established. In both cases the flow without noise leads the way.
    """
    if start is None and (refusal := refusals.undefined_jump(system, 0.0, system.start)):
        raise refusal
    dying, start = None, system.first_point if start is None else start
    if np.isfinite(start).all():
        try:
            return _search(system, rtol, start)
        except refusals.DyingOut as fate:
            dying = fate.states
    plain = build(configure(system.model, method="pnoa"))
    try:
        regime, _ = _search(plain, _ADVICE_RTOL, plain.first_point, thorough=dying is None)
    except KolmoError:
        if dying is None:
            raise
        raise refusals.extinction(system, dying, None) from None
    states = plain.natural(regime.start[None])
    if (lost := system.logs & (states[0, system.kept] <= 0)).any():
        raise refusals.extinction(system, lost, by_noise=False)
    try:
        return _search(system, rtol, system.working(states)[0])
    except refusals.DyingOut as fate:
        raise refusals.extinction(system, fate.states, by_noise=True) from None


def continue_regime(
    system: System, rtol: float, point: Floats, guess: Curve, known_edges: Floats
) -> Regime | None:
    """The stable regime on the branch of a neighbouring model's, which passes `point` at t = 0.

    `known_edges` are that model's `System.edges`, which the mesh of the `guess` includes.
    """
    regime: Regime | None
    if system.autonomous:
        regime = equilibrium_near(system, point, point)
    else:
        problem, edges = periodic_problem(system, rtol, point)
        if not np.array_equal(system.edges, known_edges):
            guess = replace(guess, edges=guess.edges * (edges[-1] / guess.edges[-1])).on(edges)
        regime = orbit_near(problem, guess)
    if regime is None or regime.stability != "stable":
        return None
    return regime if regime.distance(point) < _NEIGHBOURLY or regime.attracts(point) else None


def _search(system: System, rtol: float, start: Floats, thorough: bool = True) -> Found:
    """A search that only serves another's message is not `thorough`: it has the least patience."""
    flow_first = flow_is_cheaper(system, start)
    regime = None if flow_first else _regime_from_point(system, rtol, start, start)
    if regime is not None and is_reached(regime, start):
        return regime, []
    refusals.refuse_counters(system)
    refusals.refuse_bad_start(system, start)
    if reached := after_early_flow(system, rtol, start, regime):
        return reached, []
    search = _Search(system, rtol, start, regime, thorough)
    try:
        return search.run()
    except Stalled as stall:
        refusals.refuse_dying(refusals.falling(system, stall))
        # An unstable regime explains a flow that runs away, even from beyond zero.
        known = search.known or _regime_from_point(system, rtol, start, None)
        repelling = known is not None and known.stability == "unstable"
        raise refusals.stalled(system, stall, known if repelling else search.known) from None


def _regime_from_point(
    system: System, rtol: float, y: Floats, origin: Floats | None
) -> Regime | None:
    if system.autonomous:
        return equilibrium_near(system, y, origin)
    return orbit_from_point(*periodic_problem(system, rtol, origin), y)


class _Search:
    """Follows the flow, and after each round asks Newton's method where it is heading."""

    def __init__(
        self, system: System, rtol: float, start: Floats, known: Regime | None, thorough: bool
    ) -> None:
        self.system, self.rtol, self.thorough = system, rtol, thorough
        self.flow = Flow(system, start)
        self.known = known  # the most telling regime that Newton's method has found
        self._distance = np.inf  # of the flow from it, a round ago
        self._tried: dict[int, float] = {}  # by the length of a cycle, how well it closed then
        self._resting_since = np.inf

    def run(self) -> Found:
        patience = round(_PATIENCE / (1 + self.system.size / _SIZE_OF_DOUBLE_COST))
        for multiple in _MULTIPLES:
            if regime := self._follow(
                round(multiple * patience), max(multiple, _USUAL_LIMIT) * patience
            ):
                return regime, []
            refusal, known = self._refusal(round(multiple * patience)), self.known
            # Chaos can be a long transient on the way to a stable orbit.
            transient = refusal.cause == "irregular" and self._is_within_reach(known)
            if not (self.thorough and (transient or refusal.cause == "undecided")):
                break
            spans = np.inf if self.system.autonomous else self.flow.time / self.system.span
            if multiple >= _USUAL_LIMIT and spans > _SLOW_AFTER:
                break
        hopeful = refusal.cause == "undecided" and self._is_within_reach(known)
        if known and hopeful and diagnosis.is_approaching(known, *self.flow.history()):
            return known, [BASIN_UNCERTAIN]
        raise refusal

    def _is_within_reach(self, regime: Regime | None) -> bool:
        """Whether it is stable, and needs no population that the flow is losing."""
        fading = self.flow.record().fading[: self.system.size]
        return (
            regime is not None and regime.stability == "stable" and not regime.sizes[fading].any()
        )

    def _follow(self, most_work: int, limit: float) -> Regime | None:
        """Rounds of the flow, until it has a destination, a refusal or no patience left."""
        flow, system = self.flow, self.system
        while flow.work <= most_work and not flow.is_at_end_of_time:
            report(flow.work, round(limit))
            flow.go_on(most_work)
            record = flow.record()
            if regime := self._destination(record):
                return regime
            self._refuse_if_decided(record)
            if not system.autonomous and (spans := flow.time / system.span) > _SLOW_AFTER:
                cycle = (diagnosis.near_cycle(record) or (1,))[0]
                if diagnosis.is_creeping(record, cycle) and flow.work < most_work:
                    flow.skip_ahead(cycle, _SLOW_FACTOR * spans, most_work)
                    flow.go_on(flow.work + most_work // 4, diagnosis.FEWEST_POINTS)
        return None

    def _destination(self, record: Record) -> Regime | None:
        """The stable regime that the flow is now sure to reach, if there is one."""
        y, known = self.flow.point, self.known
        if known is not None and known.stability == "stable":
            there = known.distance(y) < SAME_POINT and diagnosis.repeats(record)
            if (there and not self.system.autonomous) or known.attracts(y):
                return known
            last, self._distance = self._distance, known.distance(y)
            if self._distance < 0.7 * last < np.inf:
                return None
        found = self._regime_near(record, record.points[-1])
        if found is None and known is None:
            # A flow that goes round has an orbit or an equilibrium in its midst.
            found = self._regime_near(record, record.points[len(record.points) // 2 :].mean(axis=0))
        if found is None:
            return None
        if is_reached(found, y):
            return found
        here = found.distance(y) < SAME_POINT
        if known is None or known.stability != "stable" or found.stability == "stable" or here:
            self.known = found
        return None

    def _regime_near(self, record: Record, z: Floats) -> Regime | None:
        system, y = self.system, self.flow.point
        if system.autonomous:
            return equilibrium_near(system, self.flow.to_working(z), y)
        return self._orbit_near(self._guess(record, 1, z), self.rtol, 1)

    def _orbit_near(self, guess: Curve | None, rtol: float, spans: int) -> Orbit | None:
        problem, _ = periodic_problem(self.system, rtol, self.flow.point, spans)
        return None if guess is None else orbit_near(problem, guess)

    def _guess(self, record: Record, spans: int, z: Floats | None = None) -> Curve | None:
        """The flow's next spans, with the extinct populations at zero."""
        if (curve := self.flow.curve(spans, z)) is not None:
            curve.values[..., record.extinct[: self.system.size] & ~self.system.logs] = 0.0
        return curve

    def _refuse_if_decided(self, record: Record) -> None:
        system, known = self.system, self.known
        resting = diagnosis.is_at_rest(record) if system.autonomous else diagnosis.repeats(record)
        self._resting_since = min(self._resting_since, record.time) if resting else np.inf
        cycle = None if system.autonomous else diagnosis.near_cycle(record)
        if resting or (cycle and cycle[1] < diagnosis.REPEATS):
            refusals.refuse_dying(record.extinct[: system.size] & system.logs)
        if cycle and cycle[1] < 0.3 * self._tried.get(cycle[0], np.inf):
            self._tried[cycle[0]] = cycle[1]
            self._refuse_longer_cycle(record, cycle[0])
        if not resting:
            unstable = known is not None and known.stability == "unstable"
            if system.autonomous and unstable and diagnosis.keeps_moving(record):
                raise refusals.self_sustained(system, known)
            return
        fading, extinct = record.fading[: system.size], record.extinct[: system.size]
        refusals.refuse_undefined(system, self.flow.point, fading, extinct)
        if known is not None and known.distance(self.flow.point) < SAME_POINT:
            if known.stability == "neutral" and (system.autonomous or self._is_neutral(record)):
                raise refusals.neutral(system)
            rested = record.time - self._resting_since
            if known.stability == "unstable" and known.exponent.real * rested > _ESCAPE:
                raise refusals.unstable(system, known, self._elsewhere(known))
        elif not system.autonomous and self._is_neutral(record):
            raise refusals.neutral(system)

    def _is_neutral(self, record: Record) -> bool:
        """Whether the flow repeats exactly, with a multiplier on the unit circle. Among a family of
        such orbits Newton's method finds none."""
        system, guess = self.system, self._guess(record, 1)
        if guess is None or diagnosis.runs_away(record):
            return False
        refuse_underflow(system, guess)
        self._refuse_jumps(guess)
        path = solve_adaptively(
            periodic_problem(system, 0.1 * NEUTRAL, self.flow.point)[0], guess, 10
        )
        if path is None or abs((path := path.with_accurate_transitions()).radius - 1) > NEUTRAL:
            return False
        # What no shift of the start can close is a slow drift, which may end in a stable orbit.
        scale = path.point_scale
        matrix = np.eye(system.size) - path.cumulative[-1] * (scale / scale[:, None])
        directions, gains, _ = np.linalg.svd(matrix)
        drift = ((path.end - path.start) / scale) @ directions[:, gains < 100 * NEUTRAL]
        return bool(np.abs(drift).max(initial=0.0) < 0.01 * NEUTRAL)

    def _refuse_jumps(self, curve: Curve | None) -> None:
        if curve is not None and self.system.thresholds:
            refuse_jumps(self.system, curve, crossings(self.system, curve))

    def _refuse_longer_cycle(self, record: Record, spans: int) -> None:
        y, guess = self.flow.point, self._guess(record, spans)
        orbit = self._orbit_near(guess, _ADVICE_RTOL, spans)
        if orbit is None and guess is not None and self._tried[spans] < diagnosis.REPEATS:
            refuse_underflow(self.system, guess)
        if orbit is not None and orbit.stability == "stable":
            cycles = self.system.model.cycles
            least = orbit.least_repeat(spans * cycles)
            if cycles % least and (self._tried[spans] < diagnosis.REPEATS or orbit.attracts(y)):
                raise refusals.longer_cycle(self.system, least, orbit.start_values, self.known)

    def _elsewhere(self, unstable: Regime) -> Regime | None:
        """The stable regime that a small push away from an unstable one leads to, if any."""
        sizes = unstable.sizes
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        push = np.where(sizes > 0, sizes * np.cos(np.arange(len(sizes))), typical)
        if self.thorough:
            with suppress(KolmoError, refusals.DyingOut):
                return _search(
                    self.system, _ADVICE_RTOL, unstable.start + _SEED * push, thorough=False
                )[0]
        return None

    def _refusal(self, patience: int) -> KolmoError:
        """What the record shows, once patience has ended."""
        system, flow, known, record = self.system, self.flow, self.known, self.flow.record()
        extinct = record.extinct[: system.size]
        refusals.refuse_dying(extinct & system.logs)
        if not system.autonomous:
            self._refuse_jumps(flow.curve())
            record = replace(
                record, stretching=flow.stretching(patience // 5, diagnosis.FEWEST_POINTS)
            )
        return diagnosis.why_unsettled(system, record, known)
