"""The periodic response of an orbit's linearisation to a forcing."""

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.canonical.doubling import solve_by_doubling
from kolmocli.periodic.joins import carry_covariances, close, push
from kolmocli.periodic.lyapunov import Segments
from kolmocli.periodic.path import Path
from kolmocli.periodic.stages import Stages


def periodic_response(
    orbit: Path, forcing: Floats, tolerance: float, impulses: Floats | float = 0.0
) -> Floats:
    """The periodic solution (K, s+1, n, columns) of `m' = C m + g`.

    `forcing` (K, s, n, columns) is g times the segments' widths; `impulses` (K, n, columns) act
    at their ends. The result is as accurate as the orbit's transitions.
    """
    forced = orbit.stages.solve(forcing, tolerance)
    starts = close(orbit.transitions, forced[:, -1] + impulses, orbit.scale[0], periodic=True)
    starts = starts[:-1, None]
    return np.concatenate((starts, forced + orbit.sensitivity @ starts), axis=1)


def periodic_variances(orbit: Path, source: Floats, scale: Floats) -> Floats:
    """Roughly, the diagonal (K, s, n) of the periodic solution of `S' = C S + S Cᵀ + source`.

    `source` is times the segments' widths, and `scale` (K, n) the size of the deviations.
    """
    values = np.zeros((len(source), source.shape[1] + 1, *source.shape[2:]))
    Segments(Stages(orbit.linearisation[1], scale, orbit.rates), source).run(values, 1e-3)
    totals = carry_covariances(orbit.transitions, values[:, -1])
    start = solve_by_doubling(orbit.cumulative[-1], totals[-1])
    starts = totals[:-1] + push(orbit.cumulative[:-1], start)
    carried = (orbit.sensitivity @ starts[:, None] * orbit.sensitivity).sum(axis=3)
    return np.asarray(values[:, 1:].diagonal(0, 2, 3) + carried)
