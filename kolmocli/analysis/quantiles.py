"""Quantiles of each state: normal, or log-normal for a log state."""

from collections.abc import Iterable

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.errors import InputError
from kolmocli.periodic.moments import Moments


def quantiles(moments: Moments, levels: Iterable[float]) -> Floats:
    """(L, T, N): the values that each state stays below with the L given probabilities."""
    from statistics import NormalDist

    scores = []
    for level in levels:
        if not 0 < level < 1:
            raise InputError(
                f"A quantile's level lies between 0 and 1, as 0.975 does; not {level}."
            )
        scores.append(NormalDist().inv_cdf(level))
    values = moments.gaussian_mean + np.reshape(scores, (-1, 1, 1)) * deviations(moments)
    with np.errstate(over="ignore"):
        np.exp(values, out=values, where=log_mask(moments))
    return values


def deviations(moments: Moments) -> Floats:
    """(T, N): standard deviations of the normal law. Rounding can leave a zero variance below 0."""
    return np.sqrt(np.maximum(moments.gaussian_variance, 0))


def log_mask(moments: Moments) -> Bools:
    """(N,): which states are log-normal."""
    return np.array([name in moments.log_states for name in moments.states])
