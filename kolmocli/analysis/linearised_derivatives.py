"""Derivatives of the law by parameters, from the equations linearised about one solution.

    x' = C x + ∂F/∂p                          for x = ∂y/∂p
    S' = C S + S Cᵀ + D Σ + Σ Dᵀ + dQ/dp      for S = ∂Σ/∂p and D = dC/dp

An impulse adds the derivatives of its own maps to x and S. The derivatives of F, C and Q are
differences between the systems of nearby settings, so whatever is written in terms of a parameter
moves with it. So does the mesh, whose edges stay on the switches, impulses and kinks. All is done
twice, by central and by one-sided differences. Their disagreement shows rounding, too long a step,
and a corner.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import symengine

from kolmocli.analysis.extremes import moment_curve
from kolmocli.analysis.variation import Variable, varied
from kolmocli.arrays import EPS, SAME_TIME, Floats
from kolmocli.collocation import (
    Curve,
    Mesh,
    NotConverging,
    PathPropagator,
    crossings,
    guard_curve,
    scheme,
)
from kolmocli.errors import KolmoError
from kolmocli.moments import Solution
from kolmocli.spec import Model, table_symbol
from kolmocli.system import System, build

# Of the value: about the cube root of rounding, and no round number, which could be whole periods.
_STEP = 2e-6 * np.pi
_MULTIPLES = (-1, 1, 2)  # of the step, at which the equations are evaluated
_MOST_AT_ONCE, _BATCH_NUMBERS = 16, 2_000_000  # parameters, and numbers in all their S
_SHARE = 1e-3  # of the tolerance, to which the linear equations are solved
_SAFETY = 3.0  # times the solution's own estimated error
# A time on a switch is looked at from both sides, this many steps of the span away. Its derivatives
# count as different if they disagree so many times more than they vary there.
_BESIDE, _DISTINCT = np.array([-8.0, -4.0, 4.0, 8.0]), 10.0
_FURTHEST = 0.01  # of the time to the next switch, by which a step may move one


@dataclass(frozen=True, eq=False)
class Slopes:
    """Rows: the T times, then the average over the period. Columns: N means, then N variances.

    NaN stands where the derivatives from the two sides differ.
    """

    values: Floats
    errors: Floats  # estimates; all zero if the equations do not hold the variable


def linearised_slopes(
    base: Solution, t: Floats, variables: Sequence[Variable], tolerance: float
) -> Iterator[Slopes | None]:
    """One for each variable. None stands where the linearised equations lack terms or a scale: for
    a variable that is zero or makes a new switch, and for all variables of some models."""
    system, sigma = base.system, base.at_nodes(base.covariance)
    plain = system.repeats_from is None and not _may_jump(system.model)
    if not (plain and sigma.diagonal(0, 2, 3).all()):
        yield from [None] * len(variables)
        return
    with np.errstate(all="ignore"):
        equations = _Linearised(base, t, tolerance)
    count = min(_MOST_AT_ONCE, max(1, _BATCH_NUMBERS // sigma.size))
    for first in range(0, len(variables), count):
        yield from equations.solve(variables[first : first + count])


def _may_jump(model: Model) -> bool:
    """Whether an output can jump between edges, which would move its average unseen. At a kink
    its variance does."""
    tables = set(map(table_symbol, range(len(model.equations.tables))))
    return any(
        output.expression.atoms(symengine.Piecewise, symengine.floor)
        or output.expression.free_symbols & tables
        for output in model.equations.outputs
    )


@dataclass(frozen=True, eq=False)
class _Stencil:
    """The systems at the `_MULTIPLES` of a step from a variable's value, each on its own mesh."""

    variable: Variable
    size: float  # of the value. Derivatives are by the variable in this unit.
    systems: list[System]
    corners: Floats  # (3, corners): where each has the solution's switches and kinks
    meshes: list[Mesh]


def _differences(centre: Floats, values: Sequence[Floats]) -> Floats:
    """The central and the one-sided derivative (2, …), from the values on a stencil."""
    below, above, beyond = (value - centre for value in values)
    return np.array([above - below, 4 * above - beyond]) / (2 * _STEP)


def _moved(centre: Floats, slopes: Floats) -> list[Floats]:
    """The reverse: values on a stencil whose two derivatives are `slopes` (2, …)."""
    step = _STEP * slopes[0]
    return [centre - step, centre + step, centre + (4 * step - 2 * _STEP * slopes[1])]


class _Linearised:
    def __init__(self, base: Solution, t: Floats, tolerance: float) -> None:
        self._base, self._tolerance, propagator = base, tolerance, base.propagator
        self._bounds = self._corners = base.system.over_spans().bounds
        self._kinks = None
        if isinstance(propagator, PathPropagator):
            propagator = PathPropagator(propagator.path.with_accurate_transitions())
            if base.system.thresholds and (kinks := _Kinks(base, self._bounds)).times.size:
                self._kinks, self._corners = kinks, np.union1d(self._bounds, kinks.times)
        reach, phases = np.abs(t) + base.system.span, t % base.system.span
        after = self._corners.searchsorted(phases).clip(1, len(self._corners) - 1)
        apart = np.abs(phases - self._corners[[after - 1, after]]).min(axis=0)
        self._corner_rows = on = np.flatnonzero(apart <= SAME_TIME * reach)
        self._t = np.append(t[on, None] + _STEP * reach[on, None] * _BESIDE, t)
        self._propagator, self._sigma = propagator, base.at_nodes(base.covariance)
        self._mean_terms = self._for_mean(propagator.mesh)
        self._covariance_terms = self._for_covariance(propagator.mesh, propagator.nodes)
        # The times asked for are followed by those of a quadrature for the averages. Gauss's
        # points stay clear of the jumps at a segment's ends.
        edges = moment_curve(base).edges
        points, weights = np.polynomial.legendre.leggauss(1 + len(scheme().weights) // 2)
        self._quadrature = edges, (points + 1) / 2, weights / 2
        self._law = base.orbit.values, base.covariance.values
        self._moments = self._evaluate(base.system, self._corners, *self._law)

    @np.errstate(all="ignore")
    def solve(self, variables: Sequence[Variable]) -> list[Slopes | None]:
        try:
            stencils = [stencil for each in variables if (stencil := self._stencil(each))]
            if stencils and self._kinks:
                pairs = zip(stencils, self._means(stencils), strict=True)
                stencils = [moved for pair in pairs if (moved := self._with_kinks(*pair))]
            found = dict(self._solve(stencils)) if stencils else {}
        except (NotConverging, np.linalg.LinAlgError, KolmoError):
            found = {}
        return [found.get(each) for each in variables]

    def _means(self, stencils: list[_Stencil]) -> Floats:
        """x (P, 2, K, s+1, n). It is NaN for a stencil on which the equations have no value."""
        terms = [
            _differences(self._mean_terms, list(map(self._for_mean, s.meshes))) for s in stencils
        ]
        columns = np.moveaxis(np.concatenate(terms), 0, 3)
        finite = np.isfinite(columns.sum(axis=(0, 1, 2)))
        columns = np.where(finite, columns, 0.0)
        means = self._propagator.response(columns[:, :-1], _SHARE * self._tolerance, columns[:, -1])
        means = np.moveaxis(np.where(finite, means, np.nan), 3, 0)
        return means.reshape(len(stencils), 2, *means.shape[1:])

    def _solve(self, stencils: list[_Stencil]) -> Iterator[tuple[Variable, Slopes | None]]:
        propagator, means = self._propagator, self._means(stencils)
        sources = np.empty((len(stencils), 2, *self._covariance_terms.shape))
        for stencil, slopes, source in zip(stencils, means, sources, strict=True):
            nodes = _moved(propagator.nodes, slopes[:, :, 1:])
            terms = map(self._for_covariance, stencil.meshes, nodes)
            source[...] = _differences(self._covariance_terms, list(terms))
        finite = [np.isfinite(m.sum() + s.sum()) for m, s in zip(means, sources, strict=True)]
        sources[np.logical_not(finite)] = 0.0
        # The second is solved for as its excess over the first, which needs few digits.
        sources[:, 1] = (sources[:, 1] - sources[:, 0]) / self._tolerance
        sources = np.concatenate(sources)
        tolerances = [_SHARE * self._tolerance, _SHARE] * len(stencils)
        covariances = propagator.covariance_responses(
            sources[:, :, :-1], self._base.deviations, tolerances, sources[:, :, -1]
        )
        covariances = covariances.reshape(len(stencils), 2, *covariances.shape[1:])
        covariances[:, 1] = covariances[:, 0] + self._tolerance * covariances[:, 1]
        for k, stencil in enumerate(stencils):
            if finite[k]:
                yield stencil.variable, self._slopes(stencil, means[k], covariances[k])

    def _slopes(self, stencil: _Stencil, means: Floats, covariances: Floats) -> Slopes | None:
        """From both versions of x (2, K, s+1, n) and of S (2, K, s+1, n, n)."""
        base, slopes = self._base, [self._on_curve(each) for each in (means, covariances)]
        laws = map(_moved, self._law, slopes)
        moved = map(self._evaluate, stencil.systems, stencil.corners, *laws)
        values, other = _differences(self._moments, list(moved))
        if not (means.any() or covariances.any() or values.any()):
            return self._at_corners(values, values) if self._is_absent(stencil.variable) else None
        # What the mesh cannot resolve, and what the solution's own error does, is taken in.
        tails = [base.orbit.with_values(each[0]).tails()[:, None] for each in slopes]
        rough = [law + _STEP * tail for law, tail in zip(self._law, tails, strict=True)]
        errors = np.abs(self._evaluate(base.system, self._corners, *rough) - self._moments) / _STEP
        share = _SAFETY * base.error_estimate + 2 * EPS / _STEP
        errors += np.abs(values - other) + share * (np.abs(self._moments) + np.abs(values))
        return self._at_corners(values / stencil.size, errors / stencil.size)

    def _at_corners(self, values: Floats, errors: Floats) -> Slopes:
        """Without the first rows, which lie beside corners and tell where those are sharp."""
        rows, count = self._corner_rows, len(self._corner_rows) * len(_BESIDE)
        beside, doubts = (x[:count].reshape(-1, 2, 2, x.shape[1]) for x in (values, errors))
        smooth = (np.abs(beside[:, :, 0] - beside[:, :, 1]) + doubts.max(axis=2)).max(axis=1)
        values, errors = values[count:].copy(), errors[count:].copy()
        sharp = errors[rows] > _DISTINCT * smooth + self._tolerance * np.abs(beside).max(
            axis=(1, 2)
        )
        values[rows], errors[rows] = np.where(sharp, np.nan, values[rows]), errors[rows] * ~sharp
        return Slopes(values, errors)

    def _is_absent(self, variable: Variable) -> bool:
        """Whether a long step changes nothing either. A short one may have drowned in rounding."""
        value, own = variable.value(self._base.system.model), self._propagator.mesh
        system = self._system(variable, value + max(abs(value), 1.0) / (10 * np.pi))
        if system is None or not np.array_equal(system.over_spans().bounds, self._bounds):
            return False
        mesh, nodes = Mesh(system, own.edges, own.rule), self._propagator.nodes
        return (
            np.array_equal(self._for_mean(mesh), self._mean_terms)
            and np.array_equal(self._for_covariance(mesh, nodes), self._covariance_terms)
            and np.array_equal(self._evaluate(system, self._corners, *self._law), self._moments)
        )

    def _stencil(self, variable: Variable) -> _Stencil | None:
        value, systems = variable.value(self._base.system.model), []
        for multiple in _MULTIPLES:
            system = self._system(variable, value + multiple * _STEP * abs(value))
            if system is None or not abs(value) > 1e-200:
                return None
            systems.append(system)
        bounds = [system.over_spans().bounds for system in systems]
        if any(len(each) != len(self._bounds) for each in bounds):
            return None
        corners = np.array([_stretched(self._corners, self._bounds, each) for each in bounds])
        return self._with_meshes(variable, systems, corners)

    def _with_meshes(
        self, variable: Variable, systems: list[System], corners: Floats
    ) -> _Stencil | None:
        """The stencil on meshes with these corners, unless they have moved too far."""
        own, gaps = self._propagator.mesh, np.diff(self._corners)
        if not (np.abs(np.diff(corners) - gaps) <= _FURTHEST * gaps).all():
            return None
        edges = [own.edges] * len(corners)
        if isinstance(self._propagator, PathPropagator):
            edges = [_stretched(own.edges, self._corners, each) for each in corners]
        meshes = [Mesh(*pair, own.rule) for pair in zip(systems, edges, strict=True)]
        size = abs(variable.value(self._base.system.model))
        return _Stencil(variable, size, systems, corners, meshes)

    def _with_kinks(self, stencil: _Stencil, means: Floats) -> _Stencil | None:
        """With the kinks where x takes them. The drift is continuous, so x did not need that."""
        assert self._kinks is not None
        nodes = _moved(self._propagator.nodes, means[:, :, 1:])
        corners = stencil.corners.copy()
        for own, mesh, moved in zip(corners, stencil.meshes, nodes, strict=True):
            delays = self._kinks.delays(mesh, moved, _SHARE * self._tolerance)
            own[self._corners.searchsorted(self._kinks.times)] += delays
        return self._with_meshes(stencil.variable, stencil.systems, corners)

    def _system(self, variable: Variable, value: float) -> System | None:
        """None unless it has the solution's states."""
        own = self._base.system
        try:
            system = build(
                varied(own.model, [variable], [value]), typical=own.typical_for(own.model)
            )
        except KolmoError:
            return None
        alike = (system.names, system.autonomous) == (own.names, own.autonomous)
        return system if alike and system.repeats_from is None and not system.leaks else None

    def _for_mean(self, mesh: Mesh) -> Floats:
        """F at the solution's nodes, and after those y past any impulse: (K, s+1, n)."""
        nodes = self._propagator.nodes
        after = mesh.jumps(nodes[:, -1]).points(nodes[:, -1])
        # A node on a kink must keep to its own segment's side of it.
        drift = (
            mesh.linearise_sparsely(nodes)[0]
            if self._kinks
            else mesh.drifts(nodes[..., None])[..., 0]
        )
        return np.concatenate((drift, after[:, None]), axis=1)

    def _for_covariance(self, mesh: Mesh, nodes: Floats) -> Floats:
        """The same for the solution's Σ: `CΣ + ΣCᵀ + Q`, and `JΣJᵀ + Q`."""
        half = mesh.linearise_sparsely(nodes)[1] @ self._sigma
        slopes = half + half.swapaxes(2, 3) + mesh.diffusion(mesh.noise(nodes))
        after = mesh.jumps(nodes[:, -1], noisy=True).covariances(self._sigma[:, -1], noisy=True)
        return np.concatenate((slopes, after[:, None]), axis=1)

    def _on_curve(self, values: Floats) -> Floats:
        """About an equilibrium, the propagator has fewer nodes than the solution's curves."""
        points = self._base.orbit.values.shape[1]
        return values if values.shape[2] == points else values[:, :, :1].repeat(points, axis=2)

    def _evaluate(self, system: System, corners: Floats, y: Floats, sigma: Floats) -> Floats:
        """The rows of `Slopes` for a law at the nodes of a mesh with these corners."""
        base, (pieces, points, weights) = self._base, self._quadrature
        edges, pieces = (_stretched(e, self._corners, corners) for e in (base.orbit.edges, pieces))
        orbit, covariance = (Curve(edges, values, True, base.orbit.jumps) for values in (y, sigma))
        widths = np.diff(pieces)[:, None]
        times = np.append(self._t, pieces[:-1, None] + widths * points)
        law = replace(base, system=system, orbit=orbit, covariance=covariance)
        moments = law.reported(times, variances_only=True).reported
        values, count = np.hstack((moments.mean, moments.variance)), len(self._t)
        average = (widths * weights).ravel() @ values[count:] / pieces[-1]
        return np.vstack((values[:count], average))


def _stretched(times: Floats, corners: Floats, moved: Floats) -> Floats:
    """The times, if the corners are moved and the stretches between them follow evenly."""
    return times if np.array_equal(corners, moved) else np.interp(times, corners, moved)


class _Kinks:
    """The edges at which the orbit crosses thresholds."""

    def __init__(self, base: Solution, bounds: Floats) -> None:
        edges, found = base.orbit.edges, crossings(base.system, base.orbit)
        nearest = np.array([np.abs(edges - each.time).argmin() for each in found], np.intp)
        self._ending, self._which = nearest - 1, np.array([c.threshold for c in found], np.intp)
        self.times, self._owner = np.unique(edges[nearest], return_inverse=True)
        guards = guard_curve(base.system, base.orbit)
        rises = guards.values[:, 1:] - guards.values[:, :1]
        speeds = scheme().differentiate[-1] @ rises / np.diff(edges)[:, None]
        self._speeds = speeds[self._ending, self._which]
        # A kink that sits on a switch leaves it one way or the other, which is a corner.
        self._speeds[np.isin(edges[nearest], bounds)] = np.nan
        self._guards = self._at_edges(base.propagator.mesh, base.propagator.nodes)

    def _at_edges(self, mesh: Mesh, nodes: Floats) -> Floats:
        guards = mesh.field.guards(mesh.clock, np.concatenate(nodes))
        return np.asarray(guards.reshape(*nodes.shape[:2], -1)[self._ending, -1, self._which])

    def delays(self, mesh: Mesh, nodes: Floats, tolerance: float) -> Floats:
        """How long after those edges another orbit crosses. NaN where two crossings part."""
        each = (self._guards - self._at_edges(mesh, nodes)) / self._speeds
        delays = np.empty(len(self.times))
        delays[self._owner] = each
        parting = np.abs(delays[self._owner] - each) > tolerance * _STEP * mesh.edges[-1]
        return delays * np.nan if parting.any() else delays
