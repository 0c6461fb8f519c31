"""What a certificate says. `docs/certificates.md` explains each field."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from flint import arb

from kolmocli.arrays import Floats
from kolmocli.errors import Notice

Verdict = Literal["positive_definite", "singular", "inconclusive"]
Outcome = Literal["holds", "not_shown", "not_run"]
Record: TypeAlias = Mapping[str, Any]  # plain JSON


@dataclass(frozen=True)
class Criterion:
    """One test and what it found. `rank` is the bound that it puts on the rank of Σ(0)."""

    name: str
    outcome: Outcome
    rank: int | None = None
    details: Record = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Certificate:
    """Whether Σ(0), and with it every Σ(t), is positive definite.

    Σ is the covariance of all states in working `coordinates`: logarithms for log states.
    `rank` is None unless the two `rank_bounds` meet. Each row of `null_vectors` has its sentence
    in `null_combinations`. With `conservation_laws`, `criteria` and `witness` are about the
    `kept` coordinates, and `reduced_verdict` is the verdict on those.
    """

    verdict: Verdict
    basis: Literal["numerical", "proof"]
    criterion: str | None
    rank: int | None
    rank_bounds: tuple[int, int]
    lower_bound: str | None
    coordinates: tuple[str, ...]
    null_vectors: Floats
    null_combinations: tuple[str, ...]
    conservation_laws: tuple[str, ...]
    kept: tuple[str, ...]
    reduced_verdict: Verdict | None
    rtol: float
    error_estimate: float
    subject: Record = field(repr=False)
    criteria: tuple[Criterion, ...] = field(repr=False)
    witness: Record = field(repr=False)
    proof: Record | None = field(default=None, repr=False)
    warnings: tuple[Notice, ...] = field(default=(), repr=False)


class Rejected(Exception):
    """A certificate does not check. The text says why."""


def verdict_for(low: int, high: int, size: int) -> Verdict:
    """The verdict on a matrix of this size whose rank lies between `low` and `high`."""
    if high < size:
        return "singular"
    return "positive_definite" if low == size else "inconclusive"


def decimal_below(bound: arb | None) -> str | None:
    """Four digits, rounded down. As text, a bound cannot underflow."""
    if bound is None or not bound > 0:
        return None
    exponent = int(bound.log_base(10).lower().floor().fmpz())
    digits = str((bound / arb(10) ** (exponent - 3)).lower().floor().fmpz())
    exponent += len(digits) - 4
    return f"{digits[0]}.{digits[1:4]}" + (f"e{exponent}" if exponent else "")
