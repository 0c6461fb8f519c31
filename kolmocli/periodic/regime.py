"""Finding the periodic orbit that the flow from the start values reaches."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.errors import Notice
from kolmocli.periodic import kinks, refusals
from kolmocli.periodic.adaptive import Problem, settle, sketch
from kolmocli.periodic.basin import attracts
from kolmocli.periodic.curve import Curve
from kolmocli.periodic.floquet import leading_exponent
from kolmocli.periodic.flow import FLOW_RTOL, Stalled, advance
from kolmocli.periodic.mesh import divide, tile
from kolmocli.periodic.path import Path
from kolmocli.periodic.stages import is_small
from kolmocli.periodic.stride import Stride, distance, point_scale, stride
from kolmocli.system import System

_MOST_PERIODS = 500
_MOST_SEGMENTS = 15_000  # over all the periods followed
_LONGEST_CYCLE = 16
_DYING = 60.0  # a logarithm that has fallen this far is on its way to extinction

BASIN_UNCERTAIN = Notice(
    "basin_uncertain",
    "The flow from the start values approaches this regime too slowly to be followed all the way. "
    "The regime is stable, but the flow might end in another one.",
)


class Dying(Exception):
    """These log states fall without end."""

    def __init__(self, states: Bools) -> None:
        self.states = states


def periodic_problem(system: System, rtol: float, cycles: int) -> tuple[Problem, Floats]:
    """The problem over so many periods, and its first mesh."""
    edges, corners = tile(system.edges, cycles), np.zeros(0)
    if len(system.switches) or len(system.edges) > 2:
        corners = tile(np.concatenate(([0.0], system.switches, [system.period])), cycles)
    fewest = (4 if is_small(system.size) else 2) * cycles
    parts = np.ceil((edges[1:] - edges[:-1]) * (0.9 * fewest / edges[-1]))
    return Problem(system, rtol, corners, edges[-1]), divide(edges, parts.astype(np.intp))


def is_stable(orbit: Path) -> bool:
    return orbit.radius < 1 - refusals.NEUTRAL


def find_orbit(system: System, rtol: float, start: Floats) -> tuple[Problem, Path, list[Notice]]:
    """Newton's method from the start values if they are close enough, else the flow first."""
    problem, edges = periodic_problem(system, rtol, system.model.cycles)
    guess: Curve | None = Curve.constant(edges, start)
    orbit = None
    if is_small(system.size):
        orbit = settle(problem, Curve.constant(edges, start), passes=12, most=60 * len(edges))
    else:
        guess = sketch(problem, Curve.constant(edges, start), 5)
    if orbit is None and (guess is None or is_small(system.size)):
        guess = sketch(problem, Curve.constant(edges, start, periodic=False), 14)
        guess = guess and sketch(problem, replace(guess, periodic=True), 10)
    if orbit is None and guess is not None:
        orbit = settle(problem, guess, passes=12, most=60 * len(edges))
    if orbit is not None and is_stable(orbit) and attracts(orbit, start):
        return problem, orbit, []
    return problem, *_Search(system, problem, edges, orbit).run(start)


class _Search:
    """Follows the flow, and from time to time asks Newton's method where it is heading."""

    def __init__(self, system: System, problem: Problem, edges: Floats, orbit: Path | None) -> None:
        self.system, self.problem, self.edges = system, problem, edges
        self.flow = replace(problem, rtol=FLOW_RTOL, corners=np.union1d(problem.corners, 0.0))
        self.orbit = orbit  # the latest that Newton's method found, stable or not
        self.periods = 0
        self.recent: list[Floats] = []  # the ends of the last periods, while none was skipped
        self.tried: dict[int, float] = {}  # by cycle length, how well it closed at the last try
        self.gaps: list[float] = []  # the flow's distance from a stable `orbit`, step by step
        self.growths: list[float] = []
        self.visited: list[Floats] = []
        self.tangent = np.cos(np.arange(system.size))

    def run(self, start: Floats) -> tuple[Path, list[Notice]]:
        path = self._period(start, None)
        doublings, longest, work, next_try = 0, 0.5, 0, 0
        for step in range(_MOST_PERIODS):
            closure = distance(path, path.end - path.start)
            if step >= next_try or closure < 0.1 * self.tried.get(1, 0.0):
                self._aim(path, closure)
                next_try = step + 1 + step // 3
            if self.orbit is not None and is_stable(self.orbit):
                if attracts(self.orbit, path.end):
                    return self.orbit, []
                self.gaps.append(distance(self.orbit, path.end - self.orbit.start))
            self._refuse_if_decided(start, path, closure)
            self.visited.append(path.end)
            work += len(path.sizes)
            if work > _MOST_SEGMENTS + 50 * len(self.edges):
                break
            taken, path, doublings = self._stride(path, doublings, longest)
            length = distance(taken.path, taken.move)
            longest = max(0.5, 3 * length * (1 + length))
        late, middle = self.gaps[-(len(self.gaps) // 4) :], self.gaps[len(self.gaps) // 4 :]
        if self.orbit is not None and len(self.gaps) > 20 and max(late) < 0.8 * max(middle):
            return self.orbit, [BASIN_UNCERTAIN]
        self._give_up(start, path)

    def _period(self, y: Floats, last: Path | None) -> Path:
        try:
            return advance(self.flow, y, self.edges, last)
        except Stalled as stall:
            if (dying := refusals.falling(self.system, stall)).any():
                raise Dying(dying) from None
            error = refusals.stalled(self.system, stall, self.periods * self.system.span)
            if error.cause == "diverges":
                self._refuse_unstable(" The flow from the start values grows without bound.")
            raise error from None

    def _stride(self, path: Path, doublings: int, longest: float) -> tuple[Stride, Path, int]:
        while True:
            taken = stride(path, doublings, longest)
            self.periods += 2**taken.doublings
            try:
                arrival = (
                    advance(self.flow, taken.target, self.edges, path)
                    if taken.doublings
                    else self._period(taken.target, path)
                )
                following = taken.next_doublings(arrival)
            except Stalled:
                following = None
            if following is not None:
                self.recent = [] if taken.doublings else self.recent[-_LONGEST_CYCLE:]
                self.recent.append(arrival.start)
                self._track_growth(path, taken)
                return taken, arrival, following
            self.periods -= 2**taken.doublings
            doublings = max(0, taken.doublings - 2)

    def _track_growth(self, path: Path, taken: Stride) -> None:
        before = np.abs(self.tangent).max()
        scale = point_scale(path) if self.growths else 1.0
        self.tangent = taken.power @ (
            self.tangent if self.growths else self.tangent * point_scale(path)
        )
        size = np.abs(self.tangent / scale).max() + 1e-300 * before
        self.tangent = self.tangent / size
        self.growths.append(float(np.log(size)) / 2**taken.doublings)

    def _aim(self, path: Path, closure: float) -> None:
        self.tried[1] = closure
        if len(self.gaps) > 1 and self.gaps[-1] < 0.7 * self.gaps[-2]:
            return
        orbit = settle(self.problem, replace(path.curve, periodic=True), passes=25)
        if orbit is None:
            return
        known = self.orbit
        if known is not None and distance(known, orbit.start - known.start) < 1e-5:
            return
        if known is None or is_stable(orbit) or not is_stable(known) or closure < 1e-3:
            self.orbit, self.gaps = orbit, []

    def _refuse_if_decided(self, start: Floats, path: Path, closure: float) -> None:
        system, orbit = self.system, self.orbit
        dying = system.logs & (path.end < start - _DYING) & (path.end < path.start)
        if dying.any():
            raise Dying(system.logs & (path.end < start - _DYING / 3) & (path.end < path.start))
        if system.thresholds and closure < 1e-2:
            kinks.refuse_jumps(path, kinks.crossings(system, path.curve))
        absent = ~system.logs & ~path.curve.values.any(axis=(0, 1))
        trapped = (
            orbit is not None and absent.any() and distance(path, orbit.start - path.end) < 1e-2
        )
        if closure < 1e-13 or trapped:
            self._refuse_unstable(absent=absent)
        if closure < 1e-11 and abs(path.radius - 1) < 1e3 * refusals.NEUTRAL:
            raise refusals.neutral(system)
        returns = [distance(path, path.end - y) for y in reversed(self.recent)]
        for factor in range(2, len(returns) + 1):
            gap = returns[factor - 1]
            if gap < 0.1 * min(returns[: factor - 1]) and gap < 0.3 * self.tried.get(
                factor, np.inf
            ):
                self.tried[factor] = gap
                self._refuse_cycle(factor, path.end)
                break

    def _refuse_unstable(self, fate: str = "", absent: Bools | None = None) -> None:
        """Refuse if the orbit that Newton's method found is not stable."""
        if self.orbit is None or is_stable(self.orbit):
            return
        exponent = leading_exponent(self.orbit)
        if abs(exponent.real) * self.system.span < 10 * refusals.NEUTRAL:
            raise refusals.neutral(self.system)
        if exponent.real > 0:
            absent = np.zeros(0, bool) if absent is None else absent
            raise refusals.unstable(self.system, exponent, absent, fate)

    def _refuse_cycle(self, factor: int, y: Floats, attracting: bool = True) -> None:
        """Refuse if the flow from `y` goes to a stable orbit that is `factor` times longer."""
        system = self.system
        problem, edges = periodic_problem(system, 1e-7, factor * system.model.cycles)
        try:
            path = advance(replace(problem, rtol=FLOW_RTOL), y, edges)
        except Stalled:
            return
        orbit = settle(problem, replace(path.curve, periodic=True), passes=25)
        if orbit is None or not is_stable(orbit):
            return
        least = least_repeat(orbit, factor)
        if least > 1 and (not attracting or attracts(orbit, path.end)):
            raise refusals.longer_cycle(system, least, orbit.start, self._other())

    def _other(self) -> str:
        """What is known of the orbit with the stated period."""
        if self.orbit is None:
            return ""
        if is_stable(self.orbit):
            line = refusals.start_line(self.system, self.orbit.start)
            return f"\nA stable orbit of the stated period exists too, at\n  {line}"
        return f"\nThe {refusals.instability(self.system, leading_exponent(self.orbit))}."

    def _give_up(self, start: Floats, path: Path) -> NoReturn:
        system = self.system
        if system.thresholds:
            kinks.refuse_jumps(path, kinks.crossings(system, path.curve))
        if (dying := system.logs & (path.end < start - _DYING / 2)).any():
            raise Dying(dying)
        for factor in sorted({2, *self.tried} - {1}):
            self._refuse_cycle(factor, path.end, attracting=False)
        peaks = np.abs(self.visited[len(self.visited) // 2 :])
        if ((np.diff(peaks, axis=0) > 0).all(axis=0) & (peaks[-1] > 1.5 * peaks[0])).any():
            self._refuse_unstable(" The flow from the start values grows without bound.")
            raise refusals.unbounded(system, path.end, start, "")
        growth = float(np.mean(self.growths[len(self.growths) // 3 :] or [0.0]))
        if self.orbit is not None and abs(self.orbit.radius - 1) < 10 * refusals.NEUTRAL:
            raise refusals.neutral(system)
        raise refusals.wandering(system, self.periods, growth, self._other())


def least_repeat(orbit: Path, count: int) -> int:
    """After how many of its `count` equal parts the orbit first repeats."""
    points = orbit.curve(orbit.mesh.edges[-1] * np.arange(count) / count)
    for parts in range(1, count):
        if count % parts == 0 and distance(orbit, points[parts] - points[0]) < 1e-5:
            return parts
    return count
