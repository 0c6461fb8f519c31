"""Collocation of `Σ' = C Σ + Σ Cᵀ + Q` on each segment, from given starting values.

Time is in units of the segment's width. Collocating Σ itself, rather than integrating
`Φ B (Φ B)ᵀ`, needs no short steps where the model is stiff but Σ is smooth.
"""

from functools import cache, partial

import numpy as np

from kolmocli.arrays import Bools, Floats
from kolmocli.collocation.linear import iteration
from kolmocli.collocation.linear.node_matrices import (
    Batch,
    Matrices,
    add_to,
    at_nodes,
    at_stages,
    dense,
)
from kolmocli.collocation.linear.packing import packed_equations, packed_jumps, packing_of
from kolmocli.collocation.linear.shifted_iteration import REACH, solve_by_shifts
from kolmocli.collocation.linear.single_precision import (
    flushed,
    narrowed,
    single_error,
    suits_single,
    widened,
)
from kolmocli.collocation.linear.stage_equations import (
    ITERATING_FROM,
    StageEquations,
    batches,
    solve_directly,
)
from kolmocli.collocation.linear.transition_products import (
    carry_covariances,
    carry_vectors,
    identity,
    transform_covariance,
)
from kolmocli.collocation.path import Path
from kolmocli.collocation.radau import scheme
from kolmocli.collocation.scales import balance
from kolmocli.threads import cached_property

_ALWAYS_DIRECT = 4  # states up to which factorising s·n(n+1)/2 unknowns is the fastest way
_DIRECT_IF_STIFF = 12  # states up to which it still beats the implicit sweeps
_REACH = 18.0  # rate × width up to which iterating is quicker than that
_EASY_REACH = 11.0  # and up to which it is at its best
_MOST_PARTS = 25  # so many easy segments cost as much as the implicit sweeps on one
_MARCHING_FROM = 36  # states from which one segment is work enough for each call of NumPy
_SINGLE_UP_TO = 3e-4  # the relative error of a correction up to which single precision pays
# Where twelve stages give ten digits, so many give the five that one such correction completes.
_ROUGH_STAGES = 7
_MOST_ROUNDS = 5  # of such corrections, which then reach the limit of rounding
_KEPT_NUMBERS = 12_000_000  # in the Schur forms that are kept for the next pass, which are 96 MB


class TooLong(Exception):
    """Fast modes that turn keep the iteration from converging. It would on shorter segments."""


def cheapest_parts(rates: Floats, size: int, turning: bool = False) -> Floats:
    """Into how many parts to divide segments for speed: a few plain ones beat a stiff one.

    A large model needs far fewer, unless its fast modes are known to be `turning`.
    """
    if size <= _ALWAYS_DIRECT + 1:
        return np.ones(len(rates))
    reach, most = _EASY_REACH, 2 * size if size <= _DIRECT_IF_STIFF else _MOST_PARTS
    if size >= ITERATING_FROM and not turning:
        reach = 0.8 * REACH
        most = 4
    parts = np.where(rates <= reach, 1.0, np.ceil(1.15 * rates / reach))
    return np.where(parts <= most, parts, 1.0)


class LyapunovSegments:
    """The segments' equations, prepared to be run from several starting values.

    `diffusion` is (K, s, n, n). The scale of `stages` is the size of each standard deviation.
    If the segments are `divisible`, it raises `TooLong` where dividing them would be quicker.
    """

    def __init__(
        self, stages: StageEquations, diffusion: Matrices, divisible: bool = False
    ) -> None:
        self._divisible = divisible
        self._stages, self._diffusion = stages, diffusion
        self._size = diffusion.shape[2]
        self._resolvents: dict[bytes, iteration.Resolvent] = {}
        reach = REACH if self._size >= ITERATING_FROM else _REACH
        self._plain: Bools = (stages.rates <= reach) & (self._size > _ALWAYS_DIRECT)
        self._factorise()

    @property
    def iterative(self) -> bool:
        return not isinstance(self._direct, slice)

    @property
    def marches(self) -> bool:
        """Whether to `march`, and not `run`."""
        return self._size >= _MARCHING_FROM

    @property
    def pivots(self) -> bool:
        return self._free is not None

    def _factorise(self) -> None:
        size, direct = self._size, ~self._plain & (self._size <= _DIRECT_IF_STIFF)
        count = np.count_nonzero(direct)
        self._direct: Bools | slice = slice(None) if count == len(direct) else direct
        self._free: Floats | None = None
        if not count:
            return
        jacobian, pack = dense(self._stages.jacobian[self._direct]), packing_of(size, 2).pack
        drift, self._units = packed_equations(jacobian, self._stages.scale[self._direct])
        source = dense(self._diffusion[self._direct]).reshape(count, -1, size * size).take(pack, 2)
        both = solve_directly(drift, np.concatenate((drift, (source / self._units)[..., None]), 3))
        self._free = both[..., :-1].reshape(count, -1, len(pack))
        self._forced = both[..., -1]

    def run(self, values: Floats, tolerance: float) -> None:
        """Fill `values[:, 1:]` from the starts `values[:, 0]`. What it holds is the first guess.

        Afterwards `verified` says whether all of it has met the tolerance.
        """
        size, self.verified = self._size, True
        if self.iterative:
            numbers = values[0, 1:].size
            for k in batches(self._plain, numbers):
                try:
                    self.verified &= self._iterate(k, own := values[k], tolerance)
                    values[k] = own
                except iteration.NotConverging:
                    self._give_up(k)
            for k in batches(~self._plain & (size > _DIRECT_IF_STIFF), numbers):
                values[k, 1:] = self._sweep(k, values[k], tolerance)
        if self._free is not None:
            _, pack, unpack, *_ = packing_of(size, 2)
            starts = values[self._direct, 0].reshape(-1, 1, size * size).take(pack, 2)
            change = self._free @ (starts / self._units).swapaxes(1, 2)
            packed = (change.reshape(self._forced.shape) + self._forced) * self._units + starts
            values[self._direct, 1:] = packed.take(unpack, 2)

    def march(
        self,
        values: Floats,
        path: Path,
        start: Floats,
        tolerance: float,
        mask: Bools | None,
        rough: bool,
    ) -> None:
        """Fill all `values` from `start`, one segment after the other, which leaves no gaps.

        What it holds is the first guess, unless it is zero. Entries outside the `mask` stay zero.
        If `rough`, it only makes a guess, by a scheme of lower order.
        """
        everywhere = True
        for k, own in enumerate(values[:, None]):
            # Modes that turn take longer on the lower order. Once one shows, it is not tried again.
            rough = rough and bool(self._plain[k]) and self._guess(k, start, own, tolerance)
            if not own[0, -1].any():
                own[0, 1:] = start
            elif not rough and (change := start - own[0, 0]).any():
                self._move_guess(own, path.sensitivity[k, None], change[None])
            own[0, 0] = start
            everywhere &= not rough and self._solve(k, own, tolerance)
            if mask is not None:
                own *= mask[k]
            start = path.jumps.covariance_after(k, own[0, -1])
        self.verified = everywhere

    @cached_property
    def _low_order(self) -> "LyapunovSegments":
        stages = self._stages.with_stages(_ROUGH_STAGES)
        return LyapunovSegments(stages, at_stages(self._diffusion, _ROUGH_STAGES))

    def _guess(self, k: int, start: Floats, values: Floats, tolerance: float) -> bool:
        """Fill one segment's `values` by the scheme of lower order, if that is quick."""
        own = np.empty((1, _ROUGH_STAGES + 1, *start.shape))
        own[:] = start
        try:
            self._low_order._iterate(slice(k, k + 1), own, tolerance, patient=False)
        except iteration.NotConverging:
            return False
        basis = scheme(_ROUGH_STAGES).basis(self._stages.rule.points)
        np.matmul(basis, own.reshape(_ROUGH_STAGES + 1, -1), out=values.reshape(len(basis), -1))
        for nodes in iteration.node_groups(values.shape):
            values[:, nodes] = 0.5 * (values[:, nodes] + values[:, nodes].swapaxes(2, 3))
        return True

    def _solve(self, k: int, values: Floats, tolerance: float) -> bool:
        """Correct one segment's `values` (1, s+1, n, n). True if they have met the tolerance."""
        one = slice(k, k + 1)
        for _ in range(_MOST_ROUNDS if self._plain[k] else 0):
            try:
                if self._iterate(one, values, tolerance):
                    return True
            except iteration.NotConverging:
                self._give_up(one)
                break
        if not self._plain[k]:
            values[:, 1:] = self._sweep(one, values, tolerance)
        return not self._plain[k]

    def _give_up(self, k: Batch) -> None:
        """Leave these segments to the slower ways."""
        large = self._size >= ITERATING_FROM
        if (
            self._divisible
            and large
            and cheapest_parts(self._stages.rates[k], self._size, True).max() > 1
        ):
            raise TooLong
        self._plain[k] = False
        self._factorise()

    def carry(self, path: Path, gaps: Floats) -> tuple[Floats, iteration.Update]:
        """What the gaps (K, n, n) at the segments' ends add up to at each edge, and a function
        that carries a change of the first start to all the starts."""
        if self.iterative or self._free is None:
            return carry_covariances(path.transitions, gaps), partial(
                transform_covariance, path.cumulative[:-1]
            )
        _, pack, unpack, *_ = packing_of(self._size, 2)
        count, units = len(gaps), self._units
        maps = self._free[:, -len(pack) :] * (units.swapaxes(1, 2) / units) + identity(len(pack))
        maps = packed_jumps(path.jumps, maps)
        onward, totals = carry_vectors(maps, gaps.reshape(count, -1).take(pack, 1)[..., None])
        return totals[..., 0].take(unpack, 1), lambda s: (onward[:-1] @ s.take(pack)).take(
            unpack, 1
        )

    def shift(self, values: Floats, path: Path, change: Floats) -> None:
        """Move the starts, and with them the guesses that an iteration will begin from."""
        values[:, 0] += change
        if not self.iterative:
            return
        for k in batches(np.ones(len(values), bool), values[0, 1:].size):
            self._move_guess(own := values[k], path.sensitivity[k], change[k])
            values[k] = own

    @staticmethod
    def _move_guess(values: Floats, sensitivity: Floats, change: Floats) -> None:
        half, unit = 0.5 * change[:, None], 1.0
        if sensitivity.dtype != float:
            half, unit = narrowed(half)
        for nodes in iteration.node_groups(sensitivity.shape):
            _add_with_transpose(
                values[:, 1:][:, nodes], transform_covariance(sensitivity[:, nodes], half), unit
            )

    def _measure(self, k: Batch, start: Floats) -> iteration.Measure:
        """It needs only the diagonal (segments, n) of the values at the ends."""
        least = np.abs(start.diagonal(0, 1, 2)) * 1e-4 + (1e-3 * self._stages.scale[k]) ** 2

        def measure(change: Floats, variances: Floats) -> float:
            weights = (np.abs(variances) + least) ** -0.5
            return float(((np.abs(change) * weights[:, :, None]).max(axis=1) * weights).max())

        return measure

    def _residual(self, k: Batch, values: Floats) -> Floats:
        """`CΣ + ΣCᵀ + Q − Σ'` at the nodes."""
        nodes = values[:, 1:]
        if not (values[:, 0].any() or nodes[:, -1].any()):
            residual = np.zeros(nodes.shape)
        else:
            residual = iteration.across(_half_slopes(nodes.shape[1]), values)
            for j in iteration.node_groups(nodes.shape):
                half = at_nodes(self._stages.jacobian[k], j) @ nodes[:, j]
                half -= residual[:, j]
                np.add(half, half.swapaxes(2, 3), out=residual[:, j])
        add_to(residual, self._diffusion[k])
        return residual

    def _iterate(self, k: Batch, values: Floats, tolerance: float, patient: bool = True) -> bool:
        """Correct these segments' `values`, by about five digits if in single precision. True if
        they have met the tolerance."""
        stages, scale, residual = self._stages, self._stages.scale[k], self._residual(k, values)
        error = single_error(2 * stages.rates[k].max())
        single = error <= _SINGLE_UP_TO and suits_single(scale)
        residual, unit = narrowed(residual) if single else (residual, 1.0)
        measure, variances = self._measure(k, values[:, 0]), values[:, -1].diagonal(0, 1, 2)
        rounding = 0.0 if residual.dtype == float else error / tolerance

        def size(step: Floats, change: Floats) -> float:
            return unit * measure(step, variances + widened(change.diagonal(0, 1, 2), unit))

        def remaining(step: Floats, change: Floats) -> float:
            return size(step, change) / max(1.0, rounding and rounding * size(change, change))

        weights = (1.0 if residual.dtype == float else scale.min()) / scale
        weights = weights[:, :, None] * weights[:, None]
        change = solve_by_shifts(
            stages.jacobian[k],
            stages.rates[k],
            residual,
            weights,
            remaining,
            tolerance,
            True,
            patient,
        )
        # Rounding makes it slightly lopsided, which no later correction would see.
        for nodes in iteration.node_groups(change.shape):
            _add_with_transpose(values[:, 1:][:, nodes], 0.5 * change[:, nodes], unit)
        return not rounding or rounding * size(change[:, -1], change[:, -1]) <= 1

    def _sweep(self, k: Batch, values: Floats, tolerance: float) -> Floats:
        stages, start = self._stages, values[:, :1]
        jacobian, diffusion = dense(stages.jacobian[k]), dense(self._diffusion[k])
        measure = self._measure(k, values[:, 0])

        def slope(increments: Floats) -> Floats:
            product = jacobian @ (start + increments)
            return product + product.swapaxes(2, 3) + diffusion

        key = np.arange(len(stages.scale))[k].tobytes()
        if (resolvent := self._resolvents.get(key)) is None:
            steps = iteration.sweep_matrix(stages.rule).diagonal()
            resolvent = _resolvent(jacobian, stages.scale[k], steps)
            if (len(self._resolvents) + 1) * 2 * jacobian.size <= _KEPT_NUMBERS:
                self._resolvents[key] = resolvent
        sweep = iteration.deferred_correction(stages.rule, slope, resolvent)
        return start + iteration.fixed_point(
            sweep,
            values[:, 1:] - start,
            lambda d, end: measure(d, (end + start[:, 0]).diagonal(0, 1, 2)),
            tolerance,
        )


def _add_with_transpose(total: Floats, half: Floats, unit: float) -> None:
    total += widened(flushed(half + half.swapaxes(2, 3)), unit)


@cache
def _half_slopes(stages: int) -> Floats:
    """From the values at a segment's start and nodes to half their slopes at the nodes."""
    matrix = scheme(stages).differentiate
    return 0.5 * np.column_stack((-matrix.sum(axis=1), matrix))


def _resolvent(jacobian: Floats, scale: Floats, steps: Floats) -> iteration.Resolvent:
    """Solves `X − γ_j (C_j X + X C_jᵀ) = R` through Schur forms (Bartels and Stewart)."""
    from scipy.linalg import schur
    from scipy.linalg.lapack import dtrsyl

    strength = np.abs(jacobian).max(axis=1) * (scale[:, None] / scale[:, :, None])
    scale = scale * np.array([balance(matrix) for matrix in strength])
    balanced = jacobian * (scale[:, None] / scale[:, :, None])[:, None]
    shifted = 0.5 * identity(scale.shape[1]) - steps[:, None, None] * balanced
    forms = [[schur(matrix) for matrix in segment] for segment in shifted]
    units = scale[:, :, None] * scale[:, None]

    def solve(node: int, known: Floats) -> Floats:
        result: Floats = known / units
        for k, segment in enumerate(forms):
            upper, basis = segment[node]
            solution, factor, _ = dtrsyl(upper, upper, basis.T @ result[k] @ basis, tranb="T")
            result[k] = basis @ solution @ basis.T / factor
        return np.asarray(0.5 * (result + result.swapaxes(1, 2)) * units)

    return solve
