"""Following the first stretch of the flow by collocation, in the hope that it is enough.

Most start values are then within reach of their regime, and the half second of importing SciPy's
integrator is saved.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.collocation import (
    FLOW_RTOL,
    SMALLEST_POPULATION,
    Curve,
    Path,
    Problem,
    Stalled,
    coarse_guess,
    evenly_refined,
    finite,
    march,
    solve_adaptively,
    subdivide_into,
)
from kolmocli.regime.domain import Domain
from kolmocli.regime.equilibrium import Regime, equilibrium_near
from kolmocli.regime.orbits import orbit_near, periodic_problem
from kolmocli.system import System

# As far as collocation gets in some tens of milliseconds.
_FEW_STATES, _FEW_SPANS, _FEW_SEGMENTS, _FEW_STEPS = 12, 3, 100, 6
# With so many states, of which one relaxes so many times in a span, the flow goes first.
_MANY_STATES, _MANY_RELAXATIONS = 100, 30.0
_FEWEST_STEPS = 4  # in a span; Newton's method from a constant does not reach further
_FIRST_STEP = 8.0  # in units of the fastest time: one polynomial follows a decay so far


def after_early_flow(system: System, rtol: float, y: Floats, known: Regime | None) -> Regime | None:
    """The regime, if a little of the flow from y brings it within reach. It may be the `known`."""
    if not system.autonomous:
        return _after_few_periods(system, rtol, y, known)
    return _after_few_steps(system, rtol, y, known) if system.size <= _FEW_STATES else None


def flow_is_cheaper(system: System, y: Floats) -> bool:
    """Whether Newton's method from a point would need a stiff model's transitions many times."""
    if system.autonomous or system.size < _MANY_STATES:
        return False
    return _fastest_rate(system, y) * system.span > _MANY_RELAXATIONS


def _fastest_rate(system: System, y: Floats) -> float:
    jacobian = finite(system.linearise(system.clock_after(0.0), y[None])[1])
    return float(np.abs(jacobian.diagonal(0, 1, 2)).max())


def is_reached(regime: Regime | None, y: Floats) -> bool:
    return regime is not None and regime.stability == "stable" and regime.attracts(y)


def _after_few_periods(
    system: System, rtol: float, y: Floats, known: Regime | None
) -> Regime | None:
    problem, edges = periodic_problem(system, rtol, y)
    flow = replace(problem, rtol=FLOW_RTOL, corners=np.union1d(problem.corners, 0.0))
    flow = replace(flow, most_segments=len(edges) + _FEW_SEGMENTS)
    few = system.size <= _FEW_STATES
    for done in range(_FEW_SPANS):
        path = _whole_span(flow, edges, y) if few else _stepped_span(system, flow, edges, y, done)
        if path is None:
            break
        if is_reached(known, y := path.end):
            return known
        if few or done:  # a large model's Newton steps cost more than a better guess
            guess = path.curve if few else path.curve.on(evenly_refined(path, rtol, edges))
            if is_reached(known := orbit_near(problem, guess), y):
                return known
    return None


def _whole_span(flow: Problem, edges: Floats, y: Floats) -> Path | None:
    """The flow from y, solved for on all segments at once."""
    if (guess := coarse_guess(flow, Curve.constant(edges, y, periodic=False))) is None:
        return None
    guess.values[0, 0] = y
    return solve_adaptively(flow, guess)


def _stepped_span(
    system: System, flow: Problem, edges: Floats, y: Floats, earlier: int
) -> Path | None:
    """The same step by step, which needs no transitions. Fast modes relax only at first."""
    stops = subdivide_into(edges, _FEWEST_STEPS)
    first = np.inf if earlier else _FIRST_STEP / max(_fastest_rate(system, y), 1 / system.span)
    with suppress(Stalled):
        path = march(flow, y, stops, int(flow.most_segments), first)
        if path.mesh.edges[-1] == edges[-1]:
            return path
    return None


def _after_few_steps(system: System, rtol: float, y: Floats, known: Regime | None) -> Regime | None:
    """Towards an equilibrium, with steps that grow as the flow slows down."""
    t, fastest = np.zeros(1), _fastest_rate(system, y)
    width = 1 / fastest if fastest else system.period
    with suppress(Stalled):
        for _ in range(_FEW_SPANS):
            flow = Problem(system, FLOW_RTOL, t, 100 * width, Domain(system, y))
            path = march(flow, y, np.array([0.0, np.inf]), _FEW_STEPS, width)
            y, width = path.end, path.mesh.widths[-1]
            if (np.abs(y[y != 0]) <= SMALLEST_POPULATION).any():
                break
            if is_reached(known, y) or is_reached(known := equilibrium_near(system, y, y), y):
                return known
    return None
