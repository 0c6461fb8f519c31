"""Differential equations on a mesh of polynomials: Newton, refinement, and linear equations."""

from typing import TYPE_CHECKING

from kolmocli.lazy import offer_lazily

if TYPE_CHECKING:
    from kolmocli.collocation.adaptive import (
        Problem,
        coarse_guess,
        corners_with_kinks,
        solve_adaptively,
    )
    from kolmocli.collocation.curve import Curve, sample_times
    from kolmocli.collocation.linear.covariance import CovariancePath
    from kolmocli.collocation.linear.floquet import (
        dominant_multipliers,
        floquet_exponents,
        leading_exponent,
    )
    from kolmocli.collocation.linear.iteration import NotConverging
    from kolmocli.collocation.linear.lyapunov import TooLong, cheapest_parts
    from kolmocli.collocation.linear.node_matrices import dense, over_nodes
    from kolmocli.collocation.linear.propagator import (
        FACTORISED_TOGETHER,
        ConstantPropagator,
        PathPropagator,
        Propagator,
        Undefined,
    )
    from kolmocli.collocation.linear.stage_equations import StageEquations, finite, is_small, rates
    from kolmocli.collocation.linear.tensors import (
        TensorSegments,
        parts_for_third_moments,
        steady_tensor,
        transform_tensor,
    )
    from kolmocli.collocation.linear.transition_products import (
        accumulate,
        identity,
        influence_matrix,
        transform_covariance,
    )
    from kolmocli.collocation.mesh import Field, Mesh, capacity, subdivide, subdivide_into
    from kolmocli.collocation.path import ROUGH_TRANSITIONS, Path
    from kolmocli.collocation.radau import scheme
    from kolmocli.collocation.refinement import (
        RefinementProgress,
        evenly_refined,
        parts_for,
        refine,
        unresolved_modes,
    )
    from kolmocli.collocation.scales import (
        TINY,
        TINY_MEAN,
        inflow,
        magnitudes,
        pivot_scale,
        rounding_floor,
        rounding_share,
    )
    from kolmocli.collocation.stepping import FLOW_RTOL, SMALLEST_POPULATION, Stalled, march
    from kolmocli.collocation.threshold_crossings import (
        both_sides,
        crossings,
        gradient,
        guard_curve,
        jump_error,
        refuse_jumps,
        refuse_resting,
    )

offer_lazily(__name__)
