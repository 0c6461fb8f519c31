"""Periodic orbits: finding one from a guess, its stability, and what it attracts."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.canonical import solve_by_doubling
from kolmocli.collocation import (
    Curve,
    Path,
    PathPropagator,
    Problem,
    coarse_guess,
    identity,
    is_small,
    leading_exponent,
    solve_adaptively,
    subdivide_into,
)
from kolmocli.regime.domain import Domain
from kolmocli.system import System
from kolmocli.threads import cached_property

Stability = Literal["stable", "neutral", "unstable"]

NEUTRAL = 1e-8  # a multiplier this close to the unit circle cannot be told from one on it
SAME_POINT = 1e-5  # relative distance; orbits are solved far better, and distinct ones lie further
# A multiplier this near the unit circle is judged on an orbit solved to the tolerance below.
_NEARLY_NEUTRAL, _DECIDING_RTOL = 0.01, 1e-8
# From a poor guess Newton's method gives up after this many refinements, or times as many segments.
_MOST_PASSES, _MOST_GROWTH = 25, 200
# The most that nonlinear terms may make up. At the edge of a basin they cancel the whole decay, and
# reach the size of the deviation if they are quadratic, or half of it if cubic.
_BESIDE_DECAY = 0.5
BESIDE_DEVIATION = 0.3
# A deviation this small, or with nonlinear terms of this share, needs no second test. More than a
# few tests cost as much as following the flow.
_SLIGHT, _MOST_REPEATS = 0.05, 3
ARRIVED = 1e-7  # a relative deviation so small that the nonlinear terms are rounding noise
_METRIC_ERROR = 1e-2  # of the squared lengths in which a deviation's decay is measured
_MOST_PERIODS = 8  # of the deviation that are followed; each costs an evaluation on the mesh
# A deviation is tried at these fractions of itself, for what lies between it and the regime.
_FRACTIONS: Floats = np.power(0.65, np.arange(40.0))
_FEWEST_FRACTIONS, _SMALL_DEVIATION = 4, 0.1  # within a tenth of a state nothing smooth hides


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic solution, stable or not, and the problem that it solves."""

    problem: Problem
    path: Path
    domain: Domain

    @property
    def start(self) -> Floats:
        return self.path.start

    @property
    def start_values(self) -> Floats:
        """Those that lead onto it: the point before any impulse at t = 0."""
        return np.asarray(self.path.curve.values[-1, -1])

    @property
    def sizes(self) -> Floats:
        """Each state's largest size (n,). 0 for a state that is zero throughout."""
        return np.asarray(self.path.sizes.max(axis=0))

    @property
    def average(self) -> Floats:
        return self.path.curve.average()

    @property
    def stability(self) -> Stability:
        radius = self.path.radius
        if abs(radius - 1) <= NEUTRAL:
            return "neutral"
        return "stable" if radius < 1 else "unstable"

    @cached_property
    def exponent(self) -> complex:
        """The Floquet exponent with the largest real part."""
        return leading_exponent(self.path)

    def distance(self, y: Floats) -> float:
        """The relative size of the offset of `y` from the orbit's point at t = 0."""
        return self.path.distance(y - self.start)

    def attracts(self, y: Floats) -> bool:
        return attracts(self.path, y, self.domain)

    def least_repeat(self, count: int) -> int:
        """After how many of its `count` equal parts the orbit first repeats."""
        points = self.path.curve(self.path.mesh.edges[-1] * np.arange(count) / count)
        divisors = (parts for parts in range(1, count) if count % parts == 0)
        return next((k for k in divisors if self.distance(points[k]) < SAME_POINT), count)


def periodic_problem(
    system: System, rtol: float, origin: Floats | None, spans: int = 1
) -> tuple[Problem, Floats]:
    """The problem over so many spans, in the domain of `origin`, and its first mesh."""
    timeline = system.over_spans(spans)
    edges, corners = (
        timeline.edges,
        timeline.bounds if len(system.switches) or system.impulses else np.zeros(0),
    )
    fewest = (4 if is_small(system.size) else 2) * spans * system.model.cycles
    problem = Problem(system, rtol, corners, edges[-1], Domain(system, origin))
    return problem, subdivide_into(edges, fewest)


def orbit_near(problem: Problem, guess: Curve) -> Orbit | None:
    """The orbit that Newton's method finds from a guess, which may be poor."""
    limited = replace(problem, most_segments=_MOST_GROWTH * len(guess.edges))
    path = solve_adaptively(limited, replace(guess, periodic=True), _MOST_PASSES)
    if (
        path is not None
        and problem.rtol > _DECIDING_RTOL
        and abs(path.radius - 1) < _NEARLY_NEUTRAL
    ):
        path = solve_adaptively(replace(limited, rtol=_DECIDING_RTOL), path.curve, _MOST_PASSES)
    assert isinstance(problem.domain, Domain)
    return None if path is None else Orbit(problem, path, problem.domain)


def orbit_from_point(problem: Problem, edges: Floats, y: Floats) -> Orbit | None:
    """The same with no guess but a point: from a constant, or else from a coarse flow from it."""
    guess: Curve | None = Curve.constant(edges, y)
    if not is_small(problem.field.size):
        guess = coarse_guess(problem, Curve.constant(edges, y), 4)
    if guess is not None and (orbit := orbit_near(problem, guess)) is not None:
        return orbit
    guess = coarse_guess(problem, Curve.constant(edges, y, periodic=False))
    if guess is None:
        return None
    first, last = guess.values[0, 0], guess.values[-1, -1]
    if (np.abs(last - first) > 0.3 * np.where(problem.field.logs, 1.0, np.abs(last))).any():
        guess = coarse_guess(problem, replace(guess, periodic=True), 10) or guess
    return orbit_near(problem, guess)


def fractions_towards(offset: Floats, sizes: Floats) -> Floats:
    """From 1 down to where the offset is small beside the sizes of the states."""
    reach = (np.abs(offset) / np.where(sizes > 0, sizes, np.inf)).max()
    count = np.count_nonzero(_FRACTIONS * reach > _SMALL_DEVIATION)
    return _FRACTIONS[: max(_FEWEST_FRACTIONS, count)]


def attracts(orbit: Path, y: Floats, domain: Domain, repeats: int = _MOST_REPEATS) -> bool:
    """True if the deviation of `y` from the orbit decays much as its linearisation does.

    The linear deviation is followed until it has about halved, and what the nonlinear terms would
    add to it must stay well below that decay. Fast modes may have done all the decaying, so a
    deviation that is still large and not linear is tested again from there.

    This is a test, not a proof. False only means that the flow must be followed further: Newton's
    method alone may have jumped to another basin.
    """
    offset = y - orbit.start
    if not np.count_nonzero(np.abs(offset) > 1e-9 * orbit.sizes[0]):
        return True
    periods = min(_MOST_PERIODS, math.ceil(-0.5 / math.log(max(orbit.radius, 0.1))))
    monodromy, offsets = orbit.cumulative[-1], [offset]
    for _ in range(periods):
        offsets.append(monodromy.dot(offsets[-1]))
    starts = orbit.cumulative[:-1] @ np.array(offsets[:-1]).T
    linear = orbit.from_starts(starts)
    drift, jacobian = orbit.sparse_linearisation
    excess = orbit.mesh.drifts(orbit.nodes[..., None] + linear) - drift[..., None]
    excess -= jacobian @ linear
    if not math.isfinite(excess.sum()):
        return False
    extent = np.maximum(np.abs(linear).max(axis=(1, 3)), np.abs(starts[..., 0]))
    scale = np.where(orbit.sizes > 0, orbit.sizes, extent.max(axis=0))
    scale = np.maximum(np.maximum(scale, orbit.floor), extent)
    weights = 1 / scale[:, None, :, None]
    deviation = (np.abs(linear) * weights).max(axis=2).transpose(2, 0, 1).ravel()
    reach = max(deviation.max(), np.abs(offset / scale[0]).max())
    if reach < ARRIVED:
        return True
    if not _is_linear_at_once(orbit, offset):
        return False
    here = np.vstack((orbit.start, orbit.nodes.reshape(-1, len(y))))
    there = here + np.vstack((offset, linear[..., 0].reshape(-1, len(y))))
    if not domain.is_smooth_between(np.append(0.0, orbit.mesh.times), here, there):
        return False
    at_rest = np.zeros((len(y), periods))
    beyond = _excess_of_jumps(orbit, linear[:, -1])
    response = PathPropagator(orbit).response(excess, 1e-2, beyond, at_rest)[:, 1:]
    last = (orbit.jumps.vectors(response[:, -1]) + beyond)[-1]
    if not math.isfinite(last.sum()):
        return False
    envelope = np.maximum(np.maximum.accumulate(deviation[::-1])[::-1], 0.1 * reach)
    added = (np.abs(response) * weights).max(axis=2).transpose(2, 0, 1).ravel()
    if np.count_nonzero(~(added <= BESIDE_DEVIATION * envelope)):
        return False
    # What is added to a turning deviation largely cancels from period to period, at first order.
    total = first = last[:, 0]
    for later in last.T[1:]:
        total = monodromy.dot(total) + later
    vectors = np.array([offset, offsets[-1], total, first])
    before, after, error, single = _lengths(orbit, scale[0], vectors).tolist()
    if not error + periods * single**2 / before <= _BESIDE_DECAY * (before - after):
        return False
    left = offsets[-1] + total
    if min((added / envelope).max(), np.abs(left / scale[0]).max()) < _SLIGHT:
        return True
    return repeats > 0 and attracts(orbit, orbit.start + left, domain, repeats - 1)


def _excess_of_jumps(orbit: Path, deviations: Floats) -> Floats | float:
    """What the impulses do to deviations (K, n, columns) beyond their linearisation."""
    if not (jumps := orbit.jumps):
        return 0.0
    linear, excess = deviations[jumps.segments], np.zeros(deviations.shape)
    points = orbit.nodes[jumps.segments, -1, None] + linear.swapaxes(1, 2)
    times = orbit.mesh.instants.repeat(linear.shape[2])
    after = orbit.mesh.field.jump(times, points.reshape(len(times), -1))[0].reshape(points.shape)
    excess[jumps.segments] = (after - jumps.after[:, None]).swapaxes(1, 2) - jumps.jacobian @ linear
    return excess


def _lengths(orbit: Path, scale: Floats, vectors: Floats) -> Floats:
    """Lengths in a norm in which the monodromy shrinks every vector almost as its radius says."""
    shrink = 0.8 * orbit.radius + 0.2
    balanced = orbit.cumulative[-1] * (scale / (shrink * scale[:, None]))
    scaled = moved = vectors / scale
    # The squares are sums over powers of the monodromy. Few terms cost less than one product.
    squares, least = np.zeros(len(vectors)), _METRIC_ERROR * (1 - orbit.radius / shrink)
    for _ in range(len(scale) // 4):
        squares += (terms := (moved * moved).sum(axis=1))
        if (terms <= least * squares).all():
            return np.sqrt(squares)
        moved = moved.dot(balanced.T)
    metric = solve_by_doubling(
        balanced.T, identity(len(scale)), _METRIC_ERROR, not orbit.stages.exact
    )
    return np.asarray(np.sqrt((scaled.dot(metric) * scaled).sum(axis=1)))


def _is_linear_at_once(orbit: Path, offset: Floats) -> bool:
    """The test at t = 0 alone. It sees fast modes, and a steep nonlinearity, before they decay."""
    field, width, sizes = orbit.mesh.field, orbit.mesh.widths[0], orbit.sizes[0]
    steps = np.append(0.0, fractions_towards(offset, sizes))[:, None] * offset
    clock = field.clock(np.zeros(1), np.array([0.5 * width]))
    drift, jacobian = field.linearise(clock, orbit.start + steps)
    excess = drift[1:] - drift[0] - steps[1:].dot(jacobian[0].T)
    try:
        matrix = identity(len(offset)) / (4 * orbit.mesh.edges[-1]) - jacobian[0]
        shifts, steps = np.abs(np.linalg.solve(matrix, excess.T).T), np.abs(steps[1:])
    except np.linalg.LinAlgError:
        return False
    # A state that is zero on the orbit and in the offset has no scale but what the rest give it.
    scale = np.maximum(sizes + orbit.floor[0], steps) + shifts * (sizes + steps == 0)
    return bool(((shifts / scale).max(axis=1) <= _BESIDE_DECAY * (steps / scale).max(axis=1)).all())
