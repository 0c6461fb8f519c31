"""The ways that only large models take: sparse matrices, single precision and marching."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kolmocli
from kolmocli.collocation.linear.node_matrices import Sparse


def ring(count, state, f, diffusion, **rest):
    """Copies of the equations, in which {i} is the copy, {j} and {h} are its neighbours, and
    {u} is about 1."""

    def spread(entries):
        pairs = []
        for i in range(count):
            names = {"i": i, "j": (i + 1) % count, "h": (i - 1) % count}
            names["u"] = round(1 + 0.1 * np.cos(i), 6)
            pairs += [[str(part).format(**names) for part in pair] for pair in entries.items()]
        return dict(pairs)

    parts = {"state": spread(state), "f": spread(f), "diffusion": spread(diffusion)}
    return kolmocli.loads(json.dumps({"period": 1, **parts, **rest}))


def gap(covariance, wanted):
    deviations = np.sqrt(wanted.diagonal(0, 1, 2))
    return (np.abs(covariance - wanted) / deviations[:, :, None] / deviations[:, None]).max()


def integrated(equations, mean, covariance, times):
    """SciPy's mean and covariance from these, for `equations(t, y) -> F, C, diagonal of B`."""
    size = len(mean)

    def slope(t, z):
        drift, jacobian, noise = equations(t, z[:size])
        half = jacobian @ z[size:].reshape(size, size)
        return np.append(drift, half + half.T + np.diag(noise**2))

    start = np.append(mean, covariance)
    z = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-16).y.T
    return z[:, :size], z[:, size:].reshape(-1, size, size)


def quick_ring(count):
    """Each state relaxes about a hundred times in a period."""
    own, onward = (1 + 0.1 * np.cos(np.arange(count))).round(6), np.roll(np.eye(count), 1, axis=1)

    def equations(t, x):
        drift = 50 * (own + 0.5 * np.sin(2 * np.pi * t) - x**2 + 0.5 * onward @ x)
        return drift, 50 * (0.5 * onward - np.diag(2 * x)), 0.1 * x

    f = {"x{i}": "50*({u} + 0.5*sin(2*pi*t) - x{i}^2 + 0.5*x{j})"}
    return ring(count, {"x{i}": 1}, f, {"x{i}": "0.1*x{i}"}), equations


def turning_ring(count):
    """Its fast modes turn more quickly than they decay."""
    own = (1 + 0.1 * np.cos(np.arange(count))).round(6)
    matrix = np.kron(np.eye(count), [[-60, 0], [-150, -60.0]])
    matrix += np.kron(np.diag(own), [[0, 150], [0, 0]])
    matrix += np.kron(np.roll(np.eye(count), 1, axis=1), [[1, 0], [0, 0]])
    second = np.tile([0.0, 1.0], count)

    def equations(t, x):
        force = np.sin(2 * np.pi * t)
        return matrix @ x + 100 * force * second, matrix, second * (2 + force)

    f = {"x{i}": "-60*x{i} + 150*{u}*v{i} + x{j}", "v{i}": "-150*x{i} - 60*v{i} + 100*sin(2*pi*t)"}
    return ring(count, {"x{i}": 0, "v{i}": 0}, f, {"v{i}": "2 + sin(2*pi*t)"}), equations


def common_source(count):
    """A few states act on all, as the infectious do where all ages meet."""
    own = (1 + 0.1 * np.cos(np.arange(count))).round(6)
    acting = np.outer(own, np.arange(count) < 12) / 24

    def equations(t, x):
        drift = 20 * (1 + 0.5 * np.sin(2 * np.pi * t) - x**2 + acting @ x)
        return drift, 20 * (acting - np.diag(2 * x)), 0.1 * x

    total = " + ".join(f"x{k}" for k in range(12))
    f = {"x{i}": f"20*(1 + 0.5*sin(2*pi*t) - x{{i}}^2 + {{u}}*({total})/24)"}
    return ring(count, {"x{i}": 1}, f, {"x{i}": "0.1*x{i}"}), equations


@pytest.mark.parametrize(
    ("build", "count"),
    [
        *[(quick_ring, count) for count in (8, 20, 40, 100, 135)],
        *[(turning_ring, count) for count in (4, 7, 18)],
        (common_source, 100),
    ],
)
def test_the_periodic_law_solves_the_equations_and_repeats(build, count):
    model, equations = build(count)
    result = kolmocli.approximate(model, points=14)
    mean, covariance = integrated(equations, result.mean[0], result.covariance[0], result.t)
    assert np.abs(result.mean - mean).max() < 1e-8 * np.abs(mean).max()
    assert gap(result.covariance, covariance) < min(1e-8, 3 * result.error_estimate)
    assert gap(result.covariance[:1], covariance[-1:]) < 1e-8
    assert np.array_equal(result.covariance, result.covariance.swapaxes(1, 2))
    assert isinstance(result.solution.propagator.sparse_jacobian, Sparse) == (count >= 100)


@pytest.mark.parametrize("count", [20, 100])
@pytest.mark.parametrize(("start", "level"), [(0.45, 0), (0.55, 2)])
def test_the_flow_decides_between_two_regimes(count, start, level, monkeypatch):
    """It needs no LSODA for that. The basins meet at 0.5."""
    monkeypatch.delattr("kolmocli.regime.search._Search")
    f = {"x{i}": "(40 + 10*sin(2*pi*t))*x{i}*(x{i} - 0.5)*(2 - x{i}) + x{j} - x{i}"}
    model = ring(count, {"x{i}": start}, f, {"x{i}": 0.01})
    np.testing.assert_allclose(kolmocli.approximate(model).mean, level, atol=1e-8)


@pytest.mark.parametrize(("count", "exchange"), [(9, 50), (20, 3000), (45, 50), (64, 20)])
def test_a_slow_leak_costs_no_accuracy(count, exchange):
    """The ring's modes are waves, of which the constant one loses 1e-5 in a period."""
    flows = f"{exchange}*(x{{j}} + x{{h}} - 2*x{{i}})"
    f = {"x{i}": f"1e-5*(1 - x{{i}}) + {{u}}*sin(2*pi*t) + {flows}"}
    result = kolmocli.approximate(
        ring(count, {"x{i}": 0}, f, {"x{i}": 0.001}), rtol=1e-8 * max(1, exchange / 300)
    )
    rates = 1e-5 + 4 * exchange * np.sin(np.pi * np.arange(count) / count) ** 2
    error = np.abs(result.variance / np.mean(1e-6 / (2 * rates)) - 1).max()
    assert error < min(result.solution.rtol, 2 * result.error_estimate)


def test_a_transient_solves_the_equations():
    model, equations = quick_ring(40)
    times = np.array([0.01, 0.1, 0.35])
    result = kolmocli.transient(model, times=times)
    mean, covariance = integrated(equations, np.ones(40), np.zeros((40, 40)), times)
    assert np.abs(result.mean / mean - 1).max() < 1e-8
    assert gap(result.covariance, covariance) < 1e-8


@pytest.mark.parametrize("size", [1, 1e8])
def test_copies_with_impulses_match_one_and_stay_exactly_independent(size):
    """One copy is small enough to be factorised. `z` gets no noise."""

    def copies(count):
        state = {"x{i}": 1, "y{i}": size, "z{i}": 1}
        f = {
            "x{i}": f"20*(2 + sin(2*pi*t) - x{{i}}*y{{i}}/{size})",
            "y{i}": f"3*({size}*x{{i}}*z{{i}} - y{{i}})",
            "z{i}": "1 - z{i}",
        }
        change = {f"x{i}": f"-0.3*x{i}" for i in range(count)}
        noise = {f"x{i}": 0.05 for i in range(count)}
        impulses = {"cull": {"at": [0, 0.4], "change": change, "diffusion": noise}}
        return ring(count, state, f, {"x{i}": "0.1*x{i}"}, impulses=impulses)

    one, many = kolmocli.approximate(copies(1), rtol=1e-11), kolmocli.approximate(copies(28))
    assert gap(many.covariance[:, 9:11, 9:11], one.covariance[:, :2, :2]) < 1e-8
    assert not many.covariance[:, :3, 3:].any()
    assert not many.variance[:, 2::3].any()
