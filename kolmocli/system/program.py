"""Evaluates graph nodes at many points: one row of a work array for each, one column per point.

Tasks of one shape share a numexpr kernel, and where several are ready together they share the
call. Functions and single operations go to NumPy, which is faster at them.
"""

import threading
from collections.abc import Callable, Sequence
from functools import cache
from operator import itemgetter
from typing import Any

import numexpr
import numpy as np

from kolmocli.arrays import Floats, Ints
from kolmocli.system.constants import UFUNCS, Constants
from kolmocli.system.fusion import Task, fuse
from kolmocli.system.graph import CONSTANT, Graph

# A numexpr kernel keeps its scratch space in itself, and graphs grow as programs are first
# needed, so threads take turns at both.
LOCK = threading.RLock()

_SMALLEST_GROUP = 4
_OPERATORS = {"+": np.add, "*": np.multiply, "/": np.divide}
Kernel = Callable[..., Any]  # (*operands, out)


@cache
def _kernel(shape: str) -> Kernel:
    """`shape` has `#` for every operand."""
    if " " in shape:
        return UFUNCS[shape.split()[0]]
    if len(shape) == 3:
        return _OPERATORS[shape[1]]
    names = [f"a{index}" for index in range(shape.count("#"))]
    # At these sizes a second thread costs more than it gains.
    numexpr.set_num_threads(1)
    compiled = numexpr.NumExpr(
        shape.replace("#", "{}").format(*names), [(name, np.float64) for name in names]
    )
    return lambda *arrays: compiled(*arrays[:-1], out=arrays[-1], ex_uses_vml=False)


def _gathering(kernel: Kernel, scattered: dict[int, Ints]) -> Kernel:
    """A kernel that first picks, from the work array, the operands that are not a slice of it."""

    def run(*arrays: Floats) -> None:
        operands = list(arrays)
        for place, rows in scattered.items():
            operands[place] = arrays[place].take(rows, 0)
        kernel(*operands)

    return run


def _totalling(leaves: Ints, others: Ints) -> Kernel:
    def run(work: Floats, weights: Floats, out: Floats) -> None:
        np.matmul(weights, work.take(leaves, 0), out)
        if others.size:
            out += work.take(others, 0).sum(axis=0)

    return run


class Program:
    """The steps from `inputs` (any nodes) to `outputs`; output k ends up in row `rows[k]`."""

    def __init__(self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        tasks = fuse(graph, inputs, outputs)
        self._row = {node: row for row, node in enumerate(inputs)}
        # Constants get a row only if they are outputs or terms of a long sum.
        totals = [a for task in tasks.values() if task.shape == "total" for a in task.operands]
        self.filled = [a for a in dict.fromkeys([*outputs, *totals]) if graph.stages[a] == CONSTANT]
        self.height = len(inputs)
        self.filled_rows = self._allot(self.filled)
        self.views: list[int | slice] = [slice(None)]
        self.constants: list[Any] = []  # a node, a column of nodes, or a matrix of them
        self.steps: list[tuple[Kernel, Callable[[Any], Any]]] = []
        self._slots: dict[int, int] = {}

        levels: dict[int, int] = {}
        groups: dict[tuple[int, str, int], list[int]] = {}
        for node, (shape, operands, _) in tasks.items():
            level = levels[node] = 1 + max([levels.get(a, 0) for a in operands], default=0)
            groups.setdefault((level, shape, len(operands)), []).append(node)
        for (_, shape, _), members in sorted(groups.items()):
            if shape == "total":
                self._add_totals(members, [tasks[node] for node in members])
            elif len(members) >= _SMALLEST_GROUP:
                self._add_group(shape, members, [tasks[node].operands for node in members])
            else:
                for node in members:
                    self._add_single(shape, node, tasks[node].operands)
        self.rows = np.array([self._row[node] for node in outputs], dtype=np.intp)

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

    def _add_single(self, shape: str, node: int, operands: list[int]) -> None:
        self._allot([node])
        marks = [mark for mark in shape if mark in "#$"]
        slots = [self._slot(*pair) for pair in zip(operands, marks, strict=True)]
        kernel = _kernel(shape.replace("$", "#"))
        self.steps.append((kernel, itemgetter(*slots, self._slot(node, "#"))))

    def _add_group(self, shape: str, members: list[int], operands: list[list[int]]) -> None:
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

    def _add_totals(self, members: list[int], tasks: list[Task]) -> None:
        leaves = sorted({leaf for task in tasks for _, leaf in task.linear})
        places = {leaf: place for place, leaf in enumerate(leaves)}
        weights = [
            (row, places[leaf], weight)
            for row, task in enumerate(tasks)
            for weight, leaf in task.linear
        ]
        others = np.array([[self._row[a] for a in task.operands] for task in tasks], dtype=np.intp)
        kernel = _totalling(np.array([self._row[a] for a in leaves], dtype=np.intp), others.T)
        matrix = self._constant(((len(tasks), len(leaves)), weights))
        self.steps.append((kernel, itemgetter(0, matrix, self._view(self._allot(members)))))


class Bound:
    """A program with the values of its constants."""

    __slots__ = ("_constants", "_filled", "_program", "rows")

    def __init__(self, program: Program, values: Constants) -> None:
        self._program = program
        self.rows = program.rows
        self._filled = _column(program.filled, values) if program.filled else None
        self._constants = [
            np.array(values[nodes])
            if type(nodes) is int
            else _column(nodes, values)
            if type(nodes) is list
            else _matrix(nodes[0], nodes[1], values)
            for nodes in reversed(program.constants)
        ]

    def allocate(self, points: int) -> Floats:
        """A work array, whose first rows are for the caller to fill with the inputs."""
        return np.empty((self._program.height, points))

    def run(self, work: Floats) -> Floats:
        """Fills the rest of the work array. The caller silences floating-point warnings."""
        program = self._program
        if self._filled is not None:
            work[program.filled_rows] = self._filled
        if work.size:
            slots = [work[key] for key in program.views] + self._constants
            with LOCK:
                for kernel, pick in program.steps:
                    kernel(*pick(slots))
        return work


def _column(nodes: list[int], values: Constants) -> Floats:
    return np.array([values[node] for node in nodes])[:, None]


def _matrix(
    shape: tuple[int, int], entries: list[tuple[int, int, int]], values: Constants
) -> Floats:
    matrix = np.zeros(shape)
    if entries:
        rows, columns, nodes = zip(*entries, strict=True)
        np.add.at(matrix, (rows, columns), [values[node] for node in nodes])
    return matrix
