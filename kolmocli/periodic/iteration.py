"""Iterative solvers for the stage equations `Z = A (L Z + g)` of large models.

A is Butcher's matrix and acts across the nodes of a segment; L acts at each node. Arrays have the
shape (segments, s, n, columns).
"""

from collections.abc import Callable

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.periodic.radau import Scheme

Slope = Callable[[Floats], Floats]
Settled = Callable[[Floats, Floats], bool]  # from the last change and the value, at the last node
Resolvent = Callable[[int, Floats], Floats]  # applies (1 − γ_j L)⁻¹ at node j

PICARD_REACH = 7.0  # the largest rate × width at which fixed-point iteration is quick
_MOST_ITERATIONS = 150


class NotConverging(Exception):
    """The segments are too long for the iteration."""


def across(matrix: Floats, values: Floats) -> Floats:
    """Apply a matrix across the nodes of each segment."""
    return (matrix @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)


def by_picard(rule: Scheme, slope: Slope, guess: Floats, settled: Settled) -> Floats:
    """Fixed-point iteration, for segments that are not stiff. `slope(Z)` is `L Z + g`."""
    values = guess
    for _ in range(_MOST_ITERATIONS):
        last, values = values[:, -1], across(rule.integrate, slope(values))
        if settled(values[:, -1] - last, values[:, -1]):
            return values
    raise NotConverging


def sweep_matrix(rule: Scheme) -> Floats:
    """A lower triangular stand-in for A: Uᵀ, where Aᵀ = LU.

    With it the sweeps of `by_sweeps` end after s steps in the stiff limit (Weiser's choice for
    spectral deferred corrections). Its diagonal holds the γ_j of the resolvents.
    """
    upper = rule.integrate.T.copy()
    for j in range(len(upper) - 1):
        upper[j + 1 :] -= np.outer(upper[j + 1 :, j] / upper[j, j], upper[j])
    return np.triu(upper).T


def by_sweeps(
    rule: Scheme, slope: Slope, resolvent: Resolvent, guess: Floats, settled: Settled
) -> Floats:
    """Deferred corrections, implicit node by node, for stiff segments."""
    lower = sweep_matrix(rule)
    values = guess.copy()
    for _ in range(_MOST_ITERATIONS):
        defect = across(rule.integrate, slope(values)) - values
        slopes = np.zeros_like(values)
        largest = np.zeros_like(values[:, 0])
        for j, row in enumerate(lower):
            known = defect[:, j] + np.tensordot(slopes[:, :j], row[:j], (1, 0))
            change = resolvent(j, known)
            slopes[:, j] = (change - known) / row[j]
            values[:, j] += change
            np.maximum(largest, np.abs(change), out=largest)
        if settled(largest, values[:, -1]):
            return values
    raise NotConverging
