"""Split a net rate into its forward and backward parts.

The drift sees only their difference, but each direction fires by itself, so the noise sees
their sum. At a chemical equilibrium the net rate would give no noise at all.
"""

from collections.abc import Collection, Iterator, Mapping

from kolmocli.spec.sbml.tree import ZERO, Node, add, divide, multiply, number

Parts = tuple[Node, Node]

_SEARCH_DEPTH = 3  # definitions opened within one another
_NEVER_NEGATIVE = frozenset({"abs", "exp", "sqrt", "cosh", "acos"})
_EITHER_SIGN = frozenset({"neg", "sin", "cos", "tan", "ln", "log10"})
_ZERO_AT_ZERO = frozenset({"neg", "/", "^", "sqrt", "abs", "sin", "tan", "sinh", "tanh", "atan"})


class Laws:
    """Reads signs and zeros off kinetic laws. `formulas` lists each name after those it uses."""

    def __init__(
        self, formulas: Mapping[str, Node], constants: Collection[str], species: Collection[str]
    ) -> None:
        self._definitions = {key: node for key, node in formulas.items() if key not in constants}
        self._species = species  # one that a rule sets to `total - bound` is still an amount
        self._signed: set[str] = set()
        for key, node in formulas.items():
            if key not in species and self.may_be_negative(node):
                self._signed.add(key)

    def split(self, law: Node, used: Collection[str], made: Collection[str]) -> Parts | None:
        """Parts that stop when the states they would consume run out, as true directions do."""
        both_sides = bool(used and made)
        candidates = [
            (forward, backward)
            for forward, backward in self._differences(law, _SEARCH_DEPTH, both_sides)
            if not made or self.stops(backward, made)
        ]
        for forward, backward in candidates:
            if not used or self.stops(forward, used):
                return forward, backward
        return candidates[0] if candidates and both_sides else None

    def stops(self, rate: Node, absent: Collection[str]) -> bool:
        """Whether the rate's form makes it zero when all the `absent` states are."""
        zeros = set(absent)
        for key, node in self._definitions.items():
            if _vanishes(node, zeros):
                zeros.add(key)
        return _vanishes(rate, zeros)

    def may_be_negative(self, node: Node) -> bool:
        """False if the form rules out a negative value while no state is negative."""
        if node.op == "name":
            return node.text in self._signed
        if node.op in _NEVER_NEGATIVE or node.op in _EITHER_SIGN:
            return node.op in _EITHER_SIGN
        if node.op == "^" and node.args[1] == number(2):
            return False
        deciding = {"^": node.args[:1], "if": node.args[1:]}.get(node.op, node.args)
        return any(self.may_be_negative(arg) for arg in deciding)

    def _differences(self, node: Node, depth: int, both_sides: bool) -> Iterator[Parts]:
        """Ways to write the node as `first - second`, the least expanded first."""
        args = node.args
        if node.op == "name":
            if depth and node.text in self._definitions and node.text not in self._species:
                yield from self._differences(self._definitions[node.text], depth - 1, both_sides)
        elif node.op == "neg":
            yield from (
                (second, first) for first, second in self._differences(args[0], depth, both_sides)
            )
        elif node.op == "+":
            plain = [(ZERO, term.args[0]) if term.op == "neg" else (term, ZERO) for term in args]
            yield from _gather(plain)
            yield from _gather(
                [
                    next(self._differences(term, depth, both_sides), parts)
                    for term, parts in zip(args, plain, strict=True)
                ]
            )
        elif node.op == "*":
            for index, factor in enumerate(args):
                before, after = args[:index], args[index + 1 :]
                for first, second in self._differences(factor, depth, both_sides):
                    yield multiply(*before, first, *after), multiply(*before, second, *after)
        elif node.op == "/" and (both_sides or not self.may_be_negative(args[1])):
            # In x' = V*(1 - x)/(K + 1 - x) the difference is a pool that is left, not a way back.
            for first, second in self._differences(args[0], depth, both_sides):
                yield divide(first, args[1]), divide(second, args[1])


def _gather(terms: list[Parts]) -> Iterator[Parts]:
    first, second = ([part for part in side if part != ZERO] for side in zip(*terms, strict=True))
    if first and second:
        yield add(*first), add(*second)


def _vanishes(node: Node, zeros: set[str]) -> bool:
    if node.op == "name":
        return node.text in zeros
    if _diverges(node, zeros):  # the backward part of A*(1 - B/A) goes on without A
        return False
    if node.op in _ZERO_AT_ZERO:
        return _vanishes(node.args[0], zeros)
    if node.op == "*":
        return any(_vanishes(arg, zeros) for arg in node.args)
    if node.op in ("+", "if"):
        return all(_vanishes(arg, zeros) for arg in node.args[node.op == "if" :])
    return node == ZERO


def _diverges(node: Node, zeros: set[str]) -> bool:
    if node.op == "/":
        return _vanishes(node.args[1], zeros) or _diverges(node.args[0], zeros)
    return node.op == "*" and any(_diverges(arg, zeros) for arg in node.args)
