"""`fsolve` on the period map, `solve_ivp` for Φ and Υ, `solve_discrete_lyapunov` for Σ(0)."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from benchmarks.peers.common import Law, initial, periodic_law
from benchmarks.problems import Problem


def settings(problem: Problem) -> Iterator[dict[str, Any]]:
    """The choices worth trying, besides the tolerance."""
    size = len(problem.start)
    methods = ["DOP853", "LSODA"] if size <= 20 else ["DOP853", "RK45"]
    if "stiff" in problem.name:
        methods = ["LSODA", "Radau"]
    for method in methods:
        for variational in (True, False):
            yield {"method": method, "variational": variational}


def prepare(
    problem: Problem, sizes: np.ndarray, rtol: float, method: str, variational: bool
) -> Callable[..., Law]:
    """`variational` gives fsolve the exact Jacobian Φ − I instead of finite differences.

    The function returned takes the point to start from, in working coordinates.
    """
    drift, linear, full = problem.functions(math, np.array)
    size = len(problem.start)
    square, identity = size + size * size, np.eye(size)
    plain = (lambda y: y.tolist()) if size <= 10 else (lambda y: y)

    def orbit(t: float, z: np.ndarray, k: list[float]) -> np.ndarray:
        return drift(t, plain(z), k)

    def tangent(t: float, z: np.ndarray, k: list[float]) -> np.ndarray:
        slope, jacobian = linear(t, plain(z[:size]), k)
        return np.concatenate((slope, jacobian.dot(z[size:].reshape(size, size)).ravel()))

    def spread(t: float, z: np.ndarray, k: list[float]) -> np.ndarray:
        slope, jacobian, diffusion = full(t, plain(z[:size]), k)
        phi, half = jacobian @ z[size:].reshape(2, size, size)
        return np.concatenate((slope, phi.ravel(), (half + half.T + diffusion).ravel()))

    def flow(
        field: Callable[..., np.ndarray], z: np.ndarray, tolerance: float, times: Any = None
    ) -> np.ndarray:
        rows = [z[None]]
        for a, b, k in zip(
            problem.edges, problem.edges[1:], problem.switches.tolist(), strict=False
        ):
            inside = None if times is None else np.append(times[(times > a) & (times < b)], b)
            atol = tolerance * sizes[: len(z)]
            run = solve_ivp(field, (a, b), z, method, inside, args=(k,), rtol=tolerance, atol=atol)
            z = run.y[:, -1]
            if times is not None:
                rows.append(run.y.T if b in times else run.y.T[:-1])
        return z if times is None else np.concatenate(rows)

    def solve(start: np.ndarray = problem.start) -> Law:
        known: dict[bytes, np.ndarray] = {}

        def once(field: Callable[..., np.ndarray], z: np.ndarray, tolerance: float) -> np.ndarray:
            # fsolve asks for its first point three times.
            if z.tobytes() not in known:
                known[z.tobytes()] = flow(field, z, tolerance)
            return known[z.tobytes()]

        def gap(u: np.ndarray) -> np.ndarray:
            y = origin + unit * (u - 1)
            return (once(orbit, y, rtol) - y) / unit

        def slope(u: np.ndarray) -> np.ndarray:
            # A rough Jacobian is enough for Broyden's updates.
            phi = once(tangent, initial(origin + unit * (u - 1), 1), 1e-3)[size:]
            return phi.reshape(size, size) * unit / unit[:, None] - identity

        origin, unit = start, sizes[:size] if problem.logs else np.abs(start)
        u = fsolve(gap, np.ones(size), fprime=slope if variational else None, xtol=max(rtol, 1e-12),
                   epsfcn=rtol, full_output=True)[0]  # fmt: skip
        rows = flow(spread, initial(origin + unit * (u - 1), 2), rtol, problem.times)
        assert rows.shape[1] == square + size * size
        return periodic_law(problem, rows)

    return solve
