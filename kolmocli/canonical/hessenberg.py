"""Steps 1 and 2 of the paper's algorithms: elimination to Hessenberg form along one direction."""

from dataclasses import dataclass

from flint import arb, arb_mat

_ZERO = arb(0)
_ONE = arb(1)


@dataclass(frozen=True)
class Reduction:
    """`A h_j = Σ_i H_ij h_i` for the directions h_1 … h_η that noise along h_1 reaches.

    The h_j are the leading columns of the paper's T⁻¹. Each is 1 at the coordinate `order[j]`
    and 0 at the earlier ones, so they are independent. `closed` says that what elimination left
    in the last column is exactly zero. Otherwise it was too uncertain to pivot on: the depth is
    then a lower bound, and the equation holds for j = η only up to that remainder.
    """

    order: tuple[int, ...]
    pivots: tuple[arb, ...]
    directions: tuple[arb_mat, ...]
    hessenberg: arb_mat
    closed: bool

    @property
    def depth(self) -> int:
        """The paper's η (δ under PLNA)."""
        return len(self.order)


def reduce_from(
    matrix: arb_mat, coordinate: int, sure_bits: int = 1, start: arb_mat | None = None
) -> Reduction:
    """Eliminate below the subdiagonal, with `coordinate` permuted to the front.

    The permutations are kept as a list, and the similarities are applied to a column only when
    its turn comes. That gives the paper's pivots, T and H in O(n²) operations a step.
    An entry can be a pivot once its ball excludes zero and fixes `sure_bits` bits of it.
    `start`, which is 1 at `coordinate`, takes the place of that unit vector.
    """
    size = matrix.nrows()
    direction = arb_mat(size, 1) if start is None else arb_mat(start)
    direction[coordinate, 0] = _ONE
    order, directions = [coordinate], [direction]
    rest = [row for row in range(size) if row != coordinate]
    pivots: list[arb] = []
    columns: list[list[arb]] = []
    while True:
        column = matrix * direction
        above = []
        for row, earlier in zip(order, directions, strict=True):
            above.append(column[row, 0])
            column -= earlier * above[-1]
        columns.append(above)
        below = {row: column[row, 0] for row in rest}
        sure = [row for row, entry in below.items() if _is_sure(entry, sure_bits)]
        if not sure:
            break
        chosen = max(sure, key=lambda row: below[row].abs_lower())
        pivot = below.pop(chosen)
        direction = arb_mat(size, 1)
        direction[chosen, 0] = _ONE
        for row, entry in below.items():
            direction[row, 0] = entry / pivot
        rest.remove(chosen)
        order.append(chosen)
        directions.append(direction)
        pivots.append(pivot)
        above.append(pivot)
    hessenberg = arb_mat(len(order), len(order))
    for j, entries in enumerate(columns):
        for i, entry in enumerate(entries):
            hessenberg[i, j] = entry
    closed = all(entry.is_zero() for entry in below.values())
    return Reduction(tuple(order), tuple(pivots), tuple(directions), hessenberg, closed)


def _is_sure(entry: arb, bits: int) -> bool:
    return entry != _ZERO and entry.rel_accuracy_bits() >= bits


def side_by_side(columns: tuple[arb_mat, ...] | list[arb_mat]) -> arb_mat:
    """The matrix with these columns."""
    entries = [entry for column in columns for entry in column.entries()]
    return arb_mat(len(columns), columns[0].nrows(), entries).transpose()
