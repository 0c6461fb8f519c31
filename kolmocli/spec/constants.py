"""Signs, floors and nearest floats of symbol-free expressions.

symengine leaves `pi < 3` and `floor(2*pi)` undecided, and its floats lose digits to cancellation,
so irrational constants are evaluated in ball arithmetic.
"""

import math
from fractions import Fraction
from typing import Any

import symengine

from kolmocli.spec.symbols import Expr
from kolmocli.spec.tokens import ExpressionError, out_of_range

_PRECISIONS = (128, 512, 4096)
_FUNCTIONS = frozenset({"log", "sin", "cos", "asin", "acos", "atan", "sinh", "cosh", "tanh"})


def is_rational(value: Expr) -> bool:
    return isinstance(value, symengine.Rational)


def fraction(value: Expr, bits: int = 64) -> Fraction:
    """A rational exactly; any other constant to a relative error of `2**-bits`.

    A constant that 4,096 bits cannot tell from zero, such as `sin(1)^2 + cos(1)^2 - 1`, is zero.
    """
    if is_rational(value):
        return Fraction(int(value.p), int(value.q))
    import flint

    for precision in _PRECISIONS:
        with flint.ctx.workprec(precision):
            ball = _ball(value, flint.arb)
            if ball.is_finite() and ball.rel_accuracy_bits() >= bits:
                mantissa, exponent = map(int, ball.mid().man_exp())
                if abs(exponent + mantissa.bit_length()) > 1024:
                    raise out_of_range()
                return mantissa * Fraction(2) ** exponent
    if ball.is_finite() and ball.contains(0) and ball.rad() < 1e-308:
        return Fraction(0)
    raise _not_real()


def to_float(value: Expr) -> float:
    """The float nearest to a constant, which must be real and within the range of floats."""
    exact = value if is_rational(value) else None
    if exact is not None:
        top, bottom = int(exact.p), int(exact.q)
    else:
        top, bottom = fraction(value, 100).as_integer_ratio()
    try:
        result = top / bottom
    except OverflowError:
        raise out_of_range() from None
    if top and abs(result) < 1e-308:
        raise out_of_range()
    return result


def sign(value: Expr) -> int:
    numerator = fraction(value).numerator
    return (numerator > 0) - (numerator < 0)


def floor(value: Expr) -> int:
    if is_rational(value):
        return math.floor(fraction(value))
    nearest = round(fraction(value, 1100))
    return nearest - (sign(value - nearest) < 0)


def _ball(value: Expr, arb: Any) -> Any:
    if is_rational(value):
        return arb(int(value.p)) / int(value.q)
    kind = type(value).__name__
    if kind == "Pi":
        return arb.pi()
    if kind == "Exp1":
        return arb.const_e()
    parts = [_ball(part, arb) for part in value.args]
    if kind == "Add":
        return sum(parts)
    if kind == "Mul":
        return math.prod(parts)
    if kind == "Pow":
        return parts[0] ** parts[1]
    if kind in _FUNCTIONS:
        return getattr(parts[0], kind)()
    raise _not_real()


def _not_real() -> ExpressionError:
    return ExpressionError(
        "a value that is not a finite real number", "Check the arguments of its functions."
    )
