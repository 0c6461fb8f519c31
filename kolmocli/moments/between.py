"""Many periodic laws at once, for settings that lie between those of two solved ones.

All share one mesh, and their equations are evaluated side by side. Each starts on the straight line
between the two solutions, and is corrected with the linearisation of the middle one until its own
collocation equations hold (the chord method). The two ends lend their scales and what they tell of
rounding. So the laws must stay close to them, and are otherwise left to be solved one by one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.collocation import (
    FACTORISED_TOGETHER,
    Curve,
    Mesh,
    NotConverging,
    Path,
    PathPropagator,
    StageEquations,
    accumulate,
    dominant_multipliers,
    magnitudes,
    scheme,
    unresolved_modes,
)
from kolmocli.moments.gaussian_path import covariance_scale, eliminated_errors
from kolmocli.moments.solution import PeriodicSolution, Solution
from kolmocli.regime import Domain
from kolmocli.spec import Model
from kolmocli.system import System, are_alike, build, side_by_side

_NEAR = 0.5  # the most by which a mean or a covariance may differ from the last law's, in its scale
_SHARE = 0.05  # of the tolerance, for the last correction
_SLOWEST, _MOST_CORRECTIONS = 0.5, 16  # a slower convergence costs more than a shorter stretch
_SAME_BRANCH = 1e-3  # a step this small counts as smooth: a rounded conserved total makes one
_LINEAR_TOLERANCE = 1e-3  # for each correction
_BATCH_NUMBERS = 2_000_000  # in the covariances of all laws, which are 16 MB


class _Unsuitable(Exception):
    """Some law is too unlike the two that are known."""


def most_between(solution: Solution) -> int:
    """How many laws beside this one `solve_between` takes at once. It is 0 for some models."""
    system = solution.system
    smooth = not (system.impulses or system.thresholds) and system.repeats_from is None
    if not (smooth and isinstance(solution, PeriodicSolution)):
        return 0
    return _BATCH_NUMBERS // solution.covariance.values.size * (system.size <= FACTORISED_TOGETHER)


@np.errstate(all="ignore")
def solve_between(
    first: Solution, last: Solution, places: Floats, model_at: Callable[[int], Model]
) -> list[PeriodicSolution] | None:
    """The laws of the models at `places`, which rise from 0 at `first` to 1 at `last`.

    None unless all are stable, meet the tolerance, and lie on one smooth branch with those two.
    """
    if not (isinstance(first, PeriodicSolution) and isinstance(last, PeriodicSolution)):
        return None
    try:
        _require(are_alike(first.system, last.system) and first.notices == last.notices)
        family = _Family(first, last, np.concatenate(([0.0], places, [1.0])))
        typical = last.system.typical_for(last.system.model)
        reduce = bool(last.system.conservation_laws)  # a new one would fail the test of stability
        systems = [build(model_at(k), typical=typical, reduce=reduce) for k in range(len(places))]
        _require(all(are_alike(system, last.system) for system in systems))
        return family.solve(systems)
    except (_Unsuitable, NotConverging, np.linalg.LinAlgError):
        return None


def _require(condition: bool | np.bool) -> None:
    if not condition:
        raise _Unsuitable


@dataclass(frozen=True, eq=False)
class _Unknown:
    """The means or the covariances (P + 2, K, s+1, …) of all laws, with the two known ones."""

    values: Floats
    sizes: Floats  # (K, s+1, …): what a change of an entry is measured against
    scale: Floats  # (K, …): and what a segment's error is

    @staticmethod
    def on_line(
        first: Curve, last: Curve, places: Floats, sizes: Floats, scale: Floats
    ) -> "_Unknown":
        begin = (first if np.array_equal(first.edges, last.edges) else first.on(last.edges)).values
        _require((np.abs(last.values - begin) <= _NEAR * sizes).all())
        values = begin + np.multiply.outer(places, last.values - begin)
        values[:, :, 0] = np.roll(values[:, :, -1], 1, axis=1)
        return _Unknown(values, sizes, scale)

    @property
    def inner(self) -> Floats:
        return self.values[1:-1]

    def correct(
        self, slopes: Callable[[Floats], Floats], response: Callable[[Floats], Floats], rtol: float
    ) -> Floats:
        """Until the equations with these `slopes` at the nodes hold. Returns the errors (P,)."""
        values, last = self.inner, np.inf
        differentiate = scheme().differentiate
        # What is zero in both known laws, as an extinct state is, must not take in rounding errors.
        present = np.expand_dims(self.values[[0, -1]].any(axis=(0, 2)), 1)
        for _ in range(_MOST_CORRECTIONS):
            rises, residual = values[:, :, 1:] - values[:, :, :1], slopes(values[:, :, 1:])
            residual -= (differentiate @ rises.reshape(*rises.shape[:3], -1)).reshape(rises.shape)
            _require(np.isfinite(residual.sum()))
            _require(present.all() or not (residual * ~present).any())
            step = response(residual) * present
            values += step
            values[:, :, 0] = np.roll(values[:, :, -1], 1, axis=1)
            errors: Floats = _largest(step / self.sizes)
            if errors.max() <= _SHARE * rtol:
                return errors
            _require(errors.max() < _SLOWEST * last)
            last = errors.max()
        raise _Unsuitable

    def tails(self) -> Floats:
        """The error (P + 2,) of each law's polynomials."""
        distance = _largest((self.values - self.values[-1]) / self.sizes)
        _require(distance.max() <= _NEAR)
        flat = self.values.reshape(*self.values.shape[:3], -1)
        tails = np.abs(scheme().tail @ flat).max(axis=2) / self.scale.reshape(len(self.scale), -1)
        return _largest(tails) / (1 - distance)


def _largest(values: Floats) -> Floats:
    return np.asarray(np.abs(values).reshape(len(values), -1).max(axis=1))


class _Family:
    def __init__(self, first: PeriodicSolution, last: PeriodicSolution, places: Floats) -> None:
        self._first, self._last, self._places = first, last, places
        self._path = path = last.propagator.path
        sizes = np.maximum(np.abs(last.orbit.values) * ~path.signed, path.error_scale[:, None])
        self._means = _Unknown.on_line(first.orbit, last.orbit, places, sizes, path.error_scale)
        sizes, scale = (
            d[..., None] * d[..., None, :]
            for d in (last.deviations, covariance_scale(last.deviations))
        )
        self._covariances = _Unknown.on_line(
            first.covariance, last.covariance, places, sizes, scale
        )

    def solve(self, systems: Sequence[System]) -> list[PeriodicSolution]:
        last, mesh, means, sigma = self._last, self._path.mesh, self._means, self._covariances
        count, size, middle = len(systems), last.system.size, len(systems) // 2
        field, shape = side_by_side(systems, mesh.times.size), (count, *mesh.times.shape, size)
        clock = field.clock(np.tile(mesh.clock.t, count), np.tile(mesh.clock.side, count))
        widths = mesh.widths[:, None, None]
        chord = PathPropagator(self._about(systems[middle], means.inner[middle].copy()))
        errors = means.correct(
            lambda y: field.drift(clock, y.reshape(-1, size)).reshape(shape) * widths,
            lambda r: np.moveaxis(chord.response(np.moveaxis(r, 0, 3), _LINEAR_TOLERANCE), 3, 0),
            last.rtol,
        )
        self._require_smooth()

        y = means.inner[:, :, 1:].reshape(-1, size)
        drift, jacobian = field.linearise(clock, y)
        drift, jacobian = (
            drift.reshape(shape) * widths,
            jacobian.reshape(*shape, size) * widths[..., None],
        )
        noise = field.noise(clock, y)
        diffusion = (noise @ noise.swapaxes(1, 2)).reshape(jacobian.shape)
        diffusion *= np.multiply.outer([system.epsilon for system in systems], widths[..., None])

        def slopes(values: Floats) -> Floats:
            half = jacobian @ values
            return np.asarray(half + half.swapaxes(3, 4) + diffusion)

        tolerances = [_LINEAR_TOLERANCE] * count
        errors += sigma.correct(
            slopes, lambda r: chord.covariance_responses(r, last.deviations, tolerances), last.rtol
        )
        # What the last law's estimate holds beside its tails is put down to all, with a margin.
        tails = np.maximum(means.tails(), sigma.tails())
        errors += tails[1:-1] + 2 * max(0.0, last.error_estimate - tails[-1])
        _require(errors.max() <= last.rtol)
        return self._solutions(systems, drift, jacobian, errors)

    def _about(self, system: System, values: Floats) -> Path:
        path = self._path
        mesh = Mesh(system, path.mesh.edges, path.mesh.rule)
        return Path.about(mesh, path.curve.with_values(values), path.scale, path.floor, 0.0, 0.0)

    def _require_smooth(self) -> None:
        """A change of branch would show as a step that is unlike those beside it."""
        gaps, means = np.diff(self._places), self._means
        slopes = (np.diff(means.values, axis=0) / means.sizes).reshape(len(gaps), -1) / gaps[
            :, None
        ]
        nearer = np.minimum(gaps[1:], gaps[:-1])
        allowed = np.median(_largest(slopes)) + _SAME_BRANCH / nearer
        _require((_largest(np.diff(slopes, axis=0)) <= allowed).all())

    def _solutions(
        self, systems: Sequence[System], drift: Floats, jacobian: Floats, errors: Floats
    ) -> list[PeriodicSolution]:
        last, known, count = self._last, self._path, len(systems)
        stages = StageEquations(np.concatenate(jacobian), np.tile(known.scale, (count, 1)))
        _require(unresolved_modes(stages).max() <= 1)
        sensitivity = stages.sensitivities(0.0).reshape(jacobian.shape)
        cumulative = accumulate(sensitivity[:, :, -1].swapaxes(0, 1)).swapaxes(0, 1)
        _require(np.isfinite(cumulative.sum()))
        multipliers, resolved = dominant_multipliers(sensitivity, cumulative, known.scale)
        # Closer to the unit circle, the corrections would understate the error.
        margin = 1 - max(self._first.propagator.path.radius, known.radius)
        _require(np.abs(multipliers).max() < 1 - margin / 2)

        means, sigma = self._means.inner, self._covariances.inner
        sizes = magnitudes(np.concatenate(means), last.system.logs).reshape(
            count, *known.sizes.shape
        )
        deviations = np.sqrt(np.maximum(sigma.diagonal(0, 3, 4), (1 - _NEAR) * last.deviations**2))
        rates, solutions = stages.rates.reshape(count, -1), []
        for k, system in enumerate(systems):
            mesh, orbit = (
                Mesh(system, known.mesh.edges, known.mesh.rule),
                last.orbit.with_values(means[k]),
            )
            own = StageEquations(jacobian[k], known.scale, rates[k])
            path = Path(mesh, orbit, own, sizes[k], known.floor, errors[k], 0.0, sensitivity[k])
            vars(path).update(
                sparse_linearisation=(drift[k], jacobian[k]), cumulative=cumulative[k]
            )
            domain = Domain(system, last.orbit.values[0, 0])
            _require(domain.admits(path) and not domain.unresolved(orbit).any())
            covariance, error = last.covariance.with_values(sigma[k]), float(errors[k])
            if system.conservation_laws:
                error = max(
                    error,
                    eliminated_errors(system, orbit, covariance, deviations[k], last.rtol).max(),
                )
                _require(error <= last.rtol)
            solution = replace(
                last,
                system=system,
                orbit=orbit,
                covariance=covariance,
                deviations=deviations[k],
                propagator=PathPropagator(path),
                error_estimate=error,
            )
            if resolved[k]:
                vars(solution)["max_exponent"] = float(np.log(abs(multipliers[k])) / mesh.edges[-1])
            solutions.append(solution)
        return solutions
