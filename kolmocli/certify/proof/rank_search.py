"""Look for the witnesses of the rank and of the smallest eigenvalue. Not trusted."""

from fractions import Fraction

from flint import arb, arb_mat

from kolmocli.certify.proof.decimals import decimal
from kolmocli.certify.proof.trusted.matrices import identity, part, positive_definite
from kolmocli.certify.proof.trusted.rank import (
    is_kept,
    reachable_dimension,
    substitution,
    taylor_blocks,
)
from kolmocli.certify.proof.trusted.theorem import Enclosures
from kolmocli.certify.proof.trusted.witness import Minor, RankWitness, Tie
from kolmocli.certify.series import Undecided

_NODES_TRIED = 6
_SPARE_DERIVATIVES = 4


def find_rank_witness(found: Enclosures) -> RankWitness:
    size, chosen = found.covariance.nrows(), list[int]()
    for i in range(size):
        if positive_definite(_loosened(part(found.covariance, [*chosen, i], [*chosen, i]))):
            chosen.append(i)
    if len(chosen) == size:
        return RankWitness((), tuple(chosen), None)
    ties, fields = _ties(found), found.problem.fields
    most = reachable_dimension(fields, substitution(fields[0], ties))
    count, best = len(found.orbit.steps), None
    for node in sorted({count * k // _NODES_TRIED for k in range(_NODES_TRIED)}):
        rank = max(len(chosen), len(best.rows) if best else 0)
        if rank < most and (minor := _minor(found, node)) and len(minor.rows) > rank:
            best = minor
    return RankWitness(ties, tuple(chosen), best)


def _loosened(matrix: arb_mat) -> arb_mat:
    """Witnesses are chosen with a margin, so that they hold under another build of flint too."""
    return matrix + (matrix - matrix.mid())


def _minor(found: Enclosures, node: int) -> Minor | None:
    """Eliminate, always on the entry whose ball is relatively the tightest."""
    size = found.covariance.nrows()
    try:
        blocks = taylor_blocks(found.orbit, node, size + _SPARE_DERIVATIVES)
    except Undecided:
        return None
    left = {
        (m, j): dict(enumerate(entries))
        for m, block in enumerate(blocks)
        for j, entries in enumerate(_loosened(block).transpose().tolist())
    }
    rows, columns = [], []
    while candidates := [
        (-min(entry.rel_accuracy_bits(), 30), key, i)
        for key, entries in left.items()
        for i, entry in entries.items()
        if abs(entry.mid()) > 4 * entry.rad()
    ]:
        _, key, row = min(candidates)
        pivots = left.pop(key)
        for entries in left.values():
            top = entries.pop(row)
            for i in entries:
                entries[i] -= pivots[i] / pivots[row] * top
        rows.append(row)
        columns.append(key)
    return Minor(node, tuple(rows), tuple(columns))


def _ties(found: Enclosures) -> tuple[Tie, ...]:
    """Simple rational relations that the orbit's enclosures allow and that the drift keeps."""
    fields, logs = found.problem.fields, found.problem.fields[0].logs
    points = [
        [y.exp() if log else y for y, log in zip(point.entries(), logs, strict=True)]
        for point in found.orbit.points
    ]
    ties: list[Tie] = []
    for i in range(len(logs)):
        free = [j for j in range(i) if logs[j] == logs[i] and all(t.state != j for t in ties)]
        for other in (None, *free):
            ratio = _simple([x[i] if other is None else x[i] / x[other] for x in points])
            if ratio is not None:
                ties.append(Tie(i, other, (ratio.numerator, ratio.denominator)))
                break
    while True:
        tied = substitution(fields[0], ties)
        kept = [tie for tie in ties if all(is_kept(field, tie, tied) for field in fields)]
        if kept == ties:
            return tuple(ties)
        ties = kept


def _simple(balls: list[arb]) -> Fraction | None:
    """A fraction of few digits that lies in all the balls."""
    sharpest = min(balls, key=lambda value: float(value.rad()) if value.is_finite() else 1e300)
    if not abs(sharpest) < 1e300:
        return None
    middle = Fraction(float(sharpest))
    for ratio in (Fraction(0), middle.limit_denominator(10**4), Fraction(f"{float(middle):.8g}")):
        if all(value.overlaps(arb(ratio.numerator) / ratio.denominator) for value in balls):
            return ratio
    return None


def eigenvalue_bound(covariance: arb_mat) -> str | None:
    """Nearly the largest shift under which Cholesky's test still passes."""
    size, loose = covariance.nrows(), _loosened(covariance)

    def passes(shift: arb) -> bool:
        return positive_definite(loose - identity(size) * shift)

    high = min(covariance[i, i].mid() for i in range(size))
    low = high * arb(10) ** -60
    if not (low > 0 and passes(low)):
        return None
    for _ in range(36):
        middle = (low * high).sqrt().mid()
        low, high = (middle, high) if passes(middle) else (low, middle)
    bound = decimal(low * arb("0.9999999"), 8)
    return bound if bound != "0" else None
