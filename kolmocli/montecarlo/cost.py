"""The limits on the length of a run, and the refusal that states its cost."""

from dataclasses import dataclass

from kolmocli.errors import AccuracyError
from kolmocli.system import System

MOST_CHOSEN_STEPS = 200_000
MOST_GIVEN_STEPS = 50_000_000


def rough_seconds(system: System, paths: int, steps: float) -> float:
    """Processor time, to a factor of about three. A formula, so that it never varies."""
    terms = system.size + len(system.symbolic.noise)
    return steps * (1.5e-4 + 4e-8 * paths * terms)


@dataclass(frozen=True)
class Budget:
    """A run of `paths` paths to the time `until`; `step` is the user's, if there is one."""

    system: System
    paths: int
    until: float
    step: float | None

    @property
    def most_steps(self) -> int:
        return MOST_CHOSEN_STEPS if self.step is None else MOST_GIVEN_STEPS

    def check(self, steps: float, fastest: float | None = None) -> None:
        """Refuse a run of this many steps a path. `fastest` is the model's highest rate."""
        if steps <= self.most_steps:
            return
        if self.step is not None or fastest is None:
            reason = "Choose a larger --dt or a smaller --until." if self.step else ""
            reason = reason or "It covers too many periods: choose a smaller --until."
        else:
            reason = (
                f"The model changes on a time scale of {1 / fastest:.2g}, which the steps must "
                "resolve. Choose a smaller --until or, if the model is stiff, slow its fastest "
                "rate down with --set."
            )
            if steps < MOST_GIVEN_STEPS / 2:
                reason += f" To run it anyway, give --dt {0.5 / fastest:.1g}."
        system, pilots = self.system, max(512, self.paths // 16)
        seconds = rough_seconds(system, self.paths, steps) + 3 * rough_seconds(
            system, pilots, steps
        )
        raise AccuracyError(
            f"{self.system.model.origin}: simulating to t = {self.until:.6g} needs about "
            f"{steps:.2g} steps for each of {self.paths:,} paths, roughly {_spoken(seconds)} of "
            f"processor time; the limit is {self.most_steps:,} steps.\n{reason}",
            "too_costly",
        )


def _spoken(seconds: float) -> str:
    units = (("years", 3.15e7), ("days", 86400.0), ("hours", 3600.0), ("minutes", 60.0))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1.0))
    return f"{seconds / length:.3g} {name}" if seconds > 1e10 else f"{seconds / length:.0f} {name}"
