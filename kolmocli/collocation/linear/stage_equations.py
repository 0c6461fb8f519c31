"""The linear collocation problem `Z' = C Z + g`, `Z(0) = 0`, on every segment at once.

Time is in units of the segment's width, so `jacobian` is C times that width.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import TypeVar, cast

import numpy as np

from kolmocli.arrays import Bools, Floats, Ints
from kolmocli.collocation.linear import iteration
from kolmocli.collocation.linear.node_matrices import (
    Batch,
    Matrices,
    at_stages,
    dense,
    entrywise,
    over_nodes,
    strength,
)
from kolmocli.collocation.linear.shifted_iteration import REACH, solve_by_shifts
from kolmocli.collocation.linear.single_precision import (
    flushed,
    narrowed,
    single_error,
    suits_single,
)
from kolmocli.collocation.linear.transition_products import identity, influence_matrix
from kolmocli.collocation.radau import scheme
from kolmocli.threads import cached_property

AnyMatrices = TypeVar("AnyMatrices", bound=Matrices)

_ALWAYS_DIRECT = 60  # unknowns in a segment up to which factorising is the fastest way
_DIRECT_IF_STIFF = 400  # unknowns up to which it still beats the implicit sweeps
_REACH_PER_STAGE = 2.5  # rate × width up to which iterating is quicker than that
ITERATING_FROM = 7  # states from which it is quicker far beyond that reach too
_FEW_STAGES = 3  # with so few, a stiff segment is factorised whatever its size
_POWERS_UP_TO = 40  # states; beyond, products of matrices cost more than many with a vector
_BATCH_NUMBERS = 60_000  # in one array of a batch of segments, so that it stays in the cache


def is_small(size: int, stages: int = len(scheme().weights)) -> bool:
    """Whether stage equations are solved by factorisation, and so exactly."""
    return size * stages <= _ALWAYS_DIRECT


def finite(jacobian: AnyMatrices) -> AnyMatrices:
    """An infinite slope, as of sqrt(x) at 0, need not stop a flow that leaves that point."""
    if math.isfinite(jacobian.sum()):
        return jacobian
    return cast(AnyMatrices, entrywise(lambda v: np.where(np.isfinite(v), v, 0.0), jacobian))


def rates(jacobian: Matrices) -> Floats:
    """For each segment, roughly an upper bound on the modulus of the Jacobian's eigenvalues.

    It is the spectral radius of |C|, estimated from the trace of a high power, which a change of
    the states' units leaves alone. For a large model the growth of a vector under such powers is
    tried first. That too is an upper bound (Collatz and Wielandt), which units can spoil.
    """
    size, apart = jacobian.shape[-1], max(1, (jacobian.shape[1] - 1) // 2)
    if size == 1:
        return strength(jacobian)[:, 0, 0]
    bound = over_nodes(lambda values: np.abs(values[:, ::apart]).max(axis=1), jacobian)
    shift = 0.25 + 0.25 * bound.diagonal(0, 1, 2).max(axis=1)
    if size > _POWERS_UP_TO:
        vectors = [np.ones((len(bound), size, 1))]
        for _ in range(12):
            vectors.append(bound @ vectors[-1] / shift[:, None, None] + vectors[-1])
        found = (vectors[-1] / vectors[-5]).max(axis=(1, 2)) ** (1 / 4) - 1
        if (found < 12).all():  # within about three times the fastest state's own rate
            return np.asarray(found * shift)
    power = bound / shift[:, None, None] + identity(size)
    for _ in range(3):
        power = power @ power
    trace = (power * power.swapaxes(1, 2)).sum(axis=(1, 2))
    return np.asarray((trace ** (1 / 16) - 1) * shift)


def batches(chosen: Bools, numbers: int) -> Iterator[Batch]:
    """The chosen segments, in groups of bounded size if each takes `numbers` of memory."""
    indices = chosen.nonzero()[0]
    step = max(1, _BATCH_NUMBERS // numbers)
    for begin in range(0, len(indices), step):
        group = indices[begin : begin + step]
        whole = group[-1] - group[0] == len(group) - 1
        yield slice(group[0], group[-1] + 1) if whole else group


@cache
def _layout(stages: int, size: int) -> tuple[Floats, Ints, Floats]:
    """`A⁻¹ ⊗ I` column by column, as LAPACK wants it, and where its diagonal blocks lie."""
    base = np.kron(scheme(stages).differentiate, np.eye(size)).T.ravel().astype(float)
    rows, columns = np.nonzero(np.kron(np.eye(stages), np.ones((size, size))))
    blocks = columns * (stages * size) + rows
    return base, blocks, base[blocks]


def solve_directly(jacobian: Floats, forcing: Floats) -> Floats:
    """Solve `(A⁻¹ ⊗ I − diag C) Z = g` by LU. The states should be scaled to a similar size."""
    count, stages, size, columns = forcing.shape
    order = stages * size
    step = max(1, _BATCH_NUMBERS // order**2)
    if count > step:
        pieces = [slice(k, k + step) for k in range(0, count, step)]
        return np.concatenate([solve_directly(jacobian[k], forcing[k]) for k in pieces])
    base, blocks, diagonal = _layout(stages, size)
    matrix = np.empty((count, order * order))
    matrix[:] = base
    matrix[:, blocks] = diagonal - jacobian.reshape(count, -1)
    solution = np.linalg.solve(
        matrix.reshape(count, order, order).swapaxes(1, 2), forcing.reshape(count, order, columns)
    )
    return solution.reshape(forcing.shape)  # type: ignore[return-value]


class StageEquations:
    """The problem for one Jacobian (K, s, n, n). `scale` (K, n) holds the size of each state."""

    def __init__(
        self, jacobian: Matrices, scale: Floats, known_rates: Floats | None = None
    ) -> None:
        self.jacobian, self.scale = jacobian, scale
        if known_rates is not None:
            self.rates = known_rates
        self.rule = scheme(jacobian.shape[1])
        self.exact = is_small(jacobian.shape[2], jacobian.shape[1])

    @cached_property
    def rates(self) -> Floats:
        """Each segment's fastest rate times its width."""
        return rates(self.jacobian)

    @cached_property
    def influence(self) -> Bools:
        """Whether state j acts on state i anywhere, directly or not."""
        return influence_matrix(strength(self.jacobian)[None])

    def with_stages(self, stages: int) -> "StageEquations":
        """The same problem on a scheme of another order."""
        if stages == self.jacobian.shape[1]:
            return self
        return StageEquations(at_stages(self.jacobian, stages), self.scale, self.rates)

    def solve(self, forcing: Matrices, tolerance: float) -> Floats:
        """Z for g (K, s, n, columns), each column to `tolerance` of its largest scaled entry."""
        return self._solve(forcing, tolerance, single=False)

    def sensitivities(self, tolerance: float) -> Floats:
        """The transition (K, s, n, n) from each segment's start to each of its nodes.

        A large model's are in single precision if the tolerance allows.
        """
        single = tolerance >= single_error(0.0) and not self.exact and suits_single(self.scale)
        result = self._solve(self.jacobian, tolerance, single)
        np.einsum("ksii->ksi", result)[...] += 1.0
        return result

    def _solve(self, forcing: Matrices, tolerance: float, single: bool) -> Floats:
        if self.exact:
            return self._factorise(slice(None), dense(forcing))
        _, stages, size, columns = forcing.shape
        result = np.empty(forcing.shape, np.float32 if single else float)
        few = stages <= _FEW_STAGES
        reach = REACH if size >= ITERATING_FROM and not few else _REACH_PER_STAGE * stages
        stiff = ~(self.rates <= reach)
        for k in batches(~stiff, stages * size * columns):
            try:
                self._iterate(k, dense(forcing[k]), tolerance, result)
            except iteration.NotConverging:
                stiff[k] = True
        direct = few or size * stages <= _DIRECT_IF_STIFF
        for k in batches(stiff, stages * size * size):
            known = dense(forcing[k])
            result[k] = self._factorise(k, known) if direct else self._sweep(k, known, tolerance)
        return result

    def _factorise(self, k: Batch, forcing: Floats) -> Floats:
        scale = self.scale[k]
        rows = scale[:, None, :, None]
        balanced = dense(self.jacobian[k]) * (scale[:, None, None] / rows)
        return solve_directly(balanced, forcing / rows) * rows

    def _iterate(self, k: Batch, forcing: Floats, tolerance: float, result: Floats) -> None:
        # What the forcing builds up by the middle may have decayed by the end.
        middle = forcing[:, forcing.shape[1] // 2] / (2 + self.rates[k])[:, None, None]
        single = result.dtype != float and single_error(self.rates[k].max()) <= 4 * tolerance
        forcing, unit = narrowed(forcing) if single else (forcing, 1.0)
        middle, weights = middle / unit, 1 / self.scale[k][:, :, None]
        least = 1e-100 if forcing.dtype == float else weights.max()
        evenly = weights / ((np.abs(middle) * weights).max(axis=1, keepdims=True) + least)
        found = solve_by_shifts(
            self.jacobian[k], self.rates[k], forcing, evenly, self._measure(k, middle), tolerance
        )
        result[k] = np.multiply(flushed(found), unit, out=found)

    def _sweep(self, k: Batch, forcing: Floats, tolerance: float) -> Floats:
        jacobian = dense(self.jacobian[k])
        steps = iteration.sweep_matrix(self.rule).diagonal()[:, None, None]
        inverses = np.linalg.inv(identity(jacobian.shape[-1]) - steps * jacobian)
        update = iteration.deferred_correction(
            self.rule, lambda values: jacobian @ values + forcing, lambda j, v: inverses[:, j] @ v
        )
        first = update(np.zeros(forcing.shape))
        measure = self._measure(k, first[:, first.shape[1] // 2])
        return iteration.fixed_point(update, first, measure, tolerance)

    def _measure(self, k: Batch, middle: Floats) -> iteration.Measure:
        weights = 1 / self.scale[k][:, :, None]
        least = (np.abs(middle) * weights).max(axis=1) + 1e-300

        def measure(change: Floats, value: Floats) -> float:
            largest = np.maximum(least, (np.abs(value) * weights).max(axis=1))
            return float(((np.abs(change) * weights).max(axis=1) / largest).max())

        return measure
