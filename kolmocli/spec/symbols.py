"""The neutral symbols that expressions are written in. Users' names never reach symengine.

An `Expr` is a symengine expression in these symbols, made of exact rationals, `pi`, `E`, sums,
products, powers (`exp(a)` is `E**a`), `log sin cos asin acos atan sinh cosh tanh floor`, and
`Piecewise((a, condition), (b, True))`. A condition is `<`, `<=`, `==` or `!=`, or `And`, `Or` of
conditions. `tan`, `abs`, `sign`, `min`, `max`, `step`, `ceil`, `mod` and `not` become these.
"""

from typing import Any, TypeAlias

import symengine

Expr: TypeAlias = Any

TIME = symengine.Symbol("t")
PERIOD = symengine.Symbol("period")
EPSILON = symengine.Symbol("epsilon")

# What users may call them.
PERIOD_NAMES = ("period", "theta", "θ")
EPSILON_NAMES = ("epsilon", "eps", "ε", "ϵ")


def state_symbol(index: int) -> Expr:
    """A state, in the user's units."""
    return symengine.Symbol(f"x{index}")


def parameter_symbol(index: int) -> Expr:
    """A parameter, by its place in `Equations.parameters`."""
    return symengine.Symbol(f"p{index}")


def table_symbol(index: int) -> Expr:
    """The value of a forcing table at the current time, by its place in `Equations.tables`."""
    return symengine.Symbol(f"u{index}")
