"""From the states that conservation laws leave to all the model's states."""

from typing import TYPE_CHECKING

from flint import arb, arb_mat

from kolmocli.certify.proof.trusted.matrices import column, identity, part
from kolmocli.certify.series import ball

if TYPE_CHECKING:
    from kolmocli.system import System


def lift(system: "System", point: arb_mat, covariance: arb_mat) -> tuple[arb_mat, arb_mat]:
    """The orbit's point and the covariance, in the working coordinates of all the states."""
    if not system.laws:
        return point, covariance
    model, kept = system.model, system.kept.tolist()
    logs = [name in model.log_states for name in model.states]
    gone = [law.eliminated for law in system.laws]
    weights = arb_mat([[ball(weight) for weight in law.weights] for law in system.laws])
    totals = weights * column([ball(value) for value in model.exact_start])
    laws = range(len(gone))
    inverse, others = part(weights, laws, gone).inv(), part(weights, laws, kept)

    natural = [y.exp() if logs[i] else y for i, y in zip(kept, point.entries(), strict=True)]
    values = (inverse * (totals - others * column(natural))).entries()
    slopes = (-inverse * others).tolist()
    working = dict(zip(kept, point.entries(), strict=True))
    rows = dict(zip(kept, identity(len(kept)).tolist(), strict=True))
    for i, value, slope in zip(gone, values, slopes, strict=True):
        working[i] = value.log() if logs[i] else value
        rows[i] = [
            entry * (x if logs[j] else arb(1)) / (value if logs[i] else arb(1))
            for j, x, entry in zip(kept, natural, slope, strict=True)
        ]
    tangent = arb_mat([rows[i] for i in range(len(logs))])
    return column(
        [working[i] for i in range(len(logs))]
    ), tangent * covariance * tangent.transpose()
