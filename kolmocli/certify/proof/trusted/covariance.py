"""Part 3: enclose Σ(0), the solution of Σ = Φ Σ Φᵀ + G over the proved orbit."""

from collections.abc import Callable, Sequence

from flint import arb, arb_mat

from kolmocli.certify.proof.trusted.matrices import norm, solve_lower, within
from kolmocli.certify.proof.trusted.tube import Orbit

Map = tuple[arb_mat, arb_mat]  # (Φ, G), standing for Σ ↦ Φ Σ Φᵀ + G

_MOST_DOUBLINGS = 120


def then(first: Map, second: Map) -> Map:
    return second[0] * first[0], second[0] * first[1] * second[0].transpose() + second[1]


def chain(maps: Sequence[Map]) -> Map:
    """All the maps in turn. In a balanced tree, radii are magnified only log K times."""
    if len(maps) == 1:
        return maps[0]
    return then(chain(maps[: len(maps) // 2]), chain(maps[len(maps) // 2 :]))


def enclose_covariance(orbit: Orbit, advance: Callable[[], None]) -> arb_mat:
    maps = []
    for step, point in zip(orbit.steps, orbit.points, strict=True):
        state = step.state_from(point)  # the orbit is in both `point` and the step's box
        maps.append((state.transition, state.gramian))
        advance()
    whole, frame, shrink = chain(maps), orbit.first.frame, orbit.contraction

    # In the frame L, ‖Φ‖ ≤ q, so that ‖Σ‖ ≤ ‖G‖/(1 − q²).
    framed = solve_lower(frame, solve_lower(frame, whole[1]).transpose())
    bound = norm(framed.entries()) / (1 - shrink * shrink)
    # Σ is also the fixed point of the map's power: Σ = G_N + Φ^N Σ Φ^Nᵀ, with ‖Φ^N‖ ≤ q^N.
    for _ in range(_MOST_DOUBLINGS):
        if shrink < arb(2) ** -200:
            break
        whole, shrink = then(whole, whole), shrink * shrink
    widths = [shrink * norm(row) for row in frame.tolist()]
    return whole[1] + arb_mat([[within(bound * a * b) for b in widths] for a in widths])
