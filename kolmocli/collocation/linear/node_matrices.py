"""An n × n matrix at every node: a plain array (K, s, n, n), or `Sparse` for a large model."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from kolmocli.arrays import Bools, Floats, Ints
from kolmocli.collocation.linear.iteration import across, node_groups
from kolmocli.collocation.radau import between_nodes
from kolmocli.threads import cached_property

Batch = Ints | slice  # some of the segments

# The share of entries that are not zero up to which a sparse product beats a dense one. A dense
# product with many columns runs at the processor's peak; with few it waits for memory.
_SPARSE_WITH_MATRICES, _SPARSE_WITH_VECTORS = 0.07, 0.5
_SPLITTING_FROM = 90  # states from which a sparse and a narrow product beat one that is dense


class Pattern:
    """The places `i·n + j` of the entries that can differ from zero: sorted, with the diagonal."""

    def __init__(self, places: Ints, size: int) -> None:
        self.places, self.size = places, size
        self.rows, self.columns = np.divmod(places, size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self._templates: dict[int, Any] = {}

    def block_diagonal(self, values: Floats) -> Any:
        """One SciPy matrix with a block for each row of `values` (…, entries), which it shares."""
        if values.size not in self._templates:
            self._templates[values.size] = self._with_blocks(values.size // len(self.places))
        matrix = copy(self._templates[values.size])  # a new one would check its indices again
        matrix.data = values.reshape(-1)
        return matrix

    def _with_blocks(self, count: int) -> Any:
        from scipy.sparse import csr_array

        blocks, entries = np.arange(count, dtype=np.int32)[:, None], len(self.places)
        firsts = self.rows.searchsorted(np.arange(self.size)).astype(np.int32)
        pointers = np.append(firsts + entries * blocks, np.int32(count * entries))
        columns = (self.columns.astype(np.int32) + self.size * blocks).ravel()
        return csr_array((np.ones(len(columns), bool), columns, pointers), (count * self.size,) * 2)


@dataclass(frozen=True, eq=False)
class Sparse:
    """Matrices with one pattern. It has those members of an array that the solvers use."""

    pattern: Pattern
    values: Floats  # (K, s, entries)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape[:2], self.pattern.size, self.pattern.size

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, segments: Batch | Bools) -> "Sparse":
        return Sparse(self.pattern, self.values[segments])

    def __matmul__(self, other: Floats) -> Floats:
        """The product with (K, s, n, columns)."""
        if not _pays(self.pattern, other.shape[3]):
            return np.concatenate([dense(self[k : k + 1]) @ x for k, x in enumerate(other)])
        return np.reshape(self._blocks @ other.reshape(-1, other.shape[3]), other.shape)

    def sum(self) -> float:
        return float(self.values.sum())

    @cached_property
    def _blocks(self) -> Any:
        return self.pattern.block_diagonal(self.values)


Matrices = Floats | Sparse


def _pays(pattern: Pattern, columns: int) -> bool:
    share = _SPARSE_WITH_MATRICES if 8 * columns > pattern.size else _SPARSE_WITH_VECTORS
    return len(pattern.places) <= share * pattern.size**2


def _filled(pattern: Pattern, values: Floats) -> Floats:
    flat = np.zeros((*values.shape[:-1], pattern.size**2), values.dtype)
    flat[..., pattern.places] = values
    return flat.reshape(*values.shape[:-1], pattern.size, pattern.size)


def dense(matrices: Matrices) -> Floats:
    """As an array (K, s, n, n)."""
    if isinstance(matrices, Sparse):
        return _filled(matrices.pattern, matrices.values)
    return matrices


def diagonals(matrices: Matrices) -> Floats:
    """(K, s, n)."""
    if isinstance(matrices, Sparse):
        return matrices.values[..., matrices.pattern.diagonal]
    return matrices.diagonal(0, 2, 3)


def entrywise(function: Callable[..., Floats], first: Matrices, *others: Matrices) -> Matrices:
    """A function that maps zeros to zero, applied to the entries of matrices of one pattern."""
    if isinstance(first, Sparse) and all(isinstance(other, Sparse) for other in others):
        values = [part.values for part in (first, *others) if isinstance(part, Sparse)]
        return Sparse(first.pattern, function(*values))
    return function(*map(dense, (first, *others)))


def over_nodes(function: Callable[[Floats], Floats], matrices: Matrices) -> Floats:
    """Dense matrices (…, n, n), from a function that picks or combines nodes entry by entry."""
    if isinstance(matrices, Sparse):
        return _filled(matrices.pattern, function(matrices.values))
    return function(matrices)


def at_nodes(matrices: Matrices, nodes: slice) -> Matrices:
    """Those at some of each segment's nodes."""
    return entrywise(lambda values: np.ascontiguousarray(values[:, nodes]), matrices)


def at_stages(matrices: Matrices, stages: int) -> Matrices:
    """Interpolated to the nodes of the scheme with so many stages."""
    matrix = between_nodes(matrices.shape[1], stages)
    return entrywise(lambda values: across(matrix, values), matrices)


def strength(matrices: Matrices) -> Floats:
    """The largest size (K, n, n) of each entry on each segment."""
    return over_nodes(lambda values: np.abs(values).max(axis=1), matrices)


def masked(matrices: Matrices, kept: Bools) -> Matrices:
    """With zeros outside the rows and columns of the states that are `kept` (K, n)."""
    if isinstance(matrices, Sparse):
        both = kept[:, matrices.pattern.rows] & kept[:, matrices.pattern.columns]
        return Sparse(matrices.pattern, matrices.values * both[:, None])
    return np.asarray(matrices * (kept[:, :, None] & kept[:, None])[:, None])


def add_to(total: Floats, matrices: Matrices) -> None:
    """`total += matrices`."""
    if isinstance(matrices, Sparse):
        total[..., matrices.pattern.rows, matrices.pattern.columns] += matrices.values
    else:
        total += matrices


def _without_full_columns(matrices: Sparse, kind: np.dtype) -> tuple[Sparse, Ints, Floats]:
    """The rest, the columns that are far from sparse, and their entries (K, s, n, columns).

    Such are those of the infectious, where all ages meet. The diagonal stays with the rest.
    """
    pattern, size = matrices.pattern, matrices.pattern.size
    full = np.bincount(pattern.columns) > 2 * _SPARSE_WITH_MATRICES * size
    taken = full[pattern.columns] & (pattern.rows != pattern.columns)
    block = np.zeros((*matrices.shape[:3], np.count_nonzero(full)), kind)
    places = (full.cumsum() - 1)[pattern.columns[taken]]
    block[:, :, pattern.rows[taken], places] = matrices.values[..., taken]
    rest = Sparse(Pattern(pattern.places[~taken], size), matrices.values[..., ~taken])
    return rest, np.flatnonzero(full), block


class ShiftedProduct:
    """`(C + σ) X` in a given precision, for X with so many columns and a σ for each segment."""

    def __init__(self, matrices: Matrices, columns: int, kind: np.dtype) -> None:
        self._own, size = diagonals(matrices), matrices.shape[2]
        self._diagonal: Any
        self._groups = node_groups((*matrices.shape[:3], columns))
        self._full: tuple[Ints, Floats] | None = None
        sparse = isinstance(matrices, Sparse) and _pays(matrices.pattern, columns)
        if isinstance(matrices, Sparse) and not sparse and size >= _SPLITTING_FROM:
            rest, full, block = _without_full_columns(matrices, kind)
            if sparse := 2 * len(full) <= size and _pays(rest.pattern, columns):
                matrices, self._full = rest, (full, block)
        self._sparse = sparse
        if isinstance(matrices, Sparse) and sparse:
            self._diagonal, blocks = matrices.pattern.diagonal, matrices.pattern.block_diagonal
            self._factors = [blocks(matrices.values[:, j].astype(kind, "C")) for j in self._groups]
            entries = len(matrices), -1, len(matrices.pattern.places)
            self._entries = [factor.data.reshape(entries) for factor in self._factors]
        else:
            self._diagonal = slice(None, None, size + 1)
            whole = dense(entrywise(lambda values: values.astype(kind, "C"), matrices))
            self._factors = [whole[:, j] for j in self._groups]
            self._entries = [whole.reshape(*matrices.shape[:2], -1)[:, j] for j in self._groups]

    def shift(self, shifts: Floats) -> None:
        shifted = self._own + shifts[:, None, None]
        for nodes, entries in zip(self._groups, self._entries, strict=True):
            entries[:, :, self._diagonal] = shifted[:, nodes]

    def __call__(self, values: Floats, symmetric: bool = False) -> Floats:
        """With its transpose added if `symmetric`. The `values` may be overwritten."""
        for nodes, factor in zip(self._groups, self._factors, strict=True):
            part = values[:, nodes]
            flat = part.reshape(-1, part.shape[3]) if self._sparse else part
            product: Floats = (factor @ flat).reshape(part.shape)
            if self._full is not None:
                product += self._full[1][:, nodes] @ part.take(self._full[0], 2)
            if symmetric:
                np.add(product, product.swapaxes(2, 3), out=part)
            elif len(self._groups) > 1:
                part[...] = product
            else:
                return product
        return values
