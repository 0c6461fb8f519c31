"""Expressions on their way from MathML to a model file.

They are not handed to symengine, which would reorder them: a modeller must recognise the law.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

RELATIONS = frozenset({"<", "<=", ">", ">=", "==", "!="})
_CHOICE, _OR, _AND, _NOT, _RELATION, _SUM, _PRODUCT, _POWER, _ATOM = range(9)
_BINDING = {
    "if": _CHOICE,
    "or": _OR,
    "and": _AND,
    "not": _NOT,
    **dict.fromkeys(RELATIONS, _RELATION),
    "+": _SUM,
    "neg": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "^": _POWER,
}


@dataclass(frozen=True)
class Node:
    """An operator or function `op` on `args`, or a "name" or unsigned "number" with its `text`."""

    op: str
    args: tuple["Node", ...] = ()
    text: str = ""
    size: int = field(init=False, compare=False)  # nodes when written out; subtrees are shared

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", 1 + sum(arg.size for arg in self.args))

    @property
    def is_condition(self) -> bool:
        return self.op in RELATIONS or self.op in ("and", "or", "not")


def name(text: str) -> Node:
    return Node("name", text=text)


def number(value: float | Decimal) -> Node:
    """The shortest decimal that reads back as `value`."""
    if value < 0:
        return negative(number(-value))
    exact = Decimal(str(abs(value))).normalize()
    text = format(exact, "f" if -5 < exact.adjusted() < 7 else "e")
    return Node("number", text=text.replace("e+", "e"))


def call(op: str, *args: Node) -> Node:
    return Node(op, args)


def negative(node: Node) -> Node:
    return node.args[0] if node.op == "neg" else call("neg", node)


def add(*terms: Node) -> Node:
    flat = [part for term in terms for part in (term.args if term.op == "+" else (term,))]
    return ZERO if not flat else flat[0] if len(flat) == 1 else call("+", *flat)


def multiply(*factors: Node) -> Node:
    """A product with any minus sign in front, where the search for two directions expects it."""
    flat: list[Node] = []
    minus = False
    for factor in factors:
        if factor.op == "neg":
            minus, factor = not minus, factor.args[0]
        flat += factor.args if factor.op == "*" else () if factor == ONE else (factor,)
    product = ONE if not flat else flat[0] if len(flat) == 1 else call("*", *flat)
    return negative(product) if minus else product


def divide(top: Node, bottom: Node) -> Node:
    if top.op == "neg":
        return negative(divide(top.args[0], bottom))
    return top if bottom == ONE else call("/", top, bottom)


def names(node: Node) -> Iterator[str]:
    """Every name that the expression reads."""
    pending = [node]
    while pending:
        node = pending.pop()
        pending += node.args
        if node.op == "name":
            yield node.text


def show(node: Node, binding: int = _CHOICE) -> str:
    """The expression in the model file's language, in brackets if it binds less than `binding`."""
    text = _bare(node)
    return f"({text})" if _BINDING.get(node.op, _ATOM) < binding else text


def _bare(node: Node) -> str:
    op, args = node.op, node.args
    if not args:
        return node.text
    if op == "if":
        return f"{show(args[1], _OR)} if {show(args[0], _OR)} else {show(args[2])}"
    if op in ("and", "or"):
        return f" {op} ".join(show(arg, _NOT) for arg in args)
    if op == "not":
        return f"not {show(args[0], _SUM)}"
    if op in RELATIONS:
        return f" {op} ".join(show(arg, _SUM) for arg in args)
    if op == "neg":
        return f"-{show(args[0], _PRODUCT)}"
    if op == "+":
        return show(args[0], _SUM) + "".join(
            f" - {show(arg.args[0], _PRODUCT)}" if arg.op == "neg" else f" + {show(arg, _SUM)}"
            for arg in args[1:]
        )
    if op == "*":
        return "*".join(show(arg, _PRODUCT) for arg in args)
    if op == "/":
        return f"{show(args[0], _PRODUCT)}/{show(args[1], _POWER)}"
    if op == "^":
        return f"{show(args[0], _ATOM)}^{show(args[1], _ATOM)}"
    return f"{op}({', '.join(show(arg) for arg in args)})"


ZERO = number(0)
ONE = number(1)
TIME = name("t")
