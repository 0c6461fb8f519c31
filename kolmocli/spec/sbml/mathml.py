"""MathML, as libsbml parses it, to the functions and operators of a model file."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import reduce
from itertools import count

import libsbml

from kolmocli.errors import InputError
from kolmocli.spec.sbml.document import Document, Element
from kolmocli.spec.sbml.tree import (
    ONE,
    TIME,
    ZERO,
    Node,
    add,
    call,
    divide,
    multiply,
    negative,
    number,
)

_LARGEST = 20_000  # nested function calls can double a formula at each level
_TRUE, _FALSE = call(">", ONE, ZERO), call("<", ONE, ZERO)
_TWO = number(2)
_KINDS = {getattr(libsbml, key): key[4:] for key in dir(libsbml) if key.startswith("AST_")}
_CONSTANTS = {
    "CONSTANT_PI": Node("constant", text="pi"),
    "CONSTANT_E": call("exp", ONE),  # 'e' may be the model's own name
    "CONSTANT_TRUE": _TRUE,
    "CONSTANT_FALSE": _FALSE,
    "NAME_AVOGADRO": number(6.02214179e23),  # the value that SBML level 3 fixes
}
_RELATIONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_RENAMED = {
    **{own.upper(): own for own in ("abs", "exp", "floor", "sin", "cos", "tan")},
    **{own.upper(): own for own in ("sinh", "cosh", "tanh", "ln")},
    **{"ARCSIN": "asin", "ARCCOS": "acos", "ARCTAN": "atan", "CEILING": "ceil"},
}
_RECIPROCALS = {
    **{"SEC": "COS", "CSC": "SIN", "COT": "TAN"},
    **{"SECH": "COSH", "CSCH": "SINH", "COTH": "TANH"},
}
_REFUSED = {
    "FUNCTION_DELAY": "a delay, which no finite set of states can express. "
    "Replace it by a chain of first-order steps.",
    "FUNCTION_RATE_OF": "rateOf, and a noisy quantity has no rate of change. "
    "Write out the rate that is meant.",
}


@dataclass(frozen=True)
class Formula:
    """Reads the math of one SBML element, with its function calls written out."""

    document: Document
    element: Element
    role: str  # "the rule for x"
    resolve: Callable[[str], Node | None]
    warn: Callable[[str, str], None]
    time: Node = TIME
    callers: tuple[str, ...] = ()
    steps: Iterator[int] = field(default_factory=count)  # shared with the functions called

    def read(self) -> Node:
        if self.element is None or self.element.getMath() is None:
            raise self._refusal("has no formula. Give it one.")
        return _as_number(self._node(self.element.getMath()))

    def _refusal(self, message: str) -> InputError:
        return self.document.refusal(self.element, f"{self.role} {message}")

    def _node(self, ast: Element) -> Node:
        kind = _KINDS.get(ast.getType(), "UNKNOWN")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "NAME_TIME":
            return self.time
        if kind == "NAME":
            if (found := self.resolve(ast.getName())) is None:
                raise self._refusal(f"uses '{ast.getName()}', which the model does not define.")
            return found
        if ast.isNumber():
            return self._number(ast, kind)
        if kind in _REFUSED:
            raise self._refusal(f"uses {_REFUSED[kind]}")
        if not ast.hasCorrectNumberArguments():
            raise self._refusal(f"gives '{_label(ast, kind)}' the wrong number of arguments.")
        args = [self._node(child) for child in _operands(ast)]
        if kind == "FUNCTION":
            node: Node | None = self._inline(ast.getName(), args)
        elif kind == "FUNCTION_PIECEWISE":
            node = self._piecewise(args)
        elif kind.startswith("LOGICAL_"):
            node = _logical(kind.removeprefix("LOGICAL_"), [_as_condition(arg) for arg in args])
        else:
            node = _arithmetic(kind.split("_", 1)[-1], [_as_number(arg) for arg in args])
        if node is None:
            raise self._refusal(
                f"uses '{_label(ast, kind)}', which a model file cannot express. Rewrite it."
            )
        if max(node.size, next(self.steps)) > _LARGEST:
            raise self._refusal("is too long when written out. Split it into assignment rules.")
        return node

    def _number(self, ast: Element, kind: str) -> Node:
        if not math.isfinite(ast.getValue()):
            raise self._refusal(f"holds the number {ast.getValue()}. Give a finite one.")
        if kind == "RATIONAL":
            return divide(number(ast.getNumerator()), number(ast.getDenominator()))
        if kind == "REAL_E":  # libsbml's own product of the two parts is off in the last digit
            return number(Decimal(repr(ast.getMantissa())).scaleb(ast.getExponent()))
        return number(ast.getValue())

    def _inline(self, function: str, args: list[Node]) -> Node:
        definition = self.document.model.getFunctionDefinition(function)
        if definition is None or definition.getBody() is None:
            raise self._refusal(f"calls '{function}', which the model does not define.")
        if function in self.callers:
            raise self._refusal(f"calls '{function}', which calls itself.")
        if "sbml.org/annotations/" in definition.getAnnotationString():
            # Level 2 exporters mark random draws and rateOf so, and put a dummy in the body.
            raise self._refusal(
                f"calls '{function}', which stands for a random draw or a rate of change. "
                "Replace it by a formula."
            )
        own = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(own) != len(args):
            raise self._refusal(f"gives '{function}' {len(args)} arguments, not {len(own)}.")
        scope = dict(zip(own, args, strict=True))
        inner = replace(self, resolve=scope.get, callers=(*self.callers, function))
        return inner._node(definition.getBody())

    def _piecewise(self, args: list[Node]) -> Node:
        values = [_as_number(arg) for arg in args[::2]]
        conditions = [_as_condition(arg) for arg in args[1::2]]
        if len(values) == len(conditions):
            if any(_opposite(earlier, conditions[-1]) for earlier in conditions[:-1]):
                conditions.pop()
            else:
                self.warn("piecewise_incomplete", self.role)
                values.append(ZERO)
        result = values.pop()
        for condition, value in zip(conditions[::-1], values[::-1], strict=True):
            result = call("if", condition, value, result)
        return result


def _label(ast: Element, kind: str) -> str:
    return str(ast.getName() or kind.lower())


def _operands(ast: Element) -> list[Element]:
    """The children, with the chain of pairs that libsbml makes of a long sum or product undone."""
    kind = ast.getType()
    rest: list[Element] = []
    while True:
        children = [ast.getChild(i) for i in range(ast.getNumChildren())]
        chained = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)
        if not (chained and children and children[0].getType() == kind):
            return children + rest[::-1]
        ast = children[0]
        rest += children[:0:-1]


def _as_number(node: Node) -> Node:
    return call("if", node, ONE, ZERO) if node.is_condition else node


def _as_condition(node: Node) -> Node:
    return node if node.is_condition else call("!=", node, ZERO)


def _opposite(first: Node, second: Node) -> bool:
    same_pair = first.args == second.args and len(first.args) == 2
    return (same_pair and _OPPOSITE.get(first.op) == second.op) or second == call("not", first)


def _logical(kind: str, args: list[Node]) -> Node | None:
    if kind == "NOT":
        return call("not", *args)
    if kind == "IMPLIES":
        return call("or", call("not", args[0]), args[1])
    if not args:
        return _TRUE if kind == "AND" else _FALSE
    if kind == "XOR":
        return reduce(_either, args)
    if kind in ("AND", "OR"):
        return args[0] if len(args) == 1 else call(kind.lower(), *args)
    return None


def _either(first: Node, second: Node) -> Node:
    return call("and", call("or", first, second), call("not", call("and", first, second)))


def _arithmetic(kind: str, args: list[Node]) -> Node | None:
    match kind, args:
        case "PLUS", _:
            return add(*args)
        case "TIMES", _:
            return multiply(*args)
        case "MINUS", [x]:
            return negative(x)
        case "MINUS", [x, y]:
            return add(x, negative(y))
        case "DIVIDE", [x, y]:
            return divide(x, y)
        case "POWER", [x, y]:
            return call("^", x, y)
        case "ROOT", [x]:
            return call("sqrt", x)
        case "ROOT", [degree, x]:
            return call("sqrt", x) if degree == _TWO else call("^", x, divide(ONE, degree))
        case "LOG", [x]:
            return call("log10", x)
        case "LOG", [base, x]:
            return (
                call("log10", x) if base == number(10) else divide(call("ln", x), call("ln", base))
            )
        case "MIN" | "MAX", [first, *others]:
            return call(kind.lower(), *args) if others else first
        case "QUOTIENT", [x, y]:  # rounds towards zero
            return multiply(call("sign", divide(x, y)), call("floor", call("abs", divide(x, y))))
        case "REM", [x, y] if x == TIME:  # an SBML clock is never negative
            return call("mod", x, y if y.op == "number" else call("abs", y))
        case "REM", [x, y]:  # has the dividend's sign, where mod has the divisor's
            return multiply(call("sign", x), call("mod", call("abs", x), call("abs", y)))
        case _, [_, _, *_] if kind in _RELATIONS:
            return call(_RELATIONS[kind], *args)
        case _, [x]:
            return _elementary(kind, x)
    return None


def _elementary(kind: str, x: Node) -> Node | None:
    if kind in _RENAMED:
        return call(_RENAMED[kind], x)
    if kind in _RECIPROCALS:
        return divide(ONE, call(_RECIPROCALS[kind].lower(), x))
    if kind.removeprefix("ARC") in _RECIPROCALS:
        return _elementary("ARC" + _RECIPROCALS[kind.removeprefix("ARC")], divide(ONE, x))
    if kind in ("ARCSINH", "ARCCOSH"):
        shift = ONE if kind == "ARCSINH" else negative(ONE)
        return call("ln", add(x, call("sqrt", add(call("^", x, _TWO), shift))))
    if kind == "ARCTANH":
        return divide(call("ln", divide(add(ONE, x), add(ONE, negative(x)))), _TWO)
    return None
