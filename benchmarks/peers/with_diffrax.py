"""Newton's method on diffrax's integrators, all of it compiled by JAX."""

from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.common import Law, initial, periodic_law
from benchmarks.problems import Problem

jax.config.update("jax_enable_x64", True)


def settings(problem: Problem) -> Iterator[dict[str, Any]]:
    for method in ["Kvaerno5"] if "stiff" in problem.name else ["Dopri8", "Tsit5"]:
        yield {"method": method}


def prepare(problem: Problem, sizes: np.ndarray, rtol: float, method: str) -> Callable[..., Law]:
    """The tolerance is an argument of the compiled function, so that one compilation serves."""
    key = (problem.name, method)
    if key not in _COMPILED:
        _COMPILED[key] = jax.jit(_solver(problem, sizes, method))
    return lambda: periodic_law(problem, np.asarray(_COMPILED[key](problem.start, rtol)))


_COMPILED: dict[tuple[str, str], Any] = {}


def _solver(problem: Problem, sizes: np.ndarray, method: str) -> Callable[..., Any]:
    drift, linear, full = problem.functions(jnp, jnp.array)
    size, jumps = len(problem.start), problem.edges[1:-1]

    def field(t: Any, scaled: Any, _: Any) -> Any:
        scale = sizes[: len(scaled)]
        z, k = scaled * scale, jnp.asarray(problem.switches)[jnp.sum(t >= jumps)]
        if len(z) == size:
            return drift(t, z, k) / scale
        matrices = z[size:].reshape(-1, size, size)
        if len(matrices) == 1:
            slope, jacobian = linear(t, z[:size], k)
            return jnp.concatenate([slope, (jacobian @ matrices).ravel()]) / scale
        slope, jacobian, diffusion = full(t, z[:size], k)
        phi, half = jacobian @ matrices
        return jnp.concatenate([slope, phi.ravel(), (half + half.T + diffusion).ravel()]) / scale

    def flow(y: Any, matrices: int, rtol: Any, save: diffrax.SaveAt) -> Any:
        z = jnp.concatenate([y, initial(problem.start, matrices)[size:]]) if matrices else y
        control = diffrax.PIDController(rtol, rtol, jump_ts=jumps if len(jumps) else None)
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(field), getattr(diffrax, method)(), 0.0, problem.edges[-1], None,
            z / sizes[: len(z)], saveat=save, stepsize_controller=control, max_steps=200_000,
            throw=False, adjoint=diffrax.ForwardMode(),
        )  # fmt: skip
        return run.ys * sizes[: len(z)]

    def solve(start: Any, rtol: Any) -> Any:
        end = diffrax.SaveAt(t1=True)

        def gap_matrix(y: Any) -> Any:
            return jnp.eye(size) - flow(y, 1, 1e-5, end)[0, size:].reshape(size, size)

        def step(carry: Any) -> Any:
            y, last, matrix, count = carry
            gap = flow(y, 0, rtol, end)[0] - y
            moved = jnp.abs(gap / sizes[:size]).max()
            stale = (count == 0) | ((moved > 0.02 * last) & (moved > 1e-6))
            matrix = jax.lax.cond(stale, lambda: gap_matrix(y), lambda: matrix)
            return y + jnp.linalg.solve(matrix, gap), moved, matrix, count + 1

        first = (start, jnp.inf, jnp.eye(size), 0)
        y = jax.lax.while_loop(lambda c: (c[1] > 10 * rtol) & (c[3] < 40), step, first)[0]
        return flow(y, 2, rtol, diffrax.SaveAt(ts=problem.times))

    return solve
