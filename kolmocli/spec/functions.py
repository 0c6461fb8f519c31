"""The functions of the expression language, lowered to forms that have derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import symengine

from kolmocli.spec import algebra
from kolmocli.spec.algebra import MINUS_ONE, ONE, ZERO, apply, choose, compare, multiply, reciprocal
from kolmocli.spec.symbols import Expr


class Function(NamedTuple):
    build: Callable[..., Expr]
    arguments: int | None = 1  # None: two or more
    copies: int = 1  # how often the lowered form repeats an argument


def modulo(value: Expr, divisor: Expr) -> Expr:
    turns = apply("floor", multiply([value, reciprocal(divisor)]))
    return algebra.add([value, multiply([MINUS_ONE, divisor, turns])])


def _extreme(relation: str, *values: Expr) -> Expr:
    if len(values) == 1:
        return values[0]
    # Halving keeps the written-out size quadratic; one at a time it would be exponential.
    middle = len(values) // 2
    left, right = _extreme(relation, *values[:middle]), _extreme(relation, *values[middle:])
    return choose(compare(left, relation, right), left, right)


def _sign(value: Expr) -> Expr:
    return choose(
        compare(value, ">", ZERO), ONE, choose(compare(value, "<", ZERO), MINUS_ONE, ZERO)
    )


def _tan(angle: Expr) -> Expr:
    # symengine's own tan turns into cot whenever a shift by pi/2 appears in its argument.
    return multiply([apply("sin", angle), reciprocal(apply("cos", angle))])


FUNCTIONS = {
    **{
        name: Function(partial(apply, name))
        for name in ("sin", "cos", "asin", "acos", "atan", "sinh", "cosh", "tanh", "log", "floor")
    },
    "tan": Function(_tan, copies=2),
    "exp": Function(partial(algebra.power, symengine.E)),
    "ln": Function(partial(apply, "log")),
    "log10": Function(lambda value: apply("log", value) / symengine.log(10)),
    "sqrt": Function(lambda value: algebra.power(value, algebra.HALF)),
    "abs": Function(lambda value: choose(compare(value, ">=", ZERO), value, -value), copies=3),
    "sign": Function(_sign, copies=2),
    "step": Function(lambda value: algebra.as_number(compare(value, ">=", ZERO))),
    "ceil": Function(lambda value: -apply("floor", -value)),
    "mod": Function(modulo, arguments=2, copies=2),
    "min": Function(partial(_extreme, "<="), arguments=None),
    "max": Function(partial(_extreme, ">="), arguments=None),
    "where": Function(lambda test, a, b: choose(algebra.as_condition(test), a, b), arguments=3),
}
