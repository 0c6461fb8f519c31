"""Iterative solvers for the stage equations `A⁻¹ Z = L Z + g` of large models.

A is Butcher's matrix and acts across the nodes of a segment; L acts at each node. Arrays have the
shape (segments, s, n, columns).
"""

from collections.abc import Callable

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.collocation.radau import RadauScheme

Update = Callable[[Floats], Floats]
Measure = Callable[[Floats, Floats], float]  # the relative size of a change to the end values
Resolvent = Callable[[int, Floats], Floats]  # applies (1 − γ_j L)⁻¹ at node j

_CACHED_NUMBERS = 200_000  # about what a core's own cache holds in single precision
_MOST_ITERATIONS = 300  # by then shorter segments are the cheaper way
_PATIENCE = 12  # a non-normal iteration may grow for about as many steps as there are stages


class NotConverging(ArithmeticError):
    """The segments are too long for the iteration."""


def across(matrix: Floats, values: Floats) -> Floats:
    """Apply a matrix across the nodes of each segment."""
    product = matrix @ values.reshape(*values.shape[:2], -1)
    return product.reshape(*product.shape[:2], *values.shape[2:])


def add_across(matrices: Floats, values: Floats, total: Floats) -> Floats:
    """`across` for square matrices, which is also added to `total`. It may overwrite `values`."""
    if values[0].size <= _CACHED_NUMBERS:
        total += (values := across(matrices, values))
        return values
    flat, sums = (each.reshape(*values.shape[:2], -1) for each in (values, total))
    step = _CACHED_NUMBERS // (3 * values.shape[1])
    for first in range(0, flat.shape[2], step):
        columns = np.s_[..., first : first + step]
        flat[columns] = product = matrices @ flat[columns]
        sums[columns] += product
    return flat.reshape(values.shape)


def node_groups(shape: tuple[int, ...]) -> list[slice]:
    """A segment's nodes, in groups whose matrices stay in the cache while they are worked on."""
    step = max(1, _CACHED_NUMBERS // (shape[2] * shape[3]))
    return [slice(first, first + step) for first in range(0, shape[1], step)]


def fixed_point(update: Update, values: Floats, measure: Measure, tolerance: float) -> Floats:
    """Iterate until the change is below the tolerance, or is rounding noise."""
    best = last = np.inf
    wait = idle = 0
    anchor = values
    for _ in range(_MOST_ITERATIONS):
        before, values = values, update(values)
        if wait:
            wait -= 1
            continue
        size = measure(values[:, -1] - before[:, -1], values[:, -1])
        if size <= tolerance:
            return values
        if size < best:
            # Measuring costs as much as iterating on small matrices, so skip it while far off.
            wait = int(
                min(3.0, np.log(tolerance / size) / np.log(min(size / last, 0.5) + 0.02) / 2)
            )
            best, idle, anchor = size, 0, values
        elif (idle := idle + 1) > _PATIENCE + values.shape[2] * (best > 1e-3):
            if np.abs(values - anchor).max() < 1e-7 * np.abs(anchor).max():
                return values
            break
        last = size
    raise NotConverging


def sweep_matrix(rule: RadauScheme) -> Floats:
    """A lower triangular stand-in for A: Uᵀ, where Aᵀ = LU.

    With it the sweeps end after s steps in the stiff limit (Weiser, Faster SDC convergence on
    non-equidistant grids by DIRK sweeps, 2015). Its diagonal holds the γ_j.
    """
    upper = rule.integrate.T.copy()
    for j in range(len(upper) - 1):
        upper[j + 1 :] -= np.outer(upper[j + 1 :, j] / upper[j, j], upper[j])
    return np.triu(upper).T


def deferred_correction(rule: RadauScheme, slope: Update, resolvent: Resolvent) -> Update:
    """A deferred correction, implicit node by node, for stiff segments. `slope` is `L Z + g`."""
    lower = sweep_matrix(rule)

    def update(values: Floats) -> Floats:
        changes = across(rule.integrate, slope(values)) - values
        slopes = np.zeros(values.shape)
        flat = slopes.reshape(*values.shape[:2], -1)
        for j, row in enumerate(lower):
            known = changes[:, j] + (row @ flat).reshape(changes[:, j].shape)
            changes[:, j] = resolvent(j, known)
            slopes[:, j] = (changes[:, j] - known) / row[j]
        return values + changes

    return update
