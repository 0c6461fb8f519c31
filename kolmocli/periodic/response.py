"""The periodic response of an orbit's linearisation to a forcing."""

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.periodic.joins import close
from kolmocli.periodic.path import Path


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
