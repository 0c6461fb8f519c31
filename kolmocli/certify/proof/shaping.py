"""Propose the ellipsoids: centres by Newton's method, shapes by a Stein equation. Not trusted."""

from collections.abc import Sequence

from flint import arb, arb_mat

from kolmocli.certify.proof.budget import Budget
from kolmocli.certify.proof.decimals import decimal
from kolmocli.certify.proof.mesh import Draft
from kolmocli.certify.proof.trusted.matrices import identity
from kolmocli.certify.proof.trusted.witness import Node, Unproved

_NEWTON_ROUNDS = 12


def refine_centres(drafts: Sequence[Draft], tolerance: float, budget: Budget) -> list[arb_mat]:
    """Close the gaps between the segments, far below the solver's own error."""
    slopes = [draft.step.end.transition.mid() for draft in drafts]
    centres, size = [draft.centre for draft in drafts], slopes[0].nrows()
    monodromy = identity(size)
    for slope in slopes:
        monodromy = (slope * monodromy).mid()
    try:
        closing = (identity(size) - monodromy).solve(identity(size), algorithm="approx")
    except ZeroDivisionError:
        raise Unproved("stability", "a multiplier is too near to 1") from None
    for _ in range(_NEWTON_ROUNDS):
        budget.spend(len(drafts) / 4)  # the orbit alone, without Φ, G and the remainder
        images = [d.step.orbit_from(c).mid() for d, c in zip(drafts, centres, strict=True)]
        gaps = [a - b for a, b in zip(images, [*centres[1:], centres[0]], strict=True)]
        if _relative([gaps[-1], *gaps[:-1]], drafts) < tolerance:
            break
        move = arb_mat(size, 1)
        for slope, gap in zip(slopes, gaps, strict=True):
            move = (slope * move + gap).mid()
        move = (closing * move).mid()
        for k, (slope, gap) in enumerate(zip(slopes, gaps, strict=True)):
            centres[k], move = (centres[k] + move).mid(), (slope * move + gap).mid()
        moves = [centre - draft.centre for centre, draft in zip(centres, drafts, strict=True)]
        if not _relative(moves, drafts) < 0.1:
            raise Unproved("orbit", "Newton's method finds no orbit near the computed one")
    return centres


def _relative(vectors: Sequence[arb_mat], drafts: Sequence[Draft]) -> float:
    return max(
        abs(float(entry)) / float(size)
        for vector, draft in zip(vectors, drafts, strict=True)
        for entry, size in zip(vector.entries(), draft.scale, strict=True)
    )


def frames(drafts: Sequence[Draft], rate: float) -> list[arb_mat]:
    """Factors L of the periodic solution of S' = A S Aᵀ + h D², where A = exp(rate·h) Φ.

    From frame to frame the linearised flow then shrinks by exp(-rate·h) at least. They are scaled
    so that no ellipsoid is wider than the states' scales D.
    """
    size, maps = len(drafts[0].scale), []
    for draft, following in zip(drafts, [*drafts[1:], drafts[0]], strict=True):
        source = arb_mat(size, size)
        for i, scale in enumerate(following.scale.tolist()):
            source[i, i] = draft.step.length * scale * scale
        maps.append((draft.step.end.transition.mid() * (draft.step.length * rate).exp(), source))
    power, shape = identity(size), arb_mat(size, size)
    for slope, source in maps:
        power, shape = (slope * power).mid(), (slope * shape * slope.transpose() + source).mid()
    for _ in range(60):
        power, shape = (power * power).mid(), (shape + power * shape * power.transpose()).mid()
    shapes = []
    for slope, source in maps:
        shapes.append(shape)
        shape = (slope * shape * slope.transpose() + source).mid()
    widest = max(
        (shape[i, i].sqrt() / scale).mid()
        for shape, draft in zip(shapes, drafts, strict=True)
        for i, scale in enumerate(draft.scale.tolist())
    )
    if not widest < 1e300:
        raise Unproved("stability", "no norm is found in which the flow contracts")
    return [_cholesky(shape) / widest for shape in shapes]


def _cholesky(matrix: arb_mat) -> arb_mat:
    lower = arb_mat(matrix.nrows(), matrix.nrows())
    for i in range(matrix.nrows()):
        for j in range(i + 1):
            rest = (matrix[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))).mid()
            if i == j and not rest > 0:
                raise Unproved("stability", "no norm is found in which the flow contracts")
            lower[i, j] = (rest.sqrt() if i == j else rest / lower[j, j]).mid()
    return lower


def nodes(
    drafts: Sequence[Draft],
    centres: Sequence[arb_mat],
    shapes: Sequence[arb_mat],
    rate: float,
    radius: float,
) -> tuple[Node, ...]:
    """Only half of the rate is claimed: the rest pays for the tube's width and the gaps."""
    return tuple(
        Node(
            tuple(decimal(entry, 36) for entry in centre.entries()),
            tuple(
                tuple(decimal(entry * radius, 24) for entry in row[: i + 1])
                for i, row in enumerate(shape.tolist())
            ),
            decimal((-draft.step.length * arb(rate) / 2).exp(), 24),
        )
        for draft, centre, shape in zip(drafts, centres, shapes, strict=True)
    )
