"""The compiled function: values and derivatives of any expressions of time and state.

A `Function` is a list of nodes, compiled once whatever the parameters. An `Evaluator` holds one set
of parameters and runs any function at many points. The drift, the noise, the guards and the
coefficients that the timeline samples all go this one way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kolmocli.arrays import Floats, Ints
from kolmocli.spec import Expr
from kolmocli.system.compile.graph import (
    AT_SIDE,
    COMPARISONS,
    CONSTANT,
    DECISIONS,
    SLOPE,
    TIMED,
    VARYING,
    ZERO,
    Graph,
)
from kolmocli.system.compile.lowering import Lowering
from kolmocli.system.compile.program import BoundProgram, Program, Values
from kolmocli.system.compile.rounding import Constants, Ties
from kolmocli.system.compile.tables import Interpolant
from kolmocli.threads import LOCK, cached_property

# Up to this many entries, copying a matrix whole is quicker than filling in those that are not 0.
_SMALL_MATRIX = 150


class Plan(NamedTuple):
    """A program whose inputs are the `leaves`, the `ties` and a function's variables."""

    program: Program
    leaves: list[tuple[int | None, str]]  # those of time, by name
    ties: list[int]  # the functions of time in which ties can occur
    needs: list[int]  # the nodes that the ties are made of


@dataclass(eq=False)
class Function:
    """Nodes as a function of time and of the nodes `variables`, compiled on first use.

    A variable is mostly a state. It can be any node, whose value the caller then supplies: a
    coefficient that is known already, or the outcome of a condition that is to be overruled.
    """

    graph: Graph
    nodes: Sequence[int]
    variables: Sequence[int] = ()
    # A search for roots closes in on where sums of tables cancel, and has no use for exact values.
    for_roots: bool = False

    @cached_property
    def plan(self) -> Plan:
        graph, given = self.graph, set(self.variables)
        timed = [node for node in graph.below(self.nodes, given) if graph.stages[node] == TIMED]
        careful = _may_tie(graph, timed)
        careful -= {node for node in careful if self.for_roots and graph.degrees[node]}
        plain = graph.below(self.nodes, given | careful) if careful else timed
        used = {argument for node in plain for argument in graph.nodes[node][1]}
        ties = sorted(careful.intersection([*used, *self.nodes]))
        leaves = [n for n in plain if graph.stages[n] == TIMED and graph.nodes[n][0] == "leaf"]
        program = Program(graph, [*leaves, *ties, *self.variables], self.nodes)
        return Plan(program, [graph.nodes[leaf][2] for leaf in leaves], ties, graph.below(ties))


class MatrixLayout:
    """A matrix of nodes as the list `nodes`, in which a large sparse one leaves out its zeros."""

    def __init__(self, entries: Mapping[tuple[int, int], int], shape: tuple[int, int]) -> None:
        self.shape = rows, columns = shape
        self.places: Ints | None = None
        if rows * columns <= max(_SMALL_MATRIX, 2 * len(entries)):
            self.nodes = [entries.get((i, j), ZERO) for i in range(rows) for j in range(columns)]
        else:
            self.nodes = list(entries.values())
            self.places = np.array([i * columns + j for i, j in entries], dtype=np.intp)

    def matrices(self, values: Floats) -> Floats:
        """(P, rows, columns) from the values (len(nodes), P)."""
        points = values.shape[1]
        if self.places is None:
            return np.ascontiguousarray(values.T).reshape(points, *self.shape)
        flat = np.zeros((points, self.shape[0] * self.shape[1]))
        flat[:, self.places] = values.T
        return flat.reshape(points, *self.shape)


def _may_tie(graph: Graph, nodes: Sequence[int]) -> set[int]:
    """The functions of time among `nodes` that rounding could spoil for a whole interval.

    They are the decisions whose guard may rest on its level, as `u + v > 0.3` may for two tables,
    the sums and functions of floors and of step tables, and the sums of several tables. A guard
    that time enters in one place only, as in `sin(2*pi*t) > 0.3`, never rests: it is `moving`, and
    rounding only shifts its switch a little. What is made of floors and tables is `tabulated`.
    """
    moving, tabulated, found = set[int](), set[int](), set[int]()
    for node in nodes:
        operation, arguments, name = graph.nodes[node]
        if graph.stages[node] != TIMED:
            continue
        if operation == "leaf":
            if name[1] != SLOPE:
                (moving if name[0] is None else tabulated).add(node)
        elif operation in DECISIONS:
            if moving.isdisjoint(arguments):
                found.add(node)
            if operation not in COMPARISONS:
                tabulated.add(node)
        elif graph.degrees[node]:
            # A step function may be added to what moves, but as a factor it could stop it.
            kinds = graph.degrees.get if operation == "sum" else graph.stages.__getitem__
            inner = [argument for argument in arguments if kinds(argument)]
            if len(inner) == 1 and inner[0] in moving:
                moving.add(node)
            elif tabulated.issuperset(inner):
                tabulated.add(node)
                if operation == "sum" and len(inner) > 1:
                    found.add(node)
        elif not tabulated.isdisjoint(arguments):
            tabulated.add(node)
            if operation not in ("product", "select"):
                found.add(node)
    return found


class Evaluator:
    """Runs functions under one set of parameters."""

    def __init__(self, values: Constants, tables: Mapping[int, Interpolant]) -> None:
        self.values, self.tables = values, tables
        self._ties = Ties(values, tables)
        self._numbers: Values = values
        self._bound: dict[Function, BoundProgram] = {}

    def __call__(self, function: Function, t: Floats, side: Floats, *variables: Floats) -> Floats:
        """The values (len(nodes), P). The caller silences floating-point warnings.

        Conditions on time are decided at `side`. Stacked, the blocks `variables` hold one row for
        each variable. The first has P columns; the others, and the times, may have one for all.
        """
        bound = self._bound.get(function)
        if bound is None:
            with LOCK:
                bound = self._bound[function] = BoundProgram(function.plan.program, self._numbers)
        program, leaves, ties, needs = function.plan
        work = np.empty((program.height, variables[0].shape[1] if variables else len(t)))
        for row, (table, kind) in enumerate(leaves):
            at = side if kind == AT_SIDE else t
            work[row] = at if table is None else self.tables[table](at, side, kind == SLOPE)
        row = len(leaves) + len(ties)
        if ties:
            found = self._ties(needs, *np.broadcast_arrays(t, side))
            work[len(leaves) : row] = [found[node][0] for node in ties]
        for block in variables:
            if len(block):
                work[row : row + len(block)] = block
                row += len(block)
        return bound.run(work).take(program.rows, 0)


class SideBySide(Evaluator):
    """Under several sets of parameters with the same tables, each for the next so many points."""

    def __init__(self, parts: Sequence[Evaluator], points: int) -> None:
        super().__init__(parts[0].values, parts[0].tables)
        self._parts, self._numbers = parts, _Rows(parts, points)

    def __call__(self, function: Function, t: Floats, side: Floats, *variables: Floats) -> Floats:
        if not (function.plan.ties or function.plan.program.has_matrices):
            return super().__call__(function, t, side, *variables)
        blocks = [np.split(each, len(self._parts), -1) for each in (t, side, *variables)]
        return np.hstack(
            [part(function, *own) for part, *own in zip(self._parts, *blocks, strict=True)]
        )


class _Rows(dict[int, Floats]):
    def __init__(self, parts: Sequence[Evaluator], points: int) -> None:
        self._parts, self._points = parts, points

    def __missing__(self, node: int) -> Floats:
        self[node] = np.repeat([part.values[node] for part in self._parts], self._points)
        return self[node]


class Kernels:
    """A function of symbols that are no model's: `variables`, and `constants` that `bind` fixes."""

    def __init__(
        self, expressions: Sequence[Expr], variables: Sequence[Expr], constants: Sequence[Expr] = ()
    ) -> None:
        graph = Graph()
        inputs = {symbol: graph.leaf(symbol, VARYING) for symbol in variables}
        self._fixed = {symbol: graph.leaf(symbol, CONSTANT) for symbol in constants}
        nodes = list(map(Lowering(graph, inputs | self._fixed), expressions))
        self._function = Function(graph, nodes, [inputs[symbol] for symbol in variables])

    def bind(self, values: Sequence[float] = ()) -> Callable[..., Floats]:
        """`(*blocks) -> (len(expressions), P)`, for blocks of variables with P columns or one."""
        leaves = zip(self._fixed.values(), map(float, values), strict=True)
        evaluator = Evaluator(Constants(self._function.graph, leaves, {}), {})

        @np.errstate(all="ignore")
        def evaluate(*blocks: Floats) -> Floats:
            t = np.empty(next((block.shape[1] for block in blocks if block.shape[1] != 1), 1))
            return evaluator(self._function, t, t, t[None][:0], *blocks)

        return evaluate
