"""What a worker sends back: a task's results as they come, then perhaps an exception."""

import pickle
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

# How many tasks for each worker may be under way, or waiting for an earlier one to finish.
WINDOW_PER_WORKER = 8
_GATHER_SECONDS = 0.1  # quick results share a message, so that sending them costs little

Work = Callable[[Any], Iterable[Any]]


class Parcel(NamedTuple):
    content: bytes  # pickled results, and the exception that followed them or None
    last: bool


def attempt(function: Work, task: Any) -> Iterator[Parcel]:
    """Run one task. Whatever happens, the parcels are something that `unwrap` can read."""
    results, sent = [], time.monotonic()
    try:
        for result in function(task):
            results.append(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
            if time.monotonic() > sent + _GATHER_SECONDS:
                yield Parcel(pickle.dumps((results, None)), last=False)
                results, sent = [], time.monotonic()
        failure = None
    except Exception as error:
        failure = _portable(error)
    yield Parcel(pickle.dumps((results, failure)), last=True)


def unwrap(parcel: Parcel) -> Iterator[Any]:
    """The results, and then the task's exception raised here."""
    results, failure = pickle.loads(parcel.content)
    yield from map(pickle.loads, results)
    if failure is not None:
        raise failure


def _portable(error: Exception) -> Exception:
    trace = traceback.format_exc()
    error.add_note(f"In a worker:\n{trace}")
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(trace)
    return error
