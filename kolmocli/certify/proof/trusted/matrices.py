"""Linear algebra in balls. Nothing pivots by size, so the units of the states do not matter."""

from collections.abc import Iterator, Sequence

from flint import arb, arb_mat


def column(entries: Sequence[arb]) -> arb_mat:
    return arb_mat(len(entries), 1, list(entries))


def identity(size: int) -> arb_mat:
    return arb_mat(size, size, [int(i == j) for i in range(size) for j in range(size)])


def part(matrix: arb_mat, rows: Sequence[int], columns: Sequence[int]) -> arb_mat:
    return arb_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def norm(entries: Sequence[arb]) -> arb:
    """An exact number that is at least the Euclidean norm."""
    sizes = [entry.abs_upper() for entry in entries]
    bound: arb = sum((size * size for size in sizes), arb(0)).sqrt().upper()
    return bound


def within(radius: arb) -> arb:
    """A ball that holds every number from -radius to radius."""
    return arb(0, 1) * radius


def solve_lower(lower: arb_mat, right: arb_mat) -> arb_mat:
    """`lower⁻¹ right` by forward substitution. A zero on the diagonal gives non-finite balls."""
    rows: list[list[arb]] = []
    for i, row in enumerate(right.tolist()):
        for j, earlier in enumerate(rows):
            row = [a - lower[i, j] * b for a, b in zip(row, earlier, strict=True)]
        rows.append([entry / lower[i, i] for entry in row])
    return arb_mat(rows)


def _pivots(matrix: arb_mat) -> Iterator[arb]:
    """The ratios of successive leading minors."""
    rows = matrix.tolist()
    while rows:
        (pivot, *top), *rest = rows
        yield pivot
        rows = [[a - row[0] / pivot * b for a, b in zip(row[1:], top, strict=True)] for row in rest]


def positive_definite(matrix: arb_mat) -> bool:
    """True only if every symmetric matrix in the balls is: Cholesky's test, without the roots."""
    return all(pivot > 0 for pivot in _pivots(matrix))


def non_singular(matrix: arb_mat) -> bool:
    """True only if every matrix in the balls is."""
    return all(pivot > 0 or pivot < 0 for pivot in _pivots(matrix))
