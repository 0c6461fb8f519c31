"""The covariance along a path, `Σ' = CΣ + ΣCᵀ + εBBᵀ`: periodic, or from a given start.

Every entry is held to a tolerance relative to its two standard deviations, so their sizes are
guessed first. Then the segments are solved, and their starts moved until they join.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.canonical import solve_by_doubling
from kolmocli.collocation import scales
from kolmocli.collocation.curve import Curve
from kolmocli.collocation.linear.iteration import NotConverging
from kolmocli.collocation.linear.lyapunov import LyapunovSegments
from kolmocli.collocation.linear.node_matrices import Matrices, diagonals, masked, strength
from kolmocli.collocation.linear.stage_equations import StageEquations
from kolmocli.collocation.linear.transition_products import (
    reachable,
    transform_covariance,
    transitive_closure,
)
from kolmocli.collocation.path import Path
from kolmocli.threads import cached_property

_MOST_PASSES = 40  # two are usual, and a stiff segment gains a digit or two in each
_PIVOT_ROUNDING = 2e-14  # the error of a factorised segment, times its scales' misfit squared
_MOST_MISFIT = 3000.0  # for an iteration, whose stopping rule leans on the scales
# Of a deviation's peak; a variance below its square is beyond twice a float's digits.
_DECAYED = 1e-18
_ABOVE_DIAGONAL = 1e3  # makes up for the share of its scale that the iteration takes as a floor
_UNFILLED = 1e-12  # of the deviation that the noise could build up


@dataclass(frozen=True, eq=False)
class DeviationScales:
    """For Σ along `path` from `start`, or periodic if that is None."""

    path: Path
    strength: Floats  # (K, n, n): the largest |C| on each segment, times its width
    sources: Floats  # (K, n): the variance that noise adds on each segment
    start: Floats | None
    relaxation_time: float
    rtol: float
    least: Floats | None = None  # (K, n): further floors

    @staticmethod
    def of(
        path: Path,
        jacobian: Matrices,
        diffusion: Matrices,
        start: Floats | None,
        relaxation_time: float,
        rtol: float,
    ) -> "DeviationScales":
        sources = diagonals(diffusion).sum(axis=1) / diffusion.shape[1]
        return DeviationScales(path, strength(jacobian), sources, start, relaxation_time, rtol)

    @cached_property
    def may_vanish(self) -> bool:
        """Whether a variance can be zero for part of the time."""
        return self.start is not None or bool(self.path.jumps)

    @cached_property
    def guess(self) -> Floats:
        """An order of magnitude (n,) for each standard deviation; 0 where no noise arrives."""
        if self.start is None:
            return self._built_up
        return self._passed_on(np.sqrt(self._built_up**2 + np.abs(self.start.diagonal())))

    @cached_property
    def noisy(self) -> Bools | None:
        """The states (K, n) that noise has reached by each segment's end; None if it is all."""
        sources = self.sources > 0
        noisy = np.ones_like(sources)
        if self.path.jumps:
            return self._noisy_between_jumps(sources)
        if self.start is None:
            if self.guess.all():
                return None
            noisy[:] = reachable(self.strength.max(axis=0) > 0, sources.max(axis=0))
            return noisy
        reached = self.start.diagonal() != 0
        for k, pattern in enumerate(self.strength > 0):
            noisy[k] = reached = reachable(pattern, reached | sources[k])
            if reached.all():
                return noisy if k else None
        return noisy

    @cached_property
    def noisy_at_starts(self) -> Bools | None:
        """The same at each segment's start."""
        if (noisy := self.noisy) is None or not self.may_vanish:
            return noisy
        jumps = self.path.jumps
        after = jumps.bounds(noisy.astype(float)) > 0
        if jumps:
            after[jumps.segments] |= jumps.noise.diagonal(0, 1, 2) > 0
        if self.start is not None:
            after[-1] = self.start.diagonal() != 0
        return np.roll(after, 1, axis=0)

    def _noisy_between_jumps(self, sources: Bools) -> Bools | None:
        """An impulse can bring noise to a state, and take it all away."""
        jumps, noisy = self.path.jumps, np.empty_like(sources)
        spreads, maps = transitive_closure(self.strength > 0), jumps.jacobian != 0
        places = {k: place for place, k in enumerate(jumps.segments.tolist())}
        added = jumps.noise.diagonal(0, 1, 2) > 0
        first = np.zeros_like(sources[0]) if self.start is None else self.start.diagonal() != 0
        while True:
            reached = first
            for k, spread in enumerate(spreads):
                noisy[k] = reached = spread @ (reached | sources[k])
                if k in places:
                    reached = maps[places[k]] @ reached | added[places[k]]
            if self.start is not None or np.array_equal(reached, first):
                return None if noisy.all() else noisy
            first = reached

    def after_jumps(self, ends: Floats, deviations: Floats) -> Floats:
        """The standard deviations (K, n) of Σ just after the segments' `ends`, raised to what can
        be resolved. `deviations` are those just before."""
        jumps = self.path.jumps
        if not jumps:
            return deviations
        after = np.sqrt(np.abs(jumps.covariances(ends, noisy=True).diagonal(0, 1, 2)))
        return np.asarray(np.maximum(after, jumps.bounds(deviations)) + scales.TINY)

    def deviations(self, values: Floats) -> Floats:
        """From Σ (K, s+1, n, n) to its standard deviations, raised to what can be resolved."""
        deviations = np.sqrt(np.abs(values.diagonal(0, 2, 3)))
        path, largest = self.path, deviations.max(axis=1)
        share, times = (
            scales.rounding_share(self.rtol) ** 0.5,
            self.relaxation_time / path.mesh.widths,
        )
        floor = scales.rounding_floor(self.strength, largest, times, share) + scales.TINY
        if self.may_vanish:
            # Far down a chain a variance starts as a high power of t, which no polynomial follows.
            course = path.scale / path.scale.max(axis=0)
            floor += _UNFILLED * self._built_up * course * (self.sources.max(axis=0) == 0)
        if path.jumps:
            # What an impulse leaves of a variance may be a difference of larger terms.
            terms = np.zeros_like(floor)
            terms[path.jumps.segments] = path.jumps.bounds(deviations[:, -1])[path.jumps.segments]
            terms[-1] *= self.start is None
            floor += share * np.roll(terms, 1, axis=0)
        if self.start is None and len(values) > 8:
            floor += scales.decay_floor(deviations[:, -1], path.transitions, _DECAYED, 1)
        if self.least is not None:
            floor = np.maximum(floor, self.least)
        return np.asarray(np.maximum(deviations, floor[:, None]))

    @cached_property
    def _coupling(self) -> tuple[Floats, Floats]:
        """Each state's lifetime, and what the others' deviations add to its own in that time."""
        total, edges = self.strength.sum(axis=0), self.path.mesh.edges
        lifetime = 1 / (total.diagonal() + (edges[-1] - edges[0]) / self.relaxation_time)
        passed = lifetime[:, None] * total
        if self.path.jumps:
            passed = np.maximum(passed, np.abs(self.path.jumps.jacobian).max(axis=0))
        return lifetime, passed

    @cached_property
    def _built_up(self) -> Floats:
        variance = self.sources.sum(axis=0) * self._coupling[0]
        if self.path.jumps:
            variance = variance + self.path.jumps.noise.diagonal(0, 1, 2).max(axis=0)
        return self._passed_on(np.sqrt(variance))

    def _passed_on(self, deviation: Floats) -> Floats:
        for _ in range(len(deviation)):
            wider = np.maximum(deviation, self._coupling[1].dot(deviation))
            # Only a state that is far short takes its neighbours' word, or loops would feed on it.
            short = wider > 1e4 * deviation
            if not np.count_nonzero(short):
                break
            deviation = np.where(short, wider, deviation)
        return np.asarray(wider)


@dataclass(frozen=True, eq=False)
class CovariancePath:
    """Σ along a path."""

    curve: Curve
    monodromy: Floats  # with `gramian`, the Stein equation that a periodic Σ(0) solves
    gramian: Floats
    deviations: Floats  # (K, s+1, n), no smaller than what rounding can resolve
    mismatch: float  # an estimate of the error left by the gaps between segments
    end: Floats  # after any impulse at the last edge
    end_deviations: Floats  # (K, n): at each segment's end, after any impulse


def propagate_covariance(
    path: Path,
    jacobian: Matrices,
    diffusion: Matrices,
    start: Floats | None,
    rtol: float,
    relaxation_time: float,
    least: Floats | None = None,
    known: CovariancePath | None = None,
    divisible: bool = False,
) -> CovariancePath:
    """Solve `Σ' = CΣ + ΣCᵀ + εBBᵀ` from `start`, or periodically if that is None.

    `jacobian` and `diffusion` hold C and `εBBᵀ` at the nodes, times the segments' widths.
    `least` (K, n) is a standard deviation below which no relative accuracy is asked for.
    `known` is the same covariance on a coarser mesh, for an iteration to start from.
    If the mesh is `divisible`, it raises `TooLong` where shorter segments would be quicker.
    """
    deviation_scales = DeviationScales.of(path, jacobian, diffusion, start, relaxation_time, rtol)
    deviation_scales = deviation_scales if least is None else replace(deviation_scales, least=least)
    if deviation_scales.noisy is not None:
        # A state without variance has no scale, and would leak rounding errors into the others.
        jacobian = masked(jacobian, deviation_scales.noisy)
    scale = scales.pivot_scale(deviation_scales.guess)[None].repeat(len(jacobian), 0)
    for _ in range(3):
        segments = LyapunovSegments(
            StageEquations(jacobian, scale, path.rates), diffusion, divisible
        )
        warm = known is not None and start is None and segments.iterative
        spread = _join(
            deviation_scales, segments, known.curve.on(path.mesh.edges) if known and warm else None
        )
        found = spread.deviations.max(axis=1)
        found = np.where(found > 2 * scales.TINY, found, scale)
        rounding = _cost_of_misfit(found / scale, deviation_scales.noisy, segments.pivots)
        if rounding <= max(0.05 * rtol, 3 * _PIVOT_ROUNDING) or not np.isfinite(found.sum()):
            return replace(spread, mismatch=spread.mismatch + rounding)
        scale = found
    return spread


@dataclass(frozen=True, eq=False)
class _GivenScales(DeviationScales):
    """For a solution that is no covariance, and is measured against the deviations `least`."""

    @cached_property
    def noisy(self) -> None:
        return None

    def deviations(self, values: Floats) -> Floats:
        assert self.least is not None
        return self.least[:, None].repeat(values.shape[1], axis=1)

    def after_jumps(self, ends: Floats, deviations: Floats) -> Floats:
        return np.roll(deviations, -1, axis=0)


def periodic_response(
    path: Path, scale: Floats, source: Floats, added: Floats, tolerance: float
) -> Floats:
    """The periodic S (K, s+1, n, n) for any symmetric source, and what is `added` at each jump.

    It is accurate to the tolerance, relative to the standard deviations `scale` (K, n).
    """
    if path.jumps:
        path = copy(path)
        vars(path)["jumps"] = replace(path.jumps, noise=added)
    # A segment's iteration would otherwise hold S to its own diagonal, which may pass through zero.
    stages = StageEquations(path.sparse_linearisation[1], _ABOVE_DIAGONAL * scale, path.rates)
    given = _GivenScales(path, np.empty(0), np.empty(0), None, np.inf, tolerance, scale)
    found = _join(given, LyapunovSegments(stages, source), None)
    if not found.mismatch <= tolerance:
        raise NotConverging
    return found.curve.values


def _pairs(noisy: Bools) -> Bools:
    return (noisy[:, :, None] & noisy[:, None])[:, None]


def _cost_of_misfit(ratio: Floats, noisy: Bools | None, pivots: bool) -> float:
    """The error from having worked with scales that were off by these factors (K, n)."""
    if not pivots:
        return 0.0 if ratio.min() * _MOST_MISFIT >= 1 else 1.0
    least = ratio if noisy is None else np.where(noisy, ratio, np.inf)
    most = ratio if noisy is None else ratio * noisy
    misfit = min(1e100, float((most.max(axis=1) / least.min(axis=1)).max()))
    return _PIVOT_ROUNDING * max(0.0, misfit**2 - 1)


def _join(
    deviation_scales: DeviationScales, segments: LyapunovSegments, known: Curve | None
) -> CovariancePath:
    """Run the segments, move their starts to close the gaps between them, and repeat.

    The first pass starts every segment from zero, so its gaps are the segments' shares of Υ.
    Later passes remove what a step does differently to Σ than to the two factors Φ in `Φ Σ Φᵀ`,
    which matters only for modes too fast for the mesh. A large model marches instead, which leaves
    only the gap at the end of the period.
    """
    path, start, rtol = deviation_scales.path, deviation_scales.start, deviation_scales.rtol
    count, stages, size = path.nodes.shape
    if known is None:
        values, gramian = np.zeros((count, stages + 1, size, size)), np.zeros((size, size))
    else:
        values = 0.5 * (known.values + known.values.swapaxes(2, 3))
        gramian = values[0, 0] - transform_covariance(path.cumulative[-1], values[0, 0])
    starts, ends = values[:, 0], values[:, -1]
    gain = 1.0 if start is not None else 1 / (1 - path.radius**2)
    mask = None if deviation_scales.noisy is None else _pairs(deviation_scales.noisy)
    at_starts = deviation_scales.noisy_at_starts
    start_mask = None if at_starts is None else _pairs(at_starts)[:, 0]
    # What an iteration leaves in a slow mode builds up from period to period, and no gap shows it.
    finest = max(0.03 * rtol / gain, 1e-14)
    mismatch, deviations = np.inf, None
    # Doubling leaves out about the square of its last term. Where the transitions are rough, the
    # next pass makes up for that.
    negligible = 0.1 * path.accuracy**0.5 if segments.iterative and path.accuracy > 1e-9 else 1e-17
    first = starts[0].copy() if start is None else start
    # From a given start one march is enough.
    for done in range(known is not None or (segments.marches and start is not None), _MOST_PASSES):
        # An iteration need not be more accurate than the starts that it works from.
        tolerance = finest if done else max(finest, 1e-5 / gain)
        if segments.marches:
            segments.march(values, path, first, tolerance, mask, rough=not done)
        else:
            segments.run(values, tolerance)
            if mask is not None:
                values *= mask
        gaps = np.array(path.jumps.covariances(ends, noisy=True))
        end = gaps[-1].copy()
        gaps[:-1] -= starts[1:]
        gaps[-1] -= starts[0] if start is None else end
        if done:
            if deviations is None or mismatch > 1e-3:
                deviations = deviation_scales.deviations(values)
            at_ends = deviation_scales.after_jumps(ends, deviations[:, -1])
            largest = (np.abs(gaps) / (at_ends[:, :, None] * at_ends[:, None])).max()
            last, mismatch = mismatch, float(largest * gain)
            settled = not mismatch > 0.1 * rtol and segments.verified
            if settled or (mismatch > 0.7 * last and done > 3):
                break
        if segments.marches:
            if start is None:
                reached = True if start_mask is None else start_mask[0]
                gramian += (gap := gaps[-1] * reached)
                first = (
                    first
                    + solve_by_doubling(path.cumulative[-1], gap, negligible, by_diagonal=True)
                    * reached
                )
            continue
        totals, onward = segments.carry(path, gaps)
        if start_mask is not None and start is None:
            totals[-1] *= start_mask[0]
        gramian += totals[-1]
        shift = totals[:-1]
        if start is None:
            shift += onward(solve_by_doubling(path.cumulative[-1], totals[-1], negligible))
        elif not done:
            shift += onward(start)
        if start_mask is not None:  # rounding in the transitions must not give a state a variance
            shift *= start_mask
        segments.shift(values, path, 0.5 * (shift + shift.swapaxes(1, 2)))
    assert deviations is not None
    curve = Curve(path.mesh.edges, values, start is None, path.curve.jumps)
    gramian = 0.5 * (gramian + gramian.T)
    return CovariancePath(curve, path.cumulative[-1], gramian, deviations, mismatch, end, at_ends)
