"""A progress bar on standard error, which a short run never shows or pays for."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from kolmocli.output.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

Report = Callable[[int, int], None]

_FIRST_DRAW_SECONDS = 0.5
_REDRAW_SECONDS = 0.1


@contextmanager
def progress(description: str, *, shown: bool) -> Iterator[Report]:
    """Give a function to call with (done, total). The bar is erased at the end."""
    bar: Progress | None = None
    due = time.monotonic() + _FIRST_DRAW_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal bar, due
        if not shown or time.monotonic() < due:
            return
        if bar is None:
            bar = _new_bar()
            bar.add_task(printable(description), total=total, completed=done)
            bar.start()
        bar.update(bar.task_ids[0], completed=done, total=total, refresh=True)
        due = time.monotonic() + _REDRAW_SECONDS

    try:
        yield report
    finally:
        if bar is not None:
            bar.stop()


def _new_bar() -> "Progress":
    from rich import progress as columns
    from rich.console import Console

    return columns.Progress(
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.TaskProgressColumn(),
        columns.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,  # a drawing thread could hold a lock while workers are forked
        redirect_stdout=False,
        redirect_stderr=False,
    )
