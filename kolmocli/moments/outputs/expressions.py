"""From the normal law of z, the states and totals in working coordinates, to that of the outputs.

An output h is linearised about the mean: its mean is `h(z*)`, and its deviation `∇h δz`. If it is
linear in the states it gets its exact moments instead, which differ where states are log-normal.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from kolmocli.arrays import SAME_TIME, Bools, Floats
from kolmocli.errors import Notice, TheoryError
from kolmocli.moments.conversion import Moments
from kolmocli.spec import Expr, Model, state_symbol
from kolmocli.system import System, float_or_nan, is_linear, substituted
from kolmocli.wording import percent

_SHIFT_LIMIT = 0.2  # standard deviations, as for the states
_VARIANCE_LIMIT = 0.1
_NEGATIVE_LIMIT = 1e-3  # a probability that begins to show in the usual quantiles
_DRAWS = 256  # they sample only what is not linear, and find its size to about a fifth
_ROUNDING = 1e-10  # of an output's size; a smaller remainder says nothing


def _variables(model: Model) -> list[Expr]:
    return [state_symbol(i) for i in range(len(model.equations.variables))]


def _positive_weights(expression: Expr, chosen: set[Expr], model: Model) -> bool:
    """Whether it is a sum of constant, positive multiples of the chosen variables alone."""
    value = substituted(expression, model.exact)
    if value is None or not (value.free_symbols and value.free_symbols <= chosen):
        return False
    zeros = dict.fromkeys(value.free_symbols, 0)
    if not is_linear(value, chosen) or value.xreplace(zeros) != 0:
        return False
    return all(float_or_nan(value.xreplace(zeros | {x: 1})) > 0 for x in zeros)


def log_outputs(model: Model) -> tuple[str, ...]:
    """The outputs that are positive sums of log states.

    Each gets the log-normal law with its exact mean and variance (Fenton, IRE Trans. Commun. Syst.
    8, 57, 1960). For a multiple of one state that is its very law.
    """
    logs = {state_symbol(i) for i, name in enumerate(model.states) if name in model.log_states}
    outputs = model.equations.outputs if logs else ()
    return tuple(o.name for o in outputs if _positive_weights(o.expression, logs, model))


def evaluation_times(
    system: System, t: Floats, repeats_from: float | None
) -> tuple[Floats, Floats]:
    """The times and sides for `System.function`: just after t, in the part that repeats."""
    if repeats_from is not None:
        t = t % system.span + system.span * (math.floor(repeats_from / system.span) + 1)
    return t, t + SAME_TIME * (np.abs(t) + system.period)


@dataclass(frozen=True, eq=False)
class Readout:
    """How the R states and outputs, in the user's units, follow z at T times."""

    mean: Floats  # (T, R)
    slopes: Floats  # (T, R, n + m): their regression on z
    exact: Bools  # (R,): those that are linear in the states
    logs: Bools  # (n + m,)

    @staticmethod
    def of(system: System, t: Floats, side: Floats, z: Floats, variances: Floats) -> "Readout":
        """`system` has the counters, and `variances` (T, n + m) are those of z."""
        model, logs = system.model, system.logs
        expressions = [output.expression for output in model.equations.outputs]
        states, variables = len(model.states) - model.equations.counters, set(_variables(model))
        mean = system.natural(z)[:, :states]
        slopes = system.embedding[1][:states] * np.exp(z, np.ones_like(z), where=logs)[:, None]
        if expressions:
            function = system.function(expressions)
            mean = np.hstack((mean, function(t, side, z)))
            slopes = np.hstack((slopes, function.gradients(t, side, z)))
        exact = np.array([True] * states + [is_linear(part, variables) for part in expressions])
        if logs.any():  # the mean of a log-normal state is exp(v/2) times its median
            gain = slopes[:, exact] * np.expm1(0.5 * variances * logs)[:, None]
            mean[:, exact] += gain.sum(axis=2)
            slopes[:, exact] += gain
        return Readout(mean, slopes, exact, logs)

    def rows(self, chosen: slice) -> "Readout":
        return Readout(self.mean[:, chosen], self.slopes[:, chosen], self.exact[chosen], self.logs)

    def covariance(self, other: "Readout", sigma: Floats) -> Floats:
        """(T, R, R'), where `sigma` is the covariance of this one's z with the other's."""
        result = self.slopes @ sigma @ other.slopes.swapaxes(1, 2)
        if self.logs.any():
            paired = sigma * np.outer(self.logs, self.logs)
            excess = self.slopes @ (np.expm1(paired) - paired) @ other.slopes.swapaxes(1, 2)
            result += np.where(np.outer(self.exact, other.exact), excess, 0.0)
        return np.asarray(result)


def with_output_moments(model: Model, states: Moments, mean: Floats, covariance: Floats) -> Moments:
    """The states' moments, with the outputs' mean (T, E) and rows (T, E, N + E) of covariances."""
    size, names = len(model.states), (*model.states, *model.outputs)
    log_names = (*model.log_states, *log_outputs(model))
    logs = np.array([name in log_names for name in names])
    variance = np.maximum(covariance[:, :, size:].diagonal(0, 1, 2), 0.0)
    means = np.hstack((states.mean, mean))
    natural = gaussian = mean, variance, covariance
    if logs.any():  # the normal law that has these moments, once it is exponentiated
        factor = np.where(logs, means, 1.0)
        ratio = covariance / factor[:, size:, None] / factor[:, None]
        np.log1p(ratio, ratio, where=np.outer(logs[size:], logs))
        spread = np.maximum(ratio[:, :, size:].diagonal(0, 1, 2), 0.0)
        gaussian = np.where(logs[size:], np.log(factor[:, size:]) - spread / 2, mean), spread, ratio
    own = _extended(natural, states.mean, states.variance, states.covariance)
    normal = own
    if logs.any():
        given = states.gaussian_mean, states.gaussian_variance, states.gaussian_covariance
        normal = _extended(gaussian, *given)
    return replace(states, joint=Moments(states.t, names, log_names, *own, *normal))


def _extended(
    outputs: tuple[Floats, Floats, Floats], mean: Floats, variance: Floats, full: Floats | None
) -> tuple[Floats, Floats, Floats | None]:
    rows, size = outputs[2], mean.shape[1]
    mean, variance = np.hstack((mean, outputs[0])), np.hstack((variance, outputs[1]))
    if full is not None:
        among = 0.5 * (rows[:, :, size:] + rows[:, :, size:].swapaxes(1, 2))
        full = np.block([[full, rows[:, :, :size].swapaxes(1, 2)], [rows[:, :, :size], among]])
        np.einsum("tii->ti", full)[...] = variance
    return mean, variance, full


def undefined_output(model: Model, index: int, time: float) -> TheoryError:
    output = model.equations.outputs[index]
    return TheoryError(
        f"{output.formula.place}: the output {output.name} has no finite value, or no finite "
        f"derivative, at the mean at t = {time:.6g}.\nKeep it within its domain, for instance by "
        "adding a small number to a divisor, or leave it out.",
        "domain",
    )


def nonlinear_notices(
    system: System, t: Floats, side: Floats, z: Floats, sigma: Floats
) -> tuple[Notice, ...]:
    """The warning, if an output or an integrand is far from linear over the spread of the law.

    A fixed sample of that law is put through it. Unlike derivatives, that sees a nearby threshold.
    """
    equations, variables = system.model.equations, set(_variables(system.model))
    watched = {
        f"the output {output.name}": output.expression
        for output in equations.outputs
        if not is_linear(output.expression, variables)
    }
    rates = equations.drift[len(equations.drift) - equations.counters :]
    for total, rate in zip(equations.totals, rates, strict=True):
        if system.logs.any() or not is_linear(rate, variables):
            watched[f"what {total.name} adds up"] = rate
    if not watched or not len(t):
        return ()
    function = system.function(list(watched.values()))
    draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, z.shape[1]))
    draws = np.vstack((draws, -draws)) / np.sqrt((draws**2).mean(axis=0))
    shift, change = np.zeros(len(watched)), np.zeros(len(watched))
    for k, deviation in enumerate(np.sqrt(np.abs(sigma.diagonal(0, 1, 2)))):
        point, unit = (t[[k]], side[[k]], z[[k]]), np.where(deviation > 0, deviation, 1.0)
        strengths, axes = np.linalg.eigh(sigma[k] / unit / unit[:, None])
        steps = (draws * np.sqrt(strengths.clip(0))) @ axes.T * deviation
        centre, linear = function(*point), steps @ function.gradients(*point)[0].T
        moved = function(t[[k] * _DRAWS], side[[k] * _DRAWS], z[k] + steps) - centre
        # A draw outside the domain counts as one at which the function is flat.
        moved = np.where(np.isfinite(moved), moved, 0.0)
        variance = linear.var(axis=0) + (_ROUNDING * centre[0]) ** 2 + 1e-300
        shift = np.fmax(shift, np.abs(moved.mean(axis=0)) / np.sqrt(variance))
        change = np.fmax(change, np.abs(moved.var(axis=0) - linear.var(axis=0)) / variance)
    excess = np.maximum(shift / _SHIFT_LIMIT, change / _VARIANCE_LIMIT)
    if not excess.max() > 1:
        return ()
    worst = int(excess.argmax())
    size = f"some {100 * change[worst]:.0f} %" if change[worst] < 1 else "more than its size"
    effect = f"changes its variance by {size}"
    if not change[worst] > _VARIANCE_LIMIT:
        effect = f"shifts its mean by {shift[worst]:.2g} standard deviations"
    message = (
        f"The noise is not small for {list(watched)[worst]}, which is linearised about the mean: "
        f"what that leaves out {effect}. Check it with 'kolmo simulate --moments'."
    )
    return (Notice("large_noise", message),)


def negative_counts(model: Model, mean: Floats, variance: Floats) -> tuple[Notice, ...]:
    """The warning, if a count of reactions is likely to be negative. The moments are (T, E)."""
    counts = {
        state_symbol(len(model.states) + k)
        for k, total in enumerate(model.equations.totals)
        if total.integrand == 0 and all(w.is_positive for w in total.reactions.values())
    }
    scores = np.where(variance > 0, mean / np.sqrt(2 * variance), np.inf).min(0, initial=np.inf)
    for score, output in sorted(
        zip(scores, model.equations.outputs, strict=True), key=lambda p: p[0]
    ):
        mass = math.erfc(score) / 2
        if mass > _NEGATIVE_LIMIT and _positive_weights(output.expression, counts, model):
            message = (
                f"The normal law puts up to {percent(mass)} of the probability of {output.name} "
                "below zero, where a count cannot be, so its quantiles are rough. Take a longer "
                "window, or use 'kolmo simulate'."
            )
            return (Notice("negative_mass", message),)
    return ()
