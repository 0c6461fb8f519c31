"""Ranks of ball vectors, and of the vectors Φʲ Q v that lie in the range of Σ."""

from collections.abc import Sequence
from dataclasses import dataclass

from flint import arb, arb_mat

from kolmocli.canonical.hessenberg import side_by_side
from kolmocli.canonical.uncertain import norm_bound, row_sum_bound

_ZERO = arb(0)


class Span:
    """A growing set of vectors that are independent for every choice inside their balls."""

    def __init__(self, size: int) -> None:
        self._free = list(range(size))
        self._basis: list[tuple[int, arb_mat]] = []

    @property
    def rank(self) -> int:
        return len(self._basis)

    def extend(self, columns: Sequence[arb_mat]) -> list[int]:
        """Take in the columns that are certainly independent, and return their places.

        The pivot is the entry known to the most bits, a choice that no scaling changes.
        """
        waiting = dict(enumerate(columns))
        for row, vector in self._basis:
            waiting = _eliminated(waiting, row, vector)
        taken = []
        while candidates := [
            (entry.rel_accuracy_bits(), -place, row)
            for place, column in waiting.items()
            for row in self._free
            if (entry := column[row, 0]) != _ZERO
        ]:
            _, negated, row = max(candidates)
            column = waiting.pop(-negated)
            vector = column * (1 / column[row, 0])
            self._free.remove(row)
            self._basis.append((row, vector))
            taken.append(-negated)
            waiting = _eliminated(waiting, row, vector)
        return sorted(taken)


def _eliminated(columns: dict[int, arb_mat], row: int, vector: arb_mat) -> dict[int, arb_mat]:
    return {place: column - vector * column[row, 0] for place, column in columns.items()}


@dataclass(frozen=True)
class Krylov:
    """`Φʲ Q v_k` for j below `depths[k]` are independent. `bound` is on Σ's least eigenvalue."""

    depths: tuple[int, ...]
    bound: arb | None

    @property
    def rank(self) -> int:
        return sum(self.depths)


def follow_noise(
    monodromy: arb_mat, gramian: arb_mat, vectors: Sequence[Sequence[float]], limits: Sequence[int]
) -> Krylov:
    """Follow each Q v_k for up to `limits[k]` periods, as long as it adds to the rank.

    With V the vectors and W the columns found, `Q ⪰ (QV)(QV)ᵀ / ‖VᵀQV‖` and
    `Σ = Σ_j Φʲ Q Φʲᵀ ⪰ W Wᵀ / ‖VᵀQV‖`, which gives the bound when W is square.
    """
    size = monodromy.nrows()
    weights = [arb_mat(size, 1, list(vector)) for vector in vectors]
    fronts = {k: gramian * weight for k, weight in enumerate(weights) if limits[k] > 0}
    span, depths, columns = Span(size), [0] * len(vectors), []
    while fronts:
        keys = list(fronts)
        taken = [keys[place] for place in span.extend(list(fronts.values()))]
        for k in taken:
            depths[k] += 1
            columns.append(fronts[k])
        fronts = {k: monodromy * fronts[k] for k in taken if depths[k] < limits[k]}
    if span.rank < size:
        return Krylov(tuple(depths), None)
    used = side_by_side([weight for weight, depth in zip(weights, depths, strict=True) if depth])
    inverse = side_by_side(columns).inv(nonstop=True)
    norms = row_sum_bound(used.transpose() * gramian * used)
    bound = (1 / (norms * norm_bound(inverse * inverse.transpose()))).lower()
    return Krylov(tuple(depths), bound if bound > 0 else None)
