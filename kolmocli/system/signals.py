"""Evaluates nodes straight from the time, the forcing tables and, if need be, the states."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from kolmocli.arrays import Floats
from kolmocli.system.constants import Constants
from kolmocli.system.graph import TIMED, Graph
from kolmocli.system.program import Bound, Program
from kolmocli.system.tables import Interpolant

# A leaf of time is named (table, or None for the time itself; what of it).
VALUE, AT_SIDE, SLOPE = "value", "at side", "slope"


class Signals:
    """Nodes that depend on time and on the leaves `variables`, compiled on first use."""

    def __init__(self, graph: Graph, nodes: Sequence[int], variables: Sequence[int] = ()) -> None:
        self.graph = graph
        self.nodes = nodes
        self.variables = variables

    @cached_property
    def compiled(self) -> tuple[Program, list[tuple[int | None, str]]]:
        """The program, and the names of its inputs before the variables."""
        graph = self.graph
        leaves = [
            node
            for node in graph.below(self.nodes)
            if graph.stages[node] == TIMED and graph.nodes[node][0] == "leaf"
        ]
        program = Program(graph, [*leaves, *self.variables], self.nodes)
        return program, [graph.nodes[leaf][2] for leaf in leaves]


class Sampler:
    """Evaluates signals under one set of parameters."""

    def __init__(self, values: Constants, tables: Mapping[int, Interpolant]) -> None:
        self.values = values
        self.tables = tables
        self._bound: dict[Signals, Bound] = {}

    def __call__(
        self, signals: Signals, t: Floats, side: Floats, variables: Floats | None = None
    ) -> Floats:
        """One row per signal. The caller silences floating-point warnings."""
        program, leaves = signals.compiled
        bound = self._bound.get(signals)
        if bound is None:
            bound = self._bound[signals] = Bound(program, self.values)
        work = bound.allocate(len(t) if variables is None else variables.shape[1])
        for row, (table, kind) in enumerate(leaves):
            at = side if kind == AT_SIDE else t
            work[row] = at if table is None else self.tables[table](at, side, kind == SLOPE)
        if variables is not None:
            work[len(leaves) : len(leaves) + len(variables)] = variables
        return bound.run(work).take(bound.rows, 0)
