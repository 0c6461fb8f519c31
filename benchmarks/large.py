"""Means and variances of large models, against SciPy, CasADi and diffrax, all held to 1e-8.

usage: python -m benchmarks.large [--scipy-only] [MODEL...]

A model is "patches N", "ages N", "ring N" or "dense N", with N states.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import kolmocli
from benchmarks.large_problems import LargeProblem, large_problem
from benchmarks.peers.for_large_models import PEERS, Peer, moments, with_scipy
from benchmarks.peers.tuning import RTOL, TOLERANCES

MODELS = (
    "patches 15",
    "patches 150",
    "ages 48",
    "ages 150",
    "ring 20",
    "ring 100",
    "ring 500",
    "dense 50",
)
_COMPILED_UP_TO = 60  # states; beyond, compiling and tuning those peers takes minutes
_OWN_REFERENCE_FROM = 151  # states, from which SciPy at its tightest does too
_LONG = 1.0  # seconds, from which one run is timing enough


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return job(), time.process_time() - start


def best(job: Callable[[], Any], first: float) -> float:
    """The least processor time, given that of one run."""
    return min([first, *(timed(job)[1] for _ in range(min(20, int(_LONG / first))))])


def error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(found / truth - 1).max(), nan=np.inf))


def entry_sizes(problem: LargeProblem, law: np.ndarray) -> np.ndarray:
    """The size of each entry of y, Φ and Υ. The peers are told these, to set `atol` by."""
    mean, deviation = law[0].min(axis=0), np.sqrt(law[1].min(axis=0))
    if problem.logs:
        mean, deviation = np.ones_like(mean), deviation / mean
    matrices = np.outer(deviation, [1 / deviation, deviation]).reshape(len(mean), 2, -1)
    return np.append(mean, matrices.swapaxes(0, 1))


def fastest(
    peer: Peer, methods: tuple[str, ...], problem: LargeProblem, truth: np.ndarray
) -> tuple[float, str]:
    """The time of the best method, at about the loosest tolerance that gives the accuracy."""
    sizes, found = entry_sizes(problem, truth), [(np.inf, "")]
    for method in methods:
        prepare, ceiling = peer(problem, sizes, method), RTOL
        for rtol in TOLERANCES:
            if rtol > ceiling:
                continue
            flows = prepare(rtol)

            def job(flows: Any = flows, rtol: float = rtol) -> np.ndarray:
                return moments(problem, sizes, flows, rtol)

            law, taken = timed(job)
            if (missed := error(law, truth)) <= RTOL:
                # The first run of a compiled peer includes compiling.
                taken = timed(job)[1] if peer is not with_scipy else taken
                found.append((best(job, taken), method))
                break
            if peer is with_scipy and taken > min(found)[0]:
                break
            ceiling = 4 * rtol * RTOL / missed  # the error is about proportional to the tolerance
    return min(found)


def measure(name: str, compiled: bool) -> None:
    problem = large_problem(name)
    model, size = kolmocli.loads(problem.text), len(problem.start)

    def solve(rtol: float = RTOL) -> Any:
        return kolmocli.approximate(model, variances_only=True, rtol=rtol)

    result, cold = timed(solve)
    warning = timed(lambda: result.warnings)[1]
    law, result = np.array([result.mean, result.variance]), None
    warm = best(solve, timed(solve)[1])
    if warning < _LONG:
        warning = min(timed(partial(getattr, solve(), "warnings"))[1] for _ in range(2))
    if size < _OWN_REFERENCE_FROM:
        sizes = entry_sizes(problem, law)
        truth = moments(problem, sizes, with_scipy(problem, sizes, "DOP853")(1e-12), 1e-13)
    else:
        tight = solve(1e-10)
        truth = np.array([tight.mean, tight.variance])
    if not error(law, truth) <= RTOL:
        raise SystemExit(f"kolmo is off by {error(law, truth):.1e} on {name}")
    cells = [name, f"{warm:.3g} ({cold:.2f})", f"{warning:.2g}"]
    for key, (peer, methods) in PEERS.items():
        if key != "SciPy" and not (compiled and size <= _COMPILED_UP_TO):
            cells.append("not run")
            continue
        taken, method = fastest(peer, methods, problem, truth)
        ratio = f"**{taken / (warm + warning):.1f}×**"
        cells.append(f"{taken:.3g} {method}: {ratio}" if method else "missed the accuracy")
    print(f"| {' | '.join(cells)} | {error(law, truth):.0e} |", flush=True)


def main(arguments: list[str]) -> None:
    print("Seconds of processor time; in brackets kolmo's first call, which compiles the model.")
    print("Ratios are to kolmo's solve with its warnings.\n")
    print("| Model | kolmo | Its warnings | SciPy | CasADi | diffrax | kolmo's error |")
    print("|---|---|---|---|---|---|---|")
    for name in [name for name in arguments if name != "--scipy-only"] or MODELS:
        measure(name, "--scipy-only" not in arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
