"""The monodromy Φ and the noise Gramian εΥ over the whole span, each with an error estimate.

The orbit's mesh resolves the periodic solution, in which fast modes have died out. Φ and Υ start
from the identity and from zero, so they are computed again on a finer mesh, and on its halving.
"""

from dataclasses import dataclass

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.periodic.accuracy import coefficients
from kolmocli.periodic.covariance import propagate
from kolmocli.periodic.joins import accumulate, closure, push
from kolmocli.periodic.lyapunov import cheapest_parts
from kolmocli.periodic.mesh import Mesh, divide
from kolmocli.periodic.newton import Path
from kolmocli.periodic.scales import EPS, TINY
from kolmocli.periodic.stages import sensitivities

_REACH = 4.0
_MOST_PARTS = 6  # a stiff mode shrinks by e⁻⁴ or more in each, so it is gone after these
_SAFETY = 10.0
_WINDOW_NUMBERS = 400_000


@dataclass(frozen=True, eq=False)
class PeriodMap:
    """The errors are entrywise estimates, and 0 only where the entry is zero by structure."""

    monodromy: Floats
    monodromy_error: Floats
    gramian: Floats
    gramian_error: Floats


def monodromy(orbit: Path) -> Floats:
    """Φ alone."""
    result = np.eye(orbit.mesh.field.size)
    for path in _windows(orbit, _edges(orbit)):
        result = path.cumulative[-1] @ result
    return result


def period_map(orbit: Path, deviations: Floats, error: float) -> PeriodMap:
    """`deviations` (n,) are the standard deviations at t = 0; `error` is the orbit's."""
    edges = _edges(orbit)
    coarse, coarse_gramian, _ = _across(orbit, edges)
    fine, gramian, terms = _across(orbit, divide(edges, np.full(len(edges) - 1, 2)))
    error = _SAFETY * max(error, EPS * len(edges))
    influence = closure(orbit.jacobian.any(axis=(0, 1)) | (fine != 0))
    # The orbit's error moves every entry: by no more than its share of the terms that the entry
    # sums, nor than its share of the largest entry, in units of the states' own spreads.
    units = np.where(deviations > 2 * TINY, deviations, orbit.scale[0])
    ratios = units[:, None] / units
    inherited = np.minimum(terms, (np.abs(fine) / ratios).max() * ratios)
    slack = _SAFETY * np.abs(fine - coarse) + error * inherited + 1e-300
    spread = np.sqrt(np.abs(gramian.diagonal()))
    noisy = np.outer(spread, spread)
    gramian_error = _SAFETY * np.abs(gramian - coarse_gramian) + error * noisy
    return PeriodMap(fine * influence, slack * influence, gramian, gramian_error)


def stretch(base: PeriodMap, factor: int) -> PeriodMap:
    """The map over `2**factor` times the span, when the coefficients are constant."""
    phi, slack, gramian, error = (
        base.monodromy,
        base.monodromy_error,
        base.gramian,
        base.gramian_error,
    )
    influence = slack > 0
    for _ in range(factor):
        size, spread = np.abs(phi), np.abs(gramian)
        cross = slack @ spread @ (size + slack).T
        error = error + push(size + slack, error) + cross + cross.T + EPS * spread
        gramian = gramian + push(phi, gramian)
        phi, slack = phi @ phi, (size + slack) @ slack + (slack + EPS * size) @ size
    return PeriodMap(phi, (slack + 1e-300) * influence, 0.5 * (gramian + gramian.T), error)


def _edges(orbit: Path) -> Floats:
    count = len(orbit.rates)
    most = max(-(-_MOST_PARTS * 2 // count), min(400, 20_000 // orbit.mesh.field.size**2) // count)
    parts = np.minimum(np.ceil(orbit.rates / _REACH), max(most, 1))
    parts = np.maximum(parts, cheapest_parts(orbit.rates, orbit.mesh.field.size))
    return divide(orbit.mesh.edges, parts.astype(np.intp))


def _windows(orbit: Path, edges: Floats) -> list[Path]:
    """The orbit, linearised on another mesh, a bounded number of segments at a time."""
    field, paths = orbit.mesh.field, []
    step = max(1, _WINDOW_NUMBERS // field.size**2)
    for k in range(0, len(edges) - 1, step):
        window = edges[k : k + step + 1]
        mesh, curve = Mesh(field, window, orbit.mesh.rule), orbit.curve.on(window)
        owner = orbit.mesh.edges[1:-1].searchsorted(window[:-1], "right")
        _, jacobian = mesh.linearise(curve.values[:, 1:])
        sensitivity = sensitivities(jacobian, orbit.scale[owner], 1e-13)
        sizes, floor = orbit.sizes[owner], orbit.floor[owner]
        paths.append(Path(mesh, curve, jacobian, sensitivity, sizes, floor, orbit.remainder))
    return paths


def _across(orbit: Path, edges: Floats) -> tuple[Floats, Floats, Floats]:
    """Φ, εΥ, and the product of the transitions' absolute values."""
    size = orbit.mesh.field.size
    phi, terms, gramian = np.eye(size), np.eye(size), np.zeros((size, size))
    for path in _windows(orbit, edges):
        spread = propagate(path, *coefficients(path), gramian, 1e-11, edges[-1])
        gramian = spread.curve.values[-1, -1]
        phi = path.cumulative[-1] @ phi
        terms = accumulate(np.abs(path.transitions))[-1] @ terms
    return phi, 0.5 * (gramian + gramian.T), np.nan_to_num(terms, nan=np.inf)
