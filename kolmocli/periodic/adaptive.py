"""Solving for a path on a mesh that is refined until the path meets the tolerance."""

from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.periodic import kinks
from kolmocli.periodic.curve import Curve
from kolmocli.periodic.field import Field
from kolmocli.periodic.mesh import Mesh
from kolmocli.periodic.newton import Path, newton
from kolmocli.periodic.refinement import orbit_errors, parts_for, refine, unresolved_reach
from kolmocli.periodic.stages import ALWAYS_DIRECT, sensitivities

_MOST_ALIGNMENTS = 6  # in a row; they converge quadratically once the segments are resolved


@dataclass(frozen=True)
class Problem:
    """What stays the same while a mesh is refined."""

    field: Field
    rtol: float
    corners: Floats  # sorted times at which a coefficient switches, or a flow starts
    memory: float  # the longest time over which one state's effect on another builds up


def settle(problem: Problem, guess: Curve, passes: int = 60, most: int = 0) -> Path | None:
    """The solution near `guess`, to the tolerance if rounding allows.

    None if Newton's method fails, or if it takes more than so many `passes` or `most` segments.
    """
    field, rtol, corners = problem.field, problem.rtol, problem.corners
    alignments = 0
    for _ in range(passes):
        path = newton(
            Mesh(field, guess.edges, guess.scheme), guess, 0.01 * rtol, problem.memory, rtol
        )
        if path is None:
            return None
        edges = None
        if field.thresholds:
            found = kinks.crossings(field, path.curve)
            edges = kinks.align(path, found, problem.corners, rtol)
            alignments = 0 if edges is None else alignments + 1
            if alignments > _MOST_ALIGNMENTS:
                edges, alignments = None, 0
            corners = corners_with_kinks(problem, path, found)
        if edges is None:
            errors = orbit_errors(path)
            parts = parts_for(errors, 0.5 * rtol, path.jacobian.shape[1])
            excess = unresolved_reach(path)
            parts = np.where(
                excess > 1, np.maximum(parts, np.ceil(1.3 * excess).clip(2, 64)), parts
            )
            edges = refine(path, parts, np.where(excess > 1, 0.0, errors), corners)
        if edges is None:
            return _sharpened(path, rtol)
        if most and len(edges) > most:
            return None
        guess = path.curve.on(edges)
    return None


def corners_with_kinks(problem: Problem, path: Path, found: list[kinks.Crossing]) -> Floats:
    """The problem's corners, and the edges on which the path crosses a threshold."""
    edges = path.mesh.edges
    nearest = [edges[np.abs(edges - crossing.time).argmin()] for crossing in found]
    return np.sort(np.append(problem.corners, nearest))


def _sharpened(path: Path, rtol: float) -> Path:
    """For large models Newton's method makes do with rough transitions; later stages do not."""
    if path.mesh.field.size <= ALWAYS_DIRECT:
        return path
    tolerance = max(0.01 * rtol, 1e-14)
    return replace(path, sensitivity=sensitivities(path.jacobian, path.scale, tolerance))
