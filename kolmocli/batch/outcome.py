"""What a worker sends back: a result, or the exception that took its place."""

import pickle
import traceback
from collections.abc import Callable
from typing import Any

# How many tasks for each worker may be under way, or waiting for an earlier one to finish.
WINDOW_PER_WORKER = 8


def attempt(function: Callable[[Any], Any], task: Any) -> bytes:
    """Run one task. Whatever happens, the answer is something that `unwrap` can read."""
    try:
        return pickle.dumps((True, function(task)), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        trace = traceback.format_exc()
        error.add_note(f"In a worker:\n{trace}")
        try:
            outcome = pickle.dumps((False, error))
            pickle.loads(outcome)
        except Exception:
            return pickle.dumps((False, RuntimeError(trace)))
        return outcome


def unwrap(outcome: bytes) -> Any:
    """The task's result, or its exception raised here."""
    succeeded, value = pickle.loads(outcome)
    if not succeeded:
        raise value
    return value
