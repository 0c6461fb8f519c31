"""The linearisation of `dy = F dt + √ε B dW` about a solution, and the equations that it drives.

    x' = C x + g                (transitions and responses)
    S' = C S + S Cᵀ + Q         (covariances)

Arrays over the nodes have the shape (K, s, …), and rates in them are multiplied by their segment's
width. About an equilibrium K = s = 1 and the width is 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kolmocli.arrays import EPS, SAME_TIME, Complexes, Floats
from kolmocli.canonical import solve_by_doubling
from kolmocli.collocation import scales
from kolmocli.collocation.linear.covariance import (
    CovariancePath,
    periodic_response,
    propagate_covariance,
)
from kolmocli.collocation.linear.lyapunov import LyapunovSegments
from kolmocli.collocation.linear.node_matrices import Matrices, dense, over_nodes
from kolmocli.collocation.linear.packing import periodic_by_factorising
from kolmocli.collocation.linear.stage_equations import StageEquations
from kolmocli.collocation.linear.transition_products import (
    carry_covariances,
    identity,
    influence_matrix,
    join_segments,
    reachable,
    transform_covariance,
)
from kolmocli.collocation.mesh import Field, Mesh, subdivide
from kolmocli.collocation.path import Path
from kolmocli.collocation.radau import scheme
from kolmocli.threads import cached_property

FACTORISED_TOGETHER = 7  # states up to which one factorisation beats iterating for each source
_NEARBY = 1e-9  # of a state's size: a path this close to the edge of a domain counts as on it
_MOST_REFINEMENTS = 8  # each gains about as many digits as the first solve had
_WINDOW_NUMBERS = 200_000  # in the transitions of the segments that are worked on at once
_REACH = 8.0  # rate × width up to which a segment's transition is right to about 1e-9
_FEWEST_IF_STIFF = 12  # a stiff mode shrinks by e⁻⁴ or more in each segment, and is then gone
_LEADING_REACH = 3.5  # for the slowest modes of a stiff segment, which must outlast that e⁻⁴
_UNDERFLOW = 800  # segments in which even the slowest mode has decayed past the range of floats


class Undefined(Exception):
    """The noise or the Jacobian has no finite value at a point of the solution."""

    def __init__(self, time: float, y: Floats) -> None:
        self.time, self.y = time, y


class Propagator(ABC):
    """What a path and an equilibrium have in common.

    `sizes` (K, n) holds each state's size, and `floor` (K, n) that below which rounding hides it.
    """

    def __init__(
        self, mesh: Mesh, nodes: Floats, jacobian: Matrices, sizes: Floats, floor: Floats
    ) -> None:
        self.mesh, self.nodes, self.sparse_jacobian = mesh, nodes, jacobian
        self.sizes, self.floor = sizes, floor

    @cached_property
    def jacobian(self) -> Floats:
        """C (K, s, n, n). For a large model `sparse_jacobian` takes far less memory."""
        return dense(self.sparse_jacobian)

    @cached_property
    def sparse_diffusion(self) -> Matrices:
        """`diffusion`, in the form that takes the least memory."""
        sparse = self.mesh.sparse_diffusion(self.nodes)
        if sparse is None or not np.isfinite(sparse.sum() + self.sparse_jacobian.sum()):
            return self.diffusion
        return sparse

    @cached_property
    def diffusion(self) -> Floats:
        """`εBBᵀ` (K, s, n, n). Raises `Undefined` where it or C has no value."""
        noise = self.mesh.noise(self.nodes)
        if not np.isfinite(noise.sum()):
            noise = self._within_domain(noise)
        diffusion = self.mesh.diffusion(noise)
        if not np.isfinite(self.jacobian.sum() + diffusion.sum()):
            finite = np.isfinite(self.jacobian + diffusion).all(axis=(2, 3))
            first = np.unravel_index(np.argmin(finite), finite.shape)
            raise Undefined(float(self.mesh.times[first]), self.nodes[first])
        return diffusion

    def _within_domain(self, noise: Floats) -> Floats:
        """A rate that tends to zero may be negative by rounding. Its root is then zero."""
        steps = np.maximum(_NEARBY * self.sizes.max(axis=0), self.floor)[:, None]
        size = self.nodes.shape[2]
        for direction in (np.ones(size), *np.eye(size)):
            for sign in (1, -1):
                nearby = self.mesh.noise(self.nodes + sign * direction * steps)
                noise[np.isnan(noise) & np.isfinite(nearby)] = 0.0
                if not np.isnan(noise).any():
                    return noise
        return noise

    @abstractmethod
    def transition(self, begin: float, end: float) -> Floats:
        """`Φ(end, begin)` (n, n), for `begin ≤ end`."""

    @abstractmethod
    def response(self, forcing: Floats, tolerance: float, impulses: Floats | float = 0.0) -> Floats:
        """The periodic x (K, s+1, n, columns), at each segment's start and nodes, for the forcing
        g (K, s, n, columns). `impulses` (K, n, columns) are added to x after any jump."""

    @abstractmethod
    def covariance_responses(
        self,
        sources: Floats,
        deviations: Floats,
        tolerances: Sequence[float],
        impulses: Floats | None = None,
    ) -> Floats:
        """The periodic S (P, K, s+1, n, n) for symmetric sources (P, K, s, n, n).

        Each is accurate to its tolerance, relative to the standard `deviations` (K, s+1, n).
        `impulses` (P, K, n, n) are added to S after each jump, and ignored where there is none.
        """

    @abstractmethod
    def variance_response(self, source: Floats, scale: Floats) -> Floats:
        """The diagonal (K, s, n) of the periodic S for the source Q.

        It serves estimates, and has three digits, or one for a mode too fast for the mesh. `scale`
        (K, n) is the size of its standard deviations.
        """


class PathPropagator(Propagator):
    """Along a path. Solutions are periodic, unless a `start` gives their value at its beginning."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            path.mesh, path.nodes, path.sparse_linearisation[1], path.sizes, path.floor
        )
        self.path = path

    def transition(self, begin: float, end: float) -> Floats:
        """Along an orbit the times may be any. Along a trajectory they must lie on it.

        It includes an impulse at `end`, and none at `begin`.
        """
        curve, (first, last) = self.path.curve, self.mesh.edges[[0, -1]]
        if not (begin <= end and (curve.periodic or first <= begin <= end <= last)):
            raise ValueError(f"the path does not lead from t = {begin} to t = {end}")
        wrapped = curve.locate([begin, end])[1]
        turns = round(((end - begin) - (wrapped[1] - wrapped[0])) / last) if curve.periodic else 0
        begin, end = wrapped
        if not turns:
            return self._transition(begin, end)
        result = self._transition(begin, last)
        if turns > 1:
            result = np.linalg.matrix_power(self._transition(0.0, last), turns - 1) @ result
        return np.asarray(self._transition(0.0, end) @ result)

    def _transition(self, begin: float, end: float) -> Floats:
        edges, result = self.edges_for_modes(1), identity(self.nodes.shape[2])
        if not end > begin:
            return result
        blur = SAME_TIME * np.abs(edges).max() * self.path.curve.jumps
        inner = edges[(edges > begin + blur) & (edges < end - blur)]
        edges = np.concatenate(([begin], inner, [end]))
        for window in self.windows(edges):
            result = window.path.cumulative[-1] @ result
        return result

    def edges_for_modes(self, fewest: int) -> Floats:
        """A mesh that follows the slowest modes, and in which the stiff ones die out.

        The path's own mesh resolves a solution in which fast modes have already died out.
        """
        rates, count = self.path.rates, len(self.sizes)
        parts = np.ceil(rates / _REACH).clip(fewest, max(2, -(-_FEWEST_IF_STIFF // count)))
        stiff = np.flatnonzero(rates > _REACH * parts)
        if len(stiff):
            middle = self.nodes.shape[1] // 2
            modes = np.linalg.eigvals(
                over_nodes(lambda c: c[stiff, middle], self.path.stages.jacobian)
            )
            leading = modes.real > 1.5 * modes.real.max(axis=1, keepdims=True).clip(None, 0) - 1
            needed = np.ceil(np.where(leading, np.abs(modes), 0.0).max(axis=1) / _LEADING_REACH)
            parts[stiff] = np.maximum(parts[stiff], needed.clip(None, 1 + _UNDERFLOW // count))
        return subdivide(self.mesh.edges, parts.astype(np.intp))

    def windows(self, edges: Floats) -> Iterator["PathPropagator"]:
        """The propagators on another mesh, with accurate transitions, a few segments at a time."""
        return (
            PathPropagator(self.path.on(part)) for part in in_windows(edges, self.nodes.shape[2])
        )

    def response(
        self,
        forcing: Floats,
        tolerance: float,
        impulses: Floats | float = 0.0,
        start: Floats | None = None,
    ) -> Floats:
        """As accurate as the path's transitions. `impulses` (K, n, columns) are added to x at the
        segments' ends, after any jump."""
        path = self.path
        forced = path.stages.solve(forcing, tolerance)
        ends = path.jumps.vectors(forced[:, -1]) + impulses
        starts = join_segments(
            path.transitions, ends, path.scale[0], start is None, path.cumulative[-1]
        )
        if start is not None:
            starts = starts + path.cumulative @ start
        starts = starts[:-1, None]
        return np.concatenate((starts, forced + path.from_starts(starts[:, 0])), axis=1)

    def covariance(
        self,
        start: Floats | None,
        rtol: float,
        relaxation_time: float,
        least: Floats | None = None,
        known: CovariancePath | None = None,
        divisible: bool = False,
    ) -> CovariancePath:
        """Σ for the noise `εBBᵀ`. `propagate_covariance` explains the arguments."""
        jumps = self.path.jumps
        if jumps and not np.isfinite(jumps.noise.sum()):
            first = int(np.isfinite(jumps.noise).all(axis=(1, 2)).argmin())
            raise Undefined(float(self.mesh.instants[first]), self.nodes[jumps.segments[first], -1])
        return propagate_covariance(
            self.path,
            self.sparse_jacobian,
            self.sparse_diffusion,
            start,
            rtol,
            relaxation_time,
            least,
            known,
            divisible,
        )

    def covariance_responses(
        self,
        sources: Floats,
        deviations: Floats,
        tolerances: Sequence[float],
        impulses: Floats | None = None,
    ) -> Floats:
        jumps = self.path.jumps
        added = (0 * sources[:, :, 0] if impulses is None else impulses)[:, jumps.segments]
        if self.nodes.shape[2] <= FACTORISED_TOGETHER:
            scale = deviations.max(axis=1)
            return periodic_by_factorising(self.jacobian, sources, scale, jumps, added)
        scale, problems = deviations.min(axis=1), zip(sources, added, tolerances, strict=True)
        return np.array([periodic_response(self.path, scale, *each) for each in problems])

    def variance_response(self, source: Floats, scale: Floats) -> Floats:
        path = self.path
        values = np.zeros((len(source), source.shape[1] + 1, *source.shape[2:]))
        LyapunovSegments(StageEquations(self.sparse_jacobian, scale, path.rates), source).run(
            values, 1e-3
        )
        starts = self.carry(values[:, -1], None)
        onward = (path.sensitivity @ starts[:-1, None] * path.sensitivity).sum(axis=3)
        return np.asarray(values[:, 1:].diagonal(0, 2, 3) + onward)

    def carry(self, added: Floats, start: Floats | None, after: Floats | float = 0.0) -> Floats:
        """S at each edge (K+1, n, n), if `added` (K, n, n) joins it at the segments' ends, and
        `after` does so after any jump there."""
        totals = carry_covariances(
            self.path.transitions, self.path.jumps.covariances(added) + after
        )
        if start is None:
            start = solve_by_doubling(self.path.cumulative[-1], totals[-1], 1e-4)
        return totals + transform_covariance(self.path.cumulative, start)

    def rounding_deviations(
        self, deviations: Floats, relaxation_time: float, rtol: float
    ) -> Floats:
        """Standard deviations (K, n) below which the orbit's rounding error shows beyond `rtol`.

        A noise or a coupling that vanishes on the exact orbit, or that is a small difference of
        large terms, stays rough on every mesh. Moving the orbit and the time by a few units in the
        last place shows this. `deviations` (K, n) are the present ones.
        """
        mesh, size = self.mesh, self.nodes.shape[2]
        jacobian, diffusion = self.jacobian, self.diffusion
        strength, times = np.abs(jacobian).max(axis=1), relaxation_time / mesh.widths
        lifetime = 1 / (strength.diagonal(0, 1, 2) + 1 / times[:, None])
        nudge = 8 * EPS * self.sizes[:, None] * (1 + np.arange(size) % 3 / 2)
        variance = np.zeros_like(deviations)
        for moved_mesh, nodes in ((mesh, self.nodes + nudge), (mesh.nudged(), self.nodes - nudge)):
            added = np.abs((mesh.diffusion(moved_mesh.noise(nodes)) - diffusion).diagonal(0, 2, 3))
            coupling = np.abs(moved_mesh.linearise(nodes)[1] - jacobian).max(axis=1) * (
                1 - np.eye(size)
            )
            passed = lifetime * (np.nan_to_num(coupling) @ deviations[..., None])[..., 0]
            moved = lifetime * np.nan_to_num(added).max(axis=1) + passed * (passed + deviations)
            variance = np.maximum(variance, moved)
        floor = np.sqrt(variance * 3 / rtol)
        lost = np.where(floor > deviations, floor, 0.0)
        return np.maximum(floor, scales.rounding_floor(strength, lost, times, 1.0))


def in_windows(edges: Floats, size: int) -> list[Floats]:
    """A mesh in parts whose transitions, for so many states, take little memory."""
    step = max(1, _WINDOW_NUMBERS // size**2)
    return [edges[k : k + step + 1] for k in range(0, len(edges) - 1, step)]


class SteadyCovariance(NamedTuple):
    """`covariance` solves the Stein equation `Φ Σ Φᵀ − Σ + Υ = 0` of `cayley` and `gramian`."""

    covariance: Floats
    deviations: Floats  # (n,), no smaller than what rounding can resolve
    cayley: Floats  # the Cayley transform of C, which stands in for a monodromy
    gramian: Floats
    error: float  # an estimate, relative to the deviations


class ConstantPropagator(Propagator):
    """About a stable equilibrium, where the periodic solutions are constant and need no mesh."""

    def __init__(self, field: Field, point: Floats, floor: Floats, eigenvalues: Complexes) -> None:
        mesh, nodes = Mesh(field, np.array([0.0, 1.0]), scheme(1)), point[None, None]
        sizes = scales.magnitudes(nodes, field.logs)
        super().__init__(mesh, nodes, mesh.linearise(nodes)[1], sizes, floor[None])
        rates = np.abs(eigenvalues)
        self._relaxation_time = -1 / eigenvalues.real.max()
        self._shift = float(np.sqrt(rates.min() * rates.max()))

    def transition(self, begin: float, end: float) -> Floats:
        from scipy.linalg import expm

        return np.asarray(expm((end - begin) * self.jacobian[0, 0]))

    def response(self, forcing: Floats, tolerance: float, impulses: Floats | float = 0.0) -> Floats:
        """`x = −C⁻¹ g`."""
        steady = self._resolvent(self.jacobian[0, 0], 0.0, self.sizes[0]) @ forcing
        return np.concatenate((steady, steady), axis=1)

    def variance_response(self, source: Floats, scale: Floats) -> Floats:
        steady = self._solve(self.jacobian[0, 0], source[0, 0], scale[0])[0]
        return steady.diagonal()[None, None]

    def covariance_responses(
        self,
        sources: Floats,
        deviations: Floats,
        tolerances: Sequence[float],
        impulses: Floats | None = None,
    ) -> Floats:
        """Each is refined once by its residual."""
        jacobian, scale, found = self.jacobian[0, 0], deviations[0, 0], []
        for source in sources[:, 0, 0]:
            steady = self._solve(jacobian, source, scale)[0]
            half = jacobian @ steady
            found.append(steady + self._solve(jacobian, half + half.T + source, scale)[0])
        return np.array(found)[:, None, None].repeat(2, axis=2)

    def covariance(self, rtol: float) -> SteadyCovariance:
        """Σ from `CΣ + ΣCᵀ + εBBᵀ = 0`, refined by its residuals."""
        diffusion, strength = self.diffusion[0, 0], np.abs(self.jacobian[0])
        # A state that no noise reaches has no scale, and would leak rounding errors into the rest.
        noisy = reachable(strength[0] > 0, diffusion.diagonal() > 0)
        mask = np.outer(noisy, noisy)
        jacobian = np.where(mask, self.jacobian[0, 0], -self._shift * identity(len(noisy)))
        share, relaxation_time = (
            scales.rounding_share(rtol) ** 0.5,
            np.array([self._relaxation_time]),
        )
        sigma, deviations, error = np.zeros_like(diffusion), self.sizes[0], np.inf
        for _ in range(_MOST_REFINEMENTS):
            half = jacobian @ sigma
            step, inverse = self._solve(jacobian, half + half.T + diffusion, deviations * noisy)
            sigma = sigma + step * mask
            deviations = np.sqrt(np.abs(sigma.diagonal()))
            floor = scales.rounding_floor(strength, deviations[None], relaxation_time, share)[0]
            deviations = np.maximum(deviations, floor + scales.TINY)
            last, error = (
                error,
                float((np.abs(step * mask) / np.outer(deviations, deviations)).max()),
            )
            if error < 0.01 * rtol or (error > 0.5 * last and last < 1e-3):
                break
        cayley = (2 * self._shift * inverse - identity(len(noisy))) * mask
        gramian = self._shift * transform_covariance(inverse, diffusion) * mask
        return SteadyCovariance(sigma, deviations, cayley, gramian + gramian.T, error)

    def _solve(self, jacobian: Floats, source: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """S from `CS + SCᵀ + Q = 0`, and `R = (γ − C)⁻¹`.

        Cayley's transform `Φ = 2γR − 1` turns it into `S = Φ S Φᵀ + 2γ R Q Rᵀ` (Smith 1968).
        Doubling is quickest with γ the geometric mean of the fastest and the slowest rate.
        """
        inverse = self._resolvent(jacobian, self._shift, scale)
        cayley = 2 * self._shift * inverse - identity(len(scale))
        return solve_by_doubling(
            cayley, 2 * self._shift * transform_covariance(inverse, source)
        ), inverse

    @staticmethod
    def _resolvent(jacobian: Floats, shift: float, sizes: Floats) -> Floats:
        """Entries that are zero by the Jacobian's pattern stay exactly zero."""
        scale = scales.pivot_scale(sizes)
        ratios = scale / scale[:, None]
        inverse = np.linalg.inv(shift * identity(len(scale)) - jacobian * ratios) / ratios
        return np.asarray(inverse * influence_matrix(jacobian[None, None]))
