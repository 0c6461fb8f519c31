"""The ways a run can end without an answer, and the warnings that come with one.

The command line maps each class to an exit code; nothing below it prints or exits.
"""

from dataclasses import dataclass


class KolmoError(Exception):
    """A refusal. Its text names the place, the cause and the next step.

    `cause` is a short, stable name for scripts: a sweep writes it in its `status` column.
    """

    cause = "error"

    def __init__(self, message: str, cause: str | None = None) -> None:
        super().__init__(message)
        if cause is not None:
            self.cause = cause


class InputError(KolmoError):
    """Bad usage or input (exit 2)."""

    cause = "bad_input"


class TheoryError(KolmoError):
    """The theory does not apply: the model has no stable periodic law (exit 3)."""

    cause = "no_stable_orbit"


class AccuracyError(KolmoError):
    """The accuracy asked for was not reached (exit 4)."""

    cause = "accuracy_not_reached"


@dataclass(frozen=True)
class Notice:
    """A warning that accompanies a valid result. `code` is stable; `message` is for people."""

    code: str
    message: str
