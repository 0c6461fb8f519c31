"""`Model` to `System`: working coordinates, derivatives, the timeline and compiled functions."""

from typing import TYPE_CHECKING

from kolmocli.lazy import offer_lazily

if TYPE_CHECKING:
    from kolmocli.system.algebra import (
        RELATIONS,
        derivative_of,
        float_or_nan,
        is_linear,
        is_zero,
        ordered_terms,
        substituted,
    )
    from kolmocli.system.compile.function import Kernels
    from kolmocli.system.compile.tables import interpolate
    from kolmocli.system.higher_derivatives import (
        Derivatives,
        JumpCumulants,
        derivatives,
        noise_entries,
    )
    from kolmocli.system.impulses import ImpulseMap, Jump
    from kolmocli.system.structure.reduction import ConservationLaw
    from kolmocli.system.structure.thresholds import Threshold
    from kolmocli.system.system import Clock, StateFunction, System, are_alike, build, side_by_side
    from kolmocli.system.timeline.edges import Timeline

offer_lazily(__name__)
