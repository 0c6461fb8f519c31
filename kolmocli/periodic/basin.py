"""Whether the flow from a point is drawn to a given stable orbit."""

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.canonical.doubling import solve_by_doubling
from kolmocli.periodic.joins import carry_vectors, identity
from kolmocli.periodic.newton import Path
from kolmocli.periodic.stages import solve_stages

_LINEAR = 0.5  # the largest share of a deviation, or of its decay, that nonlinearity may make up
_FRACTIONS = np.array([[1.0], [0.6], [0.3]])


def attracts(orbit: Path, y: Floats) -> bool:
    """True if the deviation of `y` from the orbit decays much as its linearisation does.

    This is a test of one period, not a proof. False only means that the flow must be followed
    further: Newton's method alone may well have jumped to another basin.
    """
    offset = y - orbit.start
    if not offset.any():
        return True
    mesh = orbit.mesh
    starts = orbit.cumulative @ offset
    linear = (orbit.sensitivity @ starts[:-1, None, :, None])[..., 0]
    drift, jacobian = mesh.linearise(orbit.nodes)
    excess = mesh.linearise(orbit.nodes + linear)[0] - drift
    excess -= (jacobian @ linear[..., None])[..., 0]
    if not np.isfinite(excess.sum()):
        return False
    extent = np.maximum(np.abs(linear).max(axis=1), np.abs(starts[:-1]))
    scale = np.maximum(np.where(orbit.sizes > 0, orbit.sizes, extent.max(axis=0)), orbit.floor)
    if (extent / scale).max() < 1e-7:
        return True
    scale = np.maximum(scale, extent)
    response = solve_stages(jacobian, excess[..., None], scale, 1e-2)[..., 0]
    _, carried = carry_vectors(orbit.transitions, response[:, -1])
    response += (orbit.sensitivity @ carried[:-1, None, :, None])[..., 0]
    if not (np.abs(response) / scale[:, None]).max() <= _LINEAR * (extent / scale).max():
        return False
    if orbit.rates[0] > 8 and not _layer_is_linear(orbit, offset, scale[0]):
        return False
    before, after, error = lengths(orbit, scale[0], np.array([offset, starts[-1], carried[-1]]))
    return bool(error <= _LINEAR * (before - after))


def lengths(orbit: Path, scale: Floats, vectors: Floats) -> Floats:
    """Lengths in a norm in which the monodromy shrinks every vector."""
    balanced = orbit.cumulative[-1] * (scale / scale[:, None])
    metric = solve_by_doubling(balanced.T, identity(len(scale)))
    scaled = vectors / scale
    return np.sqrt((scaled.dot(metric) * scaled).sum(axis=1))  # type: ignore[no-any-return]


def _layer_is_linear(orbit: Path, offset: Floats, scale: Floats) -> bool:
    """The same test for fast modes, which have decayed before the first node is reached."""
    field, width = orbit.mesh.field, orbit.mesh.widths[0]
    steps = _FRACTIONS * offset
    points = orbit.start + np.concatenate((np.zeros((1, len(offset))), steps))
    drift, jacobian = field.linearise(field.clock(np.zeros(1), np.array([0.5 * width])), points)
    excess = drift[1:] - drift[0] - steps @ jacobian[0].T
    matrix = (identity(len(offset)) * (4 / width) - jacobian[0]) / scale[:, None]
    try:
        shift = np.linalg.solve(matrix, (excess / scale).T).T
    except np.linalg.LinAlgError:
        return False
    return bool(
        (np.abs(shift / scale).max(axis=1) <= _LINEAR * np.abs(steps / scale).max(axis=1)).all()
    )
