"""The linear collocation problem `Z' = C Z + g`, `Z(0) = 0`, on every segment at once.

Time is in units of the segment's width, so `jacobian` is C times that width.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from kolmocli.arrays import Bools, Floats, Ints
from kolmocli.periodic.iteration import PICARD_REACH, by_picard, by_sweeps, sweep_matrix
from kolmocli.periodic.joins import identity
from kolmocli.periodic.radau import Scheme, scheme

ALWAYS_DIRECT = 5  # states up to which factorising the whole stage system is the fastest way
_DIRECT_IF_STIFF = 30
_BATCH_NUMBERS = 60_000  # in one array of a batch of segments, so that it stays in the cache


def rates(jacobian: Floats) -> Floats:
    """For each segment, roughly an upper bound on the modulus of the Jacobian's eigenvalues.

    It is the spectral radius of |C|, estimated from the trace of a high power, which a change of
    the states' units leaves alone.
    """
    size = jacobian.shape[-1]
    bound = np.abs(jacobian[:, :: max(1, (jacobian.shape[1] - 1) // 2)]).max(axis=1)
    if size == 1:
        return np.abs(jacobian).max(axis=1)[:, 0, 0]  # type: ignore[no-any-return]
    shift = 0.25 + 0.25 * bound.diagonal(0, 1, 2).max(axis=1)
    power = bound / shift[:, None, None] + identity(size)
    for _ in range(3):
        power = power @ power
    trace = np.einsum("kij,kji->k", power, power)
    return (trace ** (1 / 16) - 1) * shift  # type: ignore[no-any-return]


def batches(chosen: Bools, numbers: int) -> Iterator[Ints | slice]:
    """The chosen segments, in groups of bounded size if each takes `numbers` of memory."""
    indices = np.flatnonzero(chosen)
    step = max(1, _BATCH_NUMBERS // numbers)
    for begin in range(0, len(indices), step):
        group = indices[begin : begin + step]
        whole = group[-1] - group[0] == len(group) - 1
        yield slice(group[0], group[-1] + 1) if whole else group


@cache
def _layout(stages: int, size: int) -> tuple[Floats, Ints]:
    """`A⁻¹ ⊗ I`, flat, and the places of its diagonal blocks."""
    blocks = np.flatnonzero(np.kron(np.eye(stages), np.ones((size, size))))
    return np.kron(scheme(stages).differentiate, np.eye(size)).ravel(), blocks


def solve_directly(jacobian: Floats, forcing: Floats) -> Floats:
    """Solve `(A⁻¹ ⊗ I − diag C) Z = g` by LU. The states should be scaled to a similar size."""
    count, stages, size, columns = forcing.shape
    order = stages * size
    step = max(1, 8 * _BATCH_NUMBERS // order**2)
    if count > step:
        pieces = [slice(k, k + step) for k in range(0, count, step)]
        return np.concatenate([solve_directly(jacobian[k], forcing[k]) for k in pieces])
    base, blocks = _layout(stages, size)
    matrix = np.empty((count, order * order))
    matrix[:] = base
    matrix[:, blocks] = base[blocks] - jacobian.reshape(count, -1)
    solution = np.linalg.solve(
        matrix.reshape(count, order, order), forcing.reshape(count, order, columns)
    )
    return solution.reshape(forcing.shape)  # type: ignore[return-value]


def solve_stages(jacobian: Floats, forcing: Floats, scale: Floats, tolerance: float) -> Floats:
    """Z (K, s, n, columns) for C (K, s, n, n) and g (K, s, n, columns).

    `scale` (K, n) holds the size of each state. An iterative solve stops when every column has
    settled to `tolerance` of its largest scaled entry.
    """
    _, stages, size, columns = forcing.shape
    rows = scale[:, None, :, None]
    if size <= ALWAYS_DIRECT:
        return solve_directly(jacobian * (scale[:, None, None] / rows), forcing / rows) * rows
    result = np.empty(forcing.shape)
    stiff = ~(rates(jacobian) <= PICARD_REACH)
    for k in batches(~stiff, stages * size * columns):
        result[k] = _iterate(jacobian[k], forcing[k], scale[k], tolerance, stiff=False)
    for k in batches(stiff, stages * size * size):
        if size <= _DIRECT_IF_STIFF:
            balanced = jacobian[k] * (scale[k][:, None, None] / rows[k])
            result[k] = solve_directly(balanced, forcing[k] / rows[k]) * rows[k]
        else:
            result[k] = _iterate(jacobian[k], forcing[k], scale[k], tolerance, stiff=True)
    return result


def _iterate(
    jacobian: Floats, forcing: Floats, scale: Floats, tolerance: float, stiff: bool
) -> Floats:
    rule: Scheme = scheme(forcing.shape[1])
    weights = 1 / scale[:, :, None]
    largest = np.zeros((len(forcing), forcing.shape[3]))

    def slope(values: Floats) -> Floats:
        result: Floats = jacobian @ values
        result += forcing
        return result

    def settled(change: Floats, value: Floats) -> bool:
        np.maximum(largest, (np.abs(value) * weights).max(axis=1), out=largest)
        return not np.count_nonzero((np.abs(change) * weights).max(axis=1) > tolerance * largest)

    if not stiff:
        first = (rule.integrate @ forcing.reshape(*forcing.shape[:2], -1)).reshape(forcing.shape)
        return by_picard(rule, slope, first, settled)
    steps = sweep_matrix(rule).diagonal()[:, None, None]
    inverses = np.linalg.inv(identity(jacobian.shape[-1]) - steps * jacobian)
    tolerance = max(tolerance, 1e-12)
    return by_sweeps(rule, slope, lambda j, v: inverses[:, j] @ v, np.zeros(forcing.shape), settled)


def sensitivities(jacobian: Floats, scale: Floats, tolerance: float) -> Floats:
    """The transition (K, s, n, n) from each segment's start to each of its nodes."""
    result = solve_stages(jacobian, jacobian, scale, tolerance)
    result += identity(jacobian.shape[-1])
    return result
