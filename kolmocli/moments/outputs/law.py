"""The moments of a model's outputs, jointly with its states': periodic, and along a transient."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import symengine

from kolmocli.arrays import SAME_TIME, Floats
from kolmocli.collocation import Curve, Field, parts_for, scheme, subdivide
from kolmocli.errors import Notice
from kolmocli.moments.conversion import Moments, to_moments
from kolmocli.moments.gaussian_path import GaussianPath
from kolmocli.moments.outputs.counted_path import REACH, CountedPath
from kolmocli.moments.outputs.expressions import (
    Readout,
    evaluation_times,
    negative_counts,
    nonlinear_notices,
    undefined_output,
    with_output_moments,
)
from kolmocli.moments.outputs.totals import joint_law, law_at
from kolmocli.moments.periodic import refuse_aperiodic
from kolmocli.regime import in_words
from kolmocli.spec import Model, windows, with_counters, with_outputs_as_states
from kolmocli.system import System, build
from kolmocli.threads import cached_property

if TYPE_CHECKING:
    from kolmocli.moments.solution import Solution
    from kolmocli.moments.transient import AboutOrbit

_CHUNK_NUMBERS = 4_000_000  # in the covariances that are held at once, which are 32 MB
_CHECKED_TIMES = 24  # at which the outputs are tested for being nearly linear
_FINEST = 1e-9  # tolerance of a curve of outputs; its average then has twice as many digits
_MOST_DIVISIONS = 14  # into up to six parts, which confine a jump to 1e-10 of a segment
_MOST_SEGMENTS = 2000  # that a curve gains; only rounding noise would ask for more

Stretch = tuple[float, float] | None


def _extended(system: System, model: Model, stretch: Stretch) -> System:
    """The system of a `model` with further states, in which the same ones are eliminated."""
    if model is system.model:
        return system
    found = build(model, typical=system.typical_for(model), stretch=stretch)
    assert found.names[: system.size] == system.names
    return found


def _time_dependence(system: System, stretch: Stretch) -> System:
    """A system that checks the outputs' own coefficients as it would the equations': that they
    repeat, are finite, and stay within their records. Its timeline has their switches."""
    model = system.model
    for output in model.equations.outputs:
        varying = output.expression.free_symbols - model.exact.keys()
        if any(symbol.name[0] != "x" for symbol in varying) or output.expression.atoms(
            symengine.floor
        ):
            return _extended(system, with_outputs_as_states(model), stretch)
    return system


def _readout(
    counting: System, times: tuple[Floats, Floats], z: Floats, sigma: Floats
) -> tuple[Floats, Floats]:
    """The outputs' mean (T, E), and their covariances (T, E, N + E) with states and outputs."""
    readout = Readout.of(counting, *times, z, sigma.diagonal(0, 1, 2))
    own = readout.rows(slice(-len(counting.model.outputs), None))
    # An output without a value must not spoil the others.
    lost = ~np.isfinite(own.mean + own.slopes.sum(axis=2))
    own.slopes[lost] = 0.0
    covariance = own.covariance(readout, sigma)
    own.mean[lost] = covariance[lost] = np.nan
    covariance[:, :, -lost.shape[1] :].swapaxes(1, 2)[lost] = np.nan
    return own.mean, covariance


def _require_values(model: Model, t: Floats, mean: Floats) -> None:
    if np.isnan(mean).any():
        time, index = np.argwhere(np.isnan(mean))[0]
        raise undefined_output(model, int(index), float(t[time]))


class PeriodicOutputs:
    """The outputs under a periodic or stationary law. A model need not have any."""

    def __init__(self, solution: "Solution") -> None:
        system = solution.system
        self.model, self.system = system.model, system
        self.windows = np.array(windows(system.model))
        self.counting = _extended(system, with_counters(system.model), None)
        self.timed = _time_dependence(system, None)
        for each in (self.counting, self.timed):
            refuse_aperiodic(each)
        self.steady = self.counting.autonomous and self.timed.autonomous
        orbit, covariance = solution.orbit, solution.covariance
        if self.steady:  # any period will do, and this one keeps the steps few and well scaled
            modes = solution.floquet.exponents
            span = 1 / max(-modes.real.max(), np.abs(modes.imag).max() / (3 * REACH))
            edges = np.array([0.0, span])
            orbit, covariance = (Curve.constant(edges, c.values[0, 0]) for c in (orbit, covariance))
        self.path = CountedPath(self.counting, self.counting, orbit, covariance, solution.rtol)

    def times(self, t: Floats) -> tuple[Floats, Floats]:
        """At which the outputs' own coefficients are read."""
        return evaluation_times(self.system, t, self.timed.repeats_from)

    def law(self, t: Floats, start: float = -np.inf) -> tuple[Floats, Floats]:
        """The normal law of the states and totals. No window opens before the `start`."""
        lengths = np.minimum(self.windows, (t - start)[:, None])
        t = 0 * t if self.steady else t
        return joint_law(self.path, t, law_at(self.path, t), lengths)

    @np.errstate(all="ignore")
    def added_to(self, states: Moments, start: float = -np.inf) -> Moments:
        """The moments of the states, with those of the outputs at the same times."""
        t, size = states.t, len(self.model.states) + len(self.model.outputs)
        parts = [
            _readout(self.counting, self.times(part), *self.law(part, start))
            for part in np.array_split(t, min(len(t), 1 + len(t) * size**2 // _CHUNK_NUMBERS))
        ]
        mean, covariance = map(np.concatenate, zip(*parts, strict=True))
        _require_values(self.model, t[t > start], mean[t > start])
        return with_output_moments(self.model, states, mean, covariance)

    def since(self, states: Moments, start: float) -> tuple[Moments, tuple[Notice, ...]]:
        """Moments and warnings for a run that begins with this law at `start`.

        Its windows are whole if the law held throughout them, and otherwise count from the start.
        """
        since = self.system.repeats_from
        if since is None or since <= start - self.windows.max(initial=0.0):
            return self.added_to(states), self.notices
        moments = self.added_to(states, start)
        return moments, _start_notices(moments, self.model, start) + self.notices

    @np.errstate(all="ignore")
    def curve(self, solution: "Solution", edges: Floats) -> Curve:
        """The means of the states and outputs and then their variances, on a refinement of `edges`.

        They are sampled at Gauss's points, which stay clear of the jumps at a segment's ends.
        """

        def at(t: Floats) -> Floats:
            law = self.added_to(solution.moments(t, variances_only=True)).reported
            return np.hstack((law.mean, law.variance))

        if self.steady:
            return Curve.constant(edges, at(edges[:1])[0])
        span, rule, tolerance = edges[-1], scheme(), 10 * max(solution.rtol, _FINEST)
        own, shifted = (each.timeline.between(0.0, span) for each in (self.timed, self.counting))
        more = np.append(own.edges, (shifted.bounds[:, None] + np.append(0.0, self.windows)) % span)
        edges = self.path.merged(edges, more)
        points = (np.polynomial.legendre.leggauss(len(rule.points))[0] + 1) / 2
        to_nodes, most = np.linalg.inv(rule.basis(points)), len(edges) + _MOST_SEGMENTS
        values, new = np.empty(0), np.ones(len(edges) - 1, bool)
        for divisions in range(_MOST_DIVISIONS + 1):
            t = edges[:-1][new, None] + np.diff(edges)[new, None] * points
            samples = at(t.ravel()).reshape(*t.shape, -1)
            values = values if divisions else np.empty_like(samples)
            values[new] = samples[:, :1] + to_nodes @ (samples - samples[:, :1])
            sizes = np.abs(values).mean(axis=1)
            means, variances = np.hsplit(sizes + 1e-6 * sizes.max(axis=0), 2)
            # A mean that is zero by symmetry is rounding noise, with no size of its own.
            scale = np.hstack((means + 1e-3 * np.sqrt(variances), variances)) + 1e-300
            errors = (Curve(edges, values).tails() / scale).max(axis=1)
            parts = parts_for(errors, tolerance, len(rule.weights)).astype(np.intp)
            if parts.max() == 1 or len(edges) > most or divisions == _MOST_DIVISIONS:
                break
            edges, values, new = subdivide(edges, parts), values.repeat(parts, 0), parts > 1
            new = new.repeat(parts)
        # A polynomial through a jump overshoots it, and the segment is too short to matter.
        jumping = errors[new] > 1e-3
        values[np.flatnonzero(new)[jumping]] = samples[jumping, :1]
        return Curve(edges, values)

    @cached_property
    @np.errstate(all="ignore")
    def notices(self) -> tuple[Notice, ...]:
        """The warnings that the noise is not small for an output."""
        if not self.model.outputs:
            return ()
        count = 1 if self.steady else _CHECKED_TIMES
        t = (np.arange(count) + 0.5) * self.system.span / count
        return _noise_notices(self.model, self.counting, self.times(t), *self.law(t))


@np.errstate(all="ignore")
def law_with_outputs(
    model: Model, counting: System, t: Floats, z: Floats, sigma: Floats, variances_only: bool
) -> tuple[Moments, tuple[Notice, ...]]:
    """Moments and warnings, from the normal law of the states and the totals at the times `t`."""
    whole, own = to_moments(counting, t, z, sigma, variances_only), slice(len(model.states))
    arrays = {k: v for k, v in vars(whole).items() if isinstance(v, np.ndarray) and k != "t"}
    parts: dict[str, Any] = {
        k: v[:, own, own] if v.ndim == 3 else v[:, own] for k, v in arrays.items()
    }
    states = replace(whole, states=model.states, **parts)
    if not model.outputs:
        return states, ()
    _time_dependence(replace(counting, model=model), (float(t.min()), float(t.max())))
    mean, covariance = _readout(counting, evaluation_times(counting, t, None), z, sigma)
    moments = with_output_moments(model, states, mean, covariance)
    _require_values(model, t[t > counting.start_time], mean[t > counting.start_time])
    some = slice(None, None, -(-len(t) // _CHECKED_TIMES))
    times = evaluation_times(counting, t[some], None)
    noise = _noise_notices(model, counting, times, z[some], sigma[some])
    return moments, _start_notices(moments, model, counting.start_time) + noise


def _noise_notices(
    model: Model, counting: System, times: tuple[Floats, Floats], z: Floats, sigma: Floats
) -> tuple[Notice, ...]:
    mean, covariance = _readout(counting, times, z, sigma)
    variance = covariance[:, :, len(model.states) :].diagonal(0, 1, 2)
    return nonlinear_notices(counting, *times, z, sigma) + negative_counts(model, mean, variance)


def short_windows(model: Model, first: float, start: float) -> tuple[Notice, ...]:
    """The warning for totals whose window, at the `first` time reported, opens before the start."""
    lengths = dict(zip(model.equations.variables[len(model.states) :], windows(model), strict=True))
    slack = SAME_TIME * (abs(start) + max(lengths.values(), default=0.0))
    cut = {name: w for name, w in lengths.items() if first < start + w - slack}
    if not cut:
        return ()
    message = (
        f"Until t = {start + max(cut.values()):.6g} the window of {in_words(list(cut))} "
        f"reaches back before the start, and only what happens from t = {start:.6g} on counts."
    )
    return (Notice("short_window", message),)


def _start_notices(moments: Moments, model: Model, start: float) -> tuple[Notice, ...]:
    """What a run's beginning does to its outputs."""
    t = moments.t
    notices = [*short_windows(model, float(t.min()), start)]
    lost = np.isnan(moments.reported.mean).sum(axis=0)
    if names := [name for name, gap in zip(moments.reported.states, lost, strict=True) if gap]:
        message = (
            f"At the start time there is no value for {in_words(names)}, as when a total of 0 "
            "divides another, and the cells are left empty."
        )
        notices.append(Notice("undefined_output", message))
    return tuple(notices)


class TransientOutputs:
    """Follows a transient, and keeps as much of its past as the windows need.

    Show it each stretch of the flow, and then the law at the output times in that stretch.
    """

    def __init__(
        self, system: System, field: "System | AboutOrbit", t: Floats, rtol: float
    ) -> None:
        """The flow is that of the `field`, and the output times `t` increase."""
        model, self._start = system.model, system.start_time
        self._system, self._t, self._rtol = system, t, rtol
        self._windows = np.array(windows(model))
        self._counting = _extended(system, with_counters(model), (self._start, float(t[-1])))
        _time_dependence(system, (float(t[0]), float(t[-1])))
        self._field: Field = self._counting
        if not isinstance(field, System):
            self._field = field.with_counters(self._counting)
        self._past: list[tuple[Curve, Curve]] = []
        self._pending: list[tuple[Floats, Floats, Floats]] = []
        self._parts: list[tuple[Floats, Floats]] = []
        self._done = self._held = 0
        # Where a window is cut short, a count is small for that reason alone.
        whole = np.flatnonzero(t >= min(t[-1], self._start + self._windows.max(initial=0.0)))
        self._checked = whole[:: -(-len(whole) // _CHECKED_TIMES)]
        self._samples: list[tuple[Floats, Floats, Floats]] = []

    def follow(self, stretch: GaussianPath) -> None:
        if self._held > _CHUNK_NUMBERS:
            self._evaluate()
        if not len(self._windows):
            return
        self._past.append((stretch.path.curve, stretch.covariance.curve))
        self._held += stretch.covariance.curve.values.size
        needed = self._t[min(self._done, len(self._t) - 1)] - self._windows.max()
        while len(self._past) > 1 and self._past[0][0].edges[-1] < needed:
            del self._past[0]

    def add(self, t: Floats, y: Floats, sigma: Floats) -> None:
        self._pending.append((t, y.copy(), sigma.copy()))
        self._held += sigma.size

    @np.errstate(all="ignore")
    def added_to(self, states: Moments) -> tuple[Moments, tuple[Notice, ...]]:
        """The moments of the states at the times `t`, with those of the outputs; and warnings."""
        self._evaluate()
        model, later = self._system.model, self._t > self._start
        mean, covariance = map(np.concatenate, zip(*self._parts, strict=True))
        _require_values(model, self._t[later], mean[later])
        moments = with_output_moments(model, states, mean, covariance)
        t, z, sigma = map(np.concatenate, zip(*self._samples, strict=True))
        noise = _noise_notices(model, self._counting, self._times(t), z, sigma)
        return moments, _start_notices(moments, model, self._start) + noise

    def _times(self, t: Floats) -> tuple[Floats, Floats]:
        return evaluation_times(self._system, t, None)

    def _evaluate(self) -> None:
        if not self._pending:
            return
        t, z, sigma = map(np.concatenate, zip(*self._pending, strict=True))
        if self._past and t[-1:] > self._start:
            mean, covariance = map(Curve.joined, zip(*self._past, strict=True))
            path = CountedPath(self._counting, self._field, mean, covariance, self._rtol)
            z, sigma = joint_law(path, t, (z, sigma), np.tile(self._windows, (len(t), 1)))
        else:
            counters = (0, len(self._windows))
            z, sigma = np.pad(z, ((0, 0), counters)), np.pad(sigma, ((0, 0), counters, counters))
        self._parts.append(_readout(self._counting, self._times(t), z, sigma))
        chosen = np.isin(self._done + np.arange(len(t)), self._checked) & (t > self._start)
        self._samples.append((t[chosen], z[chosen], sigma[chosen]))
        self._pending, self._held, self._done = [], 0, self._done + len(t)
