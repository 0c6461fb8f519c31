"""Finding the equilibrium that the flow reaches, when nothing depends on time.

An equilibrium is periodic with any period (the paper's Propositions 3.1 and 4.1), so it is solved
as an orbit over a span that suits its own rates. The model's period plays no part.
"""

import numpy as np

from kolmocli.arrays import Complexes, Floats
from kolmocli.errors import Notice
from kolmocli.periodic import kinks, refusals
from kolmocli.periodic.adaptive import Problem
from kolmocli.periodic.basin import attracts, lengths
from kolmocli.periodic.curve import Curve
from kolmocli.periodic.flow import FLOW_RTOL, Stalled, march
from kolmocli.periodic.mesh import Mesh
from kolmocli.periodic.newton import Goal, newton
from kolmocli.periodic.path import Path
from kolmocli.periodic.radau import scheme
from kolmocli.periodic.regime import BASIN_UNCERTAIN, Dying
from kolmocli.periodic.stages import Stages, finite
from kolmocli.system import System

_ROUNDS = (6, 6, 10, 10, 20, 20, 40, 40, 80, 80, 150, 150, 150, 150)  # steps of the flow in each


def jacobian_at(system: System, y: Floats) -> Floats:
    clock = system.clock(np.zeros(1), np.zeros(1))
    return finite(system.linearise(clock, y[None])[1][0])


def modes_at(system: System, y: Floats) -> Complexes:
    """The Jacobian's eigenvalues, largest real part first."""
    return np.sort_complex(np.linalg.eigvals(jacobian_at(system, y)))[::-1]


def find_equilibrium(
    system: System, rtol: float, start: Floats
) -> tuple[Problem, Path, list[Notice]]:
    """Alternate Newton's method with stretches of the flow, until the two agree."""
    y, elapsed, width = start, 0.0, time_scale(system, start)
    stable, leading, gaps = None, None, []
    for steps in _ROUNDS:
        root = _root(system, y, rtol)
        if root is None and not system.drift(system.clock(*np.zeros((2, 1))), y[None]).any():
            _refuse_if_resting(system, y, y, modes_at(system, y))
        if root is not None:
            modes = modes_at(system, root.start)
            if (found := _as_orbit(system, root, modes, rtol)) is not None:
                stable = found
            else:
                leading = complex(modes[0])
                _refuse_if_resting(system, y, root.start, modes)
        if stable is not None:
            if attracts(stable[1], y):
                return *stable, []
            scale = np.where(stable[1].sizes[0] > 0, stable[1].sizes[0], 1.0)
            gaps.append(lengths(stable[1], scale, (y - stable[1].start)[None])[0])
        flow = Problem(system, FLOW_RTOL, np.zeros(1), 100 * width)
        try:
            path = march(flow, y, np.array([0.0, 1e250]), steps, width)
        except Stalled as stall:
            stall.origin = start
            if (dying := refusals.falling(system, stall)).any():
                raise Dying(dying) from None
            error = refusals.stalled(system, stall, elapsed)
            if error.cause == "diverges" and leading is not None and leading.real > 0:
                fate = " The flow from the start values grows without bound."
                raise refusals.unstable(system, leading, np.zeros(0, bool), fate) from None
            raise error from None
        y, elapsed, width = path.end, elapsed + path.mesh.edges[-1], path.mesh.widths[-1]
        if (dying := system.logs & (y < start - 60)).any():
            raise Dying(dying)
        if width > 1e200:
            break
    if stable is not None and len(gaps) > 5 and max(gaps[-2:]) < 0.8 * min(gaps[-5:-2]):
        return *stable, [BASIN_UNCERTAIN]
    if system.thresholds:
        kinks.refuse_jumps(path, kinks.crossings(system, path.curve))
    turns = np.diff(np.sign(np.diff(path.curve.values[:, 0], axis=0)), axis=0)
    if np.count_nonzero(turns, axis=0).max() < 4 or width > 1e6 * path.mesh.widths[0]:
        if leading is not None and leading.real > 0 and np.abs(y).max() > 1e3 * np.abs(start).max():
            raise refusals.unstable(system, leading, np.zeros(0, bool), " The flow runs away.")
        raise refusals.neutral(system)
    other = ""
    if stable is not None:
        line = refusals.start_line(system, stable[1].start)
        other = f"\nA stable equilibrium exists too, at\n  {line}"
    elif leading is not None and leading.real > refusals.NEUTRAL * abs(leading):
        other = f"\nThe {refusals.instability(system, leading)}."
    raise refusals.self_sustained(other)


def time_scale(system: System, y: Floats) -> float:
    """A first step for the flow from `y`."""
    fastest = float(np.abs(modes_at(system, y)).max())
    return 2 / fastest if fastest > 1e-200 else system.period


def _root(system: System, y: Floats, rtol: float) -> Path | None:
    """Newton's method on F = 0, which is what one very long implicit step solves."""
    rates = np.abs(modes_at(system, y))
    rates = rates[rates > 1e-14 * rates.max()]
    edges = np.array([0.0, 1e3 / rates.min() if len(rates) else system.period])
    guess = Curve(edges, np.array([[y, y]]))
    goal = Goal(0.01 * rtol, rtol, edges[1] / 1e3)
    return newton(Mesh(system, edges, scheme(1)), guess, goal)


def _is_damped(modes: Complexes) -> bool:
    sizes = np.abs(modes)
    return bool((-modes.real > refusals.NEUTRAL * sizes + 1e-15 * sizes.max()).all())


def _as_orbit(
    system: System, root: Path, modes: Complexes, rtol: float
) -> tuple[Problem, Path] | None:
    """A stable equilibrium as an orbit, long enough for decay but with few turns of any spiral."""
    if not _is_damped(modes):
        return None
    span = 2 / -modes[0].real
    for mode in modes:
        if -mode.real * span < 40:
            span = min(span, 12 / abs(mode))
    orbit = resting_path(system, root, np.linspace(0.0, span, 5))
    return (Problem(system, rtol, np.zeros(0), span), orbit) if orbit.radius < 1 else None


def resting_path(system: System, root: Path, edges: Floats) -> Path:
    """The path that stays at the start of `root`, on any mesh."""
    mesh, curve = Mesh(system, edges, scheme()), Curve.constant(edges, root.start)
    sizes, floor, scale = (
        x[:1].repeat(len(edges) - 1, 0) for x in (root.sizes, root.floor, root.scale)
    )
    jacobian = finite(mesh.linearise(curve.values[:, 1:])[1])
    stages = Stages(jacobian, scale)
    return Path(
        mesh, curve, stages, stages.sensitivities(1e-13), sizes, floor, root.remainder, True
    )


def _refuse_if_resting(system: System, y: Floats, point: Floats, modes: Complexes) -> None:
    """The flow stays on an equilibrium that is not stable if it starts there."""
    if (np.abs(y - point) <= 1e-12 * np.where(system.logs, 1.0, np.abs(point))).all():
        if modes[0].real > refusals.NEUTRAL * abs(modes[0]) + 1e-15 * np.abs(modes).max():
            raise refusals.unstable(system, complex(modes[0]), ~system.logs & (y == 0))
        raise refusals.neutral(system)
