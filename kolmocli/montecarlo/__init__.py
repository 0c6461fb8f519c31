"""Paths of the full equation, and their comparison with an approximation.

A `Sampler` (`paths`) moves a block of paths: in the steps of `stepping`, or by the events of
`exact`. `plan` chooses one and its steps, and `blocks` shares the paths out. `simulation` records
their moments, `validation` judges a law by them, and `risk` watches them for an event.
"""

from typing import TYPE_CHECKING

from kolmocli.lazy import offer_lazily

if TYPE_CHECKING:
    from kolmocli.montecarlo.blocks import Runner
    from kolmocli.montecarlo.paths import Scheme
    from kolmocli.montecarlo.plan import Run, RunOptions, for_scheme, paths_outset
    from kolmocli.montecarlo.risk.estimate import ENSEMBLES, Chances, estimate_risk
    from kolmocli.montecarlo.simulation import noise_free_paths, simulate_paths
    from kolmocli.montecarlo.validation.comparison import Comparison, RelativeErrors
    from kolmocli.montecarlo.validation.control_variate import SCORE_EDGES
    from kolmocli.montecarlo.validation.evidence import (
        Evidence,
        Judgement,
        Verdict,
        gather_evidence,
        judge,
        make_schedule,
        transient_schedule,
    )

offer_lazily(__name__)
