"""Paths from the start values, with their moments accumulated block by block."""

from dataclasses import dataclass

import numpy as np

from kolmocli.arrays import Floats, Ints
from kolmocli.errors import InputError, Notice
from kolmocli.montecarlo.blocks import Block, Runner
from kolmocli.montecarlo.ensemble import Fates, Paths, Start, Stepper
from kolmocli.montecarlo.grid import Grid
from kolmocli.montecarlo.planning import Request, Run, plan_run
from kolmocli.system import System


@dataclass(frozen=True, eq=False)
class Sample:
    """At T times: the number of paths with values, their moments, and the first few paths."""

    count: Ints  # (T,)
    mean: Floats  # (T, N); NaN without paths
    scatter: Floats  # (T, N, N): the sum of products of deviations from the mean
    paths: Floats  # (kept, T, N)
    fates: Fates

    @property
    def covariance(self) -> Floats:
        """NaN where fewer than two paths have values."""
        return self.scatter / np.where(self.count > 1, self.count - 1, np.nan)[:, None, None]


def simulate_paths(
    system: System, request: Request, times: Floats, kept: int, runner: Runner
) -> tuple[Sample, Run, tuple[Notice, ...]]:
    """Run from the start values through the increasing `times`, keeping `kept` whole paths."""
    _check_start(system)
    start = Start(system.start)
    plan = plan_run(system, request, times, start, runner)
    sample = collect(Sampling(plan.stepper, plan.grid, start, kept), request.paths, runner)
    return sample, *plan.account(runner.seed, sample.fates)


def collect(job: "Sampling", paths: int, runner: Runner) -> Sample:
    """Merge the blocks by Chan's formula, in which no large numbers cancel."""
    shape = len(job.grid.outputs), len(job.stepper.system.model.states)
    count, mean = np.zeros(shape[0], dtype=np.intp), np.zeros(shape)
    scatter, kept, fates = np.zeros((*shape, shape[1])), [], Fates()
    for block in runner.run(job, paths):
        gap = block.mean - mean
        share = block.count / np.maximum(count + block.count, 1)
        scatter += block.scatter + (count * share)[:, None, None] * (gap[:, None] * gap[..., None])
        mean += share[:, None] * gap
        count += block.count
        kept.append(block.paths)
        fates += block.fates
    mean[count == 0] = np.nan
    return Sample(count, mean, scatter, np.concatenate(kept), fates)


def _check_start(system: System) -> None:
    clock, y = system.clock(np.zeros(1), system.edges[1:2] / 2), system.start[None]
    if not (
        np.isfinite(system.drift(clock, y)).all() and np.isfinite(system.noise(clock, y)).all()
    ):
        zero = [name for name, value in zip(system.names, y[0], strict=True) if value == -np.inf]
        problem = (
            f"{system.model.origin}: '{zero[0]}' is simulated in logarithms, so it cannot leave 0"
            if zero
            else system.invalid(0.0, y[0]) or f"{system.model.origin}: the equations overflow"
        )
        raise InputError(f"{problem}. Choose other start values with --start.", "domain")


@dataclass(eq=False)
class _Progress:
    generator: np.random.Generator
    paths: Paths
    sample: Sample


@dataclass(frozen=True, eq=False)
class Sampling:
    """The job of recording moments, and the paths numbered below `kept`."""

    stepper: Stepper
    grid: Grid
    start: Start
    kept: int

    def begin(self, block: Block) -> _Progress:
        generator = block.generator()
        paths = self.stepper.place(self.start.mean, self.start.deviations(generator, block.size))
        shape = len(self.grid.outputs), len(self.stepper.system.model.states)
        whole = np.empty((min(max(self.kept - block.first, 0), block.size), *shape))
        count, scatter = np.zeros(shape[0], dtype=np.intp), np.zeros((*shape, shape[1]))
        state = _Progress(generator, paths, Sample(count, np.zeros(shape), scatter, whole, Fates()))
        self._record(state, 0)
        return state

    def advance(self, state: _Progress, numbers: range) -> None:
        normals = np.empty((self.stepper.system.sources, state.paths.y.shape[1]))
        for steps in self.grid.chunks(numbers, self.stepper.chunk):
            for taken, move in enumerate(self.stepper.moves(steps), steps.first + 1):
                move(state.paths, state.generator.standard_normal(out=normals))
                self._record(state, taken)

    def finish(self, state: _Progress) -> Sample:
        sample = state.sample
        return Sample(sample.count, sample.mean, sample.scatter, sample.paths, state.paths.fates())

    def _record(self, state: _Progress, taken: int) -> None:
        if (k := self.grid.stops.get(taken)) is None:
            return
        sample = state.sample
        states, alive = self.stepper.observe(state.paths)
        sample.paths[:, k] = states[:, : len(sample.paths)].T
        states = states.compress(alive, axis=1)
        if states.size:
            # About the first path, so that equal values have exactly no variance.
            centred = states - states[:, :1]
            offset = centred.mean(axis=1)
            centred -= offset[:, None]
            sample.count[k], sample.mean[k] = states.shape[1], states[:, 0] + offset
            sample.scatter[k] = centred @ centred.T
