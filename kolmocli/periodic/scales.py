"""The sizes that errors are measured against."""

import numpy as np

from kolmocli.arrays import Bools, Floats

EPS = float(np.finfo(float).eps)
TINY = 1e-140  # values are held to relative accuracy down to here; its square is still a float


def magnitudes(values: Floats, logs: Bools) -> Floats:
    """Each state's largest size (K, n) on each segment. For a logarithm it is 1."""
    sizes: Floats = np.abs(values).max(axis=1)
    sizes[:, logs] = 1.0
    return sizes


def pivot_scale(sizes: Floats) -> Floats:
    """Positive sizes to scale a linear system by."""
    return np.where(sizes > TINY, sizes, np.where(sizes > 0, TINY, 1.0))


def inflow(jacobian: Floats, sizes: Floats, memory: Floats) -> Floats:
    """How large (K, n) each state would be if the other states' effects on it did not cancel.

    A state far below this is a difference of larger terms, and carries their rounding error.
    `jacobian` is (K, n, n); `memory` (K,) is the longest time over which an effect builds up.
    """
    strength = np.abs(jacobian)
    own = strength.diagonal(0, 1, 2)
    turnover = np.sqrt(np.einsum("kij,kji->ki", strength, strength))
    others = (strength @ sizes[:, :, None])[:, :, 0] - own * sizes
    return others / (turnover + 1 / memory[:, None])  # type: ignore[no-any-return]


def rounding_share(tolerance: float) -> float:
    """The part of `inflow` below which a state cannot be held to `tolerance` of itself."""
    return min(1.0, 100 * EPS / tolerance)
