"""Collocation of `Σ' = C Σ + Σ Cᵀ + Q` on each segment, from given starting values.

Time is in units of the segment's width. Collocating Σ itself, rather than integrating
`Φ B (Φ B)ᵀ`, needs no short steps where the model is stiff but Σ is smooth.
"""

from functools import cache

import numpy as np

from kolmocli.arrays import Bools, Floats, Ints
from kolmocli.periodic.iteration import Resolvent, by_picard, by_sweeps, sweep_matrix
from kolmocli.periodic.joins import identity
from kolmocli.periodic.radau import scheme
from kolmocli.periodic.stages import batches, solve_directly

_ALWAYS_DIRECT = 5  # the direct system has s·n(n+1)/2 unknowns
_DIRECT_IF_STIFF = 13
_PICARD_REACH = 4.0  # Σ moves at twice the rates of C


def cheapest_parts(rates: Floats, size: int) -> Floats:
    """Into how many parts to divide segments for speed: a few plain ones beat a stiff one."""
    if size <= _ALWAYS_DIRECT:
        return np.ones(len(rates))
    parts = np.where(rates <= _PICARD_REACH, 1.0, np.ceil(1.15 * rates / _PICARD_REACH))
    return np.where(parts <= (size if size <= _DIRECT_IF_STIFF else 40), parts, 1.0)


@cache
def _packing(size: int) -> tuple[Ints, Ints, Floats]:
    """Indices that pack and unpack a symmetric matrix, and the map from C to `Σ ↦ CΣ + ΣCᵀ`."""
    rows, columns = np.triu_indices(size)
    count = len(rows)
    unpack = np.empty((size, size), dtype=np.intp)
    unpack[rows, columns] = unpack[columns, rows] = np.arange(count)
    operator = np.zeros((size, size, count, count))
    for k in range(size):
        operator[rows, k, np.arange(count), unpack[k, columns]] += 1
        operator[columns, k, np.arange(count), unpack[rows, k]] += 1
    return rows * size + columns, unpack, operator.reshape(size * size, -1)


class Segments:
    """The segments' equations, prepared to be run from several starting values.

    `jacobian` and `diffusion` are (K, s, n, n); `scale` (K, n) is the size of each state's
    standard deviation, which guides the pivoting.
    """

    def __init__(self, jacobian: Floats, diffusion: Floats, rates: Floats, scale: Floats) -> None:
        count, _, size, _ = jacobian.shape
        self._jacobian, self._diffusion, self._scale = jacobian, diffusion, scale
        self._plain: Bools = (rates <= _PICARD_REACH) & (size > _ALWAYS_DIRECT)
        self._direct: Bools = ~self._plain & (size <= _DIRECT_IF_STIFF)
        self.iterative = np.count_nonzero(self._direct) < count
        self.pivots = np.count_nonzero(self._plain) < count
        self._factorised = self._direct if self.iterative else slice(None)
        if np.count_nonzero(self._direct):
            self._factorise(self._factorised)

    def _factorise(self, chosen: Bools | slice) -> None:
        jacobian, scale = self._jacobian[chosen], self._scale[chosen]
        count, stages, size, _ = jacobian.shape
        pack, _, operator = _packing(size)
        self._units = (scale[:, :, None] * scale[:, None]).reshape(count, -1)[:, pack]
        balanced = jacobian * (scale[:, None] / scale[:, :, None])[:, None]
        drift = balanced.reshape(count * stages, -1).dot(operator)
        drift = drift.reshape(count, stages, len(pack), len(pack))
        source = (
            self._diffusion[chosen].reshape(count, stages, -1)[..., pack] / self._units[:, None]
        )
        both = solve_directly(drift, np.concatenate((drift, source[..., None]), 3))
        self._free, self._forced = both[..., :-1], both[..., -1]

    def run(self, values: Floats, tolerance: float) -> None:
        """Fill `values[:, 1:]` from the starts `values[:, 0]`. What it holds is the first guess."""
        stages, size = self._jacobian.shape[1:3]
        if np.count_nonzero(self._direct):
            pack, unpack, _ = _packing(size)
            starts = values[self._factorised, 0].reshape(-1, size * size)[:, pack]
            change = (self._free @ (starts / self._units)[:, None, :, None])[..., 0] + self._forced
            packed = change * self._units[:, None] + starts[:, None]
            values[self._factorised, 1:] = packed[..., unpack]
        if self.iterative:
            for k in batches(self._plain, stages * size * size):
                values[k, 1:] = self._iterate(k, values[k], tolerance, stiff=False)
            for k in batches(~self._plain & ~self._direct, stages * size * size):
                values[k, 1:] = self._iterate(k, values[k], max(tolerance, 1e-12), stiff=True)

    def _iterate(self, k: Ints | slice, values: Floats, tolerance: float, stiff: bool) -> Floats:
        jacobian, start = self._jacobian[k], values[:, :1]
        rule = scheme(jacobian.shape[1])
        half = jacobian @ start
        source = self._diffusion[k] + half + half.swapaxes(2, 3)
        variance = np.abs(start[:, 0].diagonal(0, 1, 2))
        least = (1e-3 * self._scale[k]) ** 2

        def slope(increments: Floats) -> Floats:
            product = jacobian @ increments
            result: Floats = product + product.swapaxes(2, 3)
            result += source
            return result

        def settled(change: Floats, end: Floats) -> bool:
            deviation = np.sqrt(variance + np.abs(end.diagonal(0, 1, 2)) + least)
            bound = (tolerance * deviation)[:, :, None] * deviation[:, None]
            return not np.count_nonzero(np.abs(change) > bound)

        guess = values[:, 1:] - start
        if not stiff:
            return start + by_picard(rule, slope, guess, settled)
        resolvent = _resolvent(jacobian, self._scale[k], sweep_matrix(rule).diagonal())
        return start + by_sweeps(rule, slope, resolvent, guess, settled)


def _resolvent(jacobian: Floats, scale: Floats, steps: Floats) -> Resolvent:
    """Solves `X − γ_j (C_j X + X C_jᵀ) = R` through Schur forms (Bartels and Stewart)."""
    from scipy.linalg import schur
    from scipy.linalg.lapack import dtrsyl

    balanced = jacobian * (scale[:, None] / scale[:, :, None])[:, None]
    shifted = 0.5 * identity(scale.shape[1]) - steps[:, None, None] * balanced
    forms = [[schur(matrix) for matrix in segment] for segment in shifted]
    units = scale[:, :, None] * scale[:, None]

    def solve(node: int, known: Floats) -> Floats:
        result: Floats = known / units
        for k, segment in enumerate(forms):
            upper, basis = segment[node]
            solution, factor, _ = dtrsyl(upper, upper, basis.T @ result[k] @ basis, tranb="T")
            result[k] = basis @ solution @ basis.T / factor
        return 0.5 * (result + result.swapaxes(1, 2)) * units

    return solve
