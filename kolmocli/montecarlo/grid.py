"""The time steps of a run. They are made as they are needed, so their number costs no memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kolmocli.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Pace:
    """How fast things happen: `work` is the integral of that rate up to each of the `times`."""

    times: Floats
    work: Floats

    @staticmethod
    def of_rates(times: Floats, rates: Floats) -> "Pace":
        """From a constant rate between each two times."""
        return Pace(times, np.concatenate([[0.0], np.cumsum(rates * np.diff(times))]))


@dataclass(frozen=True, eq=False)
class Steps:
    """Consecutive steps; `first` is the number of the first in the whole run."""

    first: int
    start: Floats
    width: Floats

    def halved(self) -> "Steps":
        half = self.width / 2
        start = np.column_stack([self.start, self.start + half]).ravel()
        return Steps(2 * self.first, start, half.repeat(2))


@dataclass(frozen=True, eq=False)
class Grid:
    """`counts[k]` steps of equal work from `breaks[k]` to `breaks[k + 1]`.

    The breaks include the `outputs`, which increase, and every switching time.
    """

    outputs: Floats
    breaks: Floats
    counts: Ints
    pace: Pace

    @staticmethod
    def spread(outputs: Floats, edges: Floats, pace: Pace, work: float) -> "Grid":
        """As few steps as possible, of at most this much `work` each."""
        breaks = np.unique(np.concatenate([[0.0], outputs, edges[edges < outputs[-1]]]))
        loads = np.diff(np.interp(breaks, pace.times, pace.work)) / work
        counts = np.maximum(np.ceil(loads * (1 - 1e-9)), 1).astype(np.intp)
        return Grid(outputs, breaks, counts, pace)

    def refined(self, factor: float) -> "Grid":
        return replace(self, counts=np.ceil(self.counts * factor).astype(np.intp))

    @cached_property
    def _passed(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.counts)])

    @property
    def size(self) -> int:
        return int(self._passed[-1])

    @cached_property
    def stops(self) -> dict[int, int]:
        """From the number of steps taken to the index of the output that is then due."""
        taken = self._passed[self.breaks.searchsorted(self.outputs)]
        return {steps: index for index, steps in enumerate(taken.tolist())}

    def chunks(self, numbers: range, most: int) -> Iterator[Steps]:
        """The steps with these numbers, at most `most` at a time."""
        marks = np.interp(self.breaks, self.pace.times, self.pace.work)
        for first in numbers[::most]:
            taken = np.arange(first, min(first + most, numbers.stop) + 1)
            t = np.interp(np.interp(taken, self._passed, marks), self.pace.work, self.pace.times)
            piece = self._passed.searchsorted(taken)
            t = np.where(self._passed[piece] == taken, self.breaks[piece], t)
            yield Steps(first, t[:-1], np.maximum(np.diff(t), 0))
