"""Refining a mesh until the covariance, too, meets the tolerance; and the error estimate."""

from dataclasses import dataclass

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.errors import AccuracyError, TheoryError
from kolmocli.periodic import kinks
from kolmocli.periodic.adaptive import Problem, corners_with_kinks, settle
from kolmocli.periodic.covariance import Spread, propagate
from kolmocli.periodic.iteration import NotConverging
from kolmocli.periodic.joins import identity
from kolmocli.periodic.lyapunov import cheapest_parts
from kolmocli.periodic.mesh import capacity, divide
from kolmocli.periodic.path import Path
from kolmocli.periodic.refinement import orbit_errors, parts_for, refine
from kolmocli.periodic.scales import EPS

_MOST_PASSES = 50
_WIDEST_RANGE = 8.0  # of a standard deviation within a segment; more may hide a dip between nodes


@dataclass(frozen=True, eq=False)
class Resolved:
    """A path and its covariance on one mesh."""

    path: Path
    spread: Spread
    errors: Floats  # (K,): each segment's estimated relative error


class Undefined(Exception):
    """The noise or the Jacobian has no finite value at a point of the path."""

    def __init__(self, time: float, y: Floats) -> None:
        self.time, self.y = time, y


def resolve(
    problem: Problem, path: Path, start: Floats | None = None, sharp: bool = False
) -> Resolved:
    """Add the covariance to a settled path: the periodic one, or that from `start`.

    `sharp` asks for accurate transitions, which Σ itself does not need.
    """
    field, rtol = problem.field, problem.rtol
    parts = cheapest_parts(path.rates, field.size)
    if len(parts) < parts.sum() <= capacity(field.size) // 4:
        path = _on(problem, path, divide(path.mesh.edges, parts.astype(np.intp)))
    failures = 0
    for _ in range(_MOST_PASSES):
        corners = problem.corners
        if field.thresholds:
            found = kinks.crossings(field, path.curve)
            kinks.refuse_jumps(path, found)
            corners = corners_with_kinks(problem, path, found)
        try:
            path = path.sharpened() if sharp else path
            spread = propagate(path, *coefficients(path), start, rtol, problem.memory)
        except NotConverging:
            spread = None
        if spread is None or not spread.mismatch < max(1e-5, rtol):
            failures += 1
            if failures > 4:
                break
            path = _on(problem, path, divide(path.mesh.edges, np.full(len(path.sizes), 2)))
            continue
        errors, parts = _judge(spread, path, problem)
        edges = refine(path, parts, errors, corners)
        if edges is None:
            if field.thresholds:
                kinks.refuse_resting(path, spread.curve)
            return Resolved(path, spread, np.maximum(errors, orbit_errors(path)))
        path = _on(problem, path, edges)
    raise unreached(rtol, "the covariance does not settle as the mesh is refined")


def coefficients(path: Path) -> tuple[Floats, Floats]:
    """C and `εBBᵀ` on the finished path, times the segments' widths."""
    _, jacobian = path.linearisation
    diffusion = path.mesh.diffusion(path.nodes)
    if not np.isfinite(jacobian.sum() + diffusion.sum()):
        finite = np.isfinite(jacobian).all(axis=(2, 3)) & np.isfinite(diffusion).all(axis=(2, 3))
        first = np.unravel_index(np.argmin(finite), finite.shape)
        raise Undefined(float(path.mesh.times[first]), path.nodes[first])
    return jacobian, diffusion


def _on(problem: Problem, path: Path, edges: Floats) -> Path:
    finer = settle(problem, path.curve.on(edges))
    if finer is None:
        raise unreached(problem.rtol, "the mean does not settle as the mesh is refined")
    if finer.curve.periodic and finer.radius >= 1:
        raise TheoryError(
            f"the periodic orbit is unstable, if barely: it has a Floquet multiplier of modulus "
            f"{finer.radius:.9g}.\nMove the parameters away from this boundary.",
            "unstable",
        )
    return finer


def _judge(spread: Spread, path: Path, problem: Problem) -> tuple[Floats, Floats]:
    """Each segment's error relative to `√(Σ_ii Σ_jj)`, and into how many parts to divide it."""
    least, most = spread.deviations.min(axis=1), spread.deviations.max(axis=1)
    scale = np.maximum(least, most / _WIDEST_RANGE)
    errors = (spread.curve.tails() / (scale[:, :, None] * scale[:, None])).max(axis=(1, 2))
    parts = parts_for(errors, 0.5 * problem.rtol, path.nodes.shape[1])
    dips = (scale > least).any(axis=1)
    if np.count_nonzero(dips):
        # A variance that starts from exactly zero has no dip to find.
        dips &= path.mesh.widths > 1e-5 * problem.memory
        dips &= spread.curve.values[:, 0].diagonal(0, 1, 2).all(axis=1) | spread.curve.periodic
        parts[dips] = np.maximum(parts[dips], 3)
    return errors, parts


def rounding_error(path: Path, lifetime: float) -> float:
    """An estimate of what rounding the coefficients does to the slow modes of a stiff model.

    A slow rate that is a difference of fast ones loses digits, by Skeel's condition number of
    `1/lifetime − C`. Fast rates that do not cancel cost nothing.
    """
    mesh = path.mesh
    bound = float((path.rates / mesh.widths).max()) * lifetime
    if bound < 1e3:
        return EPS * bound / 4
    chosen = np.linspace(0, len(mesh.widths) - 1, 5).astype(np.intp)
    scale = (path.scale + path.floor)[chosen]
    jacobian = path.stages.jacobian[chosen, -1] * (lifetime / mesh.widths[chosen, None, None])
    jacobian *= scale[:, None] / scale[:, :, None]
    try:
        inverse = np.linalg.inv(identity(scale.shape[1]) - jacobian)
    except np.linalg.LinAlgError:
        return EPS * bound / 4
    condition = np.abs(np.linalg.eigvals(np.abs(inverse) @ np.abs(jacobian))).max(axis=1)
    return EPS * min(bound, float(np.sort(condition)[2])) / 4


def unreached(rtol: float, why: str) -> AccuracyError:
    return AccuracyError(
        f"the accuracy {rtol:g} was not reached: {why}.\nLoosen --rtol. If a state spans hundreds "
        "of orders of magnitude, try --method plna."
    )
