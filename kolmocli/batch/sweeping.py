"""Running a sweep's chains, here or on workers, so that the rows are the same either way.

Each chain needs a seed from an earlier one. To keep workers busy a scout leaps ahead and guesses
those seeds. A chain counts only if its guess equals the true seed; otherwise it is run again.
"""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from functools import partial

from kolmocli.batch.chains import Trail
from kolmocli.batch.executor import Executor, available_cores, open_executor
from kolmocli.batch.rows import Plan, Row
from kolmocli.batch.walking import (
    POINT_FAILURES,
    Seed,
    Solved,
    revive,
    seed_of,
    summarise,
    visit,
    walk,
)

Task = tuple[range, Seed | None]

_LEAP_HALVINGS = 6


def sweep_rows(
    plan: Plan, jobs: int | None = 1, scheduler: str | None = None, known: Iterable[Row] = ()
) -> Generator[Row, None, None]:
    """Every row in order, beginning with the `known` ones of an interrupted run."""
    trail: Trail[Row] = Trail(plan.grid)
    first, unfinished = 0, []
    for row in known:
        yield row
        unfinished.append(row)
        if row.place + 1 == plan.chains.around(first).stop:
            for each in unfinished:
                trail.note(each.place, each)
            first, unfinished = row.place + 1, []
    if first == plan.grid.size:
        return
    with open_executor(jobs, scheduler) as executor:
        alone = (jobs or available_cores()) == 1 or plan.chains.around(first).stop == plan.grid.size
        if alone and scheduler is None:
            rows = _in_turn(plan, first, trail)
        else:
            rows = _side_by_side(plan, first, trail, executor)
        for row in rows:
            trail.note(row.place, row)
            if row.place >= first + len(unfinished):
                yield row


def _in_turn(plan: Plan, first: int, trail: Trail[Row]) -> Iterator[Row]:
    for chain in plan.chains.beginning_at(first):
        yield from walk(plan, chain, seed_of(trail.before(chain.start)))


def _side_by_side(plan: Plan, first: int, trail: Trail[Row], executor: Executor) -> Iterator[Row]:
    while first < plan.grid.size:
        tasks = _scout(plan, first, seed_of(trail.before(first)), list(trail.entries))
        with closing(executor.stream(partial(_run_chain, plan), tasks)) as results:
            for seed, row in results:
                opens_chain = plan.chains.around(first).start == first
                if opens_chain and seed != seed_of(trail.before(first)):
                    break
                yield row
                first += 1


def _run_chain(plan: Plan, task: Task) -> Iterator[tuple[Seed | None, Row]]:
    chain, seed = task
    return ((seed, row) for row in walk(plan, chain, seed))


def _scout(plan: Plan, first: int, seed: Seed | None, past: list[Row | None]) -> Iterator[Task]:
    """The chains from `first` on, whose `seed` is certain, with a guess for each of the others."""
    trail: Trail[Solved] = Trail(plan.grid)
    for level, row in enumerate(past[: plan.chains.level + 1]):
        if row is not None and plan.grid.axes[level].connected:
            trail.entries[level] = revive(plan, row.place, seed_of(row))
    for chain in plan.chains.beginning_at(first):
        yield chain, seed if chain.start == first else _guess(trail.before(chain.start))
        for index in plan.chains.landmarks(chain):
            try:
                trail.note(index, visit(plan, index, trail.before(index), _LEAP_HALVINGS))
            except POINT_FAILURES:
                trail.note(index, None)


def _guess(neighbour: Solved | None) -> Seed | None:
    try:
        return seed_of(neighbour and summarise(0, neighbour))
    except POINT_FAILURES:
        return None
