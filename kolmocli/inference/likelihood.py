"""The likelihood of one data set, under any parameters of one model."""

from dataclasses import dataclass, field

import numpy as np

from kolmocli.arrays import Bools, Floats, Ints
from kolmocli.collocation import crossings, refuse_jumps, subdivide
from kolmocli.errors import AccuracyError, InputError, KolmoError, TheoryError
from kolmocli.inference.filter.linearisation import STAGES
from kolmocli.inference.filter.recursion import Counts
from kolmocli.inference.filter.steps import blur, data_windows, lay_out
from kolmocli.inference.filter.track import Task, Track
from kolmocli.inference.filter.update import Prediction
from kolmocli.moments import Solution, follow, solve
from kolmocli.spec import Data, Model, harmless, state_symbol, table_symbol, windows, with_counters
from kolmocli.system import System, build, interpolate
from kolmocli.threads import cached_property

_ROUGH = 3e-2  # the iteration goes this far before the steps are judged
_SMOOTH = 1e-7  # leaves noise in the log-likelihood that differences over 1e-3 do not feel
_MOST_PARTS = 4  # into which a step is cut at once
_MOST_STEPS = 400_000
_MOST_NUMBERS = 20_000_000  # steps times states squared; a track holds ten such arrays
_SHORTEST = 100  # times the distance at which two times are one
# A trial point may take this many times the work of the point before it, and some more.
_TRIAL_EFFORT, _SPARE_STEPS, _TRIAL_PASSES, _MOST_PASSES = 10, 2000, 1500, 200_000
_NO_TIMES = np.empty(0)


@dataclass(frozen=True, eq=False)
class Filtered:
    """The filter under one set of parameters. The system of the `track` has the counters."""

    model: Model
    track: Track
    periodic: Solution | None  # if the states began from its law
    cuts: Floats  # the edges that accuracy asked for
    edges: Floats  # those that resolve the coefficients
    error_estimate: float

    @property
    def system(self) -> System:
        return self.track.task.system

    @cached_property
    def log_densities(self) -> Floats:
        """Of each value, given all earlier ones."""
        return self.track.log_densities[self.track.steps.value >= 0]

    @property
    def log_likelihood(self) -> float:
        return float(self.log_densities.sum())

    @property
    def counts(self) -> list[str]:
        """The states that cannot be negative."""
        system = self.system
        signed = _signed(system) | np.isin(system.model.states, system.model.log_states)
        return [name for name, kept in zip(self.model.states, signed, strict=False) if kept]

    @np.errstate(all="ignore")
    def prediction(self, column: int) -> tuple[Prediction, Floats]:
        """An observation's values, and what was predicted of each just before."""
        track, task = self.track, self.track.task
        own = task.columns == column
        steps = np.flatnonzero(track.steps.value >= 0)[own]
        observation = self.model.equations.observations[column]
        laws = track.steps.end[steps], track.predicted[steps]
        return Prediction.of(task.system, observation, *laws), task.values[own]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Call it with a variant of the model. The filter also stops at the `later` times."""

    model: Model
    data: Data
    initial: str
    start_time: float | None
    rtol: float  # bounds the estimated error of each step, in standard deviations
    later: Floats = field(default_factory=lambda: _NO_TIMES)
    smooth: bool = False  # whether the iteration goes far enough for derivatives by differences

    @cached_property
    def rows(self) -> Ints:
        """Of each of the U values."""
        return np.nonzero(~np.isnan(self.data.values))[0]

    @cached_property
    def columns(self) -> Ints:
        return np.nonzero(~np.isnan(self.data.values))[1]

    @cached_property
    def values(self) -> Floats:
        return self.data.values[self.rows, self.columns]

    @np.errstate(all="ignore")
    def __call__(
        self, model: Model, near: Filtered | None = None, same_steps: bool = False
    ) -> Filtered:
        """`near` is a first guess. On its `same_steps` the result is smooth in the parameters.

        Raises KolmoError where there is no likelihood.
        """
        data = self.data
        openings, first = data_windows(model, data)
        reported = np.subtract.outer(self.later, windows(model)).ravel()
        start = self._start(first, reported)
        end = max(data.t[-1], self.later.max(initial=-np.inf))
        task, periodic = self._task(model, (start, end), near)
        system = task.system
        if near and same_steps:
            edges = near.edges
        elif end > start and not system.autonomous:
            edges = system.timeline.between(start, end).edges
        else:
            edges = _NO_TIMES
        marks = np.concatenate([edges, reported])
        cuts, guess = (near.cuts, near.track) if near else (_NO_TIMES, None)
        if guess and guess.task.system.names != system.names:
            guess = None
        most = min(_MOST_STEPS, _MOST_NUMBERS // system.size**2)
        most = min(most, _TRIAL_EFFORT * len(near.track.steps) + _SPARE_STEPS) if near else most
        passes = _TRIAL_PASSES + len(near.track.steps) if near else _MOST_PASSES
        error = near.error_estimate if near else 0.0
        judging = not same_steps or bool(system.thresholds)  # a kink moves with the parameters
        while True:
            times = data.t[self.rows], openings, self.later, np.append(marks, cuts)
            steps = lay_out(system, *times, jump_first=periodic is None)
            if len(steps) > most or passes < 0:
                raise _too_many_steps(most, system)
            track = Track(task, steps)
            if guess:
                track.guess_from(guess)
            settled = track.settle(_ROUGH if judging else task.tolerance)
            parts = np.ones(len(steps), np.intp)
            if judging and settled:
                errors = track.errors(settled, self.rtol)
                needed = np.ceil((errors / self.rtol) ** (0.5 / STAGES))
                parts[:settled], error = needed.clip(1, _MOST_PARTS), float(errors.max())
            if judging and settled == len(steps) and parts.max() == 1:
                settled = track.settle(task.tolerance)
            parts[settled : settled + 1] = _MOST_PARTS
            if parts.max() == 1:
                break
            stuck = (parts > 1) & (steps.end - steps.start <= _SHORTEST * blur(start, end))
            if stuck[parts > 1].all():
                raise _failure(track, int(stuck.argmax()), self.rtol)
            parts[stuck] = 1
            finer = subdivide(np.append(steps.start, end), parts)
            cuts = np.append(cuts, np.setdiff1d(finer, np.append(steps.start, end)))
            guess, passes = track, passes - track.passes
        _refuse_jumps(track, len(steps))
        found = Filtered(model, track, periodic, cuts, edges, error)
        if not np.isfinite(found.log_likelihood):
            raise self._impossible(found)
        return found

    def _start(self, first: float, reported: Floats) -> float:
        if self.start_time is None:
            return float(reported.min(initial=first)) if self.initial == "law" else first
        if self.start_time > first + blur(first, self.data.t[-1]):
            what = "the first row's window opens" if first < self.data.t[0] else "the first row is"
            raise InputError(
                f"{self.data.place(0)}: {what} at t = {first:.10g}, before the start at t = "
                f"{self.start_time:.10g}. Give an earlier --start-time, or leave it out."
            )
        return self.start_time

    def _task(
        self, model: Model, stretch: tuple[float, float], near: Filtered | None
    ) -> tuple[Task, Solution | None]:
        counted, periodic = with_counters(model), None
        typical = np.array(with_counters(self.model).start)
        if self.initial == "law":
            periodic = _periodic_law(model, near.periodic if near else None)
            typical = periodic.system.typical_for(counted)
        system = build(counted, typical=typical, stretch=stretch)
        law = np.zeros((system.size, system.size + 1))
        law[:, -1] = system.start
        if periodic:
            own = periodic.system.size
            law[:own, :own] = periodic.covariance([stretch[0]])[0]
            law[:own, -1] = periodic.orbit([stretch[0]])[0]
        if not np.isfinite(law).all():
            name = system.names[int(np.isfinite(law[:, -1]).argmin())]
            raise InputError(
                f"{name} starts at 0, which has no logarithm.\nGive it a positive value with "
                "--start, or use --method pnoa."
            )
        if near is None:
            self._require_records(model)
        same = near and near.system.names == system.names and not system.conservation_laws
        counts = near.track.task.counts if near and same else _counts(system)
        tolerance = _SMOOTH if self.smooth else max(self.rtol / 10, _SMOOTH)
        return Task(system, law, self.values, self.columns, counts, tolerance), periodic

    def _require_records(self, model: Model) -> None:
        """The system checks only the tables that its equations read."""
        for column, observation in enumerate(model.equations.observations):
            t = np.append(self.data.t[self.rows[self.columns == column]], self.later)
            for k, table in enumerate(model.tables):
                if not table.periodic and any(
                    part.has(table_symbol(k)) for part in observation.expressions
                ):
                    interpolate(table, None).require(t.min(), t.max())

    def _impossible(self, found: Filtered) -> KolmoError:
        index = int(np.isfinite(found.log_densities).argmin())
        column = int(self.columns[index])
        own = int(np.count_nonzero(self.columns[:index] == column))
        prediction = found.prediction(column)[0].take(slice(own, own + 1))
        observation = prediction.observation
        formulas = filter(None, (observation.mean, observation.spread))
        values = prediction.at(np.zeros((1, 1)))
        there = " and ".join(
            f"{f.role} is {v.item():.6g}" for f, v in zip(formulas, values, strict=False)
        )
        advice = "Check the parameters and the start values, or add a small background to the mean."
        if self.initial == "start" and prediction.t[0] == found.system.start_time:
            advice = "The start values hold at this row. If they hold earlier, give --start-time."
        return TheoryError(
            f"{self.data.place(self.rows[index])}: the value {self.values[index]:.10g} is "
            f"impossible under {harmless(found.model.origin)}: there {there}.\nAn sd, log_sd or "
            f"dispersion must be positive, and so must the mean of a count above 0. {advice}",
            "impossible_data",
        )


def _periodic_law(model: Model, near: Solution | None) -> Solution:
    if near is not None and (found := follow(model, near, solver="doubling")) is not None:
        return found
    try:
        return solve(model, solver="doubling")
    except KolmoError as error:
        advice = "To begin from the start values instead of the periodic law, give --initial start."
        raise type(error)(f"{error}\n{advice}", error.cause) from None


def _signed(system: System) -> Bools:
    """The states that the equations keep from turning negative, or that reactions use up."""
    equations, signed = system.model.equations, system.nonnegative.copy()
    for reaction in equations.reactions:
        for i in reaction.change:
            signed[i] |= system.nonnegative_flow[i] and reaction.rate.has(state_symbol(i))
    signed[len(signed) - equations.counters :] = False
    return signed


def _counts(system: System) -> Counts:
    signed, (offsets, weights) = _signed(system), system.embedding
    combinations = [
        (float(offsets[i]), weights[i])
        for i in (law.eliminated for law in system.conservation_laws)
        if signed[i] and not weights[i, system.logs].any()
    ]
    return Counts(np.flatnonzero(signed[system.kept] & ~system.logs).tolist(), combinations)


def _refuse_jumps(track: Track, count: int) -> None:
    system = track.task.system
    if any(each.may_jump for each in system.thresholds) and (curve := track.curve(count)):
        refuse_jumps(system, curve, crossings(system, curve))


def _failure(track: Track, step: int, rtol: float) -> KolmoError:
    """Why a step that cannot be shortened has no solution."""
    system, time = track.task.system, float(track.steps.start[step])
    _refuse_jumps(track, step + 1)
    y = (track.filtered[step - 1] if step else track.task.law)[:, -1]
    if why := system.invalid(time, y) or system.invalid(time, track.points[step, -1]):
        advice = "The filter reached that point. Check the parameters and the expression."
        return TheoryError(f"{why.rstrip('.')}.\n{advice}", "domain")
    states = zip(system.model.states, system.natural(y[None])[0], strict=True)
    where = ", ".join([f"{name} = {value:.4g}" for name, value in states][:8])
    return AccuracyError(
        f"the filter could not follow the model past t = {time:.6g} to within {rtol:g}, at {where}."
        "\nThe flow may run away there, or leave the domain of an expression. Check the "
        "parameters, and that the data are in the model's units.",
        "filter_failed",
    )


def _too_many_steps(most: int, system: System) -> KolmoError:
    return AccuracyError(
        f"the filter needs more than {most:,} steps, which is the limit for {system.size} states, "
        "or they do not settle.\nCheck that the data's times are in the model's unit. Otherwise "
        "use fewer rows, or a larger --rtol.",
        "filter_failed",
    )
