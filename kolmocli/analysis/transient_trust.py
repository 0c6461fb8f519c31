"""The tests of `trust` along a trajectory, where what is left out builds up from t = 0."""

import numpy as np

from kolmocli.analysis.next_order import left_out
from kolmocli.analysis.trust import Indicators, usable_deviations, worst_of
from kolmocli.arrays import Floats
from kolmocli.periodic.accuracy import Resolved
from kolmocli.periodic.joins import carry_covariances, carry_vectors, push
from kolmocli.periodic.lyapunov import Segments
from kolmocli.periodic.stages import Stages
from kolmocli.system import System

_TOLERANCE = 1e-3  # indicators need few digits


class NextOrder:
    """Follows the flow stretch by stretch. `worst` holds the indicators at the output times."""

    def __init__(self, system: System, times: Floats) -> None:
        size = system.size
        self._system, self._times = system, np.sort(times)
        self._shift, self._change = np.zeros((size, 1)), np.zeros((size, size))
        self.worst = Indicators(np.zeros(size), np.zeros(size))

    def follow(self, stretch: Resolved) -> None:
        curve, logs = stretch.path.curve, self._system.logs
        deviations = usable_deviations(stretch, logs)
        shift = self._carry_shift(stretch)
        change = self._carry_change(stretch, shift, deviations)
        first, last = self._times.searchsorted(curve.edges[[0, -1]], "right")
        if first == last:
            return
        # Ratios of small numbers do not interpolate, so each time takes the node that follows it.
        times = curve.times[:, 1:].ravel()
        nodes = np.unique(times[:-1].searchsorted(self._times[first:last]))
        shift, change, spread = (
            values.reshape(len(times), -1)[nodes] for values in (shift, change, deviations[:, 1:])
        )
        found = worst_of(shift, np.abs(change) / spread**2, spread, logs)
        self.worst = Indicators(*np.maximum(self.worst, found))

    def _carry_shift(self, stretch: Resolved) -> Floats:
        """The solution (K, s, n) of `m' = C m + ½ F'' : Σ`."""
        path, size = stretch.path, self._system.size
        forcing = self._system.curvature(
            path.mesh.clock,
            path.nodes.reshape(-1, size),
            stretch.spread.curve.values[:, 1:].reshape(-1, size, size),
            path.mesh.branches(path.nodes),
        )
        forcing = np.nan_to_num(forcing, posinf=0.0, neginf=0.0).reshape(*path.nodes.shape, 1)
        forced = path.stages.solve(forcing * path.mesh.widths[:, None, None, None], _TOLERANCE)
        cumulative, starts = carry_vectors(path.transitions, forced[:, -1])
        starts = starts + cumulative @ self._shift
        self._shift = starts[-1]
        return (forced + path.sensitivity @ starts[:-1, None])[..., 0]

    def _carry_change(self, stretch: Resolved, shift: Floats, deviations: Floats) -> Floats:
        """The diagonal (K, s, n) of the solution of `S' = C S + S Cᵀ + what is left out`."""
        path = stretch.path
        source = left_out(self._system, stretch, shift, deviations[:, 1:])[0]
        if not np.isfinite(source).all():
            return np.full(shift.shape, np.inf)
        values = np.zeros(stretch.spread.curve.values.shape)
        stages = Stages(path.linearisation[1], deviations.max(axis=1), path.rates)
        Segments(stages, source).run(values, _TOLERANCE)
        starts = carry_covariances(path.transitions, values[:, -1])
        starts += push(path.cumulative, self._change)
        self._change = starts[-1]
        carried = (path.sensitivity @ starts[:-1, None] * path.sensitivity).sum(axis=3)
        return np.asarray(values[:, 1:].diagonal(0, 2, 3) + carried)
