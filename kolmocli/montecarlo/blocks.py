"""Splitting a run into blocks of paths. Neither blocks nor seeds depend on who runs them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from kolmocli.montecarlo.cost import rough_seconds
from kolmocli.montecarlo.ensemble import Stepper
from kolmocli.montecarlo.grid import Grid

State = TypeVar("State")
Result = TypeVar("Result", covariant=True)

_BLOCK_NUMBERS = 12_288  # states times paths: the arrays of a step stay in the cache
_LEG_SECONDS = 1.0
_ENOUGH_BLOCKS = 16  # to show progress by


@dataclass(frozen=True)
class Block:
    """The paths `first` to `first + size`, with a random stream of their own."""

    first: int
    size: int
    entropy: tuple[int, ...]

    def generator(self) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.entropy[0], spawn_key=self.entropy[1:])
        return np.random.Generator(np.random.SFC64(seeds))


class Job(Protocol[State, Result]):
    """What to do with each block. Jobs, their states and their results pickle."""

    @property
    def stepper(self) -> Stepper: ...

    @property
    def grid(self) -> Grid: ...

    def begin(self, block: Block) -> State: ...

    def advance(self, state: State, numbers: range) -> None: ...

    def finish(self, state: State) -> Result: ...


@dataclass(frozen=True)
class Runner:
    """Runs jobs through an ordered `map`, and tells `report` (done, total) of each."""

    seed: int
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    report: Callable[[int, int], None] | None = None

    def run(self, job: Job[State, Result], paths: int, stream: int = 0) -> Iterator[Result]:
        """The result of each block, in order. Different streams are independent."""
        system, steps = job.stepper.system, job.grid.size
        count = math.ceil(paths / max(_BLOCK_NUMBERS // system.size, 512))
        count += count % 2 if paths >= 2000 else 0
        cuts = (paths * k // count for k in range(count + 1))
        states: Iterable[Any] = (
            Block(first, end - first, (self.seed, stream, k))
            for k, (first, end) in enumerate(pairwise(cuts))
        )
        # A few long blocks would show no progress, so they come back after each leg of the way.
        seconds = rough_seconds(system, paths // count, steps)
        legs = 1 if count >= _ENOUGH_BLOCKS else min(math.ceil(seconds / _LEG_SECONDS), 100) or 1
        for leg in range(legs):
            numbers = range(steps * leg // legs, steps * (leg + 1) // legs)
            results = self._counted(partial(_run_leg, job, numbers), states, leg, legs, count)
            states = results if leg == legs - 1 else list(results)
        return iter(states)

    def _counted(
        self, work: Callable[[Any], Any], states: Iterable[Any], leg: int, legs: int, count: int
    ) -> Iterator[Any]:
        for done, result in enumerate(self.map(work, states), leg * count + 1):
            if self.report is not None:
                self.report(done, legs * count)
            yield result


@np.errstate(all="ignore")
def _run_leg(job: Job[Any, Any], numbers: range, state: Any) -> Any:
    if isinstance(state, Block):
        state = job.begin(state)
    job.advance(state, numbers)
    return job.finish(state) if numbers.stop == job.grid.size else state
