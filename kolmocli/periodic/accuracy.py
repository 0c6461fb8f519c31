"""Refining a mesh until the covariance, too, meets the tolerance; and the error estimate."""

from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.errors import AccuracyError, TheoryError
from kolmocli.periodic import kinks
from kolmocli.periodic.adaptive import ROUGH, Problem, corners_with_kinks, settle
from kolmocli.periodic.covariance import Spread, propagate
from kolmocli.periodic.iteration import NotConverging
from kolmocli.periodic.lyapunov import cheapest_parts
from kolmocli.periodic.mesh import capacity, divide
from kolmocli.periodic.path import Path
from kolmocli.periodic.refinement import Progress, orbit_errors, parts_for, refine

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
    accuracy = 0.0 if sharp or abs(path.radius - 1) < 0.1 else ROUGH  # of the transitions
    parts = cheapest_parts(path.rates, field.size)
    if len(parts) < parts.sum() <= capacity(field.size) // 4:
        path = _on(problem, path, divide(path.mesh.edges, parts.astype(np.intp)), accuracy)
    else:
        path = path if path.accuracy < 3 * accuracy else path.sharpened(accuracy)
    failures, least, progress = 0, None, Progress()
    spread: Spread | None = None
    for done in range(_MOST_PASSES):
        corners = problem.corners
        if field.thresholds:
            found = kinks.crossings(field, path.curve)
            kinks.refuse_jumps(path, found)
            corners = corners_with_kinks(problem, path, found)
        try:
            known = None if spread is None or sharp or spread.mismatch > rtol else spread
            spread = propagate(path, *coefficients(path), start, rtol, problem.memory, least, known)
        except NotConverging:
            spread = None
        edges = None
        if spread is not None and np.isfinite(spread.mismatch):
            phantoms = _phantoms(path, spread) if done and least is None else None
            if phantoms is not None:
                least = phantoms
                continue
            errors, parts = _judge(spread, path, problem)
            edges = None if progress.stalled(errors) else refine(path, parts, errors, corners)
            if edges is None and spread.mismatch < max(1e-5, rtol):
                if field.thresholds:
                    kinks.refuse_resting(path, spread.curve)
                return Resolved(path, spread, np.maximum(errors, orbit_errors(path)))
        if edges is None:
            if (failures := failures + 1) > 4:
                break
            edges = divide(path.mesh.edges, np.full(len(path.sizes), 2))
        path = _on(problem, path, edges, accuracy)
    raise unreached(rtol, "the covariance does not settle as the mesh is refined")


def coefficients(path: Path) -> tuple[Floats, Floats]:
    """C and `εBBᵀ` on the finished path, times the segments' widths."""
    _, jacobian = path.linearisation
    diffusion = path.mesh.diffusion(path.nodes)
    if not np.isfinite(diffusion.sum()):
        # A state that has decayed to nothing may be negative by rounding, and so may its rates.
        lost = (path.nodes < 0) & (-path.nodes < path.floor[:, None]) & ~path.mesh.field.logs
        diffusion = path.mesh.diffusion(np.where(lost, 0.0, path.nodes))
    if not np.isfinite(jacobian.sum() + diffusion.sum()):
        finite = np.isfinite(jacobian).all(axis=(2, 3)) & np.isfinite(diffusion).all(axis=(2, 3))
        first = np.unravel_index(np.argmin(finite), finite.shape)
        raise Undefined(float(path.mesh.times[first]), path.nodes[first])
    return jacobian, diffusion


def _on(problem: Problem, path: Path, edges: Floats, accuracy: float) -> Path:
    """The path on a finer mesh. A large model makes do with the polynomials that it has."""
    error = float(orbit_errors(path).max())
    if not path.stages.exact and not problem.field.thresholds and len(edges) < 3 * len(path.sizes):
        return replace(path, remainder=max(path.remainder, error)).on(edges, accuracy)
    finer = settle(problem, path.curve.on(edges))
    if finer is None:
        raise unreached(problem.rtol, "the mean does not settle as the mesh is refined")
    if finer.curve.periodic and finer.radius >= 1:
        raise TheoryError(
            f"the periodic orbit is unstable, if barely: it has a Floquet multiplier of modulus "
            f"{finer.radius:.9g}.\nMove the parameters away from this boundary.",
            "unstable",
        )
    return finer.sharpened(accuracy)


def _phantoms(path: Path, spread: Spread) -> Floats | None:
    """Floors for variances that are made of the orbit's own error, if there are any.

    A coupling or a noise that vanishes on the exact orbit leaves such a variance. It is tiny beside
    the mean, and stays rough on every mesh.
    """
    sizes, deviations = path.sizes.max(axis=0), spread.deviations.max(axis=1)
    tiny = deviations.max(axis=0) < 1e-7 * sizes
    if not np.count_nonzero(tiny):
        return None
    rough = spread.curve.tails().diagonal(0, 1, 2) > 1e-6 * deviations**2
    phantom = tiny & (rough.mean(axis=0) > 0.75)
    return np.where(phantom, 1e-3 * sizes, 0.0) if phantom.any() else None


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


def unreached(rtol: float, why: str) -> AccuracyError:
    return AccuracyError(
        f"the accuracy {rtol:g} was not reached: {why}.\nLoosen --rtol. If a state spans hundreds "
        "of orders of magnitude, try --method plna."
    )
