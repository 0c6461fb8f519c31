"""Newton's method on the collocation equations of all segments at once.

On a segment from `y_0`, the values Y at the nodes solve `A⁻¹ (Y − y_0) = h F(Y)`, with A Butcher's
matrix. A step solves the linearised equations of each segment for the residual and for a change of
`y_0`. What remains is one recurrence for the starts, which is closed on itself for an orbit. This
is the condensation of Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems
for Ordinary Differential Equations.
"""

from dataclasses import dataclass

import numpy as np

from kolmocli.arrays import EPS, Floats
from kolmocli.collocation import scales
from kolmocli.collocation.curve import Curve
from kolmocli.collocation.linear.iteration import NotConverging, across
from kolmocli.collocation.linear.node_matrices import (
    Matrices,
    dense,
    diagonals,
    over_nodes,
    strength,
)
from kolmocli.collocation.linear.single_precision import apply
from kolmocli.collocation.linear.stage_equations import StageEquations, finite, is_small
from kolmocli.collocation.linear.transition_products import (
    accumulate,
    identity,
    join_segments,
    reachable,
    transitive_closure,
)
from kolmocli.collocation.mesh import Mesh
from kolmocli.collocation.path import ROUGH_TRANSITIONS, Path
from kolmocli.collocation.radau import between_nodes

_COLLAPSE = 1e-5  # a state that one step shrinks by this factor is on its way to exactly zero
_WIDE_RANGE = 1e-6  # of the sizes of the states, beyond which pivoting could cost their digits
_CANCELLING = 1e3  # a state whose terms are so many times larger is a difference of them
_LONGEST_CHAIN = 4  # of such states that is followed; a loop of them could otherwise feed itself
_LATE_ITERATION = 3  # most solves are done by then, and the rest may be chasing rounding noise
_DECAYED = 1e-40  # of its peak; a variance may be proportional to the mean, and is held to 1e-36
# A large model's steps need only rough transitions, which a scheme of this order gives for any
# mode that the mesh resolves well. It serves for accuracies down to the second number.
_ROUGH_STAGES, _ROUGH_ENOUGH = 5, 1e-3
_ROUGH_FROM = 80  # states from which that saves more than the further steps cost
_ROUNDING_STALL = 1e-6  # corrections below this that stop shrinking are rounding noise


@dataclass(frozen=True)
class NewtonOptions:
    """When to stop. `rtol` and `relaxation_time` say what counts as rounding noise."""

    tolerance: float  # for the estimated remainder
    rtol: float
    relaxation_time: float
    iterations: int = 25
    transitions: float = 3e-3  # the accuracy of a large model's transitions
    cautious: bool = False  # hold each step to a few times the value itself, and keep its sign


def newton(mesh: Mesh, guess: Curve, options: NewtonOptions) -> Path | None:
    """A periodic guess is closed on itself; any other keeps its first value. None on failure."""
    try:
        return _iterate(mesh, guess, options)
    except (np.linalg.LinAlgError, NotConverging):
        return None


class _Steps:
    """Newton steps. A large model keeps its Jacobian and transitions until told to `forget`."""

    def __init__(self, mesh: Mesh, values: Floats, periodic: bool, accuracy: float) -> None:
        self.mesh, self.values, self.periodic = mesh, values, periodic
        self.size = values.shape[2]
        self.exact = is_small(self.size, values.shape[1] - 1)
        self.joined = periodic or len(values) > 1  # a single step needs no transitions
        self.fresh, self.accuracy = True, accuracy
        self._own_rates: list[Floats] = []  # the diagonals of the last two Jacobians
        self._monodromy: Floats | None = None
        self.link()

    def link(self) -> None:
        """Each segment starts where the one before it ends, after any impulse."""
        values = self.values
        self.jumps = self.mesh.jumps(values[:, -1])
        ends = self.jumps.points(values[:, -1])
        values[1:, 0] = ends[:-1]
        if self.periodic:
            values[0, 0] = ends[-1]

    @property
    def transitions(self) -> Floats:
        return self.jumps.vectors(self.sensitivity[:, -1].astype(float, copy=False))

    def rate_change(self, relaxation_time: Floats) -> float:
        """By what share the step before the last moved the states' own rates. Near a double root
        that is far more than it moved the states."""
        before, now = (rates.sum(axis=0) for rates in np.nan_to_num(self._own_rates))
        sizes = np.abs(self._own_rates[1]).sum(axis=0) + (1 / relaxation_time).sum()
        return float((np.abs(now - before) / sizes).max())

    def forget(self, sharpen: bool) -> None:
        self.fresh = True
        if sharpen:
            self.accuracy = max(1e-12, 1e-3 * self.accuracy)

    def _take_transitions(self) -> None:
        """The closer a multiplier is to 1, the more accurate they must be to close the period."""
        stages = self.stages
        if self.size >= _ROUGH_FROM and self.accuracy >= _ROUGH_ENOUGH:
            stages = stages.with_stages(min(_ROUGH_STAGES, len(stages.rule.weights)))
        self.sensitivity = stages.sensitivities(self.accuracy)
        self._monodromy = None
        if self.periodic and self.accuracy > 1e-9:
            scale = self.stages.scale[0]
            self._monodromy = accumulate(self.transitions)[-1]
            gap = identity(self.size) - self._monodromy
            gain = np.abs(np.linalg.inv(gap * (scale / scale[:, None])).diagonal()).sum()
            if not gain < 2 * self.size + 0.03 / self.accuracy:
                self.accuracy *= 1e-4
                self._take_transitions()

    def floor(self, sizes: Floats, options: NewtonOptions, probing: bool) -> Floats:
        """The size (K, n) below which a state is not followed. `probing` also looks for noise that
        the Jacobian does not show, at the cost of two evaluations of the drift."""
        mesh, jacobian, time = self.mesh, self.stages.jacobian, options.relaxation_time
        # A coupling that is itself rounding noise can vanish at any one node.
        coupling = strength(jacobian) if self.exact else over_nodes(lambda c: c[:, -1], jacobian)
        share = scales.rounding_share(options.rtol)
        floor = scales.rounding_floor(coupling, sizes, time / mesh.widths, share)
        if self.jumps:
            floor += self._left_by_cancellation(share)
        if probing:
            floor += mesh.noise_floor(self.values[:, 1:], jacobian, floor, time, options.rtol)
        if self.periodic and len(sizes) > 8:
            floor += scales.decay_floor(sizes, self.transitions, _DECAYED, 2)
        return floor + scales.TINY_MEAN

    def _left_by_cancellation(self, share: float) -> Floats:
        """The floor (K, n) of a state that an impulse leaves as a difference of larger terms."""
        terms, ends = np.zeros(self.values[:, 0].shape), self.values[:, -1]
        segments = self.jumps.segments
        segments = segments if self.periodic else segments[segments < len(ends) - 1]
        terms[(segments + 1) % len(ends)] = self.jumps.bounds(np.abs(ends))[segments]
        return np.where(self.mesh.field.logs, 0.0, share * terms)

    def take(self, sizes: Floats) -> Floats:
        mesh, size, nodes = self.mesh, self.size, self.values[:, 1:]
        if self.exact or self.fresh:
            drift, jacobian = mesh.linearise_sparsely(nodes)
            self._own_rates = [*self._own_rates[-1:], diagonals(jacobian)]
            self.stages = StageEquations(finite(jacobian), _pivot_scale(sizes, jacobian))
        else:
            drift = mesh.drifts(nodes[..., None])[..., 0]
        stages = self.stages
        residual = (drift - mesh.rule.differentiate @ (nodes - self.values[:, :1]))[..., None]
        if self.exact:
            both = stages.solve(np.concatenate((dense(stages.jacobian), residual), 3), 0.0)
            self.sensitivity, step = both[..., :size] + identity(size), both[..., size:]
        else:
            if self.fresh and self.joined:
                self._take_transitions()
            step, self.fresh = stages.solve(residual, self.accuracy), False
        influence = driven = None
        # Pivoting must not leak rounding errors into a state that nothing drives.
        if np.count_nonzero(sizes) < sizes.size and self.jumps:
            influence = transitive_closure(strength(stages.jacobian) > 0)[:, None]
            step = step * (influence @ residual.any(axis=1, keepdims=True))
        elif np.count_nonzero(sizes) < sizes.size:
            influence = stages.influence
            driven = influence @ residual.any(axis=(0, 1, 3))
            step = step * driven[:, None]
        if influence is not None and (self.exact or self.joined):
            self.sensitivity *= influence
        if self.joined:
            transitions = self.transitions if driven is None else self.transitions * driven
            ends = self.jumps.vectors(step[:, -1])
            whole = None if self.jumps or not sizes.all() else self._monodromy
            starts = join_segments(transitions, ends, stages.scale[0], self.periodic, whole)
            if self.jumps and self.periodic:
                starts[0] = starts[-1]  # which is exactly zero for a state that was set
            moved = apply(self.sensitivity, starts[:-1, None])
            if moved.shape[1] < step.shape[1]:
                moved = across(between_nodes(moved.shape[1], step.shape[1]), moved)
            step = step + moved
        return step[..., 0]


def _pivot_scale(sizes: Floats, jacobian: Matrices) -> Floats:
    """Sizes for the states in which pivoting passes no rounding errors to far smaller ones.

    A state that is a small difference counts as large as its terms. One that is zero, and that no
    other state moves, counts as the smallest of all.
    """
    scale = scales.pivot_scale(sizes)
    if scale.min() < _WIDE_RANGE * scale.max():
        coupling, raised = strength(jacobian), sizes
        for _ in range(_LONGEST_CHAIN):
            terms = scales.inflow(coupling, raised, np.ones(len(sizes)))
            if not (cancelling := terms > _CANCELLING * scale).any():
                break
            raised, scale = np.where(cancelling, terms, raised), np.where(cancelling, terms, scale)
    if np.count_nonzero(sizes) < sizes.size:
        moved = reachable(strength(jacobian).max(axis=0) > 0, sizes.max(axis=0) > 0)
        scale[:, ~moved] = scale.min()
    return scale


def _iterate(mesh: Mesh, guess: Curve, options: NewtonOptions) -> Path | None:
    values, periodic, logs = guess.values.copy(), guess.periodic, mesh.field.logs
    nodes, steps = values[:, 1:], _Steps(mesh, values, periodic, options.transitions)
    jumps = bool(steps.jumps)
    sizes = reference = scales.magnitudes(values, logs)
    floor = np.zeros_like(sizes)
    progress = correction = np.inf
    error_amplification = rate = 1.0
    setbacks, relaxation_time = 0, options.relaxation_time / mesh.widths
    for iteration in range(options.iterations):
        step = steps.take(sizes)
        nodes += _limited(step, nodes, mesh) if options.cautious else step
        change = np.abs(step).max(axis=1)
        before, sizes = sizes, scales.magnitudes(nodes if periodic or jumps else values, logs)
        if (periodic or jumps) and np.count_nonzero(sizes < 0.1 * before):
            least = np.maximum(_COLLAPSE * before, np.minimum(0.1 * before, 1e-9 * reference))
            gone = sizes < least + scales.TINY
            # Only an impulse can make a state zero for part of the time.
            gone &= jumps | gone.all(axis=0)
            nodes.swapaxes(1, 2)[gone] = sizes[gone] = 0.0
        steps.link()
        if jumps:
            sizes = scales.magnitudes(values, logs)
        late = steps.exact and not options.cautious and iteration >= _LATE_ITERATION and rate > 0.1
        if correction > 0.3 or late:
            reference = np.maximum(reference, sizes)
            # Rounding noise comes and goes, so once the path is near, its floor only rises.
            kept = floor if correction <= 0.3 else 0.0
            floor = np.maximum(kept, steps.floor(sizes, options, late))
        last_correction, correction = correction, float((change / (sizes + floor)).max())
        if not correction < np.inf:
            return None
        rate = min(1.0, correction / last_correction) if last_correction < 0.5 else 1.0
        stalled = rate > 0.75 and last_correction < _ROUNDING_STALL
        stalled &= late or options.cautious if steps.exact else steps.accuracy < 1e-10
        if steps.exact and not options.cautious and rate > 100 * last_correction > 1e-12:
            # So slow a convergence may mean a double root, or rounding noise.
            moved = steps.rate_change(relaxation_time) / last_correction
            error_amplification = max(1.0, 0.01 * moved)
        remainder = (correction * rate + EPS) * error_amplification
        if stalled or remainder <= options.tolerance or correction < 1e-15:
            curve = Curve(mesh.edges, values, periodic, bool(mesh.field.impulses))
            if not steps.exact:
                scale = steps.stages.scale
                return Path.about(mesh, curve, scale, floor, remainder, ROUGH_TRANSITIONS)
            accuracy = 0.0 if correction < 0.5 * options.rtol else correction
            known = steps.sensitivity
            return Path(mesh, curve, steps.stages, sizes, floor, remainder, accuracy, known)
        if rate > 0.05:
            last_progress, progress = progress, float((change / (reference + floor)).max())
            setbacks += progress > 0.9 * last_progress and progress > _ROUNDING_STALL
            if not options.cautious and (setbacks > 2 or progress > 50):
                return None
            if progress > 0.5 or (iteration and rate > 0.3):
                steps.forget(sharpen=correction < 1e-2 and not options.cautious)
    return None


def _limited(step: Floats, nodes: Floats, mesh: Mesh) -> Floats:
    logs = mesh.field.logs
    positive = ~logs & (nodes.min(axis=(0, 1)) > 0)
    extent = np.abs(nodes).max(axis=(0, 1))
    up = np.where(
        positive, 2 * nodes, np.where(logs, 1.2, np.where(extent > 0, 2 * extent, np.inf))
    )
    return np.clip(step, np.where(positive, -0.7 * nodes, -up), up)
