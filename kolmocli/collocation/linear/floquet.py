"""Floquet exponents from the segments' transitions, whose product may underflow.

They are the logarithms of the eigenvalues of `Φ_K ⋯ Φ_1`, over the span. The periodic QR iteration
finds them without forming the product (Bojanczyk, Golub and Van Dooren, The periodic Schur
decomposition, 1992).
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kolmocli.arrays import Bools, Complexes, Floats, Ints
from kolmocli.collocation.linear.propagator import in_windows
from kolmocli.collocation.linear.stage_equations import StageEquations, rates
from kolmocli.collocation.linear.transition_products import accumulate
from kolmocli.collocation.mesh import Mesh, subdivide
from kolmocli.collocation.path import Path
from kolmocli.collocation.radau import scheme
from kolmocli.collocation.scales import balance

_REACH = 5.0  # rate × width at which a step's error in a mode is about 1e-13
_REACH_BESIDE_STIFF = 3.0  # a mode must then outlast the e⁻⁴ that a step leaves of a stiff one
_CLUSTER_RANGE = 10.0  # of log|multiplier|, within which one eigenvalue problem finds them all
_MOST_SWEEPS = 200  # clusters that far apart separate in a few, so this only ends a stalemate


@dataclass(frozen=True, eq=False)
class Exponents:
    """`values` (n,) have their largest real part first; `error` is an absolute estimate."""

    values: Complexes
    error: float


def leading_exponent(orbit: Path) -> complex:
    """The exponent with the largest real part, from the orbit's own mesh if that resolves it."""
    even = orbit.stages.exact or orbit.scale.max() < 1e4 * orbit.scale.min()
    if even and 1e-100 < orbit.radius < 1e100:
        orbit = orbit.with_accurate_transitions()
        (multiplier,), (resolved,) = dominant_multipliers(
            orbit.sensitivity[None], orbit.cumulative[None], orbit.scale
        )
        if resolved:
            return complex(np.log(complex(multiplier)) / orbit.mesh.edges[-1])
    return complex(floquet_exponents(orbit).values[0])


def dominant_multipliers(
    sensitivity: Floats, cumulative: Floats, scale: Floats
) -> tuple[Complexes, Bools]:
    """For each of several orbits its largest multiplier, and whether the mesh resolves that mode.

    The arguments are those of a `Path`, the first two with one more axis in front.
    """
    multipliers, vectors = np.linalg.eig(cumulative[:, -1])
    each, top = np.arange(len(multipliers)), np.abs(multipliers).argmax(axis=1)
    starts = cumulative[:, :-1] @ vectors[each, :, top][:, None, :, None]
    nodes = sensitivity.reshape(*starts.shape[:2], -1, len(scale[0])) @ starts
    mode = np.concatenate((starts, nodes), axis=2).reshape(*nodes.shape[:2], -1, len(scale[0]))
    mode = mode / scale[:, None]
    tails = np.abs(scheme(sensitivity.shape[2]).tail @ mode).max(axis=(2, 3))
    return multipliers[each, top], (tails < 1e-6 * np.abs(mode).max(axis=3).min(axis=2)).all(axis=1)


def floquet_exponents(orbit: Path) -> Exponents:
    """All exponents. Imaginary parts lie in (−π, π] over the span, and a multiplier of 0, which
    only an impulse can make, has the exponent −∞.

    The Jacobian's pattern splits the states into groups that influence each other, and each group
    has exponents of its own.
    """
    _, jacobian = orbit.linearisation
    influence = orbit.influence
    group_of = (influence & influence.T).argmax(axis=1)
    parts = []
    for leader in np.flatnonzero(group_of == np.arange(len(group_of))):
        group = np.flatnonzero(group_of == leader)
        parts.append(_of_group(orbit, group, jacobian[:, :, group[:, None], group]))
    span = orbit.mesh.edges[-1]
    values = (np.concatenate([part.values for part in parts]).view(float) / span).view(complex)
    return Exponents(np.sort_complex(values)[::-1], max(part.error for part in parts) / span)


def _of_group(orbit: Path, group: Ints, jacobian: Floats) -> Exponents:
    """The logarithms of one group's multipliers."""
    weights, size = orbit.mesh.rule.weights, len(group)
    trace = float((np.trace(jacobian, axis1=2, axis2=3) @ weights).sum())
    turned, lost = 0.0, 0
    if orbit.jumps:
        units = _units(orbit, group)[orbit.jumps.segments]
        blocks = orbit.jumps.jacobian[:, group[:, None], group] * (
            units[:, None] / units[..., None]
        )
        signs, logarithms = np.linalg.slogdet(blocks)
        trace, turned = trace + float(logarithms.sum()), np.pi * (signs.prod() < 0)
        lost = size - int(np.linalg.matrix_rank(blocks).min())
    if size == 1 or size == lost:
        return Exponents(np.full(size, complex(-np.inf if lost else trace, turned)), 0.0)
    found = _largest(orbit, group, jacobian, size - lost, None if lost else trace)
    return Exponents(np.append(found.values, np.full(lost, -np.inf)), found.error)


def _largest(
    orbit: Path, group: Ints, jacobian: Floats, count: int, total: float | None
) -> Exponents:
    """So many of them. `total` is the sum of their real parts, if that is known."""
    weights, size = orbit.mesh.rule.weights, len(group)
    budget = _REACH * (len(jacobian) + max(40, min(3000, 150_000 // size**2)))
    rate_times_width = rates(jacobian) / _REACH
    if _REACH * rate_times_width.sum() <= budget:
        return Exponents(_logarithms(_refined(orbit, group, rate_times_width), count), 0.0)
    # Modes too fast to follow adapt at once to the frozen Jacobian. Their exponents are its
    # average eigenvalues, and Liouville's formula for the sum corrects these: exactly, for one.
    frozen = np.sort_complex(np.linalg.eigvals(jacobian))[..., ::-1]
    speeds = np.maximum.accumulate(np.abs(frozen).max(axis=1), axis=1)
    slow = min(count, int(np.count_nonzero(speeds.sum(axis=0) <= budget)))
    followed = np.zeros(0, complex)
    if slow:
        rate_times_width = speeds[:, slow - 1] / _REACH_BESIDE_STIFF
        followed = _logarithms(_refined(orbit, group, rate_times_width), slow)
    if slow == count:
        return Exponents(followed, 0.0)
    fast = np.einsum("ksi,s->i", frozen[..., slow:count], weights)
    if total is None:
        return Exponents(np.append(followed, fast), float(np.abs(fast).max()))
    missing = total - fast.real.sum() - followed.real.sum()
    fast = fast.real + missing / len(fast) + 1j * np.angle(np.exp(1j * fast.imag))
    return Exponents(np.append(followed, fast), 0.0 if len(fast) == 1 else max(1.0, abs(missing)))


def _refined(orbit: Path, group: Ints, rate_times_width: Floats) -> Floats:
    """The group's transitions (K, m, m) on a finer mesh, with the states in units of their size."""
    field, edges = (
        orbit.mesh.field,
        subdivide(orbit.mesh.edges, rate_times_width.astype(np.intp) + 1),
    )
    scale = _units(orbit, group)[orbit.curve.segments(edges[:-1])]
    pieces, done = [], 0
    for window in in_windows(edges, field.size):
        nodes = orbit.curve.on(window).values[:, 1:]
        mesh = Mesh(field, window, orbit.mesh.rule)
        _, jacobian = mesh.linearise(nodes)
        block = jacobian if len(group) == field.size else jacobian[:, :, group[:, None], group]
        ends = StageEquations(block, scale[done : done + len(block)]).sensitivities(1e-14)[:, -1]
        if jumps := mesh.jumps(nodes[:, -1]):
            ends = replace(jumps, jacobian=jumps.jacobian[:, group[:, None], group]).vectors(ends)
        pieces.append(ends)
        done += len(block)
    after = np.concatenate((scale[1:], scale[:1]))
    return np.concatenate(pieces) * (scale[:, None] / after[:, :, None])


def _units(orbit: Path, group: Ints) -> Floats:
    """Sizes (K, m) that follow each positive state through the period, and are balanced.

    The states' own sizes would not do: along a steep gradient they make a symmetric coupling so
    lopsided that rounding moves the eigenvalues.
    """
    course = np.log(np.where(orbit.signed, 1.0, orbit.scale + orbit.floor))[:, group]
    course = np.exp(course - course.mean(axis=0))
    strength = np.abs(orbit.linearisation[1]).max(axis=1)[:, group[:, None], group]
    if orbit.jumps:
        strength[orbit.jumps.segments] += np.abs(orbit.jumps.jacobian)[:, group[:, None], group]
    return np.asarray(course * balance((strength * course[:, None] / course[:, :, None]).sum(0)))


def _logarithms(factors: Floats, count: int) -> Complexes:
    """Logarithms of the `count` largest eigenvalues of a product, by periodic QR iteration.

    Each sweep carries an orthonormal basis around the period. Eigenvalues of different size come
    apart; those of similar size stay in a cluster, whose own product is well conditioned.
    """
    size = factors.shape[1]
    if count == size and np.isfinite(whole := accumulate(factors)[-1]).all():
        multipliers = np.linalg.eigvals(whole).astype(complex)
        if np.abs(multipliers).min() > max(1e-200, np.exp(-_CLUSTER_RANGE) * np.abs(whole).max()):
            return np.asarray(np.log(multipliers))
    # Any basis in general position will do; a fixed one keeps the result reproducible.
    basis = np.linalg.qr(np.cos(np.arange(size * count).reshape(size, count) ** 2 + 1.0))[0]
    for _ in range(_MOST_SWEEPS):
        first, uppers = basis, []
        for factor in factors:
            basis, upper = np.linalg.qr(factor.dot(basis))
            uppers.append(upper)
        turn, triangles = first.T @ basis, np.array(uppers)
        growth = np.log(np.abs(triangles.diagonal(0, 1, 2)) + 1e-300).sum(axis=0)
        cuts = [0, *(j for j in range(1, count) if np.abs(turn[j:, :j]).max() < 1e-11), count]
        clusters = [slice(*ends) for ends in pairwise(cuts)]
        closed = np.abs(basis - first @ turn).max() < 1e-10
        if closed and all(np.ptp(growth[cluster]) <= _CLUSTER_RANGE for cluster in clusters):
            break
    return np.concatenate([_of_cluster(turn[c, c], triangles[:, c, c]) for c in clusters])


def _of_cluster(turn: Floats, triangles: Floats) -> Complexes:
    product, shift = np.eye(len(turn)), 0.0
    for triangle in triangles:
        product = triangle.dot(product)
        largest = np.abs(product).max() + 1e-300
        product, shift = product / largest, shift + np.log(largest)
    return np.asarray(np.log(np.linalg.eigvals(turn @ product).astype(complex) + 1e-300) + shift)
