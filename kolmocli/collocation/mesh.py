"""Meshes in time: evaluating a field on all their nodes at once, and dividing their segments."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from kolmocli.arrays import EPS, Bools, Floats, Ints
from kolmocli.collocation.jumps import NO_JUMPS, Jumps
from kolmocli.collocation.linear.node_matrices import Matrices, Pattern, Sparse, diagonals
from kolmocli.collocation.radau import RadauScheme
from kolmocli.errors import AccuracyError
from kolmocli.threads import cached_property

MOST_SEGMENTS = 50_000  # beyond that a solve takes minutes, and the model is likely mistyped
MOST_NUMBERS = 100_000_000  # in one array of matrices over all nodes, which is then 800 MB
_ALWAYS_ALLOWED = 20  # segments, which a seasonal model may need; for 1,000 states they take 2 GB
PURE_NOISE = 1e-4  # a state with fewer right digits than this is not worth resolving


class Field(Protocol):
    """A `System`, or its linearisation about an orbit. `System` documents the members."""

    @property
    def size(self) -> int: ...
    @property
    def logs(self) -> Bools: ...
    @property
    def vanishing(self) -> Bools: ...
    @property
    def epsilon(self) -> float: ...
    @property
    def thresholds(self) -> Sequence[Any]: ...
    @property
    def impulses(self) -> Sequence[Any]: ...

    def instants(self, start: float, end: float) -> Floats: ...
    def jump(self, t: Floats, y: Floats, order: int = 0) -> tuple[Floats, Floats, Floats]: ...
    def clock(self, t: Floats, side: Floats) -> Any: ...
    def guards(self, clock: Any, y: Floats) -> Floats: ...
    def guard_gradients(self, clock: Any, y: Floats) -> Floats: ...
    def drift(self, clock: Any, y: Floats) -> Floats: ...
    def noise(self, clock: Any, y: Floats, branches: Bools | None = None) -> Floats: ...
    def linearise(
        self, clock: Any, y: Floats, branches: Bools | None = None
    ) -> tuple[Floats, Floats]: ...


class Mesh:
    """K segments with s nodes each. Arrays over the nodes have the shape (K, s, ...).

    The field's impulses must lie on edges. The segments that are `jumping` end at their `instants`.
    """

    def __init__(self, field: Field, edges: Floats, rule: RadauScheme) -> None:
        if len(edges) - 1 > capacity(field.size):
            raise AccuracyError(
                f"this model needs a mesh of more than {capacity(field.size)} segments, the limit "
                f"for {field.size} states.\nLoosen --rtol, or look for coefficients that vary or "
                "oscillate far faster than the period.",
                "mesh_limit",
            )
        self.field = field
        self.edges = edges
        self.rule = rule
        self.widths = edges[1:] - edges[:-1]
        left, width = edges[:-1, None], self.widths[:, None]
        self.times = left + width * rule.points[1:]
        self._sides = (left + 0.5 * width).repeat(self.times.shape[1])
        self.instants, self.jumping = NO_JUMPS.after, NO_JUMPS.segments
        if field.impulses:
            self.instants = field.instants(edges[0], edges[-1])
            self.jumping = (edges[1:-1] + 0.5 * self.widths[1:]).searchsorted(self.instants)
            astray = np.abs(edges[1:][self.jumping] - self.instants)
            assert (astray < 0.5 * self.widths[self.jumping]).all(), "an impulse is off the edges"

    @cached_property
    def clock(self) -> Any:
        return self.field.clock(self.times.ravel(), self._sides)

    def jumps(self, ends: Floats, noisy: bool = False) -> Jumps:
        """The impulses about a path whose segments have these `ends` (K, n)."""
        if not len(self.jumping):
            return NO_JUMPS
        after, jacobian, noise = self.field.jump(self.instants, ends[self.jumping], 1 + noisy)
        return Jumps(self.jumping, after, np.where(np.isfinite(jacobian), jacobian, 0.0), noise)

    def nudged(self) -> "Mesh":
        """The mesh some units in the last place later. What differs on it is rounding noise."""
        return Mesh(self.field, self.edges + 8 * EPS * np.abs(self.edges), self.rule)

    def noise_floor(
        self, nodes: Floats, jacobian: Matrices, floor: Floats, relaxation_time: float, rtol: float
    ) -> Floats:
        """For each state that is mere rounding noise, the size (K, n) at which it would not show.

        The time and the states are moved by their rounding errors. Unlike the Jacobian, that sees
        the noise of `sin(t)^2 + cos(t)^2 - 1`, and of the square of a difference that is zero.
        """
        errors = 8 * EPS * np.abs(nodes) + (0.01 * rtol * floor)[:, None]
        moved = nodes + errors * np.cos(np.arange(nodes.shape[2]))
        noise = self.nudged().drifts(moved[..., None]) - self.drifts(nodes[..., None])
        rates = np.abs(diagonals(jacobian)).mean(axis=1)
        built_up = np.abs(noise).max(axis=(1, 3)) / (rates + self.widths[:, None] / relaxation_time)
        lost = PURE_NOISE * np.abs(nodes).max(axis=1) < built_up
        return np.where(
            lost & ~self.field.logs & np.isfinite(built_up), built_up * (10 / rtol), 0.0
        )

    def branches(self, nodes: Floats) -> Bools | None:
        """The side of each threshold of the state, at every node."""
        if not self.field.thresholds:
            return None
        sides = self.field.guards(self.clock, nodes.reshape(-1, nodes.shape[2])) > 0
        sides = np.ascontiguousarray(sides).reshape(*self.times.shape, -1)
        # A segment that ends on a kink takes the limit from within.
        sides[:, -1] = sides[:, -min(2, sides.shape[1])]
        return sides.reshape(self.times.size, -1)

    def linearise(self, nodes: Floats) -> tuple[Floats, Floats]:
        """The drift (K, s, n) and its Jacobian (K, s, n, n), each times the segment's width."""
        shape = nodes.shape
        flat = nodes.reshape(-1, shape[2])
        drift, jacobian = self.field.linearise(self.clock, flat, self.branches(nodes))
        width = self.widths[:, None, None]
        return drift.reshape(shape) * width, jacobian.reshape(*shape, -1) * width[..., None]

    def linearise_sparsely(self, nodes: Floats) -> tuple[Floats, Matrices]:
        """The same, with a `Sparse` Jacobian if the field offers one."""
        field: Any = self.field
        if getattr(field, "sparse", None) is None:
            return self.linearise(nodes)
        flat, width = nodes.reshape(-1, field.size), self.widths[:, None, None]
        drift, entries = field.sparse_linearise(self.clock, flat, self.branches(nodes))
        pattern = Pattern(field.sparse.jacobian_places, field.size)
        jacobian = Sparse(pattern, entries.reshape(*self.times.shape, -1) * width)
        return drift.reshape(nodes.shape) * width, jacobian

    def sparse_diffusion(self, nodes: Floats) -> Sparse | None:
        """`ε B Bᵀ` times the segment's width, if the field offers it as sparse."""
        field: Any = self.field
        if getattr(field, "sparse", None) is None or field.sparse.diffusion_places is None:
            return None
        flat, factor = nodes.reshape(-1, field.size), field.epsilon * self.widths[:, None, None]
        entries = field.sparse_diffusion(self.clock, flat, self.branches(nodes))
        pattern = Pattern(field.sparse.diffusion_places, field.size)
        return Sparse(pattern, entries.reshape(*self.times.shape, -1) * factor)

    def drifts(self, nodes: Floats) -> Floats:
        """The drift, times the width, for several sets of nodes (K, s, n, sets) at once."""
        count, stages, size, sets = nodes.shape
        clock = self.clock
        if sets > 1:
            clock = self.field.clock(self.times.repeat(sets), self._sides.repeat(sets))
        drift = self.field.drift(clock, nodes.swapaxes(2, 3).reshape(-1, size))
        drift = drift.reshape(count, stages, sets, size).swapaxes(2, 3)
        return drift * self.widths[:, None, None, None]

    def noise(self, nodes: Floats) -> Floats:
        """B (K·s, n, m)."""
        flat = nodes.reshape(-1, nodes.shape[2])
        return np.ascontiguousarray(self.field.noise(self.clock, flat, self.branches(nodes)))

    def diffusion(self, noise: Floats) -> Floats:
        """From B to `ε B Bᵀ` (K, s, n, n), times the segment's width."""
        size = noise.shape[1]
        product = (noise @ noise.transpose(0, 2, 1)).reshape(*self.times.shape, size, size)
        product *= (self.field.epsilon * self.widths)[:, None, None, None]
        return product


def capacity(size: int) -> int:
    """The most segments that a mesh for this many states may have."""
    return min(MOST_SEGMENTS, max(_ALWAYS_ALLOWED, MOST_NUMBERS // (13 * size * size)))


def subdivide(edges: Floats, parts: Ints) -> Floats:
    """Cut segment k into `parts[k]` equal ones."""
    ends = np.concatenate(([0], parts.cumsum()))
    return np.interp(np.arange(ends[-1] + 1), ends, edges)


def subdivide_into(edges: Floats, fewest: int) -> Floats:
    """Cut the segments from 0 on until none is much longer than one of `fewest` equal ones."""
    return subdivide(edges, np.ceil(np.diff(edges) * (0.9 * fewest / edges[-1])).astype(np.intp))
