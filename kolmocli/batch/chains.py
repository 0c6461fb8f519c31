"""Cutting a grid into chains: runs of rows in which only the first has a neighbour outside.

The last digits of a row depend on where its chain begins, so the cuts depend on the sweep alone,
never on the number of workers. Changing them changes the format of resumable files.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from kolmocli.batch.grid import Grid

Item = TypeVar("Item")

_FEWEST_CHAINS = 16
_SHORTEST, _LONGEST = 4, 64
_SMALL_MODEL = 8  # states; a larger model's points are slow, and its rows should not wait long


@dataclass(frozen=True)
class Chains:
    """Each chain takes `steps` points along the axis `level`, with all of the later axes."""

    grid: Grid
    level: int
    steps: int

    @classmethod
    def of(cls, grid: Grid, states: int) -> "Chains":
        longest = _LONGEST if states <= _SMALL_MODEL else _LONGEST // 4
        length = min(max(grid.size // _FEWEST_CHAINS, _SHORTEST), longest)
        level = next(level for level, stride in enumerate(grid.strides) if stride <= length)
        pieces = -(-grid.shape[level] // (length // grid.strides[level]))
        return cls(grid, level, -(-grid.shape[level] // pieces))

    @property
    def stride(self) -> int:
        return self.grid.strides[self.level]

    @property
    def line(self) -> int:
        """The rows in one whole pass along the axis."""
        return self.stride * self.grid.shape[self.level]

    def around(self, index: int) -> range:
        """The chain that holds this row."""
        length, origin = self.steps * self.stride, index - index % self.line
        start = index - (index - origin) % length
        return range(start, min(start + length, origin + self.line))

    def beginning_at(self, index: int) -> Iterator[range]:
        while index < self.grid.size:
            chain = self.around(index)
            yield chain
            index = chain.stop

    def landmarks(self, chain: range) -> list[int]:
        """The rows of a chain that lead to the neighbours of later chains."""
        if not self.grid.axes[self.level].connected:
            return []
        first = [chain.start] if chain.start % self.line == 0 else []
        last = [chain.stop - self.stride] if chain.stop % self.line else []
        return sorted({*first, *last})


class Trail(Generic[Item]):
    """What is known of the few past rows that are neighbours of rows to come: one for each axis."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.entries: list[Item | None] = [None] * len(grid.axes)

    def note(self, index: int, item: Item | None) -> None:
        level = self._grid.level(index)
        self.entries[level:] = [item] * (len(self.entries) - level)

    def before(self, index: int) -> Item | None:
        """The latest item on the axis that leads to this row, if that axis is connected."""
        level = self._grid.level(index)
        return self.entries[level] if self._grid.axes[level].connected else None
