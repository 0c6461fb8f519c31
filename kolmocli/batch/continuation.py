"""Solving the points of one chain, each from its neighbour.

This is natural-parameter continuation with a secant predictor (Allgower and Georg, Numerical
Continuation Methods, 1990). Newton's method starts from the neighbour's orbit x₁, or from
`x₁ + (x₁ − x₀)` where the last step was much like this one. A step that fails is halved. If the
regime is still lost, the point is solved from the model's start values. Where the points lie close,
whole stretches of them are solved together.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from kolmocli import analysis
from kolmocli.arrays import Floats
from kolmocli.batch.plan import OK, Neighbours, SweepPlan, SweepRow
from kolmocli.errors import AccuracyError, KolmoError
from kolmocli.moments import Solution, follow, most_between, solve, solve_between
from kolmocli.spec import configure

Seed = tuple[float, ...]

# Beside refusals: a fault at one point must not bar the way to all the others, resumed or not.
POINT_FAILURES = (KolmoError, ArithmeticError, LookupError, ValueError)
_NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError)

_SOLVER = "doubling"  # the cross-check by canonical forms would cost as much as the point
_HALVINGS = 3  # of a step that is too long to follow, before the regime counts as lost
_FEWEST_TOGETHER = 8  # points; fewer are solved as quickly one by one
_SEED_BITS = 14  # four digits: enough to find the orbit again, and far coarser than its error


class SolvedPoint(NamedTuple):
    values: list[float]
    solution: Solution
    continued: bool
    step: tuple[Floats, Floats] | None = None  # how the values and the orbit moved to get here


def solve_chain(plan: SweepPlan, chain: range, seed: Seed | None) -> Iterator[SweepRow]:
    """The rows of a chain. `seed` stands for the first one's neighbour, if that was solved."""
    neighbours: Neighbours[SolvedPoint] = Neighbours(plan.grid)
    neighbour = plan.grid.neighbour(chain.start)
    known = None if neighbour is None else solve_from_seed(plan, neighbour, seed)
    ahead = _Ahead(plan, chain)
    for index in chain:
        solved, before = None, known if index == chain.start else neighbours.before(index)
        try:
            solved = ahead.point(index, before) or solve_point(plan, index, before)
            row = _checked(plan, row_of(index, solved), solved.solution)
        except KolmoError as error:
            row = SweepRow.failed(index, error.cause, str(error))
        except _NUMERICAL_FAILURES as error:
            why = f"The computation broke down in floating point ({type(error).__name__}: {error})."
            row = SweepRow.failed(index, "numerical_failure", why)
        except POINT_FAILURES as error:
            row = SweepRow.failed(index, "internal_error", f"{type(error).__name__}: {error}")
        neighbours.note(index, solved if row.status == OK else None)
        yield row


class _Ahead:
    """Solves a stretch of a line together: its last point first, and then all that lie between.

    The stretch is halved whenever that fails, and not tried again in this chain once it is short.
    """

    def __init__(self, plan: SweepPlan, chain: range) -> None:
        self._plan, self._stop, self._longest = plan, chain.stop, len(chain)
        self._solved: dict[int, SolvedPoint] = {}

    def point(self, index: int, known: SolvedPoint | None) -> SolvedPoint | None:
        while known is not None and not self._solved:
            most = min(self._longest, self._stop - index, most_between(known.solution))
            following = range(index, index + most)
            stretch = list(takewhile(lambda k: self._plan.grid.neighbour(k) == k - 1, following))
            if len(stretch) < _FEWEST_TOGETHER:
                break
            with suppress(*POINT_FAILURES):  # the point that fails will say so in its turn
                self._solved = self._together(known, stretch)
            if not self._solved:
                self._longest = (len(stretch) + 1) // 2
        return self._solved.pop(index, None)

    def _together(self, known: SolvedPoint, stretch: list[int]) -> dict[int, SolvedPoint]:
        plan, values = self._plan, list(map(self._plan.grid.point, stretch))
        steps = np.subtract(values, known.values)
        steps = steps[:, np.abs(steps[-1]).argmax()]
        if not (np.diff(steps, prepend=0.0) * np.sign(steps[-1]) > 0).all():
            return {}
        if (last := _continue(plan, known, values[-1], 0)) is None:
            return {}
        places = steps[:-1] / steps[-1]
        between = solve_between(
            known.solution, last.solution, places, lambda k: plan.model_at(values[k])
        )
        if between is None:
            return {}
        points = zip(stretch, values, [*between, last.solution], strict=True)
        return {k: SolvedPoint(own, solution, True) for k, own, solution in points}


def solve_point(
    plan: SweepPlan, index: int, known: SolvedPoint | None, halvings: int = _HALVINGS
) -> SolvedPoint:
    """The continuation of a known regime if there is one, else what the start values lead to."""
    values = plan.grid.point(index)
    if known is not None:
        with suppress(KolmoError, *_NUMERICAL_FAILURES):
            if solved := _continue(plan, known, values, halvings):
                return solved
    return SolvedPoint(values, solve(plan.model_at(values), rtol=plan.rtol, solver=_SOLVER), False)


def _continue(
    plan: SweepPlan, known: SolvedPoint, values: list[float], halvings: int
) -> SolvedPoint | None:
    step, model, before = np.subtract(values, known.values), plan.model_at(values), known.solution
    solution = follow(model, before, rtol=plan.rtol, solver=_SOLVER, change=_predict(known, step))
    if solution is not None:
        same = solution.system.names == before.system.names
        same = same and np.array_equal(solution.orbit.edges, before.orbit.edges)
        move = (step, solution.orbit.values - before.orbit.values) if same else None
        return SolvedPoint(values, solution, True, move)
    if not halvings:
        return None
    middle = [_between(a, b) for a, b in zip(known.values, values, strict=True)]
    halfway = _continue(plan, known, middle, halvings - 1)
    return halfway and _continue(plan, halfway, values, halvings - 1)


def _predict(known: SolvedPoint, step: Floats) -> Floats | float:
    """The last move of the orbit again, if it was small and the step is much the same."""
    if known.step is None or np.count_nonzero(np.abs(step - known.step[0]) > 0.1 * np.abs(step)):
        return 0.0
    move, sizes = known.step[1], known.solution.sizes[:, None]
    return 0.0 if np.count_nonzero(np.abs(move) > 0.01 * sizes) else move


def _between(a: float, b: float) -> float:
    return math.sqrt(a) * math.sqrt(b) if a != b and min(a, b) > 0 else a / 2 + b / 2


def row_of(index: int, solved: SolvedPoint) -> SweepRow:
    solution = solved.solution
    start = solution.system.natural(solution.orbit.values[0, :1])[0]
    if solution.system.model.outputs:
        start = np.append(start, solution.reported([0.0], True).reported.mean[0, len(start) :])
    overview = analysis.period_statistics(solution).ravel()
    numbers = np.concatenate(([solution.max_exponent], overview, start, [solution.error_estimate]))
    found_from = "neighbour" if solved.continued else "start"
    return SweepRow(index, OK, numbers, "", found_from, tuple([n.code for n in solution.notices]))


def _checked(plan: SweepPlan, row: SweepRow, solution: Solution) -> SweepRow:
    """The row with the checks that were asked for."""
    if plan.check_noise:
        codes = [notice.code for notice in analysis.noise_notices(solution)]
        row = row._replace(warnings=(*row.warnings, *codes))
    if plan.certify:
        from kolmocli.certify import certify

        try:
            row = row._replace(verdict=certify(solution).verdict)
        except AccuracyError:
            row = row._replace(verdict="inconclusive")
    return row


def seed_of(row: SweepRow | None) -> Seed | None:
    """A point near the row's orbit: all that one chain hands to the next.

    It is rounded so coarsely that any solve of the same orbit gives the same seed, nearly always.
    """
    if row is None or row.status != OK:
        return None
    seed = []
    for value, (low, high, _, least_variance, _, _) in zip(
        row.orbit_start.tolist(), row.statistics.tolist(), strict=True
    ):
        # Beside zero a value has no digits of its own.
        size = max(-low, high) if low <= 0 <= high else abs(value)
        size = max(size, 1e-8 * math.sqrt(least_variance)) if low <= 0 else size
        unit = max(math.ldexp(1.0, math.frexp(size)[1] - _SEED_BITS), math.ulp(0.0))
        seed.append(round(value / unit) * unit)
    return tuple(seed)


def solve_from_seed(plan: SweepPlan, index: int, seed: Seed | None) -> SolvedPoint | None:
    """The solution that a seed stands for, on a fresh mesh."""
    if seed is None:
        return None
    values = plan.grid.point(index)
    try:
        start = dict(zip(plan.model.states, seed, strict=False))  # outputs follow
        model = configure(plan.model_at(values), start=start)
        solution = solve(model, rtol=plan.rtol, solver=_SOLVER, skip_early_part=True)
        return SolvedPoint(values, solution, False)
    except POINT_FAILURES:
        return None
