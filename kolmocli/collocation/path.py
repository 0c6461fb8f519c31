"""A solution of `y' = F` on a mesh, with its linearisation."""

from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.collocation.curve import Curve
from kolmocli.collocation.jumps import Jumps
from kolmocli.collocation.linear.node_matrices import Matrices, dense, strength
from kolmocli.collocation.linear.single_precision import apply
from kolmocli.collocation.linear.stage_equations import StageEquations, finite
from kolmocli.collocation.linear.transition_products import accumulate, influence_matrix
from kolmocli.collocation.mesh import Mesh
from kolmocli.collocation.scales import magnitudes
from kolmocli.threads import cached_property

ROUGH_TRANSITIONS = 1e-5  # an accuracy that is enough to close the covariance with
_ACCURATE = 1e-13  # transitions are never better than this, for rounding
_EIGENVALUES_UP_TO = 30  # states; beyond, a few products are much cheaper


@dataclass(frozen=True, eq=False)
class Path:
    """Its transitions have the given `accuracy`. Unless they are `known`, they are found on first
    use, and a large model's rough ones are in single precision."""

    mesh: Mesh
    curve: Curve
    stages: StageEquations
    sizes: Floats  # (K, n)
    floor: Floats  # (K, n): the size below which rounding hides a state
    remainder: float  # an estimate of the relative size of a further Newton step
    accuracy: float = ROUGH_TRANSITIONS
    known: Floats | None = None

    @staticmethod
    def about(
        mesh: Mesh, curve: Curve, scale: Floats, floor: Floats, remainder: float, accuracy: float
    ) -> "Path":
        """Linearised at the curve's nodes. `scale` (K, n) is a positive size for each state."""
        linearisation = mesh.linearise_sparsely(curve.values[:, 1:])
        stages = StageEquations(finite(linearisation[1]), scale)
        sizes = magnitudes(curve.values, mesh.field.logs)
        accuracy = _ACCURATE if stages.exact else max(accuracy, _ACCURATE)
        path = Path(mesh, curve, stages, sizes, floor, remainder, accuracy)
        vars(path)["sparse_linearisation"] = linearisation
        return path

    @cached_property
    def sensitivity(self) -> Floats:
        """(K, s, n, n): the transition from a segment's start to its nodes."""
        return self.stages.sensitivities(self.accuracy) if self.known is None else self.known

    @property
    def nodes(self) -> Floats:
        return self.curve.values[:, 1:]

    @property
    def start(self) -> Floats:
        return np.asarray(self.curve.values[0, 0])

    @property
    def end(self) -> Floats:
        """After any impulse there."""
        return np.asarray(self.jumps.points(self.curve.values[:, -1])[-1])

    @cached_property
    def jumps(self) -> Jumps:
        return self.mesh.jumps(self.curve.values[:, -1], noisy=True)

    @cached_property
    def transitions(self) -> Floats:
        """From each segment's start to that of the next."""
        return self.jumps.vectors(self.sensitivity[:, -1].astype(float, copy=False))

    def from_starts(self, starts: Floats) -> Floats:
        """Deviations (K, s, n, columns) at the nodes, from those at the segments' starts."""
        return apply(self.sensitivity, starts[:, None])

    @property
    def influence(self) -> Bools:
        """Whether state j acts on state i anywhere, directly or not."""
        return influence_matrix(strength(self.sparse_linearisation[1])[None], self.jumps.jacobian)

    @property
    def scale(self) -> Floats:
        """A positive size (K, n) for each state."""
        return self.stages.scale

    @property
    def rates(self) -> Floats:
        return self.stages.rates

    @cached_property
    def sparse_linearisation(self) -> tuple[Floats, Matrices]:
        """The drift and its Jacobian at the final nodes, times the segments' widths."""
        return self.mesh.linearise_sparsely(self.nodes)

    @property
    def linearisation(self) -> tuple[Floats, Floats]:
        """The same with the Jacobian as an array (K, s, n, n), which a sparse model never keeps."""
        drift, jacobian = self.sparse_linearisation
        return drift, dense(jacobian)

    @cached_property
    def cumulative(self) -> Floats:
        """`Φ(t_k, t_0)` for k = 0…K."""
        return accumulate(self.transitions)

    @cached_property
    def radius(self) -> float:
        """The multipliers' largest modulus. For a large model, a bound if that is well below 1."""
        whole, scale = self.cumulative[-1], self.scale[0]
        if not np.isfinite(whole.sum()):
            return np.inf
        if len(whole) > _EIGENVALUES_UP_TO:
            power = np.linalg.matrix_power(whole * (scale / scale[:, None]), 8)
            if (bound := float(np.abs(power).sum(axis=1).max()) ** (1 / 8)) < 0.8:
                return float(bound)
        return float(np.abs(np.linalg.eigvals(whole)).max())

    @cached_property
    def point_scale(self) -> Floats:
        """What a change of each state at the start is measured against."""
        here = np.maximum(np.abs(self.start), np.abs(self.end))
        return np.asarray(np.where(self.signed, self.sizes.max(axis=0), here) + self.floor[0])

    @cached_property
    def signed(self) -> Bools:
        """Logarithms and states that reach zero, for which the value itself is no measure."""
        values = self.curve.values.reshape(-1, self.sizes.shape[1])
        crossing: Bools = (values.min(axis=0) <= 0) & (values.max(axis=0) >= 0)
        return self.mesh.field.logs | crossing

    @cached_property
    def error_scale(self) -> Floats:
        """Each state's own size (K, n) on each segment."""
        least = np.maximum(np.abs(self.curve.values).min(axis=1), 1e-3 * self.sizes)
        return np.asarray(np.where(self.signed, self.sizes, least) + self.floor)

    @cached_property
    def errors(self) -> Floats:
        """Each segment's estimated error (K,), relative to that."""
        return np.asarray((self.curve.tails() / self.error_scale).max(axis=1))

    def distance(self, offset: Floats) -> float:
        """The relative size of an offset from the start."""
        return float((np.abs(offset) / self.point_scale).max())

    def on(self, edges: Floats, tolerance: float = _ACCURATE) -> "Path":
        """The same polynomials on part of a finer mesh, with transitions to the tolerance."""
        mesh, curve = Mesh(self.mesh.field, edges, self.mesh.rule), self.curve.on(edges)
        owner = self.curve.segments(edges[:-1])
        scale, floor = self.scale[owner], self.floor[owner]
        return Path.about(mesh, curve, scale, floor, self.remainder, tolerance)

    def with_accurate_transitions(self, tolerance: float = _ACCURATE) -> "Path":
        """The path with transitions that are accurate to the tolerance."""
        if self.accuracy <= max(tolerance, _ACCURATE):
            return self
        stages = StageEquations(finite(self.sparse_linearisation[1]), self.scale, self.rates)
        accuracy = _ACCURATE if stages.exact else max(tolerance, _ACCURATE)
        path = replace(self, stages=stages, accuracy=accuracy, known=stages.sensitivities(accuracy))
        vars(path)["sparse_linearisation"] = self.sparse_linearisation
        return path
