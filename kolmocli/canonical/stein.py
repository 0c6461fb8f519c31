"""`Φ Σ Φᵀ − Σ + Q = 0` by the paper's Algorithms 1 and 3, in ball arithmetic.

In double precision the canonical forms lose every digit from about eight states on, so the
precision is doubled until the balls around Σ are narrower than a double's rounding.
"""

import math
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat, ctx

from kolmocli.arrays import Floats
from kolmocli.canonical.companion import solve_hessenberg
from kolmocli.canonical.hessenberg import reduce_from, side_by_side
from kolmocli.errors import AccuracyError

_PRECISIONS = tuple(128 << doublings for doublings in range(8))
_TIGHT = 2.0**-56
# Dividing by a pivot known to fewer bits could not give a tight result. It is taken for zero,
# and the residual then shows whether that did any harm.
_PIVOT_BITS = 60
# The square root of the smallest double: a variance below its square is zero to the caller.
_LEAST_SPREAD = 2.0**-537


@dataclass(frozen=True)
class CanonicalSolution:
    """Σ, the rank ξ of Q, each noise direction's depth η_k, and the precision that sufficed.

    Rank and depths describe this calculation on rounded data. They certify nothing.
    """

    covariance: Floats
    rank: int
    depths: tuple[int, ...]
    bits: int


def solve_canonically(monodromy: Floats, gramian: Floats) -> CanonicalSolution:
    """Solve `Φ Σ Φᵀ − Σ + Q = 0` for a symmetric positive semi-definite Q.

    Q is diagonalised in double precision, which perturbs Q_ij by a few roundings of
    `sqrt(Q_ii Q_jj)`; eigenvalues below that level, negative ones included, count as zero.
    The rest adds less than a rounding of `sqrt(Σ_ii Σ_jj)` to Σ_ij.
    """
    if not (np.isfinite(monodromy).all() and np.isfinite(gramian).all()):
        raise AccuracyError("The monodromy or the noise Gramian is not finite.")
    strengths, axes = noise_axes(gramian)
    if not strengths:
        return CanonicalSolution(np.zeros(gramian.shape), 0, (), _PRECISIONS[0])
    flow, frame = arb_mat(monodromy.tolist()), arb_mat(axes.tolist())
    for bits in _PRECISIONS:
        try:
            with ctx.workprec(bits):
                found = _attempt(flow, frame, strengths)
        except ZeroDivisionError:
            continue
        if found is not None:
            return CanonicalSolution(found[0], len(strengths), found[1], bits)
    raise AccuracyError(
        f"The canonical forms gave no accurate covariance at {_PRECISIONS[-1]} bits: a Floquet "
        "multiplier may lie on the unit circle. Try --solver doubling."
    )


def noise_axes(gramian: Floats) -> tuple[list[float], Floats]:
    """The ξ positive λ_k, largest first, and V with `Q = Σ_k λ_k v_k v_kᵀ`.

    V is the paper's Gᵀ once each state is scaled by the power of two nearest to its noise, so
    that units do not decide ξ. States without noise keep their own axes, which come last.
    """
    size = len(gramian)
    variances = gramian.diagonal().tolist()
    noisy = [i for i, variance in enumerate(variances) if variance > 0]
    if not noisy:
        return [], np.eye(size)
    scale = np.array([[math.ldexp(1.0, math.frexp(variances[i])[1] // 2)] for i in noisy])
    block = gramian if len(noisy) == size else gramian[noisy][:, noisy]
    values, vectors = np.linalg.eigh(block / scale / scale.T)
    descending = values[::-1].tolist()
    strengths = [value for value in descending if value > 2.0**-51 * descending[0]]
    if len(noisy) == size:
        return strengths, scale * vectors[:, ::-1]
    axes = np.zeros((size, size))
    axes[noisy, : len(noisy)] = scale * vectors[:, ::-1]
    for column, state in enumerate(sorted(set(range(size)) - set(noisy)), len(noisy)):
        axes[state, column] = 1.0
    return strengths, axes


def _attempt(
    flow: arb_mat, frame: arb_mat, strengths: list[float]
) -> tuple[Floats, tuple[int, ...]] | None:
    """Σ and the depths at the current precision, or None if that is too low."""
    size = flow.nrows()
    # A rounded V is not quite orthogonal, so it is inverted rather than transposed.
    turned = frame.solve(flow * frame, algorithm="lu")
    reductions = [reduce_from(turned, k, _PIVOT_BITS) for k in range(len(strengths))]
    total = arb_mat(size, size)
    for strength, reduction in zip(strengths, reductions, strict=True):
        basis = side_by_side(reduction.directions)
        total += basis * (solve_hessenberg(reduction.hessenberg) * strength) * basis.transpose()
    covariance = frame * total * frame.transpose()

    entries = covariance.entries()
    middle = [float(entry) for entry in entries]
    spreads = [max(math.sqrt(abs(v)), _LEAST_SPREAD) for v in middle[:: size + 1]]
    allowed = [_TIGHT * a * b for a in spreads for b in spreads]
    if not (all(map(math.isfinite, middle)) and _within([e.rad() for e in entries], allowed)):
        return None
    if not all(reduction.closed for reduction in reductions):
        residual = turned * total * turned.transpose() - total
        for k, strength in enumerate(strengths):
            residual[k, k] += strength
        errors = (frame * residual * frame.transpose()).entries()
        if not _within([error.abs_upper() for error in errors], allowed):
            return None
    result = np.array(middle).reshape(size, size)
    return 0.5 * result + 0.5 * result.T, tuple(reduction.depth for reduction in reductions)


def _within(errors: list[arb], allowed: list[float]) -> bool:
    return all(float(error) <= limit for error, limit in zip(errors, allowed, strict=True))
