"""The law at finite times, from the start values or from the periodic law."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kolmocli.arrays import EPS, Bools, Floats
from kolmocli.collocation import (
    TINY_MEAN,
    Curve,
    Field,
    Stalled,
    Undefined,
    crossings,
    identity,
    march,
    refuse_jumps,
    solve_adaptively,
    transform_covariance,
)
from kolmocli.errors import InputError, Notice
from kolmocli.moments.conversion import Moments, to_moments
from kolmocli.moments.estimate import carried_variance_errors, check_rtol, judge_estimate
from kolmocli.moments.gaussian_path import GaussianPath, accuracy_not_reached, solve_covariance
from kolmocli.moments.periodic import solve
from kolmocli.moments.rough_flow import WINDOW, rough_flow, window_problem
from kolmocli.moments.solution import Solution
from kolmocli.regime import Underflows, stalled, undefined, undefined_jump
from kolmocli.spec import Model
from kolmocli.system import System, Timeline, build

MOST_PERIODS = 100_000  # which take some minutes; the long-run law is the answer beyond
_MOST_STEPS = 2_000_000  # the same limit, for a flow that needs many steps in a period
_SCOUTED_WINDOWS = 8  # enough to see which states empty, at a small share of a long run's cost
_LINEAR_ERROR = 1e-4  # up to here an error's square is below the default tolerance


@dataclass(frozen=True, eq=False)
class Outset:
    """A system for a stretch of time, and the law `N(mean, covariance)` of y where that begins."""

    system: System
    mean: Floats
    covariance: Floats
    periodic: Solution | None = None  # if the law was taken from it

    @property
    def stays_periodic(self) -> bool:
        """Whether the periodic law holds from the start time on, with nothing to disturb it."""
        if self.periodic is None:
            return False
        since = self.periodic.system.repeats_from
        if since is None:
            return self.system.timeline.period is not None
        return self.system.start_time >= since


@dataclass(frozen=True, eq=False)
class TransientSolution:
    system: System
    moments: Moments
    error_estimate: float
    notices: tuple[Notice, ...]


class AboutOrbit:
    """`y' = F* + C* (y − y*)` with the noise `B*`: the paper's linearised process [3.7]."""

    thresholds = ()

    def __init__(self, system: System, orbit: Curve) -> None:
        self._system, self._orbit = system, orbit
        self.size, self.logs = self._system.size, self._system.logs
        self.epsilon, self.vanishing = self._system.epsilon, np.zeros(self.size, bool)
        self.impulses, self.instants = self._system.impulses, self._system.instants

    def with_counters(self, system: System) -> "AboutOrbit":
        return AboutOrbit(system, self._orbit.padded(system.size))

    def jump(self, t: Floats, y: Floats, order: int = 0) -> tuple[Floats, Floats, Floats]:
        orbit = self._orbit.before(t)
        after, jacobian, noise = self._system.jump(t, orbit, max(order, 1))
        return after + (jacobian @ (y - orbit)[..., None])[..., 0], jacobian, noise

    def clock(self, t: Floats, side: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        system, y = self._system, self._orbit(t)
        branches = None
        if system.thresholds:
            branches = system.guards(system.clock(side, side), self._orbit(side)) > 0
        clock = system.clock(t, side)
        return y, *system.linearise(clock, y, branches), system.noise(clock, y, branches)

    def guards(self, clock: tuple[Floats, ...], y: Floats) -> Floats:
        return np.zeros((len(y), 0))

    def guard_gradients(self, clock: tuple[Floats, ...], y: Floats) -> Floats:
        return np.zeros((len(y), 0, self.size))

    def drift(self, clock: tuple[Floats, ...], y: Floats) -> Floats:
        return self.linearise(clock, y)[0]

    def noise(self, clock: tuple[Floats, ...], y: Floats, branches: Bools | None = None) -> Floats:
        return clock[3]

    def linearise(
        self, clock: tuple[Floats, ...], y: Floats, branches: Bools | None = None
    ) -> tuple[Floats, Floats]:
        orbit, drift, jacobian, _ = clock
        return drift + (jacobian @ (y - orbit)[..., None])[..., 0], jacobian


def set_out(model: Model, stretch: tuple[float, float], periodic: Solution | None = None) -> Outset:
    """From the start values, known exactly, or from the `periodic` law at the first time."""
    if periodic is None:
        system = build(model, stretch=stretch)
        return Outset(system, system.start, np.zeros((system.size, system.size)))
    system = build(model, typical=periodic.system.typical_for(model), stretch=stretch)
    assert system.names == periodic.system.names
    at = [stretch[0]]
    return Outset(system, periodic.orbit(at)[0], periodic.covariance(at)[0], periodic)


def solve_transient(
    model: Model,
    times: ArrayLike,
    *,
    start_time: float = 0.0,
    periodic: Solution | None = None,
    about: str = "trajectory",
    rtol: float = 1e-8,
    variances_only: bool = False,
    order: int = 1,
    watch: Callable[[GaussianPath], None] | None = None,
) -> TransientSolution:
    """Mean and covariance at times from `start_time` on.

    The states begin at the start values with no spread, or else with the `periodic` law.
    `watch` is shown each stretch of the flow, in order.
    """
    check_rtol(rtol)
    t = np.asarray(times, dtype=float).ravel()
    if about not in ("trajectory", "orbit"):
        raise InputError(f"unknown centre {about!r}. Choose 'trajectory' or 'orbit'.")
    if order == 2 and about == "orbit":
        raise InputError("--about orbit is a linear process, and has no second order.")
    if not (len(t) and (t >= start_time).all() and np.isfinite(t).all()):
        earlier = "negative" if start_time == 0 else "earlier"
        raise InputError(
            f"a transient starts at t = {start_time:.12g}. Give finite times that are not "
            f"{earlier}, or another --start-time."
        )
    stretch = start_time, float(t.max())
    outset = set_out(model, stretch, periodic)
    estimate, notices = (periodic.error_estimate, periodic.notices) if periodic else (0.0, ())
    if periodic and outset.stays_periodic and _outputs_repeat(periodic):
        moments = periodic.moments(t, variances_only)
        if model.outputs:
            moments, remarks = periodic.outputs.since(moments, start_time)
            notices = (*notices, *remarks)
        if order == 2:
            moments = periodic.expansion.added_to(moments)
            notices = (*notices, *periodic.expansion.notices)
        return TransientSolution(outset.system, moments, estimate, notices)
    field: System | AboutOrbit
    if about == "orbit":
        solution = solve(model, rtol=max(0.1 * rtol, min(rtol, 1e-11)), solver="doubling")
        outset = set_out(model, stretch, solution)
        if not outset.stays_periodic:
            raise InputError(
                "--about orbit needs coefficients that repeat from the start time on.\nLeave it "
                "out, or give a later --start-time."
            )
        system, edges = outset.system, solution.orbit.edges
        field = AboutOrbit(solution.system, solution.orbit)
        outset = Outset(system, system.start, np.zeros_like(outset.covariance))
        timeline = Timeline(edges, edges, float(edges[-1]), solution.system.timeline.schedule)
        estimate, notices = solution.error_estimate, solution.notices
    else:
        outset = outset if periodic else _best_coordinates(outset, t, stretch)
        system = field = outset.system
        timeline = system.timeline
    outset = _after_first_impulses(outset, field)
    _check_start(outset, float(t.max()))
    by_time = np.argsort(t, kind="stable")
    with np.errstate(all="ignore"):
        try:
            moments, error, said = _follow(
                outset, field, timeline, t[by_time], rtol, variances_only, order, watch
            )
        except Stalled as stall:
            stall.origin = outset.mean
            raise stalled(system, stall) from None
        except Undefined as place:
            raise undefined(system, place.time, place.y) from None
    moments = Moments.concatenate([moments], np.argsort(by_time))
    remarks = (*notices, *said, *judge_estimate(estimate + error, rtol))
    return TransientSolution(system, moments, estimate + error, remarks)


def _outputs_repeat(periodic: Solution) -> bool:
    """Not so a discounted yield, or one that reads a record. The flow is followed for those."""
    try:
        return not periodic.system.model.outputs or periodic.outputs is not None
    except InputError:
        return False


def transient_curves(
    model: Model, times: Floats, rtol: float
) -> tuple[TransientSolution, Curve, Curve]:
    """The law from the start values at `times[0]`, and its mean and covariance of y throughout."""
    pieces: list[tuple[Curve, Curve]] = []

    def keep(window: GaussianPath) -> None:
        pieces.append((window.path.curve, window.covariance.curve))

    found = solve_transient(model, times, start_time=float(times[0]), rtol=rtol, watch=keep)
    mean, covariance = map(Curve.joined, zip(*pieces, strict=True))
    return found, mean, covariance


def _best_coordinates(outset: Outset, t: Floats, stretch: tuple[float, float]) -> Outset:
    """Those in which the law about the trajectory is computed for these times."""
    system, later = outset.system, np.sort(t[t > stretch[0]])
    if not (system.conservation_laws and np.isfinite(system.first_point).all() and len(later)):
        return outset
    system = build(system.model, typical=_least_sizes(system, later), stretch=stretch)
    return Outset(system, system.start, outset.covariance)


@np.errstate(all="ignore")
def _after_first_impulses(outset: Outset, field: Field) -> Outset:
    """Those at the start time. A periodic law is taken just before it, since they may differ from
    the ones that repeat."""
    system, y, sigma = outset.system, outset.mean, outset.covariance
    if not system.impulses:
        return outset
    t = np.array([system.start_time])
    if outset.periodic:
        y, sigma = outset.periodic.orbit.before(t)[0], outset.periodic.covariance.before(t)[0]
    (after,), (jacobian,), (noise,) = field.jump(t, y[None], 2)
    if refusal := undefined_jump(system, system.start_time, y):
        raise refusal
    sigma = transform_covariance(jacobian, sigma) if sigma.any() else sigma
    return replace(outset, mean=after, covariance=sigma + noise)


def _check_start(outset: Outset, horizon: float) -> None:
    system, y, time = outset.system, outset.mean, outset.system.start_time
    if not np.isfinite(y).all():
        name = system.names[int(np.argmin(np.isfinite(y)))]
        raise InputError(
            f"{name} starts at 0, which has no logarithm.\nGive it a positive value with --start, "
            "or use --method pnoa."
        )
    period = None if system.autonomous else system.timeline.period
    if period and horizon - time > MOST_PERIODS * period:
        raise InputError(
            f"t = {horizon:g} is more than {MOST_PERIODS} periods away.\nAsk for earlier times, or "
            "for the long-run law with 'kolmo approximate'."
        )
    drift = system.drift(system.clock_after(time), y[None])
    if not np.isfinite(drift.sum()) and (why := system.invalid(time, y)):
        raise InputError(
            f"{why.rstrip('.')}.\nChange the start values or the expression.", "domain"
        )


@np.errstate(all="ignore")
def _least_sizes(system: System, t: Floats) -> Floats:
    """Roughly each state's least size at these times, or as far as the flow can be followed.

    A law is solved for a state that stays large: one that empties would drown in the subtraction.
    """
    y, least = system.first_point, np.full(len(system.model.states), np.inf)
    flow = rough_flow(system, system, system.timeline, y, system.start_time, float(t[-1]))
    with suppress(Stalled):
        for path in islice(flow, _SCOUTED_WINDOWS):
            y, inside = path.end, t[(t > path.mesh.edges[0]) & (t <= path.mesh.edges[-1])]
            if len(inside):
                least = np.minimum(least, np.abs(system.natural(path.curve(inside))).min(axis=0))
    return np.asarray(np.minimum(least, np.abs(system.natural(y[None])[0])))


class _Follower(Protocol):
    """Adds to a transient's moments. It is shown each stretch, and then the law at times in it."""

    def follow(self, stretch: GaussianPath) -> None: ...
    def add(self, t: Floats, y: Floats, sigma: Floats) -> None: ...
    def added_to(self, states: Moments) -> tuple[Moments, tuple[Notice, ...]]: ...


def _followers(
    outset: Outset, field: System | AboutOrbit, t: Floats, rtol: float, order: int
) -> list[_Follower]:
    found: list[_Follower] = []
    if outset.system.model.outputs:
        from kolmocli.moments.outputs.law import TransientOutputs

        found.append(TransientOutputs(outset.system, field, t, rtol))
    if order == 2:
        from kolmocli.moments.expansion.second_order import TransientExpansion

        found.append(TransientExpansion(outset.system, outset.periodic, rtol))
    return found


def _follow(
    outset: Outset,
    field: System | AboutOrbit,
    timeline: Timeline,
    t: Floats,
    rtol: float,
    variances_only: bool,
    order: int,
    watch: Callable[[GaussianPath], None] | None,
) -> tuple[Moments, float, tuple[Notice, ...]]:
    """The moments at the sorted times `t`, the largest estimated error, and any warnings."""
    system, begin = outset.system, outset.system.start_time
    size, done = system.size, int(np.count_nonzero(t <= begin + timeline.blur(begin)))
    at_start = np.tile(outset.mean, (done, 1)), np.tile(outset.covariance, (done, 1, 1))
    parts, followers = [], _followers(outset, field, t, rtol, order)

    def report(times: Floats, y: Floats, sigma: Floats) -> None:
        for follower in followers if len(times) else ():
            follower.add(times, y, sigma)
        parts.append(to_moments(system, times, y, sigma, variances_only))

    report(t[:done], *at_start)
    mean_errors, variance_errors, worst = np.zeros((size, size)), np.zeros((size, size)), 0.0
    ends = float(t[min(done, len(t) - 1)]), float(t[-1])
    for window in _windows(outset, field, timeline, *ends, rtol):
        for follower in followers:
            follower.follow(window)
        if watch is not None:
            watch(window)
        path = window.path
        end = path.mesh.edges[-1]
        inside = t[done : t.searchsorted(end + timeline.blur(end), "right")]
        done += len(inside)
        if len(inside):
            report(inside, *window.law(inside))
        # The errors at the segments' ends are carried on like independent noise.
        present = np.outer(path.sizes.any(axis=0), path.sizes.any(axis=0))
        mean_errors, variance_errors = mean_errors * present, variance_errors * present
        scale = path.sizes + path.floor
        local = (window.errors**2 + 4 * EPS)[:, None] * scale
        totals = window.propagator.carry(local[:, :, None] ** 2 * identity(size), mean_errors)
        mean_errors = totals[-1]
        after = np.abs(path.jumps.points(path.curve.values[:, -1]))
        if path.jumps:
            scale = np.maximum(path.jumps.bounds(scale), np.where(system.logs, 1.0, after))
        inherited = np.sqrt(np.abs(totals[1:].diagonal(0, 1, 2))) / (scale + TINY_MEAN)
        # A state that is still exactly 0 has no scale. Its error is judged once it has left 0.
        inherited = np.nan_to_num(inherited, nan=np.inf) * (path.sizes + after > 0)
        # An error that has died out before the next output is harmless, if it stayed small.
        shown = inherited[path.curve.segments(inside)].max(initial=0.0)
        passing = inherited.max()
        swollen, variance_errors = carried_variance_errors(window, variance_errors)
        own = swollen + window.errors.max() + window.covariance.mismatch + path.remainder
        worst = max(worst, float((passing if passing > _LINEAR_ERROR else shown) + own))
        if worst > 1e3 * rtol:
            # If the digits are lost to a blow-up just ahead, that is the thing to say.
            ahead = rough_flow(system, field, timeline, path.end, path.mesh.edges[-1], t[-1])
            list(islice(ahead, 4))
            judge_estimate(worst, rtol)
    moments = Moments.concatenate(parts)
    notices: tuple[Notice, ...] = ()
    for follower in followers:
        moments, said = follower.added_to(moments)
        notices += said
    return moments, worst, notices


def _windows(
    outset: Outset, field: Field, timeline: Timeline, first: float, horizon: float, rtol: float
) -> Iterator[GaussianPath]:
    """The flow and its covariance up to the horizon. `first` is the first time asked for."""
    system, y, sigma = outset.system, outset.mean, outset.covariance
    time, width, steps = system.start_time, np.inf, 0
    underflows = Underflows(system) if field is system else None
    while time + timeline.blur(time) < horizon:
        times = np.array([time, first if time + timeline.blur(time) < first else horizon])
        problem = window_problem(system, field, timeline, rtol, y, times)
        rough = march(problem, y, problem.corners, WINDOW, width)
        if field.thresholds:
            refuse_jumps(field, rough.curve, crossings(field, rough.curve))
        guess = underflows.cut(rough.curve) if underflows else rough.curve
        # Towards a sharp corner a rough guess may be too far off. A shorter one is less so.
        while (path := solve_adaptively(problem, guess)) is None and len(guess.values) > 1:
            guess = guess.first(len(guess.values) // 2)
        steps += len(rough.sizes)
        if path is None or steps > _MOST_STEPS:
            raise accuracy_not_reached(
                rtol, f"the trajectory could not be followed past t = {time:.6g}"
            )
        window = solve_covariance(problem, path, sigma)
        yield window
        kept = ~underflows.follow(window.path) if underflows else np.ones(system.size, bool)
        y = window.path.end * (kept & (np.abs(window.path.end) > TINY_MEAN))
        time, width = path.mesh.edges[-1], rough.mesh.widths[-2:].max()
        sigma = window.covariance.end * np.outer(kept, kept)
