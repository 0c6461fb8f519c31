"""Cuts a graph into tasks: arithmetic that is used once is fused into the formula that uses it."""

from collections import Counter
from collections.abc import Sequence

from kolmocli.system.graph import CONSTANT, ONE, Graph

_LONGEST_FUSED_SUM = 8
_MOST_OPERANDS = 24
_ARITHMETIC = ("sum", "product", "select")


# How one node is computed: a shape and its operands. The shape is a formula with `#` for each
# operand that is a row and `$` for each constant, or a function's name before such marks; or
# "total" for a long sum, or "linear" for a linear form.
Task = tuple[str, Sequence[int]]


def fuse(graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> dict[int, Task]:
    """The tasks that lead from the inputs to the outputs, each after those it needs."""
    nodes, stages = graph.nodes, graph.stages
    order = graph.below(outputs, set(inputs))
    uses = Counter([argument for node in order for argument in nodes[node][1]])
    uses.update(outputs)
    tasks: dict[int, Task] = {}

    def formula(argument: int, room: int) -> Task:
        if stages[argument] == CONSTANT:
            return "$", [argument]
        if uses[argument] == 1 and argument in tasks:
            shape, operands = tasks[argument]
            if nodes[argument][0] in _ARITHMETIC and shape != "total" and len(operands) <= room:
                del tasks[argument]
                return f"({shape})", operands
        return "#", [argument]

    for node in order:
        operation, arguments, exponents = nodes[node]
        if operation == "linear":
            tasks[node] = operation, arguments
        elif operation not in _ARITHMETIC:
            marks = "".join(["#" if stages[argument] else "$" for argument in arguments])
            tasks[node] = f"{operation} {marks}", arguments
        elif exponents == (1, 1) and not stages[arguments[0]] and arguments[1] not in tasks:
            tasks[node] = "$*#", arguments
        elif operation == "sum" and len(arguments) > _LONGEST_FUSED_SUM:
            tasks[node] = "total", arguments
        else:
            powers = exponents or (1,) * len(arguments)
            room = _MOST_OPERANDS - sum(map(abs, powers))
            pieces = []
            for argument, power in zip(arguments, powers, strict=True):
                shape, operands = formula(argument, room if abs(power) == 1 else 0)
                room -= len(operands) - 1
                pieces += [(power < 0, shape, operands)] * abs(power)
            tasks[node] = _join(operation, pieces)
    return tasks


def _join(operation: str, pieces: list[tuple[bool, str, Sequence[int]]]) -> Task:
    if operation == "select":
        shape = "where({}>0,{},{})".format(*[piece[1] for piece in pieces])
    else:
        # Sorted, so that formulas that differ only in order share a kernel.
        pieces.sort(key=lambda piece: (piece[0], piece[1] != "$", piece[1]))
        if pieces[0][0]:
            pieces.insert(0, (False, "$", [ONE]))
        sign = "+" if operation == "sum" else "*"
        shape = "".join([("/" if divides else sign) + text for divides, text, _ in pieces])[1:]
    return shape, [operand for piece in pieces for operand in piece[2]]
