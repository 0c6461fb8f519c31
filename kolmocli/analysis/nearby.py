"""Kinks and steep switches a few standard deviations from the mean, which no derivative sees.

For each condition and each argument of a switch, the model is evaluated along the line on which the
normal law most likely reaches it, `y = y* + ξ Σ∇g / sd(g)`. There the drift is expanded in Hermite
polynomials of the standard normal ξ, `F = Σ_q c_q h_q(ξ)`, and what its Taylor series accounts for
is taken off. Then c₀ shifts the mean, c₁ changes the restoring force, and each further term is a
noise of its own, which forgets q times as fast as ξ does (Mehler's formula).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import symengine

from kolmocli.arrays import Floats
from kolmocli.moments import NodeLaw
from kolmocli.spec import Expr
from kolmocli.system import Clock, System, noise_entries

_SCORES = np.linspace(-5.0, 5.0, 33)  # beyond them lies less than a millionth of the law
_STEP = 0.05  # of a deviation, for the Taylor series by differences
_STENCIL = _STEP * np.arange(-2.0, 3.0)
_DEGREE = 12  # holds nearly all of a kink up to three deviations away
_MOST_LINES = 6
_SAME_LINE = 0.95  # the correlation of two arguments from which one line serves both
_STEEP = 0.1  # an exponent that varies by less is followed by the series out to the last score
_FEW_ENTRIES = 4  # of one source of noise, up to which their products are few too
_ON_KINK = 1e-3  # of a deviation


@dataclass(frozen=True, eq=False)
class Lines:
    """What lies on D lines through each of the P nodes of a `sample`."""

    sample: NodeLaw
    directions: Floats  # (P, D, n): the change of y for each unit of ξ
    used: Floats  # (P, D), 0 or 1
    missed: Floats  # (P, D, degree + 1, n): the c_q, less those of the Taylor series
    series: Floats  # (P, D, n): the series' own c₂
    rates: Floats  # (P, D): how fast ξ forgets
    distances: Floats  # (D,): the least of a condition, in deviations; NaN for a smooth switch
    texts: list[str]

    def sizes(self) -> Floats:
        """The root mean square (P, D, n) of the drift that the series misses."""
        return np.asarray(np.sqrt((self.missed**2).sum(axis=2)))

    def sources(self, functionals: Floats | None, decay: Floats) -> tuple[Floats, Floats]:
        """Those of the mean (P, k) and covariance (P, k, k) of the states, or of k `functionals`
        (k, n) of them. `decay` (P, k) is the rate at which each relaxes."""
        missed, series, directions = (
            part if functionals is None else part @ functionals.T
            for part in (self.missed, self.series, self.directions)
        )
        degrees = np.arange(2, _DEGREE + 1)[:, None]
        lifetime = 1 / (degrees * self.rates[..., None, None] + decay[:, None, None] + 1e-300)
        own = missed[:, :, 2:].copy()
        own[:, :, 0] += 2 * series  # the square of a sum, less that of the series
        flat = len(missed), -1, missed.shape[-1]
        half = (own * lifetime).reshape(flat).swapaxes(1, 2) @ missed[:, :, 2:].reshape(flat)
        half += missed[:, :, 1].swapaxes(1, 2) @ directions
        return missed[:, :, 0].sum(axis=1), half + half.swapaxes(1, 2) + self._noise(functionals)

    def _noise(self, functionals: Floats | None) -> Floats:
        """The average of Q over each line, less that of its series."""
        squares = noise_squares(self.sample, *_along(self.sample, self.directions), functionals)
        size = squares.shape[-1]
        missed = _beyond_series(squares.reshape(*self.used.shape, -1, size * size))[0]
        average = (_hermite()[0] @ missed * self.used[..., None]).sum(axis=1)
        return np.asarray(average.reshape(-1, size, size))


def look_nearby(sample: NodeLaw) -> Lines | None:
    """None if the model has no kink and no steep switch within reach."""
    system, (y, sigma), clock = sample.system, sample.points, sample.mesh.clock
    guards, exponents = system.arguments.guards, system.arguments.exponents
    arguments = (*guards, *exponents, *filter(_has_power, system.arguments.denominators))
    if not arguments:
        return None
    function = system.function(arguments)
    values = np.abs(function(clock.t, clock.side, y))
    gradients = np.nan_to_num(function.gradients(clock.t, clock.side, y), posinf=0.0, neginf=0.0)
    cross = gradients @ sigma
    spread = np.sqrt(np.abs((cross * gradients).sum(axis=2)))
    floor = sample.floor.repeat(sample.mean.shape[1], axis=0)
    used = spread > (np.abs(gradients) @ floor[..., None])[..., 0]
    kinds = np.digitize(np.arange(len(arguments)), [len(guards), len(guards) + len(exponents)])
    # A mesh has a node on every kink that the mean crosses, and it stands for no length of time.
    used &= (kinds > 0) | (values > _ON_KINK * spread)
    closeness = np.nan_to_num(np.where(kinds == 1, spread, spread / values) * used).max(axis=0)
    closeness[closeness < np.array([1 / _SCORES[-1], _STEEP, 0.0])[kinds]] = 0.0
    directions = np.where(used[..., None], cross / spread[..., None], 0.0)
    chosen: list[int] = []
    for k in np.argsort(-closeness, kind="stable")[: np.count_nonzero(closeness)].tolist():
        slopes = (directions[:, chosen] @ gradients[:, k, :, None])[used[:, k], :, 0]
        if not (np.abs(slopes / spread[used[:, k], k, None]).mean(axis=0) > _SAME_LINE).any():
            chosen.append(k)
        if len(chosen) == _MOST_LINES:
            break
    if not chosen:
        return None

    directions, used = directions[:, chosen], used[:, chosen]
    drift = system.drift(*_along(sample, directions)).reshape(*used.shape, -1, system.size)
    beyond, slope, curvature = _beyond_series(drift)
    # Var ġ = ∇g C Σ Cᵀ ∇g is at least this square, with equality if g is an autoregression.
    rates = np.abs((slope * gradients[:, chosen]).sum(axis=2)) / spread[:, chosen]
    deviations = sample.deviations.reshape(len(y), 1, -1)
    turning = np.abs(slope / deviations).max(axis=2)
    rates = np.nan_to_num(np.maximum(rates, turning * (rates < 1e-3 * turning)))
    return Lines(
        sample,
        directions,
        used.astype(float),
        _hermite() @ beyond * used[..., None, None],
        curvature / np.sqrt(2),
        rates,
        np.where(kinds[chosen] == 0, 1 / closeness[chosen], np.nan),
        [system.thresholds[k].text if kinds[k] == 0 else "" for k in chosen],
    )


def _has_power(denominator: Expr) -> bool:
    """Whether it can make a step, as `K^n + x^n` can. `K + x` bends no more than its series."""
    powers = denominator.atoms(symengine.Pow)
    return any(power.args[0] != symengine.E and power.args[1] != -1 for power in powers)


def _along(sample: NodeLaw, directions: Floats) -> tuple[Clock, Floats, np.ndarray | None]:
    """The points of the stencil, on the mean's side of each threshold, and then of the scores."""
    system, scores = sample.system, np.concatenate((_STENCIL, _SCORES))
    offsets = directions[:, :, None] * scores[:, None]
    clock, y, branches = around(sample, offsets.reshape(len(offsets), -1, system.size))
    if branches is not None:
        actual = (system.guards(clock, y) > 0).reshape(-1, len(scores), branches.shape[1])
        branches.reshape(actual.shape)[:, len(_STENCIL) :] = actual[:, len(_STENCIL) :]
    if (outside := (y < 0) & ~system.logs).any():
        y[(outside & system.nonnegative_flow[system.kept]).any(axis=1)] = np.nan
    return clock, y, branches


def _beyond_series(values: Floats) -> tuple[Floats, Floats, Floats]:
    """From values (P, D, points, E) to what the cubic series misses at the scores, and the first
    two derivatives. Outside the model's domain nothing is missed."""
    near, far = np.split(values - values[:, :, 2:3], [len(_STENCIL)], axis=2)
    coefficients = np.nan_to_num(np.linalg.inv(np.vander(_STENCIL, increasing=True))[:4] @ near)
    missed = far - np.vander(_SCORES, 4, increasing=True) @ coefficients
    missed = np.nan_to_num(missed, posinf=0.0, neginf=0.0)
    return missed, coefficients[:, :, 1], 2 * coefficients[:, :, 2]


@cache
def _hermite() -> Floats:
    """From values at the scores to coefficients of polynomials that are orthonormal on them."""
    weights = np.exp(-(_SCORES**2) / 2)
    roots = np.sqrt(weights / weights.sum())[:, None]
    basis, upper = np.linalg.qr(roots * np.vander(_SCORES / 2, _DEGREE + 1, increasing=True))
    return np.asarray((basis * np.sign(upper.diagonal()) * roots).T)


def around(sample: NodeLaw, offsets: Floats) -> tuple[Clock, Floats, np.ndarray | None]:
    """The arguments of `System.drift` for the offsets (P, M, n) from the nodes' means, on the same
    side of each threshold as they."""
    mesh, count = sample.mesh, offsets.shape[1]
    clock = Clock(*(part.repeat(count, axis=-1) for part in mesh.clock))
    y = (sample.points[0][:, None] + offsets).reshape(-1, offsets.shape[2])
    branches = mesh.branches(sample.mean)
    return clock, y, None if branches is None else branches.repeat(count, axis=0)


def noise_squares(
    sample: NodeLaw,
    clock: Clock,
    y: Floats,
    branches: np.ndarray | None,
    functionals: Floats | None,
) -> Floats:
    """`εBBᵀ` (P, k, k) of the states, or of k `functionals` (k, n) of them."""
    system: System = sample.system
    if functionals is None:
        noise = system.noise(clock, y, branches)
        return np.asarray(system.epsilon * noise @ noise.swapaxes(1, 2))
    rows, sources, values = noise_entries(system, clock, y, branches)
    weights, size, counts = functionals.T[rows], len(functionals), np.bincount(sources)
    # Most sources enter a few states. The products of their entries then make one large product.
    few, squares = counts[sources] <= _FEW_ENTRIES, np.zeros((len(y), size, size))
    for apart in range(min(counts.max(initial=0), _FEW_ENTRIES)):
        first = np.flatnonzero(few[apart:] & (sources[apart:] == sources[: len(rows) - apart]))
        pairs = (weights[first, :, None] * weights[first + apart, None]).reshape(-1, size * size)
        part = ((values[:, first] * values[:, first + apart]) @ pairs).reshape(squares.shape)
        squares += part + part.swapaxes(1, 2) if apart else part
    for source in np.flatnonzero(counts > _FEW_ENTRIES):
        column = values[:, sources == source] @ weights[sources == source]
        squares += column[:, :, None] * column[:, None]
    return system.epsilon * squares
