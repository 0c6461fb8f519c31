"""Steps 3 and 4 of the paper's algorithms: the companion form and its Toeplitz solution."""

from flint import arb, arb_mat

_ZERO = arb(0)
_ONE = arb(1)


def solve_hessenberg(hessenberg: arb_mat) -> arb_mat:
    """S with `H S Hᵀ − S + e₁e₁ᵀ = 0`, as `p² M⁻¹ Ξ M⁻ᵀ`, for H with non-zero subdiagonal.

    Raises ZeroDivisionError if the balls are too wide to tell that there is a solution.
    """
    if hessenberg.nrows() == 1:
        return arb_mat(1, 1, [1 / (1 - hessenberg[0, 0] * hessenberg[0, 0])])
    transform = companion_transform(hessenberg)
    back = transform.solve(_scalar(transform[0, 0], transform.nrows()), algorithm="lu")
    return back * toeplitz_solution(companion_coefficients(hessenberg)) * back.transpose()


def companion_transform(hessenberg: arb_mat) -> arb_mat:
    """M, with the rows βH^(η−1), …, βH, β. Its first entry is the product of the pivots."""
    depth = hessenberg.nrows()
    row = arb_mat(1, depth)
    row[0, depth - 1] = _ONE
    entries = row.entries()
    for _ in range(depth - 1):
        row = row * hessenberg
        entries = row.entries() + entries
    return arb_mat(depth, depth, entries)


def companion_coefficients(hessenberg: arb_mat) -> list[arb]:
    """a_1 … a_η: the first row of M H M⁻¹ negated, and so H's characteristic polynomial."""
    return hessenberg.charpoly().coeffs()[-2::-1]


def toeplitz_solution(coefficients: list[arb]) -> arb_mat:
    """Ξ, which solves the companion equation. Its first row ζ solves 𝒢ζ = e₁."""
    depth = len(coefficients)
    # With a_0 = 1, and zeros beyond a_η that negative indices wrap around to.
    a = [_ONE, *coefficients, *[_ZERO] * depth]
    first = [
        -2 * sum([a[m] * a[m + lag] for m in range(1, depth - lag + 1)], _ZERO)
        for lag in range(depth)
    ]
    first[0] = 1 + first[0] / 2
    others = [a[i - j] + a[i + j] if j else a[i] for i in range(1, depth) for j in range(depth)]
    unit = arb_mat(depth, 1)
    unit[0, 0] = _ONE
    row = arb_mat(depth, depth, first + others).solve(unit, algorithm="lu").entries()
    return arb_mat(depth, depth, [row[abs(i - j)] for i in range(depth) for j in range(depth)])


def _scalar(value: arb, size: int) -> arb_mat:
    matrix = arb_mat(size, size)
    for i in range(size):
        matrix[i, i] = value
    return matrix
