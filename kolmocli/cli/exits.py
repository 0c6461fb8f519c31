"""Exit codes, and which refusal gets which."""

from enum import IntEnum

from kolmocli.errors import AccuracyError, KolmoError, TheoryError


class Exit(IntEnum):
    """A command may return one of these; returning nothing means `DONE`."""

    DONE = 0
    NO = 1
    BAD_INPUT = 2
    NO_THEORY = 3
    UNDECIDED = 4
    FAULT = 70  # EX_SOFTWARE
    INTERRUPTED = 130  # as a shell reports SIGINT
    PIPE_CLOSED = 141  # as a shell reports SIGPIPE


def exit_for(error: KolmoError) -> Exit:
    """The exit code of a refusal."""
    if isinstance(error, TheoryError):
        return Exit.NO_THEORY
    if isinstance(error, AccuracyError):
        return Exit.UNDECIDED
    return Exit.BAD_INPUT
