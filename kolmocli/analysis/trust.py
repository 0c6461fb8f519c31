"""Instant warnings that the noise is not small. docs/guides/noise.md has their calibration."""

import math

import numpy as np

from kolmocli.analysis.next_order import LIMIT, Effect, Effects, NextOrder
from kolmocli.arrays import Floats
from kolmocli.errors import Notice
from kolmocli.moments import GaussianPath, Moments, NormalPath, Solution
from kolmocli.system import System
from kolmocli.wording import percent

NEGATIVE_LIMIT = 1e-3  # a probability that begins to show in the usual quantiles


def noise_notices(solution: Solution, order: int = 1) -> tuple[Notice, ...]:
    """`large_noise` and `negative_mass`, where they apply to the periodic law of this order."""
    system = solution.system
    found = large_noise(periodic_effects(solution), order, periodic=True)
    if system.model.outputs:
        found += solution.outputs.notices
    if order == 2 or len(system.model.log_states) == len(system.model.states):
        return found
    moments = solution.moments(solution.covariance.times, variances_only=True)
    return found + negative_mass(system, moments)


def periodic_effects(solution: Solution, follower: NextOrder | None = None) -> Effects:
    return (follower or NextOrder()).follow(NormalPath.of(solution), solution.relaxation_time)


class TransientEffects:
    """Follows a flow stretch by stretch. Only the output times count."""

    def __init__(self, times: Floats, start: float, periodic: Solution | None) -> None:
        self._times, self._start, self._follower = np.sort(times), start, NextOrder()
        if periodic is not None:  # whose errors are inherited
            periodic_effects(periodic, self._follower)
            self._follower.continued(periodic.orbit, start)

    @property
    def effects(self) -> Effects:
        return self._follower.effects

    def follow(self, stretch: GaussianPath) -> None:
        edges = stretch.path.mesh.edges
        first, last = self._times.searchsorted(edges[[0, -1]], "right")
        self._follower.follow(
            NormalPath.of(stretch), edges[-1] - self._start, self._times[first:last]
        )


def large_noise(effects: Effects, order: int, periodic: bool) -> tuple[Notice, ...]:
    """The warning, if what this order leaves out is past the limit, with a command to check it.

    The second order leaves out about the square of its own term, and all that lies nearby.
    """
    effect, source = effects.whole, "the next term in ε"
    command = "kolmo validate" if periodic else "kolmo simulate --moments"
    if order == 2:
        effect = effect._replace(size=min(effect.size, 1e100) ** 2, nearby=None)
        effect = max(effect, effects.nearby, key=lambda each: each.size)
        source = "the term after the second"
        if periodic:
            command += " --order 2"
    if not effect.size > LIMIT:
        return ()
    if effect.nearby is not None:
        text, distance = effect.nearby
        source = "a steep switch nearby"
        if text:
            source = f"the threshold '{text}' nearby, {distance:.2g} standard deviations off,"
    advice = "" if order == 2 or effect.nearby or effect.size > 1 else "Try --order 2. "
    message = (
        f"The noise is not small: {source} {_outcome(effect)}. {advice}Check it with '{command}'."
    )
    return (Notice("large_noise", message),)


def _outcome(effect: Effect) -> str:
    if not effect.state:
        return "is too large to be estimated"
    if effect.of_mean:
        size = f"up to {effect.size**0.5:.2g}" if effect.size < 100 else "many"
        return f"shifts the mean of {effect.state} by {size} standard deviations"
    size = f"an estimated {100 * effect.size:.0f} %" if effect.size < 1 else "more than its size"
    return f"changes the variance of {effect.state} by {size}"


def negative_mass(system: System, moments: Moments) -> tuple[Notice, ...]:
    """The warning, if at one of these times a state is likely to be negative though it cannot."""
    model = system.model
    deviation = np.sqrt(moments.variance)
    distance = np.full(deviation.shape, np.inf)
    np.divide(moments.mean, deviation, out=distance, where=deviation > 0)
    masses = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in distance.min(axis=0)])
    masses[[name in model.log_states for name in model.states]] = 0.0
    if masses.max() > NEGATIVE_LIMIT:  # only then is the symbolic analysis worth its time
        masses *= system.nonnegative
    if not masses.max() > NEGATIVE_LIMIT:
        return ()
    name = model.states[masses.argmax()]
    remedy = (
        "Try the log-normal approximation: --method plna."
        if (moments.mean > 0).all()
        else f"Try PLNA for that state: 'method: mixed' with {name} in 'log_states'."
    )
    message = (
        f"The normal law puts up to {percent(masses.max())} of the probability of {name} below "
        f"zero, where it cannot be. {remedy}"
    )
    return (Notice("negative_mass", message),)
