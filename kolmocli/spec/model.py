"""A checked model: its equations, and the settings that they are solved under."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from kolmocli.errors import Notice
from kolmocli.spec.symbols import Expr

Method = Literal["pnoa", "plna", "mixed"]


@dataclass(frozen=True)
class Table:
    """A periodic forcing table, with exact entries.

    `times` increase, and are None when the values are spread evenly over the period from t = 0.
    """

    name: str
    times: tuple[Fraction, ...] | None
    values: tuple[Fraction, ...]
    interpolation: Literal["linear", "step", "spline"]


@dataclass(frozen=True)
class Formula:
    """One expression as the user wrote it, kept so that later stages can point at it."""

    role: str  # "the drift of I"
    text: str
    place: str  # "seir.yaml:14:6"
    expression: Expr


@dataclass(frozen=True, eq=False)
class Equations:
    """`dX_i = drift_i dt + sqrt(epsilon) sum_j noise_ij dW_j`, with definitions written out.

    Models that differ only in their settings share one instance, which keys compiled code.
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    tables: tuple[Table, ...]
    sources: tuple[str, ...]
    drift: tuple[Expr, ...]  # f and the reactions, without any Stratonovich correction
    noise: Mapping[tuple[int, int], Expr]  # (state, source): X*g + diffusion, or change*sqrt(rate)
    stratonovich_sources: frozenset[int]
    formulas: tuple[Formula, ...]


@dataclass(frozen=True, eq=False)
class Model:
    """Equations with their settings. `spec.configure` makes a variant with other settings."""

    name: str
    description: str
    source: str
    time_unit: str
    origin: str  # the file's name as given, for messages
    equations: Equations
    method: Method
    log_states: tuple[str, ...]  # those in force: none under PNOA, all under PLNA
    cycles: int
    period: float | None  # None only if nothing depends on time and the file gives none
    epsilon: float
    parameters: Mapping[str, float]  # effective values, in the order of `equations.parameters`
    start: tuple[float, ...]
    notices: tuple[Notice, ...]

    @property
    def states(self) -> tuple[str, ...]:
        return self.equations.states
