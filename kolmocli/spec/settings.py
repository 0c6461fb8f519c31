"""The values of parameters, start values, period and noise level, some of which follow others."""

from collections.abc import Callable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from kolmocli.errors import InputError
from kolmocli.spec import algebra, constants, limits
from kolmocli.spec.model import Formula
from kolmocli.spec.scope import chain
from kolmocli.spec.symbols import EPSILON, PERIOD, TIME, Expr
from kolmocli.spec.tokens import ExpressionError

# Makes the error for a formula, a problem and advice: with an excerpt while the file is at hand.
Blame = Callable[[Formula, str, str], InputError]


def order_rules(
    rules: Mapping[Expr, Formula],
    known: Mapping[Expr, Expr],
    states: frozenset[Expr],
    name: Callable[[Expr], str],
    blame: Blame,
) -> dict[Expr, Formula]:
    """Each rule after those that it uses. Only a start value may use other start values."""
    uses = {}
    for symbol, formula in rules.items():
        used = sorted(formula.expression.free_symbols, key=str)
        for other in used:
            if other == PERIOD and other not in rules and other not in known:
                problem = f"{formula.role} uses the period, but the model has none"
                raise blame(formula, problem, "Add 'period: ...' to the model.")
            if (other not in rules and other not in known) or (
                other in states and symbol not in states
            ):
                what = "time" if other == TIME else f"'{name(other)}'"
                advice = "Give it a constant value."
                if symbol not in states and symbol not in (PERIOD, EPSILON):
                    advice = "What varies belongs under 'definitions'."
                problem = f"{formula.role} must be constant, but depends on {what}"
                raise blame(formula, problem, advice)
        uses[symbol] = [other for other in used if other in rules]
    try:
        return {symbol: rules[symbol] for symbol in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        cycle = error.args[1][::-1]
        problem = f"a cycle of values: {chain([name(symbol) for symbol in cycle])}"
        raise blame(rules[cycle[0]], problem, "Give one of them a number.") from None


def follow_rules(
    rules: Mapping[Expr, Formula], values: dict[Expr, Expr], blame: Blame
) -> Iterator[tuple[Expr, float]]:
    """Put the exact value of each ordered rule in `values`, and yield it as a float."""
    total = 0
    for symbol, formula in rules.items():
        try:
            value = algebra.substitute(formula.expression, values)
            if not constants.is_rational(value):
                size, depth = algebra.measure(value)
                total += size
                if total > limits.CONSTANTS_SIZE or depth > limits.DEPTH:
                    problem = "an exact value that grows past the limits of size or depth"
                    raise ExpressionError(problem, "Give some of the parameters as numbers.")
            number = constants.to_float(value)
        except ExpressionError as error:
            raise blame(formula, f"{error.problem} in {formula.role}", error.advice) from None
        if wrong := out_of_bounds(symbol, number):
            raise blame(formula, *wrong)
        values[symbol] = value
        yield symbol, number


def following(rules: Mapping[Expr, Formula]) -> dict[Expr, Formula]:
    """The rules that have to be followed again when another value changes."""
    return {symbol: rule for symbol, rule in rules.items() if rule.expression.free_symbols}


def out_of_bounds(symbol: Expr, number: float) -> tuple[str, str] | None:
    """The problem and advice, if this is a period or a noise level that cannot be."""
    if number <= 0 and symbol == PERIOD:
        return (
            f"the period must be positive, not {number:g}",
            "Give the length of one season cycle, in the model's unit of time.",
        )
    if number < 0 and symbol == EPSILON:
        return (
            f"epsilon must not be negative, but is {number:g}",
            "It scales the variance of the noise: use a value such as 0.01.",
        )
    return None


def check_exponents(
    exponents: Mapping[Expr, Formula], values: Mapping[Expr, Expr], blame: Blame
) -> None:
    """Later stages put exact values into `a^n`, which must not take for ever."""
    for exponent, formula in exponents.items():
        try:
            value = algebra.substitute(exponent, values)
        except ExpressionError:
            continue  # it may stand in a branch that is never taken
        try:
            algebra.check_exponent(constants.fraction(value))
        except ExpressionError as error:
            advice = "Check the parameters in the exponent."
            raise blame(formula, f"{error.problem} in {formula.role}", advice) from None
