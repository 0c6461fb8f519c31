"""The monodromy Φ and the noise Gramian εΥ over the whole span, each with an error estimate.

The orbit's mesh resolves the periodic solution, in which fast modes have died out. Φ and Υ start
from the identity and from zero, so they are computed again on a finer mesh.
"""

from dataclasses import dataclass

import numpy as np

from kolmocli.arrays import EPS, Floats
from kolmocli.collocation import (
    TINY,
    Curve,
    Mesh,
    NotConverging,
    Path,
    PathPropagator,
    StageEquations,
    accumulate,
    pivot_scale,
    scheme,
    transform_covariance,
)
from kolmocli.errors import AccuracyError
from kolmocli.regime import Equilibrium

_SAFETY = 10.0  # the tests hold true errors within this factor of the estimates
_GONE = 40.0  # e-folds after which a mode no longer needs to be followed
_MOST_TURNING = 12.0  # radians that an oscillation may turn in the time that is then doubled


@dataclass(frozen=True, eq=False)
class PeriodMap:
    """The errors are entrywise estimates, and 0 only where the entry is zero by structure."""

    monodromy: Floats
    monodromy_error: Floats
    gramian: Floats
    gramian_error: Floats


def period_map(orbit: Path, sigma: Floats, deviations: Floats, error: float) -> PeriodMap:
    """`sigma` is Σ(0), with these standard deviations; `error` is the solution's estimate.

    The comparison is with Φ on the orbit's own mesh, and with `εΥ = Σ(0) − Φ Σ(0) Φᵀ`.
    """
    size, propagator = len(sigma), PathPropagator(orbit)
    edges = propagator.edges_for_modes(2)
    fine, terms, gramian = np.eye(size), np.eye(size), np.zeros((size, size))
    try:
        coarse = orbit.with_accurate_transitions().cumulative[-1]
        for window in propagator.windows(edges):
            path, spread = window.path, window.covariance(gramian, 1e-9, edges[-1])
            gramian, fine = spread.end, path.cumulative[-1] @ fine
            terms = accumulate(np.abs(path.transitions))[-1] @ terms
    except NotConverging:
        raise AccuracyError("the noise Gramian of one period could not be computed.") from None
    error = _SAFETY * max(error, EPS * len(edges), 0.0 if orbit.stages.exact else 1e-11)
    influence = orbit.influence
    # The orbit's error moves every entry: by no more than its share of the terms that the entry
    # sums, nor than its share of the largest entry, in units of the states' own spreads.
    units = np.where(deviations > 2 * TINY, deviations, orbit.scale[0])
    ratios = units[:, None] / units
    inherited = np.fmin(terms, (np.abs(fine) / ratios).max() * ratios)
    slack = _SAFETY * np.abs(fine - coarse) + error * inherited + 1e-300
    spreads = np.sqrt(np.abs(gramian.diagonal()))
    noisy = np.outer(spreads, spreads)
    gap = np.abs(sigma - transform_covariance(fine, sigma) - gramian)
    gramian_error = (_SAFETY * gap + error * noisy) * (noisy > 0)
    return PeriodMap(fine * influence, slack * influence, gramian, gramian_error)


def steady_period_map(
    equilibrium: Equilibrium, sigma: Floats, deviations: Floats, error: float
) -> PeriodMap:
    """The same about an equilibrium: over a time that suits its rates, and then doubled."""
    system, modes = equilibrium.system, equilibrium.eigenvalues
    time = 2 / -modes[0].real
    for mode in modes:
        if -mode.real * time < _GONE:
            time = min(time, _MOST_TURNING / abs(mode))
    doublings = max(0, int(np.ceil(np.log2(system.span / time))))
    edges = np.linspace(0.0, system.span / 2**doublings, 5)
    mesh, curve = Mesh(system, edges, scheme()), Curve.constant(edges, equilibrium.start)
    sizes, floor = (np.tile(part, (4, 1)) for part in (equilibrium.sizes, equilibrium.floor))
    stages = StageEquations(mesh.linearise(curve.values[:, 1:])[1], pivot_scale(sizes))
    path = Path(mesh, curve, stages, sizes, floor, 0.0, 0.0, stages.sensitivities(1e-13))
    return _doubled(period_map(path, sigma, deviations, error), doublings)


def _doubled(base: PeriodMap, doublings: int) -> PeriodMap:
    """The map over `2**doublings` times the span, when the coefficients are constant."""
    phi, slack = base.monodromy, base.monodromy_error
    gramian, error = base.gramian, base.gramian_error
    influence = slack > 0
    for _ in range(doublings):
        size, spread = np.abs(phi), np.abs(gramian)
        cross = slack @ spread @ (size + slack).T
        error = error + transform_covariance(size + slack, error) + cross + cross.T + EPS * spread
        gramian = gramian + transform_covariance(phi, gramian)
        phi, slack = phi @ phi, (size + slack) @ slack + (slack + EPS * size) @ size
    return PeriodMap(phi, (slack + 1e-300) * influence, 0.5 * (gramian + gramian.T), error)
