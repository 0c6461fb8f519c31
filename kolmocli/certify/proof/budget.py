"""A limit on the work of a search, which keeps it to a minute or two on any model.

It counts operations and not seconds, so that every machine proves the same models.
"""

from typing import TYPE_CHECKING

from kolmocli.certify.proof.trusted.witness import Unproved

if TYPE_CHECKING:
    from kolmocli.system import System

_WORK = 70_000  # segments times the operations that each needs
_STEPS_PER_SEGMENT = 4.5  # about one to plan it, one to centre it and two to verify it


class Exhausted(Unproved):
    def __init__(self, reason: str) -> None:
        super().__init__("scope", reason)


class Budget:
    """Failed steps, rounds of Newton's method and repeated attempts all draw on the same one."""

    def __init__(self, system: "System") -> None:
        operations, waiting = set(), list(system.symbolic.drift)
        while waiting:
            part = waiting.pop()
            if part.args and part not in operations:
                operations.add(part)
                waiting.extend(part.args)
        self._segments = int(_WORK / (5 + len(operations) + system.size**3 / 20))
        self._steps = _STEPS_PER_SEGMENT * self._segments

    def allow(self, segments: float) -> None:
        if segments > self._segments:
            raise Exhausted(
                f"the model is too stiff or too large: it needs more than the {self._segments:,} "
                "segments of time that are allowed for equations of its size"
            )

    def spend(self, steps: float) -> None:
        """Account for the work of this many Taylor steps."""
        self._steps -= steps
        if self._steps < 0:
            raise Exhausted("the search reached the limit on its work")
