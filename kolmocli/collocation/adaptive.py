"""Solving for a path on a mesh that is refined until the path meets the tolerance."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.collocation import threshold_crossings
from kolmocli.collocation.curve import Curve
from kolmocli.collocation.linear.iteration import NotConverging
from kolmocli.collocation.linear.lyapunov import cheapest_parts
from kolmocli.collocation.mesh import Field, Mesh, subdivide
from kolmocli.collocation.newton_method import NewtonOptions, newton
from kolmocli.collocation.path import Path
from kolmocli.collocation.radau import scheme
from kolmocli.collocation.refinement import (
    RefinementProgress,
    above_rounding,
    lost_ends,
    parts_for,
    refine,
    unresolved_modes,
)

_MOST_ALIGNMENTS = 6  # in a row; they converge quadratically once the segments are resolved
_COARSE_STAGES = 3  # few, so that a step is cheap and its polynomial hardly overshoots
_PARTS_AT_FEATURE = 4  # a window of a millionth of the period is reached in seven passes


class Limits(Protocol):
    """What the nodes of a mesh cannot tell about the way between them."""

    def admits(self, path: Path) -> bool:
        """False if the path has jumped a pole, or a sign that the equations keep."""

    def unresolved(self, curve: Curve) -> Bools:
        """The segments (K,) that pass a narrow feature between their nodes."""


@dataclass(frozen=True)
class Problem:
    """What stays the same while a mesh is refined."""

    field: Field
    rtol: float
    corners: Floats  # sorted times at which a coefficient switches, or a flow starts
    relaxation_time: float  # the longest time over which one state's effect on another builds up
    domain: Limits | None = None
    most_segments: float = np.inf


def solve_adaptively(problem: Problem, guess: Curve, passes: int = 60) -> Path | None:
    """The solution near `guess`, to the tolerance if rounding allows.

    None if Newton's method fails, or if it takes more than so many `passes` or too many segments.
    """
    field, rtol, corners, domain = problem.field, problem.rtol, problem.corners, problem.domain
    options = NewtonOptions(0.01 * rtol, rtol, problem.relaxation_time)
    alignments, progress = 0, RefinementProgress(rtol)
    for _ in range(passes):
        path = newton(Mesh(field, guess.edges, guess.scheme), guess, options)
        if path is None:
            return None
        edges, path = None, above_rounding(path, problem.relaxation_time, rtol)
        if domain and (hiding := domain.unresolved(path.curve)).any():
            edges = subdivide(guess.edges, np.where(hiding, _PARTS_AT_FEATURE, 1))
        elif field.thresholds:
            found = threshold_crossings.crossings(field, path.curve)
            edges = threshold_crossings.align(
                path, found, problem.corners, min(rtol, path.errors.max())
            )
            alignments = 0 if edges is None else alignments + 1
            if alignments > _MOST_ALIGNMENTS:
                edges, alignments = None, 0
            corners = corners_with_kinks(problem, path, found)
        if edges is None:
            edges = _finer(path, rtol, corners, progress)
        if edges is None and domain and not domain.admits(path):
            return None
        if edges is None:
            return _with_multipliers(path) if guess.periodic else path
        if len(edges) > problem.most_segments:
            return None
        guess = path.curve.on(edges)
    return None


def _with_multipliers(orbit: Path) -> Path | None:
    """Whether a multiplier near 1 is stable takes more than rough transitions to tell."""
    try:
        needed = orbit.stages.exact or abs(orbit.radius - 1) < 0.1
        return orbit.with_accurate_transitions() if needed else orbit
    except (np.linalg.LinAlgError, NotConverging):
        return None


def _finer(path: Path, rtol: float, corners: Floats, progress: RefinementProgress) -> Floats | None:
    errors = path.errors
    met = errors.max() <= 0.5 * rtol or progress.stalled(errors)
    excess = unresolved_modes(path.stages) if met else np.zeros(len(errors))
    if rtol > 1e-7:
        excess = np.maximum(excess, 2.0 * lost_ends(path))
    if met and excess.max() <= 1:
        return None
    # The covariance varies faster. Dividing for it now is cheaper than solving for it twice.
    parts = parts_for(
        errors, (0.05 if path.stages.exact else 0.01) * rtol, len(path.mesh.rule.weights)
    )
    parts = np.where(excess > 1, np.maximum(parts, np.ceil(1.3 * excess).clip(2, 64)), parts)
    if path.curve.periodic:
        parts = np.maximum(parts, cheapest_parts(path.rates, len(path.start)))
    return refine(path, parts, np.where(excess > 1, 0.0, errors), corners)


def corners_with_kinks(
    problem: Problem, path: Path, found: list[threshold_crossings.Crossing]
) -> Floats:
    """The problem's corners, and the edges on which the path crosses a threshold."""
    edges = path.mesh.edges
    nearest = [edges[np.abs(edges - crossing.time).argmin()] for crossing in found]
    return np.sort(np.append(problem.corners, nearest))


def coarse_guess(problem: Problem, guess: Curve, iterations: int = 14) -> Curve | None:
    """A better guess from a poor one, by cautious steps on a scheme of low order.

    It makes no claim to accuracy, and comes on the guess's mesh unless it is too lively for that.
    """
    field, rule, count = problem.field, scheme(_COARSE_STAGES), len(guess.edges) - 1
    parts = 1 if field.size > 16 else max(1, round(16 / count))
    edges = subdivide(guess.edges, np.full(count, parts))
    options = NewtonOptions(
        0.02, 1e-8, problem.relaxation_time, iterations, transitions=0.03, cautious=True
    )
    path = newton(Mesh(field, edges, rule), guess.on(edges, rule), options)
    if path is None:
        return None
    lively = (path.curve.tails() > 0.01 * (path.sizes + path.floor)).any()
    target = edges if lively else guess.edges
    if lively and (pieces := cheapest_parts(path.rates, field.size)).max() > 1:
        target = subdivide(edges, pieces.astype(np.intp))
    values = path.curve.on(target, guess.scheme).values
    # A polynomial may overshoot to negative values, where a model need not make sense.
    lowest = path.curve.values.min(axis=(0, 1))
    values = np.maximum(values, np.where((lowest > 0) & ~field.logs, 0.5 * lowest, -np.inf))
    return Curve(target, values, guess.periodic, path.curve.jumps)
