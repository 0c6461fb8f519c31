"""Carrying vectors and covariances from one segment to the next."""

from functools import cache

import numpy as np

from kolmocli.arrays import Bools, Floats

_PRODUCTS_UP_TO = 24  # states; beyond, vectors are carried on without multiplying the transitions


@cache
def identity(size: int) -> Floats:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def _by_scan(transitions: Floats) -> bool:
    """For many small matrices, log K batched products beat K single ones."""
    return len(transitions) > 6 and transitions.shape[1] <= 12


def accumulate(transitions: Floats) -> Floats:
    """From each segment's transition (K, …, n, n) to `Φ(t_k, 0)` for k = 0…K."""
    count = len(transitions)
    products = np.empty((count + 1, *transitions.shape[1:]))
    products[0] = identity(transitions.shape[-1])
    products[1:] = transitions
    if _by_scan(transitions):
        reach = 1
        while reach < count:
            products[reach + 1 :] = products[reach + 1 :] @ products[1:-reach]
            reach *= 2
    else:
        for k in range(1, count):
            products[k + 1] = transitions[k] @ products[k]
    return products


def carry_vectors(transitions: Floats, sources: Floats) -> tuple[Floats, Floats]:
    """Run `v_(k+1) = Φ_k v_k + sources[k]` from zero, for several columns at once.

    Returns `Φ(t_k, 0)` and v, for k = 0…K.
    """
    count, size, columns = sources.shape
    affine = np.empty((count, size + columns, size + columns))
    affine[:, size:] = identity(size + columns)[size:]
    affine[:, :size, :size] = transitions
    affine[:, :size, size:] = sources
    products = accumulate(affine)
    return products[:, :size, :size], products[:, :size, size:]


def join_segments(
    transitions: Floats, ends: Floats, scale: Floats, periodic: bool, whole: Floats | None = None
) -> Floats:
    """The starts (K+1, n, columns) at which segments meet that reach `ends` from zero.

    The first is zero, or else equal to the last. `scale` (n,) is the size of the states there.
    `whole` is the product of the transitions, if it is known.
    """
    rows = scale[:, None]
    if len(scale) <= _PRODUCTS_UP_TO:
        cumulative, starts = carry_vectors(transitions, ends)
        if not periodic:
            return starts
        gap = (identity(len(scale)) - cumulative[-1]) / rows
        return starts + cumulative @ np.linalg.solve(gap, starts[-1] / rows)

    def onward(start: Floats) -> Floats:
        starts = [start]
        for transition, end in zip(transitions, ends, strict=True):
            starts.append(transition.dot(starts[-1]) + end)
        return np.array(starts)

    starts = onward(np.zeros_like(ends[0]))
    if not periodic:
        return starts
    gap = (identity(len(scale)) - (accumulate(transitions)[-1] if whole is None else whole)) / rows
    return onward(np.linalg.solve(gap, starts[-1] / rows))


def carry_covariances(transitions: Floats, sources: Floats) -> Floats:
    """Run `S_(k+1) = Φ_k S_k Φ_kᵀ + sources[k]` from zero, for k = 0…K."""
    count = len(sources)
    totals = np.zeros((count + 1, *sources.shape[1:]))
    totals[1:] = sources
    if _by_scan(transitions):
        products, reach = transitions, 1
        while reach < count:
            later = products[-(count - reach) :]
            totals[reach + 1 :] += transform_covariance(later, totals[1:-reach])
            if 2 * reach < count:
                products = later[reach:] @ products[-(count - reach) : -reach]
            reach *= 2
    else:
        for k in range(1, count):
            totals[k + 1] += transitions[k].dot(totals[k]).dot(transitions[k].T)
    return totals


def transform_covariance(transitions: Floats, covariances: Floats) -> Floats:
    """`Φ S Φᵀ`, batched."""
    return transitions @ covariances @ transitions.swapaxes(-1, -2)


def reachable(pattern: Bools, sources: Bools) -> Bools:
    """The states that `sources` influence, if j acts on i where `pattern[i, j]`."""
    while True:
        wider: Bools = sources | (pattern @ sources)
        if np.array_equal(wider, sources):
            return sources
        sources = wider


def influence_matrix(jacobians: Floats, jumps: Floats | None = None) -> Bools:
    """From Jacobians (K, s, n, n), and those (P, n, n) of any jumps, whether j influences i,
    directly or not, or is i."""
    direct = np.asarray(jacobians.any(axis=(0, 1)))
    return transitive_closure(
        direct | jumps.any(axis=0) if jumps is not None and len(jumps) else direct
    )


def transitive_closure(pattern: Bools) -> Bools:
    """The same from patterns (..., n, n) of direct influence."""
    paths = np.sign(pattern + identity(pattern.shape[-1]))
    while True:
        longer = np.sign(paths @ paths)
        if np.array_equal(longer, paths):
            return paths > 0
        paths = longer
