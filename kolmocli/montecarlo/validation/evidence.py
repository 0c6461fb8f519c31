"""Simulating from the approximate law, and judging that law by where the paths go.

`make_schedule` says how long to run and when to compare, `gather_evidence` runs the paths, and
`judge` gives the verdict.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.collocation import Curve
from kolmocli.errors import AccuracyError, InputError, Notice
from kolmocli.moments import Moments, Solution, to_moments
from kolmocli.montecarlo.blocks import Runner
from kolmocli.montecarlo.paths import InitialLaw
from kolmocli.montecarlo.plan import Run, RunOptions, plan_run
from kolmocli.montecarlo.stepping.step_bias import FEWEST_PILOT_PATHS
from kolmocli.montecarlo.stepping.stepper import Stepper
from kolmocli.montecarlo.validation.comparison import (
    Comparison,
    Marginals,
    compare_marginals,
    compare_moments,
)
from kolmocli.montecarlo.validation.control_variate import (
    ControlVariate,
    PathSums,
    Summing,
    group_count,
)
from kolmocli.spec import windows
from kolmocli.system import System
from kolmocli.wording import percent

_RELAXATIONS = 3.0  # after so many, an error in the first covariance has shrunk by e⁻⁶
_REMEMBERED = 0.01  # the share of each variance that may still stem from the start
_TESTS = 4  # times at which marginals are tested: one for each season

Verdict = Literal["within_tolerance", "inconclusive", "past_tolerance"]

_MOST_SUMS = 30_000_000  # with those of the controls, half a gigabyte for each block
_TOLERATED_LOSS = 0.01  # with more paths lost, the rest are too selected to confirm a law


@dataclass(frozen=True, eq=False)
class Schedule:
    """Errors are averaged over the `counted` times, and marginals tested at `times[tests]`.

    The paths start from the law on trial, so they can contradict it only after `settling`.
    `needed` is the end of the default run. A transient law has no `relaxation` time.
    """

    times: Floats
    counted: Bools
    tests: tuple[int, ...]
    relaxation: float | None
    settling: float
    needed: float

    @property
    def settled(self) -> bool:
        return bool(self.times[self.counted][0] >= self.settling)


def make_schedule(
    solution: Solution, until: float | None, points: int | None, start: float = 0.0
) -> Schedule:
    """By default the last period of the run counts; of `points` even times, all after settling."""
    system = solution.system
    relaxation = -1 / solution.max_exponent
    settling = _settling(solution, _RELAXATIONS * relaxation)
    window = relaxation if system.autonomous else system.span
    needed = settling + window
    end = needed if until is None else until - start
    if points is None:
        count = 48 if len(system.model.states) <= 30 else 12
        opening = end - (window if window < end else end / 2)
        lead = np.linspace(0, opening, count // 3 + 1)
        times = np.concatenate([lead, np.linspace(opening, end, count + 1)[1:]])
        counted = times > opening
    else:
        times = np.append(np.arange(points - 1) * end / (points - 1), end)
        counted = times >= (settling if settling <= end else end / 2)
    last = np.flatnonzero(counted & (times > end - window * (1 - 1e-9)))
    tests = last[:: -math.ceil(len(last) / (1 if system.autonomous else _TESTS))]
    ends = start + settling, start + needed
    return Schedule(start + times, counted, tuple(tests.tolist()), relaxation, *ends)


def transient_schedule(start: float, until: float, points: int | None) -> Schedule:
    """Paths from the start values have nothing to forget, so every time after the first counts."""
    times = np.linspace(start, until, points or 49)
    tests = range(len(times) - 1, 0, -math.ceil((len(times) - 1) / _TESTS))
    return Schedule(times, times > start, tuple(tests), None, start, until)


def _settling(solution: Solution, time: float) -> float:
    """Down a chain of states the start is remembered far longer than the exponents say."""
    system, start = solution.system, solution.covariance.values[0, 0]
    if system.size == 1:
        return time
    unit = time / 4 if system.autonomous else system.span
    transition = solution.propagator.transition(0.0, unit)
    allowed = _REMEMBERED * solution.deviations[0, 0] ** 2
    least = count = math.ceil(time / unit)
    while count < 100 * least:
        carry = np.linalg.matrix_power(transition, count)
        if not ((carry @ start * carry).sum(axis=1) > allowed).any():
            break
        count = math.ceil(1.15 * count)
    return time if count == least else count * unit


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a simulation says of the `law`, which is given at the schedule's times.

    Its first `own` entries are the states. The outputs follow, whose covariances are not judged:
    they have no control variate, and the worst of so many noisy figures would leave most runs open.
    """

    law: Moments
    own: int
    schedule: Schedule
    run: Run
    means: Comparison
    covariances: Comparison
    marginals: Marginals
    notices: tuple[Notice, ...]
    first_order: tuple[Comparison, Comparison] | None = None  # if the errors above are the second's


@dataclass(frozen=True)
class Judgement:
    """The verdict, why, and the largest of the errors with its standard error."""

    verdict: Verdict
    reason: str
    error: float = math.inf
    uncertainty: float = 0.0


def gather_evidence(
    system: System,
    orbit: Curve,
    covariance: Curve,
    schedule: Schedule,
    options: RunOptions,
    runner: Runner,
    report: Callable[[Floats], Moments] | None = None,
    second: Moments | None = None,
) -> Evidence:
    """Put the law `N(orbit, covariance)` of the working coordinates on trial.

    For a model with outputs, `report` gives its moments with theirs at the schedule's times.
    Given the moments of the `second` order at those times, it is they that are judged.
    """
    times, states = schedule.times, len(system.model.reported)
    if len(times) * group_count(states) * (states + 1) ** 2 > _MOST_SUMS:
        raise InputError(
            f"{system.model.origin}: comparing {states} states at {len(times):,} times takes too "
            "much memory. Ask for fewer --points.",
            "too_large",
        )
    centres = orbit(times)
    law = (
        report(times).reported if report else to_moments(system, times, centres, covariance(times))
    )
    # Paths from the periodic law set out a window early, so that every total is a whole one.
    first = times[:1] - max(windows(system.model), default=0.0) * orbit.periodic
    initial = covariance(first)[0]
    start = InitialLaw(orbit(first)[0], initial, float(first[0]))
    try:
        plan = plan_run(system, options, times, start, runner, orbit if orbit.periodic else None)
    except AccuracyError as error:
        if schedule.relaxation is None:
            raise
        reach = (
            f"The relaxation time is {schedule.relaxation:.3g}, and a run that ends before "
            f"t = {schedule.needed:.6g} can reject the approximation but not confirm it."
        )
        raise AccuracyError(f"{error}\n{reach}", error.cause) from None
    control = ControlVariate(plan.sampler, orbit) if isinstance(plan.sampler, Stepper) else None
    job = Summing(plan.sampler, plan.grid, start, control, law, centres, schedule.tests)
    totals = reduce(PathSums.add, runner.run(job, options.paths))
    run, notices = plan.account(runner.seed, totals.fates)
    run, control_law = replace(run, start_time=float(times[0])), None
    if control is not None:
        exact = control.covariances(plan.grid, initial)
        # Under an unstable --dt the controls overflow; as their sums do too, they then go unused.
        exact[~(np.abs(exact).max(axis=(1, 2)) < 1e150)] = 0.0
        exact[~(exact.diagonal(0, 1, 2)[:, system.logs] < 200).all(axis=1)] = 0.0
        control_law = to_moments(system, times, centres, exact)
    means, covariances = compare_moments(totals, law, control_law, schedule.counted, law)
    first_order = None
    if second is not None:
        first_order = means, covariances
        means, covariances = compare_moments(
            totals, law, control_law, schedule.counted, second.reported
        )
    marginals = compare_marginals(totals, law, schedule.counted, schedule.tests)
    if not schedule.settled:
        enough, digits = times[0] + 1.01 * (schedule.needed - times[0]), 9 if times[0] else 3
        text = (
            "The paths start from the approximate law and need until t = "
            f"{schedule.settling:.{digits}g} to forget it, so this run understates the errors. "
            f"Leave --until out, or give at least {enough:.{digits}g}."
        )
        notices += (Notice("short_run", text),)
    return Evidence(
        law,
        len(system.model.states),
        schedule,
        run,
        means,
        covariances,
        marginals,
        notices,
        first_order,
    )


@np.errstate(all="ignore")
def judge(evidence: Evidence, tolerance: float) -> Judgement:
    """Past the tolerance only if sampling and the steps cannot explain it; within it likewise."""
    run, names = evidence.run, evidence.law.states
    rows, columns = np.triu_indices(len(names))
    judged = (rows == columns) | (columns < evidence.own)
    upper = rows[judged], columns[judged]
    labels = [f"the mean of {name}" for name in names] + [
        f"the variance of {names[i]}" if i == j else f"the covariance of {names[i]} and {names[j]}"
        for i, j in zip(*upper, strict=True)
    ]

    def flat(kind: str, field: str) -> Floats:
        means, covariances = (
            getattr(getattr(part, kind), field) for part in (evidence.means, evidence.covariances)
        )
        return np.concatenate([means, covariances[upper]])

    value, uncertainty = flat("controlled", "value"), flat("controlled", "uncertainty")
    lost = run.fates.lost / run.paths
    if math.isinf(run.bias.size):
        return Judgement("inconclusive", "halving the step does not confirm the paths")
    if lost - 3 * math.sqrt(lost * (1 - lost) / run.paths) > tolerance:
        text = f"{percent(lost)} of the paths were lost, where the approximation loses none"
        return Judgement("past_tolerance", text)
    if not np.isfinite(value + uncertainty).all():
        first = int(np.isfinite(value + uncertainty).argmin())
        undefined = f"{labels[first]} has no value on some paths"
        return Judgement("inconclusive", "too few paths remain to compare" if lost else undefined)
    # The bias is in plain sampling errors (of 1000 paths or more), of which `noise` is 0.8.
    share = min(1.0, math.sqrt(run.paths / FEWEST_PILOT_PATHS))
    bias = 1.25 * run.bias.size * flat("plain", "noise") * share
    least = value - flat("controlled", "noise") - 3 * uncertainty - bias
    most = value + 2 * uncertainty + bias
    failed, open_ = least.max() > tolerance, most.max() > tolerance
    k = int((least if failed else most if open_ else value).argmax())
    finding = f"{labels[k]} is off by {percent(value[k])} ± {percent(uncertainty[k], 1)}"
    verdict: Verdict = "inconclusive"
    if failed:
        verdict = "past_tolerance"
    elif open_ and run.bias.excess > 1:
        finding += ", and the steps are too long to tell; give a smaller --dt"
    elif open_:
        finding += ", too near the tolerance to tell; give more --paths"
    elif lost > _TOLERATED_LOSS:
        finding = f"the remaining paths agree, but {percent(lost)} were lost"
    elif not evidence.schedule.settled:
        finding = f"so far {finding}, but the run is too short for errors to develop"
    else:
        verdict, finding = "within_tolerance", f"at worst, {finding}"
    return Judgement(verdict, finding, float(value.max()), float(uncertainty[value.argmax()]))
