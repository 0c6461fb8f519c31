"""Instant warnings that the noise is not small. docs/validation.md has their calibration."""

import math
from dataclasses import dataclass

import numpy as np

from kolmocli.arrays import Floats
from kolmocli.errors import Notice
from kolmocli.periodic.solution import Solution

SHIFT_LIMIT = 0.2
VARIANCE_LIMIT = 0.08
NEGATIVE_LIMIT = 1e-3

_PHASES = 6
_ROUNDING = 1e-10  # a deviation below this share of its state is lost in the differences


@dataclass(frozen=True, eq=False)
class Indicators:
    """For each independent state, the worst over the period."""

    shift: Floats  # the mean's second-order shift, in standard deviations
    variance: Floats  # a rough size of the variance's relative error


def noise_notices(solution: Solution) -> tuple[Notice, ...]:
    """`large_noise` and `negative_mass`, where they apply."""
    found = (_large_noise(solution), _negative_mass(solution))
    return tuple(notice for notice in found if notice is not None)


@np.errstate(all="ignore")
def indicators(solution: Solution) -> Indicators:
    """The shift alone would miss symmetric nonlinearity, and noise that grows with the state."""
    from kolmocli.analysis.next_order import variance_changes

    system, resolved = solution.system, solution.resolved
    sizes = np.maximum(resolved.path.sizes[:, None], system.logs)
    deviations = np.maximum(resolved.spread.deviations[:, 1:], _ROUNDING * sizes + 1e-150)
    shift = np.abs(solution.correction.values[:, 1:])
    averaged, added = variance_changes(solution, deviations)
    change = np.abs(averaged) + _resonance(solution) * added
    # Var X = exp(2μ + v)(exp v − 1) magnifies errors in v, and feels the shift of μ and the skew.
    spread = deviations**2
    magnified = change * spread * (1 - 1 / np.expm1(-spread)) + 4 * shift
    change = np.where(system.logs, magnified, change)
    worst = [
        np.where(np.isnan(x), np.inf, x).max(axis=(0, 1)) for x in (shift / deviations, change)
    ]
    return Indicators(*worst)


def _resonance(solution: Solution) -> float:
    """A lightly damped oscillation, as of an epidemic, amplifies what the curvature adds.

    The factor is empirical. It grows with the radians turned in one relaxation time.
    """
    system = solution.system
    if system.size == 1:
        return 1.0
    t = (np.arange(_PHASES) + 0.5) * system.span / _PHASES
    jacobians = system.linearise(system.clock(t, t), solution.orbit(t))[1]
    turning = float(np.linalg.eigvals(np.nan_to_num(jacobians)).imag.max(axis=1).mean())
    return 1 + min(turning / -solution.max_exponent / 15, 3.0) if turning else 1.0


def _large_noise(solution: Solution) -> Notice | None:
    found, names = indicators(solution), solution.system.names
    shift, change = float(found.shift.max()), float(found.variance.max())
    if shift > SHIFT_LIMIT:
        size = f"{shift:.2g} standard deviations" if shift < 10 else "many standard deviations"
        effect = f"shifts the mean of {names[found.shift.argmax()]} by up to {size}"
    elif change > VARIANCE_LIMIT:
        size = f"some {100 * change:.0f} %" if change < 1 else "as much as its size"
        effect = f"may change the variance of {names[found.variance.argmax()]} by {size}"
    else:
        return None
    return Notice(
        "large_noise",
        f"The noise is not small: what the approximation leaves out {effect}. "
        "Check it with 'kolmo validate'.",
    )


def _negative_mass(solution: Solution) -> Notice | None:
    system = solution.system
    model = system.model
    if len(model.log_states) == len(model.states):
        return None
    moments = solution.moments(solution.covariance.times, variances_only=True)
    deviation = np.sqrt(moments.variance)
    distance = np.full(deviation.shape, np.inf)
    np.divide(moments.mean, deviation, out=distance, where=deviation > 0)
    masses = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in distance.min(axis=0)])
    masses[[name in model.log_states for name in model.states]] = 0.0
    if masses.max() > NEGATIVE_LIMIT:  # only then is the symbolic analysis worth its time
        masses *= system.nonnegative
    if not masses.max() > NEGATIVE_LIMIT:
        return None
    name = model.states[masses.argmax()]
    remedy = (
        "Try the log-normal approximation: --method plna."
        if (moments.mean > 0).all()
        else f"Try PLNA for that state: 'method: mixed' with {name} in 'log_states'."
    )
    return Notice(
        "negative_mass",
        f"The normal law puts up to {100 * masses.max():.2g} % of the probability of {name} below "
        f"zero, where it cannot be. {remedy}",
    )
