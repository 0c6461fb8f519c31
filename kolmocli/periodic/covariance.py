"""The covariance along a path: periodic, or from a given start."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.canonical.doubling import solve_by_doubling
from kolmocli.periodic import scales
from kolmocli.periodic.curve import Curve
from kolmocli.periodic.joins import push, reachable
from kolmocli.periodic.lyapunov import Segments
from kolmocli.periodic.path import Path
from kolmocli.periodic.stages import Stages

_UNFILLED = 1e-12  # of the deviation that the noise could build up
_MOST_PASSES = 40
_PIVOT_ROUNDING = 2e-14  # the error of a factorised segment, times its scales' misfit squared
_MOST_MISFIT = 3000.0  # for an iteration, whose stopping rule leans on the scales


@dataclass(frozen=True, eq=False)
class Spread:
    """Σ along a path."""

    curve: Curve
    monodromy: Floats  # with `gramian`, the Stein equation that a periodic Σ(0) solves
    gramian: Floats
    deviations: Floats  # (K, s+1, n), no smaller than what rounding can resolve
    mismatch: float  # an estimate of the error left by the jumps between segments


def propagate(
    path: Path,
    jacobian: Floats,
    diffusion: Floats,
    start: Floats | None,
    rtol: float,
    memory: float,
    least: Floats | None = None,
    known: Spread | None = None,
) -> Spread:
    """Solve `Σ' = CΣ + ΣCᵀ + εBBᵀ` from `start`, or periodically if that is None.

    `jacobian` and `diffusion` hold C and `εBBᵀ` at the nodes, times the segments' widths.
    `least` (K, n) is a standard deviation below which no relative accuracy is asked for.
    `known` is the same covariance on a coarser mesh, for an iteration to start from.
    """
    strength = np.abs(jacobian).max(axis=1)
    times = memory / path.mesh.widths
    guess = rough_deviations(strength, diffusion, start, times)
    noisy = None if guess.all() else noisy_states(strength, diffusion, start)
    scale = np.broadcast_to(scales.pivot_scale(guess), path.sizes.shape)
    if start is not None and noisy is None and not start.diagonal().all():
        noisy = noisy_states(strength, diffusion, start)
    if noisy is not None:
        # A state without variance has no scale, and would leak rounding errors into the others.
        jacobian = jacobian * (noisy[:, :, None] & noisy[:, None])[:, None]

    if start is not None:
        # Far down a chain a variance starts as a high power of t, which no polynomial follows.
        filling = _UNFILLED * rough_deviations(strength, diffusion, None, times)
        scale = np.maximum(scale, filling / _UNFILLED)
        least = np.maximum(filling, np.zeros_like(scale) if least is None else least)

    def deviations_of(values: Floats) -> Floats:
        deviations = resolvable(values, strength, times, rtol)
        if start is None and len(values) > 8:
            depth = scales.decay_floor(deviations[:, -1], path.transitions, 1e-18, 1)
            deviations = np.maximum(deviations, depth)
        return deviations if least is None else np.maximum(deviations, least[:, None])

    for _ in range(3):
        segments = Segments(Stages(jacobian, scale, path.rates), diffusion)
        warm = known is not None and start is None and segments.iterative
        values = known.curve.on(path.mesh.edges).values if known and warm else None
        spread = _join(path, segments, start, values, noisy, rtol, deviations_of)
        found = spread.deviations.max(axis=1)
        found = np.where(found > 2 * scales.TINY, found, scale)
        ratio = found / scale
        if segments.pivots:
            if noisy is not None:
                ratio = np.where(noisy, ratio, np.where(noisy, ratio, 0.0).max(axis=1)[:, None])
            misfit = min(1e100, float(np.nan_to_num(ratio.max(axis=1) / ratio.min(axis=1)).max()))
            rounding = _PIVOT_ROUNDING * max(0.0, misfit**2 - 1)
            trusted = rounding <= 0.05 * rtol or misfit < 2
        else:
            trusted, rounding = ratio.min() * _MOST_MISFIT >= 1, 0.0
        if trusted or not np.isfinite(ratio).all():
            return replace(spread, mismatch=spread.mismatch + rounding)
        scale = found
    return spread


def rough_deviations(
    strength: Floats, diffusion: Floats, start: Floats | None, times: Floats
) -> Floats:
    """An order of magnitude (n,) for each standard deviation; 0 where no noise arrives."""
    total = strength.sum(axis=0)
    lifetime = 1 / (total.diagonal() + (1 / times).sum())
    variance = diffusion.diagonal(0, 2, 3).sum(axis=(0, 1)) * (lifetime / diffusion.shape[1])
    deviation: Floats = np.sqrt(variance if start is None else variance + np.abs(start.diagonal()))
    for _ in range(len(deviation)):
        wider = np.maximum(deviation, lifetime * total.dot(deviation))
        # Only a state that is far short takes its neighbours' word, or loops would feed themselves.
        short = wider > 1e4 * deviation
        if not np.count_nonzero(short):
            break
        deviation = np.where(short, wider, deviation)
    return np.asarray(wider)


def noisy_states(strength: Floats, diffusion: Floats, start: Floats | None) -> Bools:
    """The states (K, n) that noise can have reached by the end of each segment."""
    sources = np.asarray(diffusion.diagonal(0, 2, 3).any(axis=1))
    noisy = np.ones_like(sources)
    if start is None:
        noisy[:] = reachable(strength.max(axis=0) > 0, sources.max(axis=0))
        return noisy
    reached = start.diagonal() != 0
    for k, pattern in enumerate(strength > 0):
        noisy[k] = reached = reachable(pattern, reached | sources[k])
        if reached.all():
            break
    return noisy


def _join(
    path: Path,
    segments: Segments,
    start: Floats | None,
    values: Floats | None,
    noisy: Bools | None,
    rtol: float,
    deviations_of: Callable[[Floats], Floats],
) -> Spread:
    """Run the segments, move their starts to close the jumps between them, and repeat.

    The first pass starts every segment from zero, so its jumps are the segments' shares of Υ.
    Later passes remove what a step does differently to Σ than to the two factors Φ in `Φ Σ Φᵀ`,
    which matters only for modes too fast for the mesh.
    """
    count, stages, size, _ = path.sensitivity.shape
    gramian, first = np.zeros((size, size)), 0 if values is None else 1
    if values is None:
        values = np.zeros((count, stages + 1, size, size))
    else:
        values = 0.5 * (values + values.swapaxes(2, 3))
        gramian += values[0, 0] - push(path.cumulative[-1], values[0, 0])
    starts, ends = values[:, 0], values[:, -1]
    gain = 1.0 if start is not None else 1 / (1 - path.radius**2)
    mask = None if noisy is None else (noisy[:, :, None] & noisy[:, None])[:, None]
    finest = max(0.03 * rtol / min(gain, 100.0), 1e-14)
    mismatch, deviations = np.inf, None
    for done in range(first, _MOST_PASSES):
        # An iteration need not be more accurate than the starts that it works from.
        tolerance = finest if done else max(finest, 1e-5 / gain)
        segments.run(values, tolerance)
        if mask is not None:
            values *= mask
        jumps = ends.copy()
        jumps[:-1] -= starts[1:]
        jumps[-1] -= starts[0] if start is None else ends[-1]
        if done:
            if deviations is None or mismatch > 1e-3:
                deviations = deviations_of(values)
            at_ends = deviations[:, -1]
            largest = (np.abs(jumps) / (at_ends[:, :, None] * at_ends[:, None])).max()
            last, mismatch = mismatch, float(largest * gain)
            settled = not mismatch > 0.1 * rtol and segments.verified
            if settled or (mismatch > 0.7 * last and done > 3):
                break
        totals, onward = segments.carry(path, jumps)
        if mask is not None and start is None:
            totals *= mask[0]
        gramian += totals[-1]
        shift = totals[:-1]
        if start is None:
            shift += onward(solve_by_doubling(path.cumulative[-1], totals[-1]))
        elif not done:
            shift += onward(start)
        segments.shift(values, path, 0.5 * (shift + shift.swapaxes(1, 2)))
    assert deviations is not None
    curve = Curve(path.mesh.edges, values, start is None)
    return Spread(curve, path.cumulative[-1], 0.5 * (gramian + gramian.T), deviations, mismatch)


def resolvable(values: Floats, strength: Floats, times: Floats, rtol: float) -> Floats:
    """The standard deviations, raised to what rounding lets one resolve."""
    deviations = np.sqrt(np.abs(values.diagonal(0, 2, 3)))
    share = scales.rounding_share(rtol) ** 0.5
    floor = scales.rounding_floor(strength, deviations.max(axis=1), times, share)
    return np.maximum(deviations, floor[:, None] + scales.TINY)
