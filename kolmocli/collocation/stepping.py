"""Following the flow from a point, one segment at a time, when no guess of the whole path exists.

Each step is a Newton solve from a constant. It is rejected if its polynomial's tail is too large,
if it leaves the domain or hides a narrow feature, or if it is too long for a mode that grows.
"""

import numpy as np

from kolmocli.arrays import EPS, Floats
from kolmocli.collocation.adaptive import Problem
from kolmocli.collocation.curve import Curve
from kolmocli.collocation.linear.node_matrices import entrywise
from kolmocli.collocation.linear.stage_equations import StageEquations
from kolmocli.collocation.mesh import Mesh, capacity
from kolmocli.collocation.newton_method import NewtonOptions, newton
from kolmocli.collocation.path import Path
from kolmocli.collocation.radau import scheme
from kolmocli.collocation.refinement import above_rounding, lost_ends, unresolved_modes
from kolmocli.collocation.scales import TINY
from kolmocli.collocation.threshold_crossings import crossings, guard_curve

FLOW_RTOL = 1e-4  # within segments; their ends, which carry the flow on, are far more accurate
# A positive population is kept from underflow, which could flip its sign.
SMALLEST_POPULATION = 1e-130
_MOST_REJECTIONS = 120  # each shortens the step, and so many reach from 1e40 to rounding
_MOST_CHATTER = 12  # steps in a row that cross a jump of the drift
_BESIDE_CROSSING = 1e-7  # of a step: an end this close to a threshold counts as on it
_LARGEST = 1e140  # its square is still a float


class Stalled(Exception):
    """The flow could not be followed past this point. `origin` is where the march began."""

    def __init__(self, time: float, y: Floats, origin: Floats) -> None:
        self.time, self.y, self.origin = time, y, origin


def march(problem: Problem, y: Floats, stops: Floats, most: int, width: float = np.inf) -> Path:
    """Step from `stops[0]` towards `stops[-1]`, landing on every stop, for `most` steps at most."""
    field, origin = problem.field, y
    alive = ~field.logs & (y > 0)
    jumps = [threshold.may_jump for threshold in field.thresholds]
    steps: list[Path] = []
    time, following, chatter = float(stops[0]), 1, 0.0
    while following < len(stops) and len(steps) < min(most, capacity(field.size)):
        stop = float(stops[following])
        taken = _step(problem, y, time, stop, width)
        if taken is None:
            raise Stalled(time, y, origin)
        step, width = taken
        steps.append(step)
        time, y = float(step.mesh.edges[1]), step.end
        if step.jumps:
            if not np.isfinite(y.sum() + step.jumps.noise.sum()):
                raise Stalled(time, step.curve.values[0, -1], origin)
            alive &= y != 0
        if (low := alive & (y < SMALLEST_POPULATION)).any():
            y[low & field.vanishing] = SMALLEST_POPULATION
        following += time == stop
        if any(jumps):
            guards = guard_curve(field, step.curve).values[0][:, jumps]
            crossed = (guards.min(axis=0) * guards.max(axis=0) <= 0).any()
            chatter = chatter + 1 if crossed else max(0.0, chatter - 0.2)
        bounded = np.where(field.logs, (y > -1e5) & (y < 700), np.abs(y) < _LARGEST)
        if chatter > _MOST_CHATTER or not bounded.all():
            raise Stalled(time, y, origin)
    return _concatenate(steps)


def _step(
    problem: Problem, y: Floats, time: float, stop: float, width: float
) -> tuple[Path, float] | None:
    """One accepted step and the width to try next, or None if no step is short enough."""
    for rejections in range(_MOST_REJECTIONS):
        end = stop if time + 1.1 * width >= stop else time + width
        if end < stop and width <= 20 * EPS * abs(time):
            break
        span = np.array([time, end])
        mesh, guess = Mesh(problem.field, span, scheme()), Curve.constant(span, y, periodic=False)
        step = newton(
            mesh, guess, NewtonOptions(0.01 * FLOW_RTOL, 1e-8, problem.relaxation_time, 12)
        )
        step = step and above_rounding(step, problem.relaxation_time, FLOW_RTOL)
        factor = 0.25 if step is None else _step_factor(problem, step)
        if step is not None and factor >= 0.85 and (crossing := _first_crossing(step)) < end:
            stop = crossing
            continue
        if step is not None and factor >= 0.85:
            grown = (end - time) * min(factor, 1.0 if rejections else 4.0)
            return step, max(width, grown) if end == stop and width < np.inf else grown
        width = (end - time) * (0.1 if not factor > 0.1 else min(factor, 0.7))
    return None


def _first_crossing(step: Path) -> float:
    """The first time well inside the step at which it crosses a threshold, or infinity.

    A step that ends there cannot pass over a window between two thresholds.
    """
    if not step.mesh.field.thresholds:
        return np.inf
    (begin, end), found = step.mesh.edges, crossings(step.mesh.field, step.curve)
    margin = max(_BESIDE_CROSSING * (end - begin), 100 * EPS * abs(end))
    return next((c.time for c in found if begin + margin < c.time < end - margin), np.inf)


def _step_factor(problem: Problem, step: Path) -> float:
    """By how much the step could be longer. Below 0.85 it is rejected."""
    if (domain := problem.domain) and (not domain.admits(step) or domain.unresolved(step.curve)[0]):
        return 0.4
    error = float((step.curve.tails() / (step.sizes + step.floor)).max())
    excess = max(float(unresolved_modes(step.stages)[0]), 2.0 * bool(lost_ends(step)[0]))
    return 0.85 * min(float((FLOW_RTOL / (error + TINY)) ** 0.1), 1 / (excess + TINY))


def _concatenate(steps: list[Path]) -> Path:
    first, curve = steps[0].mesh, Curve.joined([step.curve for step in steps])
    return Path(
        Mesh(first.field, curve.edges, first.rule),
        curve,
        StageEquations(
            entrywise(
                lambda *parts: np.concatenate(parts), *[step.stages.jacobian for step in steps]
            ),
            np.concatenate([step.scale for step in steps]),
        ),
        np.concatenate([step.sizes for step in steps]),
        np.concatenate([step.floor for step in steps]),
        max(step.remainder for step in steps),
        max(step.accuracy for step in steps),
    )
