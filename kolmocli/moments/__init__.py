"""Means and covariances: periodic, stationary and transient."""

from typing import TYPE_CHECKING

from kolmocli.lazy import offer_lazily

if TYPE_CHECKING:
    from kolmocli.moments.accumulators import without_accumulators
    from kolmocli.moments.between import most_between, solve_between
    from kolmocli.moments.conversion import Moments, lift, to_moments
    from kolmocli.moments.estimate import LOOSEST, TIGHTEST, check_rtol
    from kolmocli.moments.expansion.along_path import (
        Accuracy,
        NodeLaw,
        NormalPath,
        Solved,
        impulse_terms,
        resolved_deviations,
        solve_on_fine_mesh,
        whole_equations,
    )
    from kolmocli.moments.expansion.equations import RANKS, Sources, TermEquations, TermJumps, Terms
    from kolmocli.moments.gaussian_path import GaussianPath
    from kolmocli.moments.outputs.expressions import evaluation_times, log_outputs
    from kolmocli.moments.outputs.law import law_with_outputs, short_windows
    from kolmocli.moments.periodic import follow, refuse_aperiodic, solve, tighter_solve
    from kolmocli.moments.rough_flow import rough_flow as flow_windows
    from kolmocli.moments.solution import Solution
    from kolmocli.moments.transient import Outset, set_out, solve_transient, transient_curves
    from kolmocli.moments.two_times import Spectra, autocovariance

offer_lazily(__name__)
