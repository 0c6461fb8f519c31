"""Balls written as decimal strings. The verifier checks whatever is claimed with them."""

from flint import arb

from kolmocli.certify.proof.trusted.witness import Bounds, Unproved

_NEGLIGIBLE = arb(10) ** -900


def decimal(value: arb, digits: int) -> str:
    """The midpoint, to the nearest."""
    middle = value.mid()
    return "0" if abs(middle) < _NEGLIGIBLE else str(middle.str(digits, radius=False))


def outward(value: arb, step: str) -> Bounds:
    """Ends with room to spare, so that a check with another build of flint fits in them too."""
    if not value.is_finite():
        raise Unproved(step, "an enclosure is not finite")
    room = 2 * value.rad() + value.abs_upper() * arb("1e-23") + 2 * _NEGLIGIBLE
    return decimal(value.mid() - room, 25), decimal(value.mid() + room, 25)
