"""Derivatives of the periodic mean and variance by parameters, at fixed times.

They come from the linearised equations where those reach the tolerance. Otherwise they are
differences of tight solves, each continued from the given one, so that whatever depends on the
parameter moves with it: other parameters, the period, switching times, conserved totals.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kolmocli.analysis.differences import DerivativeEstimate, Differences
from kolmocli.analysis.extremes import moment_curve
from kolmocli.analysis.linearised_derivatives import Slopes, linearised_slopes
from kolmocli.analysis.variation import Variable, varied
from kolmocli.arrays import JUST_BEFORE, Bools, Floats
from kolmocli.errors import AccuracyError, InputError, KolmoError
from kolmocli.moments import TIGHTEST, Solution, follow, solve
from kolmocli.spec import Model, quoted
from kolmocli.system import build
from kolmocli.threads import cached_property

_SOLVER = "doubling"  # the canonical forms would add a cross-check to each of many solves
_RESPONSE = 0.05  # the relative change of the law that the longest step should make
_USUAL_STEPS = 32  # in a parameter's value
_LINEARISED_SHARE = 1e-4  # of the tolerance, for the solution that is linearised about
_TRIAL = 1e-5  # the first step, as a share of the value
_SILENT = 1e-11  # a change too small to measure
_FLOOR = 1e-4  # a derivative whose longest step makes less change than this counts as small
_FAINT = 1e-2  # below this change, a missed tolerance is no reason to refuse
_MOST_STEPS = 24  # halvings, which shorten the step by a factor of 1e7
_AIM = 0.1  # of the tolerance, since the error is only estimated


class FixedParameter(InputError):
    """The model is not valid on either side of this value, so there is no derivative."""

    cause = "fixed_parameter"


@dataclass(frozen=True, eq=False)
class Derivative:
    """Rows: the T times, then the average over the period. Columns: N means, then N variances.

    NaN stands where the derivatives from the two sides differ.
    """

    values: Floats  # (T + 1, 2N)
    error: float  # an estimate, relative to the largest derivative in the same column


class Derivatives:
    """The derivatives of one model's law at the times `t`, each series to the `tolerance`."""

    def __init__(self, model: Model, t: Floats, tolerance: float) -> None:
        self._t, self._tolerance = t, tolerance
        rtol = min(1e-8, max(TIGHTEST, _LINEARISED_SHARE * tolerance))
        try:
            solution: Solution | None = solve(model, rtol=rtol, solver=_SOLVER)
        except AccuracyError as error:
            if error.cause not in ("mesh_limit", AccuracyError.cause):
                raise
            solution = None
        if solution is None or solution.error_estimate > rtol:
            solution = solve(model, rtol=min(1e-8, tolerance), solver=_SOLVER)
        self.solution = solution
        self.centre = moments_and_averages(solution, t)

    def by(self, variables: Sequence[Variable]) -> Iterator[Derivative | FixedParameter]:
        """One for each variable, or the reason why it has none."""
        sizes = _sizes(self.solution, self.centre).max(axis=0)
        found = linearised_slopes(self.solution, self._t, variables, self._tolerance)
        for variable, slopes in zip(variables, found, strict=True):
            unit = abs(variable.value(self.solution.system.model))
            try:
                accepted = slopes and _accepted(slopes, sizes, unit, self._tolerance)
                yield accepted or _by_differences(self._tight, self._t, variable, self._tolerance)
            except FixedParameter as reason:
                yield reason

    @cached_property
    def _tight(self) -> Solution:
        return _tightened(self.solution, self._tolerance)


def _accepted(slopes: Slopes, sizes: Floats, unit: float, tolerance: float) -> Derivative | None:
    """None unless they meet what differences would be held to. `unit` is the variable's size."""
    column = np.nanmax(np.abs(slopes.values), axis=0)
    if not slopes.errors.any():
        return Derivative(slopes.values, 0.0)
    if not column.any():
        return None
    step = _chosen_step(float(0.8 * _RESPONSE / (column / sizes).max()), unit / _USUAL_STEPS)
    column = np.maximum(column, sizes * _FLOOR / step)
    error = float((slopes.errors / column).max())
    if not error <= tolerance:
        return None
    noise = np.minimum(slopes.errors, _AIM * tolerance * column)
    return Derivative(np.where(np.abs(slopes.values) <= noise, 0.0, slopes.values), error)


def _chosen_step(wanted: float, usual: float) -> float:
    """The usual step, unless it is too long or far too short for the response that is wanted."""
    return wanted if wanted < usual or wanted > 100 * usual else usual


def _tightened(solution: Solution, tolerance: float) -> Solution:
    """A solution good enough to take differences of, if rounding allows one."""
    model = solution.system.model
    rtol = max(TIGHTEST, 1e-6 * tolerance)
    while rtol < solution.rtol:
        try:
            tight = follow(model, solution, rtol=rtol, solver=_SOLVER)
            if tight is not None and tight.error_estimate <= rtol:
                return tight
        except AccuracyError:
            pass
        rtol *= 10
    return solution


def moments_and_averages(solution: Solution, t: Floats) -> Floats:
    """The quantities to differentiate, laid out as in `Derivative`."""
    moments = solution.reported(t, variances_only=True).reported
    return np.vstack(
        (np.hstack((moments.mean, moments.variance)), moment_curve(solution).average())
    )


def _by_differences(base: Solution, t: Floats, variable: Variable, tolerance: float) -> Derivative:
    """Raises AccuracyError if a derivative misses the tolerance, unless it is a faint one."""
    probe = _Probe(base, t, variable)
    step = probe.longest_step()
    differences, small = Differences(probe.centre.ravel()), probe.small_derivative(step)
    for _ in range(_MOST_STEPS):
        below, above = probe.sides(step)
        noise = probe.noise(step).ravel()
        differences.add(step, _flat(below), _flat(above), noise)
        step /= 2
        estimate = differences.estimate()
        column, local = _scales(estimate, probe, small)
        finished = estimate.error <= np.maximum(_AIM * tolerance * local, 4 * noise / step)
        allowed = tolerance * column
        doubtful = (estimate.gap > allowed) & ~estimate.corners(allowed)
        if finished.all() and not doubtful.any():
            break
    error = float((estimate.error / column).max())
    # A faint effect may drown in rounding while the model is perfectly smooth.
    faint = np.broadcast_to(_FAINT / _FLOOR * small, probe.centre.shape).ravel()
    if not (estimate.error <= tolerance * np.maximum(column, faint)).all():
        raise probe.refusal(error, tolerance)
    values = np.where(estimate.corners(allowed) | probe.jumping.ravel(), np.nan, estimate.value)
    # What the differences cannot tell from zero is rounding noise, and would only mislead.
    values[np.abs(values) <= np.minimum(estimate.error, 1e-3 * allowed)] = 0.0
    return Derivative(values.reshape(probe.centre.shape), error)


def _flat(values: Floats | None) -> Floats | None:
    return None if values is None else values.ravel()


def _scales(estimate: DerivativeEstimate, probe: "_Probe", small: Floats) -> tuple[Floats, Floats]:
    """What errors are measured against: by column, and in proportion to each entry's own size."""
    sizes = np.abs(estimate.value).reshape(probe.centre.shape)
    column = np.maximum(sizes.max(axis=0), small)
    local = np.maximum(sizes, column * probe.sizes / probe.sizes.max(axis=0))
    return np.broadcast_to(column, sizes.shape).ravel(), local.ravel()


class _Probe:
    """Solves the model with one variable moved."""

    def __init__(self, base: Solution, t: Floats, variable: Variable) -> None:
        self.base, self.t, self.variable = base, t, variable
        self.value = variable.value(base.system.model)
        self.centre = moments_and_averages(base, t)
        self.sizes = _sizes(base, self.centre)
        self._seen: dict[float, Floats | None] = {}
        self._objections: dict[float, InputError] = {}
        self.jumping = np.zeros(self.centre.shape, bool)
        if base.system.impulses:
            self.jumping[:-1] = self._passed_by_impulses()

    def _passed_by_impulses(self) -> Bools:
        """What jumps (T, columns) at a time when an impulse acts that the variable moves."""
        base, t, system = self.base, self.t, self.base.system
        value = self.value + _TRIAL * (abs(self.value) or system.span)
        moved = np.zeros(len(t), bool)
        with suppress(InputError):
            other = build(varied(system.model, [self.variable], [value]))
            now, then = (
                {*(k for _, ks in s.timeline.acting(t) for k in ks.tolist())}
                for s in (system, other)
            )
            moved[list(now - then)] = True
        before = moments_and_averages(base, t - JUST_BEFORE * (np.abs(t) + system.span))[:-1]
        return moved[:, None] & (
            np.abs(before - self.centre[:-1]) > 1e3 * JUST_BEFORE * self.sizes[:-1]
        )

    def sides(self, step: float) -> tuple[Floats | None, Floats | None]:
        return self._at(-step), self._at(step)

    def noise(self, step: float) -> Floats:
        """The error of one value: the solve's, and that of rounding the variable itself."""
        # On one mesh most of a solve's error is the same on both sides, and cancels.
        noise = max(1e-15, 0.01 * self.base.error_estimate) * self.sizes
        changes = [np.abs(side - self.centre) for side in self.sides(step) if side is not None]
        return noise + sum(changes) * (math.ulp(self.value) / step / 2)

    def longest_step(self) -> float:
        """A power of two that changes the law by a few per cent, whatever the variable's unit.

        It is approached from below: a long step may change little because it has passed a
        saturation, or moved a phase by whole periods.
        """
        unit = abs(self.value) or 1.0
        trial = _power_of_two(_TRIAL * unit)
        while self._response(trial).max() <= _SILENT and trial < _TRIAL * max(unit, 1.0):
            trial *= 1024 if trial > 1e-30 else 2**64
        changes = self._response(trial)
        step = _power_of_two(max(unit / _USUAL_STEPS, trial))
        if _SILENT < changes.max() < np.inf:
            wanted = trial * 0.8 * _RESPONSE / changes.max()
            step = _power_of_two(_chosen_step(wanted, step))
        rates = np.where(changes > 10 * _SILENT, changes / trial, 0.0)
        while step > trial and (self._response(step) < 0.5 * step * rates).any():
            self._refuse_if_fixed(step)
            step /= 4
        while (most := self._response(step).max()) > _RESPONSE and step > 1e-13 * unit:
            self._refuse_if_fixed(step)
            step = _power_of_two(step / min(max(2.0, most / _RESPONSE), 16.0))
        return step

    def small_derivative(self, step: float) -> Floats:
        """By column, a derivative that is negligible. A column of zeros takes the sides' size."""
        sides = [np.abs(side).max(axis=0) for side in self.sides(step) if side is not None]
        return np.max([self.sizes.max(axis=0), *sides], axis=0) * _FLOOR / step  # type: ignore[no-any-return]

    def refusal(self, error: float, tolerance: float) -> AccuracyError:
        system = self.base.system
        reached = f"its estimated error is {error:.1e}" if error < 1 else "it does not converge"
        measure = f"the largest Floquet exponent is {self.base.max_exponent:.3g}"
        if not system.autonomous:
            measure += f", a multiplier of {math.exp(self.base.max_exponent * system.span):.9g}"
        advice = ", or loosen --rtol" if error < 1e-2 else ""
        return AccuracyError(
            f"the derivative by {quoted(self.variable.name)} at {self.value:g} cannot be found to "
            f"{tolerance:g}: {reached}.\nThe model may be close to a bifurcation ({measure}), or "
            f"not smooth in this parameter here. Look at it with 'kolmo sweep', leave it out with "
            f"--wrt{advice}.",
            "derivative_not_reached",
        )

    def _at(self, shift: float) -> Floats | None:
        if shift not in self._seen:
            self._seen[shift] = None
            try:
                model = varied(self.base.system.model, [self.variable], [self.value + shift])
                solution = follow(model, self.base, rtol=self.base.rtol, solver=_SOLVER)
                if solution is not None:
                    values = moments_and_averages(solution, self.t)
                    self._seen[shift] = np.where(self.jumping, self.centre, values)
            except InputError as objection:
                self._objections[shift] = objection
            except KolmoError:
                pass
        return self._seen[shift]

    def _response(self, step: float) -> Floats:
        """Each column's largest relative change on either side; infinite if neither is solved."""
        changes = [np.abs(side - self.centre) for side in self.sides(step) if side is not None]
        if not changes:
            return np.full(self.centre.shape[1], np.inf)
        relative = np.max(changes, axis=(0, 1)) / self.sizes.max(axis=0)
        return np.where(self.centre.any(axis=0), relative, 0.0)

    def _refuse_if_fixed(self, step: float) -> None:
        """A step short enough would slip through the model's checks, and mean nothing."""
        objections = [self._objections.get(shift) for shift in (step, -step)]
        if all(objections) and step < 1e-3 * (abs(self.value) or 1e-9):
            reason = str(objections[0]).partition("\n")[0]
            raise FixedParameter(f"{quoted(self.variable.name)} cannot vary on its own: {reason}")


def _sizes(base: Solution, centre: Floats) -> Floats:
    """The size that each quantity's error is in proportion to."""
    values = moment_curve(base).values
    low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    sizes = np.where((low > 0) | (high < 0), np.abs(centre), np.maximum(-low, high))
    means, variances = np.hsplit(sizes, 2)
    # A mean that is zero by symmetry is rounding noise, with no size of its own.
    means[...] = np.maximum(means, 1e-3 * np.sqrt(variances))
    return np.maximum(sizes, 1e-200)


def _power_of_two(step: float) -> float:
    """Such a step, and its halves, add to the value without rounding."""
    return math.ldexp(0.5, math.frexp(step)[1])
