"""Derivatives by parameter against closed forms, which mpmath differentiates."""

import json
import sys

import mpmath
import numpy as np
import pytest

import kolmocli
from kolmocli.analysis import Derivatives
from tests.running import CASES, kolmo

TIMES = [0.0, 0.1234, 0.5, 0.8, 2.3]
FORCED = """
period: L
epsilon: 0.01
parameters: {k: 2, c: 1.5, a: 0.4, phase: 0, s: 0.3, L: 1.3, unused: 5}
state: {x: 0}
f: {x: c + a*cos(2*pi*t/period - phase) - k*x}
diffusion: {x: s}
"""


def forced(t, k, c, a, phase, s, L, unused, epsilon=0.01):
    w = 2 * mpmath.pi / L
    wave = a * (k * mpmath.cos(w * t - phase) + w * mpmath.sin(w * t - phase)) / (k * k + w * w)
    return c / k + wave, epsilon * s * s / (2 * k)


def assert_derivatives(result, law, values, state=0):
    """Each series to 1e-6 of its largest value. `law(t, **values)` is the mean and variance."""
    for p, name in enumerate(result.wrt):
        for which, found in enumerate((result.dmean, result.dvariance)):
            with mpmath.workdps(50):
                exact = {key: mpmath.mpf(value) for key, value in values.items()}
                expected = [
                    mpmath.diff(
                        lambda x, t=t, n=name, w=which, e=exact: law(t, **e | {n: x})[w],
                        exact[name],
                    )
                    for t in result.t
                ]
            expected = np.array(expected, dtype=float)
            size = np.abs((result.mean, result.variance)[which]).max()
            bound = 1e-6 * np.abs(expected).max() or 1e-12 * size
            assert np.abs(found[:, state, p] - expected).max() <= bound, (name, which)
    assert result.error_estimate <= 1e-6


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"a": 0, "c": 0},
        {"s": 0},
        {"phase": 1e-17, "a": 1e-9},
        {"k": 1e-3},
        {"phase": 6400},
        {"k": 1e4, "c": 1e9, "a": 1e8},
    ],
    ids=str,
)
def test_a_forced_linear_model(changes):
    model = kolmocli.configure(kolmocli.loads(FORCED), parameters=changes)
    # Through an amplitude of 1e-9 the phase and period move the mean by less than its rounding.
    names = [n for n in model.parameters if changes.get("a") != 1e-9 or n not in ("phase", "L")]
    result = kolmocli.sensitivity(model, [*names, "epsilon"], times=TIMES)
    assert_derivatives(result, forced, {**model.parameters, "epsilon": 0.01})


def test_the_comparison_notices_a_small_error():
    model = kolmocli.loads(FORCED)
    result = kolmocli.sensitivity(model, "k", times=TIMES)
    with pytest.raises(AssertionError):
        assert_derivatives(result, forced, {**model.parameters, "k": 2.00001})


def test_at_the_edge_of_the_domain():
    model = kolmocli.loads(FORCED.replace("{x: s}", "{x: sqrt(s)}").replace("s: 0.3", "s: 0"))
    result = kolmocli.sensitivity(model, "s", times=TIMES)
    assert result.dvariance[:, 0, 0] == pytest.approx(0.01 / 4, rel=1e-7)


def test_a_date_that_whole_periods_would_leave_unmoved():
    text = FORCED.replace("2*pi*t/period - phase", "2*pi*(t - phase)").replace("L: 1.3", "L: 1")
    model = kolmocli.configure(kolmocli.loads(text), parameters={"phase": 2020.25})
    assert_derivatives(
        kolmocli.sensitivity(model, "phase", times=TIMES),
        lambda t, **v: forced(t, **v | {"phase": 2 * mpmath.pi * v["phase"]}),
        model.parameters,
    )


def test_dependent_parameters_follow():
    model = kolmocli.loads(FORCED.replace("c: 1.5", "c: k^3"))
    result = kolmocli.sensitivity(model, "k", times=TIMES)
    assert_derivatives(result, lambda t, **v: forced(t, **v | {"c": v["k"] ** 3}), model.parameters)
    assert result.mean_elasticity[0, 0] == pytest.approx(2, rel=1e-6)
    assert result.variance_elasticity[0, 0] == pytest.approx(-1, rel=1e-6)


def test_a_conserved_total():
    model = kolmocli.loads("""
        parameters: {N: 1000, on: 2, off: 3}
        state: {A: N, B: 0}
        reactions:
          bind: {rate: on*A, change: {A: -1, B: 1}}
          part: {rate: off*B, change: {A: 1, B: -1}}
    """)

    def binomial(t, N, on, off):
        return N * on / (on + off), N * on * off / (on + off) ** 2

    assert_derivatives(kolmocli.sensitivity(model), binomial, model.parameters, state=1)


def test_a_log_state():
    model = kolmocli.loads("""
        method: plna
        period: 1
        parameters: {k: 2, a: 3, s: 0.4}
        state: {x: 1}
        f: {x: x*(a*cos(2*pi*t) - k*log(x))}
        g: {x: s}
    """)

    def gompertz(t, k, a, s):
        centre, spread = forced(t, k, -s * s / 2, a, 0, s, 1, 0, epsilon=1)
        mean = mpmath.exp(centre + spread / 2)
        return mean, mean**2 * mpmath.expm1(spread)

    assert_derivatives(kolmocli.sensitivity(model, times=TIMES), gompertz, model.parameters)


PULSE = """
period: 1
parameters: {end: 0.3, k: 2}
state: {x: 0}
f:
  x: (1 if mod(t, 1) < end else 0) - k*x
diffusion: {x: 0.1}
"""


def pulse(t, end, k):
    top = mpmath.expm1(-k * end) / (k * mpmath.expm1(-k))
    bottom = top * mpmath.exp(-k * (1 - end))
    rising = 1 / k + (bottom - 1 / k) * mpmath.exp(-k * t)
    return (rising if t < end else top * mpmath.exp(-k * (t - end))), 0.01 / (2 * k)


def test_a_switching_time_that_moves():
    model = kolmocli.loads(PULSE)
    result = kolmocli.sensitivity(model, times=[0, 0.1, 0.299, 0.29999, 0.30001, 0.301, 0.7])
    assert_derivatives(result, pulse, model.parameters)
    assert not result.own_warnings


def test_no_derivative_at_the_switch_itself():
    result = kolmocli.sensitivity(kolmocli.loads(PULSE), times=[0.2, 0.3])
    assert np.argwhere(np.isnan(result.dmean)).tolist() == [[1, 0, 0]]
    assert [notice.code for notice in result.own_warnings] == ["not_differentiable"]


def test_a_symmetric_corner_is_not_zero():
    model = kolmocli.loads(FORCED.replace("c + a", "c + abs(phase) + a"))
    assert np.isnan(kolmocli.sensitivity(model, "phase", times=TIMES).dmean).all()


FOLD = "parameters: {p: 1}\nstate: {x: 2}\nf: {x: p - 1 - (x - 1)^2}\ndiffusion: {x: 0.01}"


@pytest.mark.parametrize("gap", [1e-2, 1e-5])
def test_near_a_fold(gap):
    result = kolmocli.sensitivity(kolmocli.loads(FOLD), parameters={"p": 1 + gap})
    law = lambda t, p: (1 + mpmath.sqrt(p - 1), 1e-4 / (4 * mpmath.sqrt(p - 1)))  # noqa: E731
    assert_derivatives(result, law, {"p": 1 + gap})


def test_too_near_a_fold_is_refused():
    run = kolmo("sensitivity", "-", "--set", "p=1.000000000001", stdin=FOLD)
    assert (run.code, run.out) == (4, "")
    assert "bifurcation" in run.err


def test_an_infinite_slope_is_refused():
    model = kolmocli.loads(FORCED.replace("c + a", "c + sqrt(phase) + a"))
    with pytest.raises(kolmocli.AccuracyError, match="'phase'"):
        kolmocli.sensitivity(model, "phase", times=TIMES)


def test_a_faint_effect_in_a_stiff_model_is_no_refusal():
    result = kolmocli.sensitivity(kolmocli.load(CASES / "stiff.yaml"), "k", points=21)
    warned = [notice.code for notice in result.own_warnings] == ["accuracy_limited"]
    assert warned == (result.error_estimate > 1e-6)
    assert result.error_estimate < 1e-4


def test_a_frequency_cannot_vary_under_a_fixed_period():
    text = "period: 2*pi\nparameters: {w: 1, k: 2}\nstate: {x: 0}\nf: {x: cos(w*t) - k*x}"
    run = kolmo("sensitivity", "-", "--points", 3, stdin=text)
    assert list(run.columns) == ["t", "dmean.x.k", "dvar.x.k"]
    assert "fixed_parameter" in run.err
    assert kolmo("sensitivity", "-", "--wrt", "w", stdin=text).code == 2


def test_the_terminal_ranks_by_elasticity():
    out = kolmo("sensitivity", "-", stdin=FORCED, terminal=True).out
    rows = [line.split() for line in out.splitlines() if line.startswith("  ")][1:]
    assert [row[:4] for row in rows[:3]] == [
        ["s", "0.3", "+2", "0"],
        ["k", "2", "-1", "-1"],
        ["c", "1.5", "0", "+1"],
    ]


def test_json_and_csv_agree():
    arguments = ("sensitivity", CASES / "seir.yaml", "--wrt", "gamma,mu", "--points", 3)
    document, columns = kolmo(*arguments, "--format", "json").json, kolmo(*arguments).columns
    assert np.array(document["dvariance"])[:, 2, 1].tolist() == columns["dvar.I.mu"].tolist()
    assert np.array(document["dmean"])[:, 1, 0].tolist() == columns["dmean.E.gamma"].tolist()


@pytest.mark.parametrize(
    ("wrt", "hint"), [("kk", "Did you mean 'k'"), ("x", "It is a state"), ("k,k", "twice")]
)
def test_bad_names(wrt, hint):
    run = kolmo("sensitivity", "-", "--wrt", wrt, stdin=FORCED)
    assert run.code == 2
    assert hint in run.err


def chain(size, forcing):
    f = {f"x{i}": f"k*x{i - 1} - d*x{i}^2" for i in range(1, size)}
    return kolmocli.loads(
        json.dumps(
            {
                "period": 1,
                "epsilon": 0.01,
                "parameters": {"c": 2, "k": 3, "d": "2*c", "s": 0.5, "unused": 1},
                "state": {f"x{i}": 1 for i in range(size)},
                "f": {"x0": f"c*(1 + {forcing}) - d*x0"} | f,
                "g": {"x0": "s", "x1": 1},
            }
        )
    )


@pytest.mark.parametrize("method", ["pnoa", "plna"])
@pytest.mark.parametrize(
    ("size", "forcing"), [(3, "0"), (3, "0.5*sin(2*pi*t)"), (9, "0.5*sin(2*pi*t)")]
)
def test_the_linearised_equations_agree_with_differences_of_solves(
    size, forcing, method, monkeypatch
):
    model, module = chain(size, forcing), sys.modules[Derivatives.__module__]
    with monkeypatch.context() as patch:
        patch.delattr(module, "_by_differences")
        found = kolmocli.sensitivity(model, method=method, points=7)
    monkeypatch.setattr(module, "linearised_slopes", lambda _, t, wrt, tolerance: [None] * len(wrt))
    wanted = kolmocli.sensitivity(model, method=method, points=7)
    for name in ("dmean", "dvariance"):
        ours, theirs = getattr(found, name), getattr(wanted, name)
        assert (np.abs(ours - theirs) <= 1e-7 * np.abs(theirs).max(axis=(0, 2))[:, None]).all()
        assert not ours[..., -1].any()


@pytest.fixture
def linearised_only(monkeypatch):
    monkeypatch.delattr(sys.modules[Derivatives.__module__], "_by_differences")


DOSED = """
period: L
epsilon: 0.01
parameters: {k: 0.7, dose: 2, cv: 0.3, when: 0.35, L: 1.7}
state: {x: 1}
f: {x: -k*x}
impulses: {tablet: {at: when, change: {x: dose}, diffusion: {x: cv*dose}}}
outputs: {square: x^2}
"""


def dosed(t, k, dose, cv, when, L):
    left = mpmath.exp(-k * ((t - when) % L))
    mean = dose * left / (1 - mpmath.exp(-k * L))
    return mean, (cv * dose * left) ** 2 / 100 / (1 - mpmath.exp(-2 * k * L))


def test_an_impulse_and_an_output_need_no_further_solves(linearised_only):
    model = kolmocli.loads(DOSED)
    result = kolmocli.sensitivity(model, times=TIMES)
    assert_derivatives(result, dosed, model.parameters)

    def squared(t, **values):
        mean, variance = dosed(t, **values)
        return mean**2, 4 * mean**2 * variance

    assert_derivatives(result, squared, model.parameters, state=1)


def test_at_an_impulse_that_moves_there_is_no_derivative(linearised_only):
    result = kolmocli.sensitivity(kolmocli.loads(DOSED), ["when", "dose"], times=[0.2, 0.35])
    assert np.isnan(result.dmean[:, 0]).tolist() == [[False, False], [True, False]]


def test_where_a_ramp_starts_the_derivative_by_its_start_exists():
    """Only the second derivative jumps there."""
    ramp = "max(0, mod(t, 365) - on)*max(0, 340 - mod(t, 365))"
    text = f"""{{period: 365, parameters: {{on: 300}}, state: {{x: 1}}, g: {{x: 0.01}},
        f: {{x: '1 + {ramp} - x'}}}}"""
    result = kolmocli.sensitivity(kolmocli.loads(text), times=[300, 320])
    np.testing.assert_allclose(result.dmean[:, 0, 0], [0, -21], atol=1e-5)


@pytest.mark.parametrize("size", [2, 9])
@pytest.mark.parametrize(
    "parts",
    [
        {"outputs": {"caught": {"total": "k*x0*x1", "over": "s/3"}}},
        {"impulses": {"cull": {"at": "s/1.3", "set": {"x1": "x1/(1 + c*x0)"}}}},
        {"f0": "c*(1 + 0.5*sin(2*pi*t)) - d*x0 - k*max(x0 - s, 0)"},
        {"f0": "c*where(mod(t, 1) < s/1.3, 2, 1) - d*x0"},
    ],
    ids=["total", "impulse", "kink", "switch"],
)
def test_moving_corners_agree_with_differences_of_solves(size, parts, monkeypatch):
    f = {f"x{i}": f"k*x{i - 1} - d*x{i}^2" for i in range(1, size)}
    document = {
        "period": 1,
        "epsilon": 0.01,
        "parameters": {"c": 2, "k": 3, "d": "2*c", "s": 0.5},
        "state": {f"x{i}": 1 for i in range(size)},
        "f": {"x0": parts.get("f0", "c*(1 + 0.5*sin(2*pi*t)) - d*x0")} | f,
        "g": {"x0": "s", "x1": 1},
    } | {key: part for key, part in parts.items() if key != "f0"}
    model, module = kolmocli.loads(json.dumps(document)), sys.modules[Derivatives.__module__]
    with monkeypatch.context() as patch:
        patch.delattr(module, "_by_differences")
        found = kolmocli.sensitivity(model, ["c", "s"], points=7)
    monkeypatch.setattr(module, "linearised_slopes", lambda _, t, wrt, tolerance: [None] * len(wrt))
    wanted = kolmocli.sensitivity(model, ["c", "s"], points=7)
    for name in ("mean_elasticity", "variance_elasticity"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-6)
    for name in ("dmean", "dvariance"):
        ours, theirs = getattr(found, name), getattr(wanted, name)
        assert (np.abs(ours - theirs) <= 1e-6 * np.abs(theirs).max(axis=(0, 2))[:, None]).all()


@pytest.mark.parametrize(
    ("value", "term", "slope"),
    [(1, "tanh(1e5*(p - 1))", 1e5), (1e-14, "p", 1), (1e-5, "exp(p)", 1.00001000005)],
)
def test_no_short_step_misjudges_a_steep_or_a_tiny_parameter(value, term, slope):
    text = f"{{parameters: {{p: {value}}}, state: {{x: 1}}, f: {{x: 3 + {term} - x}}, g: {{x: 1}}}}"
    result = kolmocli.sensitivity(kolmocli.loads(text))
    assert result.dmean[0, 0, 0] == pytest.approx(slope, rel=1e-6)
