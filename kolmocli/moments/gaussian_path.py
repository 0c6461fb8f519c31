"""Refining a mesh until the covariance, too, meets the tolerance."""

from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import SAME_TIME, Floats
from kolmocli.collocation import (
    ROUGH_TRANSITIONS,
    TINY,
    CovariancePath,
    Curve,
    NotConverging,
    Path,
    PathPropagator,
    Problem,
    RefinementProgress,
    TooLong,
    capacity,
    cheapest_parts,
    corners_with_kinks,
    crossings,
    parts_for,
    refine,
    refuse_jumps,
    refuse_resting,
    rounding_share,
    solve_adaptively,
    subdivide,
)
from kolmocli.errors import AccuracyError, TheoryError
from kolmocli.system import System

_MOST_PASSES = 50  # each divides segments at least in two, and fifty halvings exhaust a float
# On a segment with a rate × width above the first number, the covariance's error is typically the
# second number times the mean's.
_STIFF, _ROUGHER = 20.0, 100.0
_WIDEST_RANGE = 8.0  # of a standard deviation within a segment; more may hide a dip between nodes


@dataclass(frozen=True, eq=False)
class GaussianPath:
    """A path and its covariance on one mesh."""

    propagator: PathPropagator
    covariance: CovariancePath
    errors: Floats  # (K,): each segment's estimated relative error

    @property
    def path(self) -> Path:
        return self.propagator.path

    def law(self, times: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance at times on the path, after any impulse at them."""
        path, mesh = self.path, self.path.mesh
        mean, covariance = path.curve(times), self.covariance.curve(times)
        if path.jumps and mesh.jumping[-1] == len(mesh.widths) - 1:
            last = times >= mesh.edges[-1] - 2 * SAME_TIME * np.abs(mesh.edges).max()
            mean[last], covariance[last] = path.end, self.covariance.end
        return mean, covariance


def solve_covariance(
    problem: Problem, path: Path, start: Floats | None = None, accurate_transitions: bool = False
) -> GaussianPath:
    """Add the covariance to a settled path: the periodic one, or that from `start`.

    `accurate_transitions` asks for accurate transitions, which Σ itself does not need.
    """
    field, rtol = problem.field, problem.rtol
    accuracy = (
        0.0 if accurate_transitions or abs(path.radius - 1) < 0.1 else ROUGH_TRANSITIONS
    )  # of the transitions
    parts = cheapest_parts(path.rates, field.size)
    if parts.sum() > capacity(field.size) // 4:
        parts = np.ones(len(parts))
    if not path.stages.exact:
        # Dividing a segment now is cheaper than solving for the covariance twice.
        doubtful = (path.rates > _STIFF) & (_ROUGHER * path.errors > 0.5 * rtol)
        parts = np.maximum(parts, 1 + doubtful)
    if len(parts) < parts.sum() <= capacity(field.size):
        path = _on(problem, path, subdivide(path.mesh.edges, parts.astype(np.intp)), accuracy)
    else:
        path = path if path.accuracy < 3 * accuracy else path.with_accurate_transitions(accuracy)
    failures, progress = 0, RefinementProgress(rtol)
    spread: CovariancePath | None = None
    for done in range(_MOST_PASSES):
        corners = problem.corners
        if field.thresholds:
            found = crossings(field, path.curve)
            refuse_jumps(field, path.curve, found)
            corners = corners_with_kinks(problem, path, found)
        propagator, least = PathPropagator(path), None
        if spread is not None and done > 1:
            owner = spread.curve.segments(path.mesh.edges[:-1])
            present = spread.deviations.max(axis=1)[owner]
            least = propagator.rounding_deviations(present, problem.relaxation_time, rtol)
        try:
            known = (
                None if spread is None or accurate_transitions or spread.mismatch > rtol else spread
            )
            parts = cheapest_parts(path.rates, field.size, turning=True)
            divisible = parts.sum() <= min(capacity(field.size) // 4, problem.most_segments)
            spread = propagator.covariance(
                start, rtol, problem.relaxation_time, least, known, divisible
            )
        except TooLong:
            path = _on(problem, path, subdivide(path.mesh.edges, parts.astype(np.intp)), accuracy)
            continue
        except NotConverging:
            spread = None
        edges = None
        if spread is not None and np.isfinite(spread.mismatch):
            errors, parts = _judge(spread, path, problem)
            edges = None if progress.stalled(errors) else refine(path, parts, errors, corners)
            if edges is None and spread.mismatch < max(1e-5, rtol):
                if field.thresholds:
                    refuse_resting(path.mesh, path.nodes, spread.curve.values[:, 1:])
                return GaussianPath(propagator, spread, np.maximum(errors, path.errors))
        if edges is None:
            if (failures := failures + 1) > 4:
                break
            edges = subdivide(path.mesh.edges, np.full(len(path.sizes), 2))
        if len(edges) > problem.most_segments:
            break
        path = _on(problem, path, edges, accuracy)
    raise accuracy_not_reached(rtol, "the covariance does not settle as the mesh is refined")


def _on(problem: Problem, path: Path, edges: Floats, accuracy: float) -> Path:
    """The path on a finer mesh. A large model makes do with the polynomials that it has."""
    if not path.stages.exact and not problem.field.thresholds and len(edges) < 3 * len(path.sizes):
        error = float(path.errors.max())
        return replace(path, remainder=max(path.remainder, error)).on(edges, accuracy)
    finer = solve_adaptively(problem, path.curve.on(edges))
    if finer is None:
        raise accuracy_not_reached(problem.rtol, "the mean does not settle as the mesh is refined")
    if finer.curve.periodic and finer.radius >= 1:
        raise TheoryError(
            f"the periodic orbit is unstable, if barely: it has a Floquet multiplier of modulus "
            f"{finer.radius:.9g}.\nMove the parameters away from this boundary.",
            "unstable",
        )
    return finer.with_accurate_transitions(accuracy)


def _judge(spread: CovariancePath, path: Path, problem: Problem) -> tuple[Floats, Floats]:
    """Each segment's error relative to `√(Σ_ii Σ_jj)`, and into how many parts to divide it."""
    least, scale = spread.deviations.min(axis=1), covariance_scale(spread.deviations)
    errors = (spread.curve.tails() / (scale[:, :, None] * scale[:, None])).max(axis=(1, 2))
    if isinstance(problem.field, System) and problem.field.conservation_laws:
        law = path.curve, spread.curve, spread.deviations
        errors = np.maximum(errors, eliminated_errors(problem.field, *law, problem.rtol))
    parts = parts_for(errors, 0.5 * problem.rtol, path.nodes.shape[1])
    dips = (scale > least).any(axis=1)
    if np.count_nonzero(dips):
        # A variance that starts from exactly zero has no dip to find.
        dips &= path.mesh.widths > 1e-5 * problem.relaxation_time
        if path.jumps or not spread.curve.periodic:
            dips &= spread.curve.values[:, 0].diagonal(0, 1, 2).all(axis=1)
        parts[dips] = np.maximum(parts[dips], 3)
    return errors, parts


def covariance_scale(deviations: Floats) -> Floats:
    """The standard deviations (K, n) that each segment's error is measured against."""
    return np.asarray(np.maximum(deviations.min(axis=1), deviations.max(axis=1) / _WIDEST_RANGE))


def eliminated_errors(
    system: System, orbit: Curve, covariance: Curve, deviations: Floats, rtol: float
) -> Floats:
    """Each segment's error (K,) in the states that conservation laws determine.

    Such a state is a total less the others. Where it is small, they must be the more accurate.
    """
    rows = [law.eliminated for law in system.conservation_laws]
    offset, matrix = (part[rows] for part in system.embedding)
    kept = np.where(system.logs, np.exp(orbit.values), orbit.values)
    weights = matrix * np.where(system.logs, kept, 1.0)[:, :, None]
    mean = offset + kept @ matrix.T
    variance = (weights @ covariance.values * weights).sum(axis=3)
    gross_mean = np.abs(offset) + np.abs(kept) @ np.abs(matrix.T)
    gross_variance = (np.abs(weights) @ deviations[..., None])[..., 0] ** 2
    values, gross = (
        np.concatenate((mean, variance), 2),
        np.concatenate((gross_mean, gross_variance), 2),
    )
    sizes = np.abs(values)
    scale = np.maximum(sizes.min(axis=1), 0.02 * sizes.max(axis=1))
    scale += rounding_share(rtol) * gross.max(axis=1) + TINY**2
    return np.asarray((orbit.with_values(values).tails() / scale).max(axis=1))


def accuracy_not_reached(rtol: float, why: str) -> AccuracyError:
    return AccuracyError(
        f"the accuracy {rtol:g} was not reached: {why}.\nThe usual causes are a tolerance near the "
        "limit of rounding, a corner too sharp for it, and a state that spans hundreds of orders "
        "of magnitude."
    )
