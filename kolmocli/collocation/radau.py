"""The Radau IIA collocation scheme on the unit interval.

A polynomial of degree s starts at the given value, and satisfies the equation at the s zeros of
`P_s − P_(s−1)` (Legendre's, shifted), the last of which is 1. The scheme has order 2s − 1 and is
L-stable. See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from kolmocli.arrays import Floats

# With twelve stages a segment's polynomial is itself accurate enough to serve as the output, and
# its last coefficients estimate the error, so that no second solve is needed for either.
STAGES = 12


@dataclass(frozen=True)
class RadauScheme:
    """Values at `points` (0, then the s nodes, the last of which is 1) fix a polynomial."""

    points: Floats  # (s+1,)
    integrate: Floats  # (s, s): Butcher's matrix, from slopes at the nodes to increments
    differentiate: Floats  # (s, s): its inverse
    chebyshev: Floats  # (s+1, s+1): from values to Chebyshev coefficients
    tail: Floats  # (2, s+1): the last two Chebyshev coefficients, weighted as an error estimate

    @property
    def weights(self) -> Floats:
        """The quadrature weights of the nodes."""
        return np.asarray(self.integrate[-1])

    def basis(self, positions: Floats) -> Floats:
        """The matrix that takes values at `points` to values at `positions` in [0, 1]."""
        gaps = positions[:, None] - self.points
        gaps[gaps == 0] = 1e-305
        # The barycentric weights are those that give the leading coefficient.
        terms: Floats = self.chebyshev[-1] / gaps
        terms /= terms.sum(axis=1, keepdims=True)
        return terms


@cache
def between_nodes(stages: int, others: int) -> Floats:
    """The matrix that takes values at the nodes of one scheme to those at the nodes of another."""
    own, wanted = scheme(stages).points[1:], scheme(others).points[1:]
    return np.asarray(_chebyshev(wanted, stages) @ np.linalg.inv(_chebyshev(own, stages)))


def _chebyshev(positions: Floats, count: int) -> Floats:
    return np.cos(np.arccos(2 * positions - 1)[:, None] * np.arange(count))


def _gauss(diagonal: Floats, beside: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1] from a Jacobi matrix on [-1, 1] (Golub and Welsch)."""
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (nodes + 1) / 2, vectors[0] ** 2


@cache
def scheme(stages: int = STAGES) -> RadauScheme:
    """The scheme with this many stages. Its order is 2s − 1 at the ends and s + 1 within."""
    k = np.arange(stages - 1.0)
    nodes = np.ones(stages)
    if stages > 1:
        beside = np.sqrt(k * (k + 1)) / (2 * k + 1)
        nodes[:-1], _ = _gauss(-1 / ((2 * k + 1) * (2 * k + 3)), beside[1:])
    k = np.arange(1.0, stages)
    abscissae, weights = _gauss(np.zeros(stages), k / np.sqrt(4 * k * k - 1))
    samples = _chebyshev(np.outer(nodes, abscissae).ravel(), stages).reshape(stages, stages, -1)
    integrate = nodes[:, None] * (weights @ samples) @ np.linalg.inv(_chebyshev(nodes, stages))
    points = np.append(0.0, nodes)
    chebyshev = np.linalg.inv(_chebyshev(points, stages + 1)).astype(float)
    # The last coefficient alone can vanish by symmetry.
    tail = chebyshev[-2:] * np.array([[0.1], [1.0]])
    return RadauScheme(points, integrate, np.linalg.inv(integrate).astype(float), chebyshev, tail)
