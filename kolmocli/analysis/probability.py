"""The probability of an event under the approximate law, accurate far into both tails."""

import math
from itertools import pairwise

import numpy as np

from kolmocli.analysis.events import Event
from kolmocli.arrays import Floats
from kolmocli.errors import Notice
from kolmocli.periodic.moments import Moments

_FAR_TAIL = 1e-3
_ROUNDING = 64 * np.finfo(float).eps

_erfc = np.vectorize(math.erfc, otypes=[float])
_erf = np.vectorize(math.erf, otypes=[float])


def event_probability(
    event: Event, moments: Moments, error: float
) -> tuple[Floats, tuple[Notice, ...]]:
    """The probability at each time, and its caveats. `error` is the moments' relative error."""
    indices, weights = list(event.weights), np.array(list(event.weights.values()))
    terms = moments.gaussian_mean[:, indices] * weights
    centre = terms.sum(axis=1)
    deviations = np.sqrt(moments.gaussian_variance[:, indices])
    uncancelled = (deviations @ np.abs(weights)) ** 2
    variance = uncancelled
    if len(indices) > 1:
        assert moments.gaussian_covariance is not None
        variance = moments.gaussian_covariance[:, indices][:, :, indices] @ weights @ weights
    certain = variance <= _ROUNDING * uncancelled
    deviation = np.sqrt(np.where(certain, 1.0, variance))

    cuts = [-math.inf, *event.cuts, math.inf]
    with np.errstate(over="ignore"):
        scores = [(cut - centre) / deviation for cut in cuts]
    # Both sums, since 1 - p has no digits left when p is near 1.
    shares = np.array([normal_mass(*ends) for ends in pairwise(scores)])
    inside = np.array(event.between)
    chance, against = shares[inside].sum(axis=0), shares[~inside].sum(axis=0)
    chance = np.where(chance <= against, chance, 1 - against)

    slack = max(10 * error, _ROUNDING) * np.abs(terms).sum(axis=1)
    chance[certain] = [
        event.holds(*pair) for pair in zip(centre[certain], slack[certain], strict=True)
    ]

    notices = []
    if certain.any():
        when = "at any output time" if certain.all() else "at some output times"
        message = f"{event.subject} has no variance {when}, so the probability there is 0 or 1."
        notices.append(Notice("zero_variance", message))
    if (~certain & (variance < 1e3 * max(error, _ROUNDING) * uncancelled)).any():
        message = (
            f"The terms of {event.subject} cancel so nearly that its variance is close to the "
            "error of the solve, and the probability may be inaccurate. Use a smaller --rtol."
        )
        notices.append(Notice("cancellation", message))
    far = np.minimum(shares[inside].sum(axis=0), against) < _FAR_TAIL
    far &= np.min(np.abs(scores), axis=0) > 3  # a narrow interval at the peak is no tail
    if event.cuts and (far & ~certain).any():
        message = (
            f"The probability comes within {_FAR_TAIL:g} of 0 or 1. It is exact for the "
            "approximate law, but so far into a tail a small-noise law is only indicative, and "
            "the true chance may differ by a large factor."
        )
        notices.append(Notice("far_tail", message))
    return chance, tuple(notices)


def normal_mass(low: Floats, high: Floats) -> Floats:
    """P(low < Z < high) for a standard normal Z, without subtracting numbers near 1."""
    mirrored = high < -low
    near = np.where(mirrored, -high, low) / math.sqrt(2)
    far = np.where(mirrored, -low, high) / math.sqrt(2)
    twice: Floats = np.where(near > 0.5, _erfc(near) - _erfc(far), _erf(far) - _erf(near))
    return twice / 2
