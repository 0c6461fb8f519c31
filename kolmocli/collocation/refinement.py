"""Deciding where a mesh is too coarse, and how to divide it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from kolmocli.arrays import EPS, Bools, Floats
from kolmocli.collocation.linear.node_matrices import Matrices, ShiftedProduct, dense, entrywise
from kolmocli.collocation.linear.stage_equations import StageEquations
from kolmocli.collocation.mesh import PURE_NOISE, subdivide
from kolmocli.collocation.path import Path

_AIM = 1 / 30  # of the tolerance, so that one division is usually enough
_EVEN_AIM = 3e-3  # of the tolerance, for the mean, which is smoother than the covariance
_NOISE_LIMIT = 1e-5  # larger errors are not put down to rounding without evidence
_FEW_SEGMENTS = 64  # are cheap, and may still be too stiff to show their order
_MOST_PARTS = 6  # an error far above the tolerance says little about the parts that it needs
_LAYER = np.array([3.0, 8.0, 17.0, 36.0])  # edges after a switch, in units of the fastest time
_SHOWING = 10.0  # times the next segment's error, from which a segment's is put down to a layer
_SAFE_REACH = 7.0  # rate × width up to which a step follows any mode to better than 1e-8
_FILTER_FROM = 40  # states from which eigenvalues cost more than the products of `_are_resolved`
_FILTER_REACH = 400.0  # and the rate × width up to which they do
_FINENESS = (0.6, 5)  # its m over that rate. The second is for damped modes that turn
# Two vectors in general position hardly ever both hold less than this of a mode. Ordinary modes
# get there in three filterings.
_FILTERED, _MOST_FILTERINGS = 1e-4, 8
_DAMPED = -4.0  # a step leaves about e⁻⁴ of a mode that it cannot follow


def above_rounding(path: Path, relaxation_time: float, rtol: float) -> Path:
    """The path, with the floor raised where a state is mere noise, which no mesh would resolve."""
    if path.errors.max() <= PURE_NOISE:
        return path
    floor = path.mesh.noise_floor(
        path.nodes, path.stages.jacobian, path.floor, relaxation_time, rtol
    )
    return replace(path, floor=path.floor + floor)


def lost_ends(path: Path) -> Bools:
    """The segments (K,) in which a state falls so far that its end value is mostly error.

    A loose tolerance would let that pass, but a population regrows from that value and its sign.
    """
    ends = np.maximum(np.abs(path.curve.values[:, -1]), 3e-8 * path.sizes) + path.floor
    return np.asarray(((path.curve.tails() > 3e-3 * ends) & ~path.mesh.field.logs).any(axis=1))


def unresolved_modes(stages: StageEquations) -> Floats:
    """For each segment, how many times too long it is for a mode that does not die out in it.

    Radau steps damp every mode that is too fast for them, even one that grows or oscillates, and
    such a mode need not show in the solution. Unchecked, an unstable orbit would pass as stable.
    """
    excess = np.zeros(len(stages.rates))
    stiff = np.flatnonzero(~(stages.rates <= _SAFE_REACH))
    if len(stiff):
        count = stages.jacobian.shape[1]
        nodes = [count // 2] if len(stiff) > 12 else [count // 3, -2]
        samples = entrywise(lambda c: c[stiff[:, None], nodes], stages.jacobian)
        if samples.shape[2] >= _FILTER_FROM:
            doubtful = ~_are_resolved(samples, stages.scale[stiff], stages.rates[stiff])
            stiff, samples = stiff[doubtful], samples[doubtful]
        modes = np.linalg.eigvals(dense(samples))
        rate_times_width = np.where(modes.real > _DAMPED, np.abs(modes), 0.0).max(axis=(1, 2))
        excess[stiff] = rate_times_width / _SAFE_REACH
    return excess


def _are_resolved(jacobians: Matrices, scale: Floats, rates: Floats) -> Bools:
    """True (K,) where no eigenvalue z lies beyond the safe reach without being damped. False says
    nothing.

    There `|f(z)| ≥ 1` for `f(z) = ((m + z)/(m + damped))ᵐ (z/reach)⁸`, so powers of f(C) shrink a
    vector in general position only if there is none. That takes products with vectors alone.
    """
    resolved = np.zeros(len(rates), bool)
    for fineness in _FINENESS:
        if (tried := ~resolved & (rates < _FILTER_REACH)).any():
            steps = math.ceil(fineness * rates[tried].max() - 2 * _DAMPED)
            resolved[tried] = _filtered(jacobians[tried], scale[tried], steps) < _FILTERED
    return resolved


def _filtered(jacobians: Matrices, scale: Floats, steps: int) -> Floats:
    """What powers of that f, with m = `steps`, leave (K,) of two vectors of size 1."""
    (count, samples, size, _), units = jacobians.shape, scale[:, None, :, None]
    euler, plain = (
        ShiftedProduct(entrywise(partial(np.multiply, 1 / unit), jacobians), 2, np.dtype(float))
        for unit in (steps + _DAMPED, _SAFE_REACH)
    )
    euler.shift(np.full(count, steps / (steps + _DAMPED)))
    general = np.cos(np.arange(2.0 * size) ** 2).reshape(size, 2)
    vectors, left = (general * units).repeat(samples, axis=1), np.full(count, np.inf)
    for _ in range(_MOST_FILTERINGS):
        for factor in [plain] * 8 + [euler] * steps:
            vectors = factor(vectors)
        before, left = left, np.abs(vectors / units).max(axis=(1, 2, 3))
        if not ((left >= _FILTERED) & (left < before)).any():
            break
    return left


def parts_for(errors: Floats, tolerance: float, stages: int) -> Floats:
    """Into how many parts to divide each segment for its error to meet the tolerance."""
    wanted = np.minimum(np.ceil((errors / (_AIM * tolerance)) ** (1 / stages)), _MOST_PARTS)
    return np.where(errors <= tolerance, 1.0, np.where(wanted > 2, wanted, 2.0))


def evenly_refined(path: Path, rtol: float, fixed: Floats) -> Floats:
    """The mesh with the fewest segments on which a large model should meet the tolerance.

    Only the `fixed` edges stay where they are.
    """
    edges = path.mesh.edges
    parts = ((path.errors / (_EVEN_AIM * rtol)) ** (1 / path.nodes.shape[1])).clip(0.5, _MOST_PARTS)
    total = np.append(0.0, parts.cumsum())
    kept = total[edges.searchsorted(fixed)]
    return np.interp(subdivide(kept, np.ceil(np.diff(kept)).astype(np.intp)), total, edges)


def refine(path: Path, wanted: Floats, errors: Floats, corners: Floats) -> Floats | None:
    """The mesh with segment k in about `wanted[k]` pieces, or None if nothing can be divided.

    After a corner (a switch, or the start of a flow) fast modes relax in a thin layer, and there
    the pieces grow geometrically.
    """
    edges, widths = path.mesh.edges, path.mesh.widths
    parts = np.where(widths > 500 * EPS * np.abs(edges[1:]), wanted, 1).astype(np.intp)
    divided = parts > 1
    if not np.count_nonzero(divided):
        return None
    stiff = divided & (errors > 0) & (path.rates > 8)
    if not np.count_nonzero(stiff):
        return subdivide(edges, parts)
    extra = []
    if len(corners):
        layered = stiff & (
            corners.take(corners.searchsorted(edges[:-1]), mode="clip") == edges[:-1]
        )
        if not path.stages.exact:
            # Segments cost a large model too much to spend them on a layer that does not show.
            beyond = np.roll(np.where(layered, 0.0, errors), -1)
            layered &= errors > _SHOWING * beyond
        offsets = _LAYER / path.rates[layered, None]
        extra.append((edges[:-1][layered, None] + offsets * widths[layered, None])[offsets < 0.7])
        parts[layered] = 1
        # What is left of an unresolved layer spills into the next segment, and is no fault there.
        parts[1:][layered[:-1] & stiff[1:] & (errors[1:] < 0.1 * errors[:-1])] = 1
    for k in np.flatnonzero(stiff[1:] & (parts[1:] > 1) & (widths[1:] > 12 * widths[:-1])) + 1:
        count = int(np.log(widths[k] / widths[k - 1]) / np.log(3) - 0.5)
        extra.append(edges[k] + widths[k - 1] * 3.0 ** np.arange(1, count + 1))
        parts[k] = 1
    finer: Floats = np.sort(np.concatenate([subdivide(edges, parts), *extra]))
    finer = finer[np.append(True, finer[1:] > finer[:-1])]
    return finer if len(finer) > len(edges) else None


class RefinementProgress:
    """Tells when dividing no longer helps, because what is left of the error is rounding noise."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._best: tuple[float, int] = (np.inf, 0)

    def stalled(self, errors: Floats) -> bool:
        """Note one pass's errors. Noise is everywhere, unlike a layer that is not yet resolved."""
        count = len(errors)
        typical = float(np.sort(errors)[count // 2])
        noisy = 0.03 * self._tolerance < typical and errors.max() < _NOISE_LIMIT
        if not noisy or typical < 0.1 * self._best[0]:
            self._best = (typical if noisy else np.inf, count)
        return count > 3 * self._best[1] and count > _FEW_SEGMENTS
