"""The approximation against Monte Carlo paths of the full equation."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple, Unpack

from kolmocli.api.arguments import (
    MAX_POINTS,
    Initial,
    ProgressCallback,
    SettingKeywords,
    Time,
    check_order,
    check_positive,
    check_whole,
    configured,
    default_end,
    refusing_numerical_failures,
    run_ends,
)
from kolmocli.api.results import Document, Result, ResultTable, column_name, with_outputs
from kolmocli.api.simulation import (
    DEFAULT_JOBS,
    DEFAULT_SCHEME,
    checked_request,
    model_for_paths,
    open_runner,
    run_record,
)
from kolmocli.arrays import Floats
from kolmocli.errors import KolmoError, Notice
from kolmocli.moments import Moments, solve, solve_transient, transient_curves
from kolmocli.montecarlo import (
    Comparison,
    Evidence,
    Judgement,
    RelativeErrors,
    Scheme,
    Verdict,
    gather_evidence,
    judge,
    make_schedule,
    transient_schedule,
)
from kolmocli.spec import FrozenDict, Model
from kolmocli.wording import command_line_wording, for_caller, percent

DEFAULT_VALIDATION_PATHS = 4000
FEWEST_PATHS = 200  # for each group of the jackknife to have some
_RANK = {"within_tolerance": 0, "inconclusive": 1, "past_tolerance": 2}

_VERDICTS = {
    "within_tolerance": "{method} is within the tolerance of {tolerance}",
    "inconclusive": "Undecided whether {method} is within the tolerance of {tolerance}",
    "past_tolerance": "{method} is past the tolerance of {tolerance}",
}

_MEASURES = ("value", "uncertainty", "noise")  # of an average error


class OutputErrors(NamedTuple):
    """The average relative errors of one output's mean and variance."""

    aee: float
    aev: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Result):
    """How far the approximation is from simulated paths.

    Attributes
    ----------
    verdict : {"within_tolerance", "inconclusive", "past_tolerance"}
        Whether the errors are within `tolerance`, allowing for sampling.
    explanation : str
        The verdict and its reason, as a sentence.
    tolerance : float
        The relative error allowed.
    order : {1, 2}
        That of the moments on trial. At 2, `evidence.first_order` has the errors of the first.
    aee : ndarray (N,)
        The average relative error of each mean.
    aev : ndarray (N, N)
        The average relative error of each covariance.
    outputs : mapping
        Each output's `aee` and `aev`, by its name. They enter the verdict too.
    judgement : Judgement
        The verdict with the largest error and its standard error.
    evidence : Evidence
        The uncertainties, the errors through time and the tests of the marginals.
    rival : Validation or None
        Under `method="both"` this result is the better method's, and `rival` the other's.
    results : tuple of Validation
        This result and its rival, PNOA first.
    start_time : float
        When the states began.
    initial : {"start", "law"}
        Whether they began from the start values or from the periodic law.

    Examples
    --------
    >>> import kolmocli
    >>> model = kolmocli.loads("{state: {x: 3}, f: {x: 1 - x}, diffusion: {x: 2}}")
    >>> result = kolmocli.validate(model, paths=200, jobs=1)
    >>> result.aev.shape, result.rival
    ((1, 1), None)
    """

    tolerance: float
    judgement: Judgement
    evidence: Evidence
    rival: "Validation | None" = None
    initial: Initial = "law"

    @property
    def start_time(self) -> float:
        return self.evidence.run.start_time

    @property
    def order(self) -> int:
        return 2 if self.evidence.first_order else 1

    @property
    def verdict(self) -> Verdict:
        return self.judgement.verdict

    @property
    def explanation(self) -> str:
        tolerance = percent(self.tolerance, 3)
        opening = _VERDICTS[self.verdict].format(method=self._method, tolerance=tolerance)
        return for_caller(f"{opening}: {self.judgement.reason}.")

    @property
    def aee(self) -> Floats:
        return self.evidence.means.controlled.value[: len(self.states)]

    @property
    def aev(self) -> Floats:
        return self.evidence.covariances.controlled.value[: len(self.states), : len(self.states)]

    @property
    def outputs(self) -> Mapping[str, OutputErrors]:
        means, covariances = self.evidence.means.controlled, self.evidence.covariances.controlled
        named = enumerate(self.model.outputs, len(self.states))
        return FrozenDict(
            {
                x: OutputErrors(float(means.value[k]), float(covariances.value[k, k]))
                for k, x in named
            }
        )

    @property
    def results(self) -> tuple["Validation", ...]:
        if self.rival is None:
            return (self,)
        return (self, self.rival) if self.model.method == "pnoa" else (self.rival, self)

    def better_method(self) -> str | None:
        """This method's name, if it beats its rival in the verdict or by two standard errors."""
        if self.rival is None:
            return None
        own, other = self.judgement, self.rival.judgement
        margin = 2 * math.hypot(own.uncertainty, other.uncertainty)
        clear = own.verdict != other.verdict or other.error - own.error > margin
        return self._method if clear else None

    def all_warnings(self) -> tuple[Notice, ...]:
        """The warnings of every method tried, named where there are two."""
        if self.rival is None:
            return self.warnings
        return tuple(
            Notice(notice.code, f"{each._method}: {notice.message}")
            for each in self.results
            for notice in each.warnings
        )

    def quantities(self) -> Iterator[tuple[str, Comparison, tuple[int, ...]]]:
        """Each mean, variance and covariance: its column's name, its errors and its index there."""
        evidence, states = self.evidence, list(enumerate(self.model.reported))
        yield from ((column_name("mean", name), evidence.means, (i,)) for i, name in states)
        yield from ((column_name("var", name), evidence.covariances, (i, i)) for i, name in states)
        for (i, first), (j, second) in combinations(states[: evidence.own], 2):
            yield column_name("cov", first, second), evidence.covariances, (i, j)

    def to_table(self) -> ResultTable:
        """One row for each method and quantity."""
        names = ["method", "quantity", *_MEASURES, *(f"plain_{m}" for m in _MEASURES), "verdict"]
        return ResultTable.of_rows(names, (row for each in self.results for row in each._rows()))

    @command_line_wording()
    def to_document(self) -> Document:
        schedule = self.evidence.schedule
        body = {
            **self._attributes("verdict", "explanation", "tolerance", "start_time", "initial"),
            "run": run_record(self.evidence.run),
            "relaxation_time": schedule.relaxation,
            "t": schedule.times,
            "counted": schedule.counted,
            **with_outputs(self.model, self._errors),
        }
        body["order"] = self.order
        if first := self.evidence.first_order:
            body["first_order"] = _averages(
                first[0].controlled, first[1].controlled, slice(len(self.model.states))
            )
        document = self._document("validation", body)
        return document if self.rival is None else document | {"rival": self.rival.to_document()}

    def _errors(self, at: int | slice) -> Document:
        """The fields of the states, or of one output."""
        evidence, tests = self.evidence, self.evidence.marginals
        means, covariances = evidence.means.controlled, evidence.covariances.controlled
        return {
            **_averages(means, covariances, at),
            "plain": _averages(evidence.means.plain, evidence.covariances.plain, at),
            "coverage": tests.coverage[at],
            "coverage_uncertainty": tests.coverage_uncertainty[at],
            "ks": {"distance": tests.ks_distance[at], "p": tests.ks_p[at], "t": tests.ks_time[at]},
            "mean_error": means.signed[:, at],
            "mean_error_uncertainty": means.signed_uncertainty[:, at],
            "variance_error": covariances.signed.diagonal(0, 1, 2)[:, at],
            "variance_error_uncertainty": covariances.signed_uncertainty.diagonal(0, 1, 2)[:, at],
        }

    @property
    def _method(self) -> str:
        return "the mixed method" if self.model.method == "mixed" else self.model.method.upper()

    def _rows(self) -> Iterator[list[object]]:
        def row(quantity: str, *values: float) -> list[object]:
            finite = [value if math.isfinite(value) else None for value in values]
            return [self.model.method, quantity, *finite, *[None] * (6 - len(values)), self.verdict]

        for _, part, at in self.quantities():
            label = column_name(
                "aee" if len(at) == 1 else "aev", *(self.model.reported[i] for i in at)
            )
            both = (part.controlled, part.plain)
            yield row(label, *(getattr(errors, m)[at] for errors in both for m in _MEASURES))
        marginals = self.evidence.marginals
        for i, name in enumerate(self.model.reported):
            yield row(f"coverage.{name}", marginals.coverage[i], marginals.coverage_uncertainty[i])
            yield row(f"ks_distance.{name}", marginals.ks_distance[i])
            yield row(f"ks_p.{name}", marginals.ks_p[i])


def _same(moments: Moments, _: Floats) -> Moments:
    return moments


def _averages(means: RelativeErrors, covariances: RelativeErrors, at: int | slice) -> Document:
    return {
        f"{name}_{measure}".removesuffix("_value"): getattr(errors, measure)[place]
        for name, errors, place in (("aee", means, at), ("aev", covariances, (at, at)))
        for measure in _MEASURES
    }


@refusing_numerical_failures()
def validate(
    model: Model,
    *,
    paths: int = DEFAULT_VALIDATION_PATHS,
    until: Time | None = None,
    points: int | None = None,
    start_time: Time = 0.0,
    initial: Initial = "law",
    tolerance: float = 0.1,
    seed: int = 0,
    scheme: Scheme | None = DEFAULT_SCHEME,
    dt: float | None = None,
    order: int = 1,
    rtol: float = 1e-8,
    jobs: int | None = DEFAULT_JOBS,
    scheduler: str | None = None,
    progress: ProgressCallback | None = None,
    **settings: Unpack[SettingKeywords],
) -> Validation:
    """Start paths from the approximate law, let them settle, and compare them with it.

    Parameters
    ----------
    model : Model
        From `load`, `loads` or `example`.
    paths : int
        How many, from 200 up.
    until : float, str or date, optional
        The end of the run. By default it lasts three relaxation times and then one period, over
        which the errors are averaged. From the start values it lasts one period.
    points : int, optional
        Average over this many even times of the whole run instead, less those before settling.
    start_time : float, str or date
        When the states begin: a number, or a date if the model has an origin or a calendar period.
    initial : {"law", "start"}
        Test the periodic law, with paths drawn from it, or the law of `transient`, with paths from
        the start values. For that the model needs no period.
    tolerance : float
        The relative error allowed in a mean, variance or covariance.
    seed : int
        Decides the result, which never depends on `jobs` or `scheduler`.
    scheme : {"weak2", "euler", "milstein", "implicit", "exact"}, optional
        How to make the paths. By default "weak2", of second weak order, or "implicit" if the model
        is too stiff for that. "exact" is the jump process of a model of reactions.
    dt : float, optional
        The longest step. By default one whose bias is below the sampling error.
    order : {1, 2}
        2 judges the moments of the second order, and reports the errors of the first beside them.
    rtol : float
        The relative accuracy asked of the solve.
    jobs : int or None
        The number of local processes, or None for all cores.
    scheduler : str, optional
        The address of a Dask cluster to run on instead.
    progress : callable, optional
        Called now and then with the work done and the total.
    **settings
        `method`, `epsilon`, `period`, `cycles`, `parameters` or `start`, as for `configure`.
        `method="both"` tries PNOA and PLNA.

    Returns
    -------
    Validation

    Examples
    --------
    The approximation is exact for a linear model:

    >>> import kolmocli
    >>> model = kolmocli.loads("{state: {x: 3}, f: {x: 1 - x}, diffusion: {x: 2}}")
    >>> kolmocli.validate(model, paths=1000, jobs=1).verdict
    'within_tolerance'
    """
    request = checked_request(paths, FEWEST_PATHS, scheme, dt)
    timed = configured(
        model, {"period": settings.get("period"), "parameters": settings.get("parameters")}
    )
    start, end = run_ends(timed, start_time, until, initial)
    check_order(order)
    check_positive("--tolerance", tolerance)
    if points is not None:
        check_whole("--points", points, 2, MAX_POINTS)
    both = str(settings.get("method")).lower() == "both"
    variants = [settings | {"method": name} for name in ("pnoa", "plna")] if both else [settings]
    results, refusals = [], []
    with open_runner(seed, jobs, scheduler, progress) as runner:
        for variant in variants:
            try:
                tried, rounded = model_for_paths(configured(model, variant), initial, scheme)
                second = None
                if initial == "law":
                    solution = solve(tried, rtol=rtol)
                    schedule = make_schedule(solution, end, points, start)
                    system, remarks = solution.system, solution.notices
                    mean, covariance = solution.orbit, solution.covariance
                    report: Callable[[Floats], Moments] = solution.reported
                    if order == 2:
                        second = solution.reported(schedule.times, order=2)
                        remarks += solution.expansion.notices
                else:
                    last = default_end(tried, start) if end is None else end
                    schedule = transient_schedule(start, last, points)
                    found, mean, covariance = transient_curves(tried, schedule.times, rtol)
                    system, remarks = found.system, found.notices
                    report = partial(_same, found.moments)
                    if order == 2:
                        found = solve_transient(
                            tried, schedule.times, start_time=start, rtol=rtol, order=2
                        )
                        second, remarks = found.moments, found.notices
                evidence = gather_evidence(
                    system, mean, covariance, schedule, request, runner, report, second
                )
            except KolmoError as error:
                refusals.append((str(variant.get("method")).upper(), error))
                continue
            notices = (*system.model.notices, *rounded, *remarks, *evidence.notices)
            judgement = judge(evidence, tolerance)
            results.append(
                Validation(
                    model=system.model,
                    states=system.model.states,
                    tolerance=tolerance,
                    judgement=judgement,
                    evidence=evidence,
                    initial=initial,
                    own_warnings=notices,
                )
            )
    if not results:
        raise refusals[0][1]
    best, *others = sorted(results, key=lambda r: (_RANK[r.verdict], r.judgement.error))
    refused = [
        Notice("method_refused", f"{name} is left out: {' '.join(str(error).split())}")
        for name, error in refusals
    ]
    return replace(best, own_warnings=(*best.warnings, *refused), rival=next(iter(others), None))
