"""One step of `dy = F dt + √ε B dW` for a block of paths y (n, P), by three schemes.

`weak2` is the classical Runge–Kutta step with the noise's whole effect Δ, taken at the middle of
the step, added to its last two stages. They carry half the weight, which gives the terms in Δ and
in Δ² their right share. So the law is right to order 2, and the path without noise to order 4,
which is what counts when the noise is small. Δ applies the sources one after another, each by
Platen's derivative-free step. Reversing their order in every other step cancels the error of
their not commuting, so no Lévy areas are needed.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.montecarlo.noise import Group, Noise

Scheme = Literal["weak2", "euler", "milstein"]
WEAK_ORDER: dict[Scheme, int] = {"weak2": 2, "euler": 1, "milstein": 1}

Drift = Callable[[int, Floats], Floats]  # at the step's start (0), middle (1) or end (2)

_DIFFERENCE = 2.0**-14  # the share of a step over which Milstein's derivatives are taken


class Kick(NamedTuple):
    """What the noise needs for one step. `increments` (m, P) are those of W."""

    noise: Noise
    additive: Floats
    coefficients: Floats
    width: float
    increments: Floats
    backwards: bool
    strayed: Bools


def runge_kutta(
    drift: Drift, y: Floats, width: Any, shift: Callable[[Floats, Floats], Any]
) -> Floats:
    """The drift's part of `weak2`. `shift` gives Δ from the first two slopes."""
    half = width / 2
    first = drift(0, y)
    second = drift(1, _moved(y, half, first))
    shifted = y + shift(first, second)
    third = drift(1, _moved(shifted, half, second))
    total = second + third
    total += total
    total += first
    total += drift(2, _moved(shifted, width, third))
    total *= width / 6
    total += shifted
    return total


def _moved(y: Floats, width: Any, slope: Floats) -> Floats:
    result: Floats = width * slope
    result += y
    return result


def weak2(drift: Drift, y: Floats, kick: Kick) -> Floats:
    def shift(first: Floats, second: Floats) -> Floats:
        if not kick.noise.groups:
            return _additive(kick)
        return _in_turn(_moved(y, kick.width / 4, first + second), kick)

    return runge_kutta(drift, y, kick.width, shift)


def euler(drift: Drift, y: Floats, kick: Kick) -> Floats:
    result = _moved(y, kick.width, drift(0, y))
    result += _first_order(y, kick)[0]
    return result


def milstein(drift: Drift, y: Floats, kick: Kick) -> Floats:
    """With the symmetric part of the double integrals only, which is all if the sources commute."""
    shift, strengths = _first_order(y, kick)
    result = _moved(y, kick.width, drift(0, y))
    result += shift
    for group, here in zip(kick.noise.groups, strengths, strict=True):
        change = group.strengths(_moved(y, _DIFFERENCE, shift), kick.coefficients) - here
        change *= kick.increments[group.sources]
        if group.feedback:
            root = kick.width**0.5
            change -= root * (_displaced(group, y, _DIFFERENCE * root * here, kick) - here)
        result[group.rows] += change / (2 * _DIFFERENCE)
    return result


STEPS: dict[Scheme, Callable[[Drift, Floats, Kick], Floats]] = {
    "weak2": weak2,
    "euler": euler,
    "milstein": milstein,
}


def _additive(kick: Kick) -> Floats:
    if len(kick.increments) == 1:  # BLAS is slow at outer products
        return kick.additive * kick.increments
    return kick.additive @ kick.increments


def _first_order(y: Floats, kick: Kick) -> tuple[Floats, list[Floats]]:
    """√ε B ΔW, and the entries of each group."""
    shift = _additive(kick) if kick.noise.has_additive else np.zeros(y.shape)
    strengths = [g.strengths(y, kick.coefficients, kick.strayed) for g in kick.noise.groups]
    for group, here in zip(kick.noise.groups, strengths, strict=True):
        shift[group.rows] += here * kick.increments[group.sources]
    return shift, strengths


def _in_turn(y: Floats, kick: Kick) -> Floats:
    """How far the noise alone moves y, which is used up."""
    shift = np.zeros(y.shape)
    turns: list[Group | None] = [*[None] * kick.noise.has_additive, *kick.noise.groups]
    for group in turns[::-1] if kick.backwards else turns:
        rows = slice(None) if group is None else group.rows
        change = _additive(kick) if group is None else _platen(group, y, kick)
        shift[rows] += change
        if len(turns) > 1:
            y[rows] += change
    return shift


def _platen(group: Group, y: Floats, kick: Kick) -> Floats:
    increments: Floats = kick.increments[group.sources]
    here = group.strengths(y, kick.coefficients, kick.strayed)
    if not group.feedback or not kick.width:
        return here * increments
    root = math.sqrt(kick.width)
    above = _displaced(group, y, root * here, kick)
    below = _displaced(group, y, -root * here, kick)
    bend = (above - below) * ((increments * increments - kick.width) / root)
    return ((above + below + 2 * here) * increments + bend) / 4


def _displaced(group: Group, y: Floats, change: Floats, kick: Kick) -> Floats:
    support = y.copy()
    support[group.rows] += change
    return group.strengths(support, kick.coefficients)
