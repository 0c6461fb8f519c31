"""Evaluates graph nodes at many points: one row of a work array for each, one column per point.

The graph is first cut into tasks: arithmetic that is used once is fused into the formula using it.
Tasks of one shape share a numexpr kernel, and where several are ready together they share the
call. Functions and single operations go to NumPy, which is faster at them.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import numexpr
import numpy as np

from kolmocli.arrays import Floats, Ints
from kolmocli.system.compile.graph import CONSTANT, ONE, Graph
from kolmocli.system.compile.rounding import UFUNCS
from kolmocli.threads import LOCK

# A longer sum is one reduction over rows, and needs no kernel of its own length.
_LONGEST_FUSED_SUM = 8
# NumPy 1 lets a kernel take 32 arrays, its output included.
_MOST_OPERANDS = 24
# From this size numexpr uses its threads, which makes our kernels up to four times slower. Their
# number is the user's to set, for the whole process, so NumPy takes over unless it is 1.
_THREADED_SIZE = 2048
_ARITHMETIC = ("sum", "product", "select")


# How one node is computed: a shape and its operands. The shape is a formula with `#` for each
# operand that is a row and `$` for each constant, or a function's name before such marks; or
# "total" for a long sum, or "linear" for a linear form.
Task = tuple[str, Sequence[int]]

# Sharing a call means gathering the operands first, which fewer tasks do not repay.
_SMALLEST_GROUP = 4
_CONSTANT, _POWER, _OTHER, _DIVISOR = range(4)  # the order of the operands in a formula
_OPERATORS = {"+": np.add, "*": np.multiply, "/": np.divide}
Values = Mapping[int, Any]  # of the constant nodes
Kernel = Callable[..., Any]  # (*operands, out)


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
                kind = (
                    _DIVISOR if power < 0 else _POWER if nodes[argument][0] == "power" else _OTHER
                )
                pieces += [
                    (_CONSTANT if shape == "$" and power > 0 else kind, shape, operands)
                ] * abs(power)
            tasks[node] = _join(operation, pieces)
    return tasks


def _join(operation: str, pieces: list[tuple[int, str, Sequence[int]]]) -> Task:
    if operation == "select":
        shape = "where({}>0,{},{})".format(*[piece[1] for piece in pieces])
    else:
        # Sorted, so that formulas that differ only in order share a kernel.
        pieces.sort(key=lambda piece: (piece[0], piece[1] != "$", piece[1]))
        divisors = [piece for piece in pieces if piece[0] == _DIVISOR]
        factors = pieces[: len(pieces) - len(divisors)] or [(_CONSTANT, "$", [ONE])]
        pieces = factors + divisors
        if len(divisors) > 1:
            # The slope of a Hill term holds Kⁿ·xⁿ⁻¹/(Kⁿ + xⁿ)². Multiplying first could underflow.
            pieces = [piece for pair in zip_longest(factors, divisors) for piece in pair if piece]
        sign = "+" if operation == "sum" else "*"
        shape = "".join([("/" if kind == _DIVISOR else sign) + text for kind, text, _ in pieces])[
            1:
        ]
    return shape, [operand for piece in pieces for operand in piece[2]]


@cache
def _kernel(shape: str) -> Kernel:
    """`shape` has `#` for every operand."""
    if " " in shape:
        return UFUNCS[shape.split()[0]]
    if len(shape) == 3:
        return _OPERATORS[shape[1]]
    names = [f"a{index}" for index in range(shape.count("#"))]
    formula = shape.replace("#", "{}").format(*names)
    compiled = numexpr.NumExpr(formula, [(name, np.float64) for name in names])

    def run(*arrays: Floats) -> None:
        out = arrays[-1]
        if out.size < _THREADED_SIZE or numexpr.get_num_threads() == 1:
            compiled(*arrays[:-1], out=out, ex_uses_vml=False)
        else:
            out[...] = _in_numpy(formula, len(names))(*arrays[:-1])

    return run


@cache
def _in_numpy(formula: str, count: int) -> Kernel:
    """The same operations in the same order. A formula holds no text from a model."""
    names = ",".join([f"a{index}" for index in range(count)])
    kernel: Kernel = eval(f"lambda {names}: {formula}", {"where": np.where})
    return kernel


def _gathering(kernel: Kernel, scattered: dict[int, Ints]) -> Kernel:
    """A kernel that first picks, from the work array, the operands that are not a slice of it."""

    def run(*arrays: Floats) -> None:
        operands = list(arrays)
        for place, rows in scattered.items():
            operands[place] = arrays[place].take(rows, 0)
        kernel(*operands)

    return run


def _total(terms: Floats, out: Floats) -> None:
    terms.sum(axis=0, out=out)


class _Matrix(NamedTuple):
    """Constant nodes at given places of a matrix."""

    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    nodes: list[int]

    def filled(self, values: Values) -> Floats:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = [values[node] for node in self.nodes]
        return matrix


class Program:
    """The steps from `inputs` (any nodes) to `outputs`; output k ends up in row `rows[k]`."""

    def __init__(self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        tasks = fuse(graph, inputs, outputs)
        self._row = {node: row for row, node in enumerate(inputs)}
        # Constants get a row only if they are outputs or terms of a long sum.
        totals = [a for shape, terms in tasks.values() if shape == "total" for a in terms]
        self.filled = [a for a in dict.fromkeys([*outputs, *totals]) if graph.stages[a] == CONSTANT]
        self.height = len(inputs)
        self.filled_rows = self._allot(self.filled)
        self.views: list[int | slice] = [slice(None)]
        self.constants: list[Any] = []  # a node, a column of nodes, or a matrix of them
        self.steps: list[tuple[Kernel, Callable[[Any], Any]]] = []
        self._slots: dict[int, int] = {}

        levels = [0] * len(graph.nodes)
        depth = levels.__getitem__
        groups: dict[tuple[int, str, int], list[int]] = {}
        for node, (shape, operands) in tasks.items():
            level = levels[node] = 1 + max(map(depth, operands))
            groups.setdefault((level, shape, len(operands) * (shape == "total")), []).append(node)
        for (_, shape, _), members in sorted(groups.items()):
            if shape == "linear":
                self._add_linear(graph, members)
            elif shape == "total":
                self._add_totals(members, [tasks[node][1] for node in members])
            elif len(members) >= _SMALLEST_GROUP:
                self._add_group(shape, members, [tasks[node][1] for node in members])
            else:
                for node in members:
                    self._add_single(shape, node, tasks[node][1])
        self.rows = np.array([self._row[node] for node in outputs], dtype=np.intp)

    @property
    def has_matrices(self) -> bool:
        return any(isinstance(nodes, _Matrix) for nodes in self.constants)

    def _allot(self, nodes: Sequence[int]) -> slice:
        first = self.height
        self.height += len(nodes)
        self._row.update(zip(nodes, range(first, self.height), strict=True))
        return slice(first, self.height)

    def _view(self, key: int | slice) -> int:
        self.views.append(key)
        return len(self.views) - 1

    def _constant(self, nodes: Any) -> int:
        """Constants follow the views in reverse, so their slots count from the end."""
        self.constants.append(nodes)
        return -len(self.constants)

    def _slot(self, node: int, mark: str) -> int:
        if node not in self._slots:
            self._slots[node] = self._constant(node) if mark == "$" else self._view(self._row[node])
        return self._slots[node]

    def _add_single(self, shape: str, node: int, operands: Sequence[int]) -> None:
        self._allot([node])
        marks = [mark for mark in shape if mark in "#$"]
        slots = [self._slot(*pair) for pair in zip(operands, marks, strict=True)]
        kernel = _kernel(shape.replace("$", "#"))
        self.steps.append((kernel, itemgetter(*slots, self._slot(node, "#"))))

    def _add_group(self, shape: str, members: list[int], operands: list[Sequence[int]]) -> None:
        marks = [mark for mark in shape if mark in "#$"]
        slots, scattered = [], {}
        for place, (mark, *column) in enumerate(zip(marks, *operands, strict=True)):
            if len(set(column)) == 1:
                slots.append(self._slot(column[0], mark))
            elif mark == "$":
                slots.append(self._constant(column))
            elif (rows := [self._row[node] for node in column]) == list(
                range(rows[0], rows[0] + len(rows))
            ):
                slots.append(self._view(slice(rows[0], rows[-1] + 1)))
            else:
                slots.append(0)
                scattered[place] = np.array(rows)
        kernel = _kernel(shape.replace("$", "#"))
        pick = itemgetter(*slots, self._view(self._allot(members)))
        self.steps.append((_gathering(kernel, scattered) if scattered else kernel, pick))

    def _add_totals(self, members: list[int], operands: list[Sequence[int]]) -> None:
        rows = np.array([[self._row[node] for node in terms] for terms in operands])
        pick = itemgetter(0, self._view(self._allot(members)))
        self.steps.append((_gathering(_total, {0: rows.T}), pick))

    def _add_linear(self, graph: Graph, members: list[int]) -> None:
        forms = [graph.nodes[node] for node in members]
        terms = [self._row[term] for _, row, _ in forms for term in row]
        used, columns = np.unique(terms, return_inverse=True)
        rows = np.arange(len(forms)).repeat([len(row) for _, row, _ in forms])
        weights = [weight for _, _, row in forms for weight in row]
        matrix = self._constant(_Matrix((len(forms), len(used)), rows, columns, weights))
        pick = itemgetter(matrix, 0, self._view(self._allot(members)))
        self.steps.append((_gathering(np.matmul, {1: used}), pick))


class BoundProgram:
    """A program with the values of its constants: numbers, or rows with one for each point."""

    __slots__ = ("_constants", "_filled", "_program")

    def __init__(self, program: Program, values: Values) -> None:
        self._program = program
        self._filled = _column(program.filled, values) if program.filled else None
        self._constants = [
            np.array(values[nodes])
            if type(nodes) is int
            else _column(nodes, values)
            if type(nodes) is list
            else nodes.filled(values)
            for nodes in reversed(program.constants)
        ]

    def run(self, work: Floats) -> Floats:
        """Fills the work array below the inputs. The caller silences floating-point warnings."""
        program = self._program
        if self._filled is not None:
            work[program.filled_rows] = self._filled
        if work.size:
            slots = [work[key] for key in program.views] + self._constants
            with LOCK:  # a numexpr kernel keeps its scratch space in itself
                for kernel, pick in program.steps:
                    kernel(*pick(slots))
        return work


def _column(nodes: list[int], values: Values) -> Floats:
    return np.array([values[node] for node in nodes]).reshape(len(nodes), -1)
