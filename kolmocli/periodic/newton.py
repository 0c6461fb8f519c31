"""Newton's method on the collocation equations of all segments at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.periodic import scales
from kolmocli.periodic.curve import Curve
from kolmocli.periodic.iteration import NotConverging
from kolmocli.periodic.joins import accumulate, carry_vectors, identity, reachable
from kolmocli.periodic.mesh import Mesh
from kolmocli.periodic.stages import ALWAYS_DIRECT, rates, sensitivities, solve_stages

_MOST_ITERATIONS = 25
_COLLAPSE = 1e-5  # a state that one step shrinks by this factor is on its way to exactly zero
_ROUNDING_STALL = 1e-6  # corrections below this that stop shrinking are rounding noise


@dataclass(frozen=True, eq=False)
class Path:
    """A solution of `y' = F` on a mesh, with its linearisation at the last iterate but one."""

    mesh: Mesh
    curve: Curve
    jacobian: Floats  # (K, s, n, n), times the segment's width
    sensitivity: Floats  # (K, s, n, n): the transition from a segment's start to its nodes
    sizes: Floats  # (K, n)
    floor: Floats  # (K, n): the size below which rounding hides a state
    remainder: float  # an estimate of the relative size of a further Newton step

    @property
    def nodes(self) -> Floats:
        return self.curve.values[:, 1:]

    @property
    def start(self) -> Floats:
        return self.curve.values[0, 0]  # type: ignore[no-any-return]

    @property
    def end(self) -> Floats:
        return self.curve.values[-1, -1]  # type: ignore[no-any-return]

    @property
    def transitions(self) -> Floats:
        return self.sensitivity[:, -1]

    @cached_property
    def scale(self) -> Floats:
        return scales.pivot_scale(self.sizes)

    @cached_property
    def cumulative(self) -> Floats:
        """`Φ(t_k, t_0)` for k = 0…K."""
        return accumulate(self.transitions)

    @cached_property
    def rates(self) -> Floats:
        """Each segment's fastest rate times its width."""
        return rates(self.jacobian)

    @cached_property
    def multipliers(self) -> np.ndarray[tuple[int], np.dtype[np.complex128]]:
        """The eigenvalues of the whole transition. Only the large ones are accurate."""
        whole = self.cumulative[-1]
        if not np.isfinite(whole).all():
            return np.array([np.inf + 0j])
        return np.linalg.eigvals(whole).astype(complex)

    @cached_property
    def radius(self) -> float:
        """The largest modulus of a multiplier."""
        return float(np.abs(self.multipliers).max())


def join(transitions: Floats, ends: Floats, scale: Floats, periodic: bool) -> Floats:
    """The starts (K+1, n) that make segments with these zero-start `ends` (K, n) meet."""
    cumulative, starts = carry_vectors(transitions, ends)
    if not periodic:
        return starts
    gap = (identity(len(scale)) - cumulative[-1]) / scale[:, None]
    return starts + cumulative @ np.linalg.solve(gap, starts[-1] / scale)  # type: ignore[no-any-return]


def newton(mesh: Mesh, guess: Curve, tolerance: float, memory: float, rtol: float) -> Path | None:
    """Iterate until the estimated remainder is below `tolerance`; None if it does not converge.

    A periodic guess is closed on itself; any other keeps its first value. `memory` and `rtol` set
    the size below which a state counts as rounding noise (see `scales.inflow`).
    """
    try:
        return _iterate(mesh, guess, tolerance, memory, rtol)
    except (np.linalg.LinAlgError, NotConverging):
        return None


def _iterate(mesh: Mesh, guess: Curve, tolerance: float, memory: float, rtol: float) -> Path | None:
    values, periodic, logs = guess.values.copy(), guess.periodic, mesh.field.logs
    nodes, size = values[:, 1:], values.shape[2]
    sizes = reference = scales.magnitudes(values, logs)
    sensitivity, floor = None, None
    progress = correction = np.inf
    setbacks = 0
    for iteration in range(_MOST_ITERATIONS):
        values[1:, 0] = values[:-1, -1]
        if periodic:
            values[0, 0] = values[-1, -1]
        drift, jacobian = mesh.linearise(nodes)
        if not np.isfinite(jacobian.sum()):
            # An infinite slope, as of sqrt(x) at 0, need not stop a flow that leaves that point.
            jacobian[~np.isfinite(jacobian)] = 0.0
        residual = (drift - mesh.rule.differentiate @ (nodes - values[:, :1]))[..., None]
        scale = scales.pivot_scale(sizes)
        if size <= ALWAYS_DIRECT:
            both = solve_stages(jacobian, np.concatenate((jacobian, residual), 3), scale, 0.0)
            sensitivity, step = both[..., :size] + identity(size), both[..., size]
        else:
            if sensitivity is None:
                sensitivity = sensitivities(jacobian, scale, 1e-3)
            step = solve_stages(jacobian, residual, scale, 1e-4)[..., 0]
        if periodic or len(step) > 1:
            starts = join(sensitivity[:, -1], step[:, -1], scale[0], periodic)
            step = step + (sensitivity @ starts[:-1, None, :, None])[..., 0]
        if not sizes.all():
            # Pivoting must not leak rounding errors into a state that nothing drives.
            driven = reachable(jacobian.any(axis=(0, 1)), residual.any(axis=(0, 1, 3)))
            step[..., ~driven] = 0.0
        nodes += step
        change = np.abs(step).max(axis=1)
        before, sizes = sizes, scales.magnitudes(nodes if periodic else values, logs)
        if periodic and np.count_nonzero(shrunk := sizes < _COLLAPSE * before):
            gone = shrunk.all(axis=0)
            nodes[..., gone] = sizes[:, gone] = 0.0
        if floor is None or iteration < 2 or correction > 0.1:
            reference = np.maximum(reference, sizes)
            inflow = scales.inflow(jacobian[:, -1], sizes, memory / mesh.widths)
            floor = scales.rounding_share(rtol) * inflow + scales.TINY
        last_correction, correction = correction, float((change / (sizes + floor)).max())
        if not correction < np.inf:
            return None
        rate = min(1.0, correction / last_correction) if iteration else 1.0
        remainder = correction * rate if last_correction < 0.5 else correction
        stalled = rate > 0.5 and last_correction < _ROUNDING_STALL
        if stalled or (remainder <= tolerance and correction <= 1e4 * tolerance):
            values[1:, 0] = values[:-1, -1]
            if periodic:
                values[0, 0] = values[-1, -1]
            curve = Curve(mesh.edges, values, periodic)
            return Path(mesh, curve, jacobian, sensitivity, sizes, floor, remainder)
        last_progress, progress = progress, float((change / (reference + floor)).max())
        setbacks += progress > 0.9 * last_progress and progress > _ROUNDING_STALL
        if setbacks > 2 or progress > 50:
            return None
        if progress > 0.3 * last_progress or progress > 0.5:
            sensitivity = None
    return None
