"""How tightly a proof encloses Σ(0)."""

from collections.abc import Sequence
from decimal import Decimal

from kolmocli.errors import Notice

AIM = Decimal("1e-8")

Enclosure = Sequence[Sequence[Sequence[str]]]


def measure(enclosure: Enclosure) -> tuple[Decimal | None, list[int]]:
    """The widest entry against sqrt(Σ_ii Σ_jj), and the states left out as Σ_ii may be zero."""
    variances = {i: Decimal(row[i][0]) for i, row in enumerate(enclosure)}
    spreads = {i: variance.sqrt() for i, variance in variances.items() if variance > 0}
    widths = [
        (Decimal(enclosure[i][j][1]) - Decimal(enclosure[i][j][0])) / (spreads[i] * spreads[j])
        for i in spreads
        for j in spreads
    ]
    return max(widths, default=None), [i for i in variances if i not in spreads]


def width_notices(enclosure: Enclosure, least_rank: int, names: Sequence[str]) -> list[Notice]:
    """A warning if the enclosure misses the aim. A variance that may well be zero has no scale."""
    widest, blurred = measure(enclosure)
    if len(names) - len(blurred) < least_rank:
        problem = f"does not tell the variance of {', '.join(names[i] for i in blurred)} from zero"
    elif widest is not None and widest > AIM:
        problem = f"is {widest:.1e} of its scale wide, which is more than the {AIM:.0e} aimed at"
    else:
        return []
    message = f"The enclosure of Σ(0) {problem}. It and the verdict are proved all the same."
    return [Notice("wide_enclosure", message)]
