"""Taylor series of a system's orbit, Jacobian and noise about one time, in balls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

import symengine
from flint import arb

from kolmocli.certify.exact_tables import exact_table, rational
from kolmocli.certify.series import Program, Undecided, ball
from kolmocli.spec.symbols import PERIOD, TIME, Expr, table_symbol

if TYPE_CHECKING:
    from kolmocli.system import System


@dataclass(frozen=True)
class Expansion:
    """Coefficients of (t - time)^0, (t - time)^1, …. Entries left out are identically zero."""

    states: list[list[arb]]  # y, in working coordinates
    jacobian: Mapping[tuple[int, int], list[arb]]  # C
    noise: Mapping[tuple[int, int], list[arb]]  # B, without sqrt(epsilon)


def expand(system: "System", time: float, box: Sequence[arb], length: int) -> Expansion:
    """Enclose `length` terms along every solution that passes through `box` at `time`.

    Raises `Undecided` unless the coefficients are analytic there.
    """
    symbolic = system.symbolic
    known = {**symbolic.constants, **_table_pieces(system, rational(Fraction(time)))}
    entries = [*symbolic.jacobian.values(), *symbolic.noise.values()]
    drift = Program([e.xreplace(known) for e in symbolic.drift], symbolic.variables)
    linear = Program([e.xreplace(known) for e in entries], symbolic.variables)
    states, natural = drift.flow(arb(time), box, system.logs.tolist(), length)
    series = linear.along(arb(time), natural, length)
    split = len(symbolic.jacobian)
    return Expansion(
        states,
        dict(zip(symbolic.jacobian, series[:split], strict=True)),
        dict(zip(symbolic.noise, series[split:], strict=True)),
    )


def _table_pieces(system: "System", time: Expr) -> dict[Expr, Expr]:
    pieces = {}
    for number, source in enumerate(system.model.equations.tables):
        period = system.model.exact[PERIOD]
        table = exact_table(source, period)
        shift = period * symengine.floor(float((time - table.knots[0]) / period))
        index = sum(float(knot) <= float(time - shift) for knot in table.knots[1:-1])
        if not ball(table.knots[index]) < ball(time - shift) < ball(table.knots[index + 1]):
            raise Undecided(f"the table '{source.name}' has a knot there")
        pieces[table_symbol(number)] = table.piece(index, TIME - shift)
    return pieces
