"""Solving the stage equations `A⁻¹ Z = L Z + g` with nothing but products with L.

A is Butcher's matrix, and acts across the nodes of a segment. L acts at each node: it is `Z ↦ CZ`,
or `Z ↦ CZ + ZCᵀ` for a covariance. From the residual r, which is g at first, a step is

    D = (A⁻¹ + σ)⁻¹ r,    Z ← Z + D,    r ← (L + σ) D.

It removes the modes that decay at about the rate σ. Each σ is the rate of the step before, its
Rayleigh quotient, as in Barzilai and Borwein, Two-point step size gradient methods (1988). Like
Chebyshev's iteration that takes a number of steps that grows only as the root of rate × width, and
it needs no knowledge of the spectrum. So long segments cost less than short ones.
"""

import math
from functools import cache

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.collocation.linear.iteration import Measure, NotConverging, add_across
from kolmocli.collocation.linear.node_matrices import Matrices, ShiftedProduct, diagonals
from kolmocli.collocation.linear.transition_products import identity
from kolmocli.collocation.radau import scheme

REACH = 1000.0  # rate × width up to which this beats the implicit sweeps
_SPACING = 0.04  # of log(1 + σ), between the shifts for which the inverse is kept
_MILD = 4.0  # rate × width up to which one fixed shift does as well
# A step shows only about this over σ of the error in a mode that decays slowly.
_SHOWN = 3.0
_DIVERGED = 1e6  # times the first step
# Steps that have grown by this factor have lost more digits to rounding than can be spared.
_MOST_GROWTH = {np.dtype(float): 1e4, np.dtype(np.float32): 30.0}


@cache
def _inverses(stages: int, kind: np.dtype) -> tuple[Floats, Floats]:
    """The shifts that are used, and `(A⁻¹ + σ)⁻¹` for each."""
    shifts = np.expm1(np.arange(0.0, math.log(3 * REACH), _SPACING))
    matrices = scheme(stages).differentiate + shifts[:, None, None] * identity(stages)
    return shifts, np.linalg.inv(matrices).astype(kind)


def solve_by_shifts(
    jacobian: Matrices,
    rates: Floats,
    residual: Floats,
    weights: Floats,
    measure: Measure,
    tolerance: float,
    symmetric: bool = False,
    patient: bool = True,
) -> Floats:
    """Z for g = `residual` (segments, s, n, columns), in its precision. It may be overwritten.

    `rates` bound C's on each segment, and `weights` (segments, n, columns) even out the sizes of
    Z's entries, and must suit that precision too. It ends when `measure(D, Z at the ends)` is
    within the tolerance. `symmetric` chooses the L of a covariance. Unless `patient`, it takes no
    more steps than real rates need.
    """
    count, stages, size, columns = residual.shape
    product, sides = ShiftedProduct(jacobian, columns, residual.dtype), 1 + symmetric
    table, inverses = _inverses(stages, residual.dtype)
    decay = -diagonals(jacobian).mean(axis=(1, 2))
    wanted = sides * np.maximum(decay, np.minimum(0.45 * rates, 3 * decay))
    rates = sides * rates
    fastest = float(rates.max())
    # A chain of states passes a change on one link at a time.
    most = 40 + min(size, round(2 * fastest)) + round(12 * math.sqrt(fastest))
    if not patient:
        most = 8 + round(1.2 * math.sqrt(fastest * math.log(1 / tolerance)))
    total, due, peak = np.zeros(residual.shape, residual.dtype), math.inf, np.zeros(count)
    weights = weights.astype(residual.dtype, copy=False)
    limit = float(np.finfo(float).max)
    for done in range(most):
        if fastest > _MILD or not done:
            places = table[:-1].searchsorted(np.fmin(wanted, rates))
            shifts, inverse = table[places], inverses[places]
            product.shift(shifts / sides)
            understated = max(1.0, float(shifts.max()) / _SHOWN)
        step = add_across(inverse, residual, total)
        end = (step[:, -1] * weights).reshape(count, -1)
        squares = np.vecdot(end, end).astype(float)
        length = math.sqrt(squares.max())
        if not length <= limit:
            break
        limit = limit if done else _DIVERGED * length or limit
        peak = np.maximum(peak, squares)
        # Measuring costs as much as a step on small matrices, so it waits until it may succeed.
        if length * understated <= due or done % 8 == 0:
            error = measure(step[:, -1], total[:, -1]) * understated
            if error <= tolerance:
                whole = np.maximum(step.max(axis=1), -step.min(axis=1))
                if measure(whole, total[:, -1]) * understated <= 3 * tolerance:
                    if done > 3 and _has_cancelled(total, weights, peak):
                        break
                    return total
            due = 2 * length * understated * tolerance / (error + 1e-300)
        residual = product(step, symmetric)
        if fastest > _MILD:
            following = (residual[:, -1] * weights).reshape(count, -1)
            wanted = shifts - np.vecdot(end, following) / (squares + 1e-300)
    raise NotConverging


def _has_cancelled(total: Floats, weights: Floats, peak: Floats) -> bool:
    """Whether the sum is far smaller than its largest step, whose squared length is `peak`."""
    sample = (total[:, [0, total.shape[1] // 2, -1]] * weights[:, None]).reshape(len(total), -1)
    return bool((peak > _MOST_GROWTH[total.dtype] ** 2 * np.vecdot(sample, sample)).any())
