"""A sweep of the seasonal SEIR model: against SciPy in a warm-started loop, on two cores, and long.

python -m benchmarks.sweep
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import kolmocli
from benchmarks.peers import with_scipy
from benchmarks.peers.common import Law, absolute_tolerances
from benchmarks.peers.tuning import reference, seconds, tune
from benchmarks.problems import from_model, problem
from kolmocli.api import Sweep

POINTS = 1_000
NAME, FIRST, LAST = "amplitude", 0.01, 0.04  # the annual orbit is stable throughout
_ROUNDS = 5


def peer_loop(values: np.ndarray) -> Callable[[], list[Law]]:
    """The peer at its fastest settings that reach 1e-8. Generating its code is not timed."""
    case = problem("SEIR")
    tuned = tune(with_scipy, case)
    assert tuned is not None
    sizes = absolute_tolerances(case, reference(case.name))
    models = [kolmocli.configure(case.model, parameters={NAME: value}) for value in values.tolist()]
    solvers = [with_scipy.prepare(from_model("SEIR", m), sizes, **tuned.settings) for m in models]

    def loop() -> list[Law]:
        laws, start = [], case.start
        for solve in solvers:
            laws.append(solve(start))
            start = laws[-1][0][0]
        return laws

    return loop


def disagreement(result: Sweep, laws: list[Law]) -> float:
    """In the averages. The peer's 101 times are too few for its extremes to be compared."""
    mean = np.array([law[0][:-1].mean(axis=0) for law in laws])
    variance = np.array([law[1][:-1].mean(axis=0).diagonal() for law in laws])
    return float(np.abs(np.hstack((result.mean_avg / mean, result.var_avg / variance)) - 1).max())


def whole_command(points: int, jobs: int) -> tuple[float, float]:
    """Seconds from start to exit, and the largest process's peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "kolmocli", "sweep", problem("SEIR").model.files[0]]
        command += ["--vary", f"{NAME}={FIRST}:{LAST}:{points}", "--jobs", str(jobs)]
        command += ["--quiet", "-o", Path(folder, "sweep.csv")]
        # A child's peak counts the process that forked it, so a small one stands between.
        script = (
            "import resource, subprocess, sys, time; start = time.perf_counter(); "
            "subprocess.run(sys.argv[1:], check=True); print(time.perf_counter() - start, "
            "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        taken, peak = subprocess.check_output([sys.executable, "-c", script, *command]).split()
    return float(taken), int(peak) / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    model, values = problem("SEIR").model, np.linspace(FIRST, LAST, POINTS)
    loop = peer_loop(values)
    laws, result = loop(), kolmocli.sweep(model, {NAME: values})
    assert set(result.status) == {"ok"}
    runs = [loop, *(partial(kolmocli.sweep, model, {NAME: values}, jobs=jobs) for jobs in (1, 2))]
    # They take turns, since the machine's speed drifts. Each counts with its median.
    peer, one, two = np.median([list(map(seconds, runs)) for _ in range(_ROUNDS)], axis=0)
    commands = [[whole_command(POINTS, jobs) for jobs in (1, 2)] for _ in range(_ROUNDS)]
    short, shared = np.median(commands, axis=0)
    long, long_shared = (whole_command(10 * POINTS, jobs) for jobs in (1, 2))
    rows = [
        ("SciPy loop, one core", f"{peer:.2f} s", ""),
        ("kolmocli.sweep, one core", f"{one:.2f} s", f"{peer / one:.1f} × SciPy"),
        ("kolmocli.sweep, two cores", f"{two:.2f} s", f"{one / two:.2f} × one core"),
        ("Whole command, one core", f"{short[0]:.2f} s", f"{peer / short[0]:.1f} × SciPy"),
        (
            "Whole command, two cores",
            f"{shared[0]:.2f} s",
            f"{short[0] / shared[0]:.2f} × one core",
        ),
        ("Ten times the points", f"{long[0]:.2f} s", f"{long[0] / short[0] / 10:.2f} × per point"),
        (
            "The same on two cores",
            f"{long_shared[0]:.2f} s",
            f"{long[0] / long_shared[0]:.2f} × one core",
        ),
        (
            "Peak memory on one",
            f"{long[1]:.0f} MB",
            f"{long[1] / short[1]:.2f} × the short sweep's",
        ),
        ("Largest disagreement with SciPy", f"{disagreement(result, laws):.0e}", ""),
    ]
    print(f"| SEIR, {POINTS:,} values of {NAME} | Measured | Ratio |\n|---|---|---|")
    for row in rows:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
