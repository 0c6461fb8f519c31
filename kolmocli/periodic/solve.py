"""From a model to its periodic law."""

import numpy as np

from kolmocli.arrays import Bools
from kolmocli.errors import Notice
from kolmocli.periodic import refusals
from kolmocli.periodic.accuracy import Resolved, Undefined, resolve, rounding_error
from kolmocli.periodic.newton import Path
from kolmocli.periodic.regime import least_repeat
from kolmocli.periodic.scales import EPS
from kolmocli.periodic.solution import Solution
from kolmocli.periodic.starting import Found, from_neighbour, from_start_values
from kolmocli.periodic.stein import apply_solver, check_solver
from kolmocli.periodic.tolerance import check_rtol, judge_estimate, refuse_underflow
from kolmocli.spec.model import Model
from kolmocli.system import System, build


def solve(
    model: Model, *, rtol: float = 1e-8, solver: str = "auto", guess: Solution | None = None
) -> Solution:
    """The periodic orbit `y*` and covariance Σ, each entry to `rtol` of its own scale.

    The orbit is the one that the flow from the start values reaches or, given a `guess` for nearby
    settings, that solution's continuation as long as it is stable.
    """
    check_rtol(rtol)
    check_solver(solver)
    with np.errstate(all="ignore"):
        system, (problem, orbit, notices) = _regime(model, rtol, guess)
        refuse_underflow(system, orbit.curve)
        try:
            resolved = resolve(problem, orbit)
        except Undefined as place:
            raise refusals.undefined(system, place.time, place.y) from None
        report, disagreements = apply_solver(resolved, solver, rtol)
        estimate = _estimate(resolved)
        notices += [*disagreements, *judge_estimate(estimate, rtol)]
        notices += _remarks(system, resolved.path)
    if report.name == "canonical":
        estimate = max(estimate, report.disagreement or 0.0)
    return Solution(system, resolved, rtol, estimate, report, tuple(notices))


def _regime(model: Model, rtol: float, guess: Solution | None) -> tuple[System, Found]:
    """A conservation law is solved for the state that is largest on the orbit, not at the start.

    A small state would drown in the subtraction, and the choice must not depend on the start.
    """
    typical = None
    if guess is not None and guess.system.laws:
        typical = np.abs(guess.system.natural(guess.orbit.average()[None])[0])
    system = build(model, typical=typical)
    if system.leaks:
        raise refusals.leak(system)
    found = None if guess is None else from_neighbour(system, rtol, guess)
    found = found or from_start_values(system, rtol)
    if system.laws:
        curve = found[1].curve
        better = build(model, typical=np.abs(system.natural(curve.average()[None])[0]))
        if better.names != system.names:
            values = system.natural(curve.values[0, :1])
            return better, from_start_values(better, rtol, better.working(values)[0])
    return system, found


def _estimate(resolved: Resolved) -> float:
    """Within a segment the error is its tail. At its end, which is what accumulates from period
    to period, the error is of the order of the tail's square, plus rounding."""
    path, errors = resolved.path, resolved.errors
    periods = 1 / (1 - path.radius)
    carried = periods * (float(errors @ errors) + EPS * (4 + len(errors) ** 0.5))
    rounding = rounding_error(path, periods * path.mesh.edges[-1])
    return float(errors.max()) + carried + rounding + path.remainder + resolved.spread.mismatch


def _remarks(system: System, orbit: Path) -> list[Notice]:
    remarks = []
    extinct: Bools = ~orbit.sizes.any(axis=0)
    if extinct.any():
        extinct &= system.vanishing | system.nonnegative[system.kept]
    if extinct.any():
        names = refusals.listed([system.names[i] for i in np.flatnonzero(extinct)])
        remarks.append(
            Notice(
                "extinct",
                f"On this orbit {names} {'are' if extinct.sum() > 1 else 'is'} extinct: the mean "
                "is zero throughout.",
            )
        )
    cycles = system.model.cycles
    if cycles > 1 and (least := 1 if system.autonomous else least_repeat(orbit, cycles)) < cycles:
        remarks.append(
            Notice(
                "shorter_cycle",
                f"The orbit already repeats after {least} of its {cycles} periods. 'cycles: "
                f"{least}' gives the same law; a longer cycle may need other start values.",
            )
        )
    return remarks
