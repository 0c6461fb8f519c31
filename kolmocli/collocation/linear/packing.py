"""Symmetric tensors with each entry held once, and a covariance's equations in that form.

They are then linear equations for a vector, which a small model can afford to factorise.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from kolmocli.arrays import Floats, Ints
from kolmocli.collocation.jumps import Jumps
from kolmocli.collocation.linear.stage_equations import solve_directly
from kolmocli.collocation.linear.transition_products import (
    identity,
    join_segments,
    transform_covariance,
)


class Packing(NamedTuple):
    indices: Ints  # (rank, N), rising along the first axis
    pack: Ints  # (N,): their places in the flattened tensor
    unpack: Ints  # (n, …, n): the entry that stands at each place
    without: Ints  # (rank, N): the entry of one rank less that is left without each index
    rows: Ints  # (n, entries of one rank less): the entry that has one index more


@cache
def packing_of(size: int, rank: int) -> Packing:
    indices = np.array(list(combinations_with_replacement(range(size), rank)), dtype=np.intp).T
    shape = (size,) * rank
    pack = np.ravel_multi_index(tuple(indices), shape)
    ordered = np.sort(np.indices(shape).reshape(rank, -1), axis=0)
    unpack = pack.searchsorted(np.ravel_multi_index(tuple(ordered), shape)).reshape(shape)
    if rank == 1:
        return Packing(indices, pack, unpack, 0 * indices, unpack[:, None])
    lower = packing_of(size, rank - 1)
    without = np.array([lower.unpack[*np.delete(indices, k, 0)] for k in range(rank)])
    return Packing(indices, pack, unpack, without, unpack.reshape(size, -1)[:, lower.pack])


def packed_operator(jacobian: Floats, rank: int) -> Floats:
    """From C (…, n, n) to the matrix (…, N, N) of the equation for the different entries."""
    if rank == 1:
        return jacobian
    packing = packing_of(jacobian.shape[-1], rank)
    count = len(packing.pack)
    result = np.zeros((*jacobian.shape[:-2], count * count))
    first = count * np.arange(count)[:, None]
    for index, rest in zip(packing.indices, packing.without, strict=True):
        result[..., first + packing.rows.T[rest]] += jacobian.take(index, -2)
    return result.reshape(*jacobian.shape[:-2], count, count)


@cache
def _operator_of_entries(size: int) -> Floats:
    """That of a covariance for each entry of C. A product with it is quicker than building one."""
    units = identity(size * size).reshape(-1, size, size)
    return packed_operator(units, 2).reshape(size * size, -1)


def periodic_by_factorising(
    jacobian: Floats, sources: Floats, scale: Floats, jumps: Jumps, added: Floats
) -> Floats:
    """The periodic S (P, K, s+1, n, n) for several sources (P, K, s, n, n), and for what is `added`
    (P, jumps, n, n) at each jump."""
    count, stages, size, _ = jacobian.shape
    _, pack, unpack, *_ = packing_of(size, 2)
    drift, units = packed_equations(jacobian, scale)
    columns = np.moveaxis(
        sources.reshape(-1, count, stages, size * size).take(pack, 3) / units, 0, 3
    )
    both = solve_directly(drift, np.concatenate((drift, columns), axis=3))
    free, forced = both[..., : len(pack)] + identity(len(pack)), both[..., len(pack) :]
    rows = units.swapaxes(1, 2)
    maps, ends = (
        packed_jumps(jumps, x) for x in (free[:, -1] * (rows / units), forced[:, -1] * rows)
    )
    ends[jumps.segments] += np.moveaxis(
        added.reshape(len(added), -1, size * size).take(pack, 2), 0, 2
    )
    starts = join_segments(maps, ends, units[0, 0], True)
    starts = (starts[:-1] / rows)[:, None]
    values = np.concatenate((starts, forced + free @ starts), axis=1)
    return np.asarray(np.moveaxis(values, 3, 0) * units).take(unpack, 3)


def packed_jumps(jumps: Jumps, columns: Floats) -> Floats:
    """`J S Jᵀ` in place, where each column of (K, m, columns) is a packed S at a segment's end."""
    if jumps:
        _, pack, unpack, *_ = packing_of(jumps.jacobian.shape[1], 2)
        before = columns[jumps.segments].swapaxes(1, 2).take(unpack, 2)
        after = transform_covariance(jumps.jacobian[:, None], before)
        columns[jumps.segments] = after.reshape(*after.shape[:2], -1).take(pack, 2).swapaxes(1, 2)
    return columns


def packed_equations(jacobian: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """`Σ ↦ CΣ + ΣCᵀ` (K, s, m, m) on the m different entries, and their units (K, 1, m)."""
    count, size = scale.shape
    pack, operator = packing_of(size, 2).pack, _operator_of_entries(size)
    units = (scale[:, :, None] * scale[:, None]).reshape(count, 1, -1).take(pack, 2)
    balanced = jacobian * (scale[:, None] / scale[:, :, None])[:, None]
    drift = balanced.reshape(-1, size * size).dot(operator)
    return drift.reshape(count, -1, len(pack), len(pack)), units
