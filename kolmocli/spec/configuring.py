"""Variants of a model with other settings and the same equations."""

import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, cast, get_args

import symengine

from kolmocli.errors import InputError
from kolmocli.spec import constants, limits, tokens
from kolmocli.spec.messages import harmless, listed, quoted, suggestion
from kolmocli.spec.model import Formula, Method, Model, Settings
from kolmocli.spec.nodes import Node
from kolmocli.spec.printing import show
from kolmocli.spec.scope import Scope
from kolmocli.spec.settings import (
    check_exponents,
    follow_rules,
    following,
    order_rules,
    out_of_bounds,
)
from kolmocli.spec.symbols import EPSILON, EPSILON_NAMES, PERIOD, PERIOD_NAMES, Expr, state_symbol

GIVEN = "the value given"  # the place of an override, in messages
UNUSED_LOG_STATES = "log_states_unused"


def configure(
    model: Model,
    *,
    method: str | None = None,
    epsilon: float | str | None = None,
    period: float | str | None = None,
    parameters: Mapping[str, float | str] | None = None,
    start: Mapping[str, float | str] | None = None,
    cycles: int | None = None,
) -> Model:
    """The model with other settings. Whatever was written in terms of them follows.

    A float means the decimal that it prints as (0.1 is one tenth); a string is an expression.
    """
    if method is not None:
        model = _with_method(model, method)
    if cycles is not None:
        if not isinstance(cycles, numbers.Real) or cycles not in range(1, limits.CYCLES + 1):
            raise InputError(
                f"cycles must be a whole number from 1 to {limits.CYCLES:,}, "
                f"not {quoted(str(cycles))}."
            )
        model = replace(model, cycles=int(cycles))
    changes = [*_named_changes(model, _by_name(parameters, "parameters"), _by_name(start, "start"))]
    if epsilon is not None:
        changes.append((EPSILON, "epsilon", epsilon))
    if period is not None:
        changes.append((PERIOD, "the period", period))
    return _with_values(model, changes) if changes else model


def log_states_under(
    method: str, states: tuple[str, ...], mixed: tuple[str, ...]
) -> tuple[str, ...]:
    return {"pnoa": (), "plna": states, "mixed": mixed}[method]


def _with_method(model: Model, method: str) -> Model:
    name, options = str(method).strip().lower(), get_args(Method)
    if name not in options:
        advice = suggestion(name, options, f"Use one of {listed(options)}.")
        raise InputError(f"unknown method {quoted(name)}. {advice}")
    if name == "mixed" and not model.settings.mixed_log_states:
        raise InputError(
            f"{harmless(model.origin)}: the method 'mixed' needs to know which states are "
            "log-normal. List them in the model, as in 'log_states: [I]'."
        )
    return replace(
        model,
        method=cast(Method, name),
        log_states=log_states_under(name, model.states, model.settings.mixed_log_states),
        notices=tuple(notice for notice in model.notices if notice.code != UNUSED_LOG_STATES),
    )


def _by_name(given: Mapping[str, float | str] | None, keyword: str) -> Mapping[str, float | str]:
    """A row of a data frame counts too, though it is no `Mapping` and has no truth value."""
    if given is not None and not hasattr(given, "items"):
        raise TypeError(f"{keyword} takes values by name, as in {keyword}={{'x': 1}}")
    return {} if given is None else given


def _named_changes(
    model: Model, parameters: Mapping[str, float | str], start: Mapping[str, float | str]
) -> Iterator[tuple[Expr, str, float | str]]:
    symbols = model.settings.symbols
    for name, value in parameters.items():
        if name not in symbols:
            name = _declared_as(model, str(name), "parameter", tuple(symbols))
        yield symbols[name], f"the parameter {name}", value
    for name, value in start.items():
        if name not in model.states:
            name = _declared_as(model, str(name), "state", model.states)
        yield state_symbol(model.states.index(name)), f"the start value of {name}", value


def _declared_as(model: Model, name: str, kind: str, known: tuple[str, ...]) -> str:
    for candidate in known:
        if tokens.folded(candidate) == tokens.folded(name.strip()):
            return candidate
    if name in model.states:
        advice = "It is a state: give its start value with --start."
    elif name in model.parameters:
        advice = "It is a parameter: change it with --set."
    elif name in model.equations.definitions:
        advice = "It is a definition: move it under 'parameters', or set those that it uses."
    elif name in PERIOD_NAMES:
        advice = "Change the period with --period."
    elif name in EPSILON_NAMES:
        advice = "Change the noise level with --epsilon."
    elif known:
        advice = suggestion(name, known, f"Use one of {listed(known)}.")
    else:
        advice = "The model has no parameters."
    raise InputError(f"{harmless(model.origin)} has no {kind} {quoted(name)}. {advice}")


def _with_values(model: Model, changes: list[tuple[Expr, str, float | str]]) -> Model:
    old, equations = model.settings, model.equations
    values, rules = dict(old.values), dict(old.rules)
    floats: dict[Expr, float] = {}
    scope = None
    for symbol, role, given in changes:
        if isinstance(given, str) and not tokens.SIGNED_NUMBER.fullmatch(given):
            scope = scope or Scope.of(equations)
            rules[symbol] = scope.formula(Node.of_option(given, GIVEN), role)
            continue
        rules.pop(symbol, None)
        values[symbol], floats[symbol] = _number(given, role)
        if wrong := out_of_bounds(symbol, floats[symbol]):
            raise InputError(". ".join(wrong))
    states = [state_symbol(index) for index in range(len(model.states))]
    if scope:
        rules = order_rules(rules, values, frozenset(states), lambda s: show(s, equations), _blame)
    floats.update(follow_rules(rules, values, _blame))
    if scope:
        rules = following(rules)
    check_exponents(equations.exponents, values, _blame)
    period = floats.get(PERIOD, model.period)
    if period != model.period:
        _refuse_fixed_tables(model)
    # A parameter's symbol is "p" and its index: looking up the few changed beats a pass over all.
    changed = {
        equations.parameters[int(symbol.name[1:])]: number
        for symbol, number in floats.items()
        if symbol.name[0] == "p" and symbol != PERIOD
    }
    return replace(
        model,
        period=period,
        epsilon=floats.get(EPSILON, model.epsilon),
        parameters={**model.parameters, **changed},
        start=tuple(map(floats.get, states, model.start)),
        settings=Settings(values, rules, old.symbols, old.mixed_log_states),
    )


def _number(given: object, role: str) -> tuple[Expr, float]:
    if getattr(given, "ndim", None) == 0:  # NumPy's interpolators return such arrays
        given = cast(Any, given)[()]
    try:
        if isinstance(given, str):
            exact = tokens.number(given)
        elif isinstance(given, numbers.Rational):
            top, bottom = Fraction(given).as_integer_ratio()
            if max(abs(top), bottom) > 10**limits.NUMBER_LENGTH:
                raise tokens.out_of_range()
            exact = symengine.Rational(int(top), int(bottom))
        elif isinstance(given, numbers.Real) and math.isfinite(given):
            return tokens.number(repr(float(given))), float(given) + 0.0
        else:
            raise InputError(f"{role} must be a finite number, not {quoted(str(given))}.")
        return exact, constants.to_float(exact)
    except tokens.ExpressionError as error:
        raise InputError(f"{role} is {error.problem}. {error.advice}") from None


def _refuse_fixed_tables(model: Model) -> None:
    for table in model.equations.tables:
        if table.times is not None:
            raise InputError(
                f"{harmless(model.origin)}: the period cannot change, because the times of the "
                f"table {quoted(table.name)} are written for a period of {model.period:g}. Change "
                "both in the file, or leave out the times: evenly spaced values follow the period."
            )


def _blame(formula: Formula, problem: str, advice: str) -> InputError:
    return InputError(f"{formula.place}: {problem} ({quoted(formula.text)}). {advice}")
