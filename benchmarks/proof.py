"""The time that `verify-pd --prove` and its `--check` take, and how tightly Σ(0) is enclosed.

No other tool proves this from a model file, so the yardstick is the numerical certificate.

usage: python -m benchmarks.proof
"""

import time
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import kolmocli

CASES = Path(__file__).resolve().parent.parent / "tests" / "cases"
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    **{
        f"paper, ε = {epsilon}, θ = {period}": ("paper", {"epsilon": epsilon, "period": period})
        for epsilon, period in ((0.01, 50), (0.01, 100), (0.05, 100), (0.1, 100))
    },
    "seasonal SEIR": ("seir", {}),
    "seasonal SEIR, PLNA": ("seir", {"method": "plna"}),
    "predator and prey, PLNA": ("predator-prey", {}),
    "school terms, PLNA": ("school", {}),
    "ring of 12, PLNA": ("ring", {}),
}
MOST_SECONDS, MOST_WIDTH = 60, 1e-8

Result = TypeVar("Result")


def timed(run: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return run(), time.process_time() - start


def relative_width(enclosure: Sequence[Sequence[Sequence[str]]]) -> float:
    """The widest entry, against sqrt(Σ_ii Σ_jj)."""
    spreads = [float(row[i][0]) ** 0.5 for i, row in enumerate(enclosure)]
    return max(
        float(float(Fraction(high) - Fraction(low)) / (spreads[i] * spreads[j]))
        for i, row in enumerate(enclosure)
        for j, (low, high) in enumerate(row)
    )


def main() -> None:
    print("Seconds of CPU time.\n")
    print("| Model | Segments | Numerical | `--prove` | `--check` | Relative width of Σ(0) |")
    print("|---|---|---|---|---|---|")
    missed = []
    for name, (case, settings) in RUNS.items():
        model = kolmocli.load(CASES / f"{case}.yaml")
        verify = partial(kolmocli.verify_pd, model, **settings)
        verify()
        _, numerical = timed(verify)
        certificate, proving = timed(partial(verify, prove=True))
        check, checking = timed(partial(kolmocli.check_certificate, model, certificate, **settings))
        if certificate.proof is None or not check.valid:
            raise SystemExit(f"{name} is not proved")
        segments = len(certificate.proof["tube"]["nodes"])
        width = relative_width(certificate.proof["covariance_enclosure"])
        cells = f"{segments} | {numerical:.3f} | {proving:.1f} | {checking:.1f} | {width:.0e}"
        print(f"| {name} | {cells} |", flush=True)
        if proving > MOST_SECONDS or width > MOST_WIDTH:
            missed.append(name)
    print(f"\nOver {MOST_SECONDS} s, or wider than {MOST_WIDTH:g}: {'; '.join(missed) or 'none'}.")


if __name__ == "__main__":
    main()
