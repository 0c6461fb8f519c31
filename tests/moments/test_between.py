"""Laws that are solved together, between two known ones: against closed forms and single solves."""

import numpy as np
import pytest

import kolmocli
from kolmocli.batch import continuation
from kolmocli.moments import solve, solve_between

LINEAR = """
period: 1
epsilon: 0.01
parameters: {k: 2, c: 1.5, a: 0.4, s: 1}
state: {x: 0}
f: {x: c + a*cos(2*pi*t) - k*x}
diffusion: {x: s}
"""
SIRS = """
period: 1
parameters: {beta: 40, a: 0.1, N: 1e5}
state: {S: 5e4, I: 2e3, R: 4.8e4}
reactions:
  infection: {rate: beta*(1 + a*cos(2*pi*t))*S*I/N, change: {S: -1, I: 1}}
  recovery: {rate: 20*I, change: {I: -1, R: 1}}
  loss: {rate: 2*R/(1 + I/N), change: {R: -1, S: 1}}
"""
ONE_EXTINCT = """
period: 1
parameters: {r: 2}
state: {x: 1, y: 0}
f: {x: x*(r + sin(2*pi*t) - x - y), y: y*(x - 5)}
g: {x: 0.1, y: 0.1}
"""


def between(text, name, values, last_start=None):
    model = kolmocli.loads(text)
    models = [kolmocli.configure(model, parameters={name: value}) for value in values]
    last = solve(kolmocli.configure(models[-1], start=last_start), solver="doubling")
    places = (values[1:-1] - values[0]) / (values[-1] - values[0])
    first = solve(models[0], solver="doubling")
    return solve_between(first, last, places, lambda k: models[k + 1])


@pytest.fixture
def together(monkeypatch):
    """How many points were solved together, stretch by stretch."""
    counts = []

    def counting(*arguments):
        found = solve_between(*arguments)
        counts.append(len(found or ()))
        return found

    monkeypatch.setattr(continuation, "solve_between", counting)
    return counts


def test_each_law_is_that_of_its_own_model():
    k, t = np.geomspace(2, 2.4, 12), np.linspace(0, 1, 9)
    for rate, solution in zip(k[1:-1], between(LINEAR, "k", k), strict=True):
        law, w = solution.moments(t), 2 * np.pi
        wave = 0.4 * (rate * np.cos(w * t) + w * np.sin(w * t)) / (rate**2 + w**2)
        error = np.abs(law.mean[:, 0] / (1.5 / rate + wave) - 1).max()
        assert error <= solution.error_estimate <= 1e-8
        np.testing.assert_allclose(law.variance, 0.01 / (2 * rate), rtol=1e-8)
        assert solution.max_exponent == pytest.approx(-rate, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "name", "span", "method"),
    [
        (SIRS, "beta", (40, 44), "pnoa"),
        (SIRS, "a", (0.1, 0.15), "plna"),
        (SIRS, "epsilon", (1, 1.5), "plna"),
        (ONE_EXTINCT, "r", (2, 3), "pnoa"),
    ],
)
def test_a_sweep_gives_the_rows_of_single_solves(text, name, span, method, together):
    model, vary = kolmocli.loads(text), {name: np.linspace(*span, 160)}
    found = kolmocli.sweep(model, vary, method=method)
    assert sum(together) > 120
    some = {name: vary[name][::7]}
    wanted = kolmocli.sweep(model, some, method=method, independent=True, rtol=1e-10)
    assert found.row_warnings[::7] == wanted.row_warnings
    for field in ("mean_min", "mean_max", "var_min", "var_max", "var_avg", "orbit_start"):
        np.testing.assert_allclose(getattr(found, field)[::7], getattr(wanted, field), rtol=1e-8)
    np.testing.assert_allclose(found.max_exponent[::7], wanted.max_exponent, rtol=1e-7)


@pytest.mark.parametrize(
    "drift",
    [
        "(1 - x)*((p - 0.5)^2 - 0.001)*8 + 0*cos(2*pi*t) + 1e-3*(x - 1)*cos(2*pi*t)",
        "(1 - x)*(p - 0.5)^2*(4 + cos(2*pi*t))",
        "3 + cos(2*pi*t) - x + p*(1 - p)*1e3*exp(-((mod(t, 1) - 0.41)/1e-4)^2)",
        "3 + cos(2*pi*t) - x + where(abs(p - 0.5) < 0.01, 0.1, 0)",
    ],
    ids=["unstable", "conserved", "a spike", "another law"],
)
def test_what_happens_only_in_between_is_not_passed_over(drift):
    text = f"{{period: 1, parameters: {{p: 0}}, state: {{x: 1}}, f: {{x: '{drift}'}}, g: {{x: 1}}}}"
    assert between(text, "p", np.linspace(0, 1, 11)) is None


def test_two_close_regimes_are_not_joined():
    text = """
    period: 1
    epsilon: 1e-4
    parameters: {h: 0}
    state: {x: 101}
    f: {x: h + (x - 100) - (x - 100)^3 + 0.01*cos(2*pi*t)}
    diffusion: {x: 1}
    """
    h = np.linspace(-0.02, 0.02, 12)
    assert between(text, "h", h) is not None
    assert between(text, "h", h, last_start={"x": 99}) is None


def test_a_long_sweep_follows_its_regime_to_the_fold_on_any_workers(together):
    text = """
    period: 1
    epsilon: 0.001
    parameters: {h: 0}
    state: {x: 4}
    f: {x: h + (x - 3) - (x - 3)^3 + 0.001*cos(2*pi*t)}
    diffusion: {x: 1}
    """
    model, h = kolmocli.loads(text), np.linspace(0.5, -0.5, 400)
    alone, shared = (kolmocli.sweep(model, {"h": h}, jobs=jobs) for jobs in (1, 2))
    assert sum(together) > 250
    roots = [np.roots([-1, 0, 1, each]) for each in h]
    upper = [each[np.abs(each.imag) < 1e-9].real.max() + 3 for each in roots]
    np.testing.assert_allclose(alone.mean_avg[:, 0], upper, rtol=1e-6)
    assert np.array_equal(alone.var_max, shared.var_max)
