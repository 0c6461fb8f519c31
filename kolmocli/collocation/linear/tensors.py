"""Linear equations for symmetric tensors of any rank, such as the third moments:

    X_ijk' = C_ia X_ajk + C_ja X_iak + C_ka X_ija + G_ijk

Each of a tensor's N different entries is held once, in units of the states' sizes. While N is small
the stage equations are factorised. Beyond that they are iterated with products of C, and the
segments' starts are moved until they join, as for the covariance.
"""

import math

import numpy as np

from kolmocli.arrays import Floats, Ints
from kolmocli.collocation.linear import iteration
from kolmocli.collocation.linear.node_matrices import Batch
from kolmocli.collocation.linear.packing import packed_operator, packing_of
from kolmocli.collocation.linear.stage_equations import (
    StageEquations,
    batches,
    solve_directly,
)
from kolmocli.collocation.linear.transition_products import identity, join_segments
from kolmocli.collocation.radau import scheme
from kolmocli.threads import cached_property

_ALWAYS_DIRECT = 150  # unknowns in a segment up to which factorising is the fastest way
_DIRECT_IF_STIFF = 700  # and up to which it beats several passes of implicit sweeps
_DIRECT_IF_STEADY = 600  # entries up to which it beats importing SciPy for a Schur form
_MOST_IF_STIFF = 12  # states whose third moments may be solved for by implicit sweeps
_REACH_PER_STAGE = 2.5  # rank × rate × width up to which the plain iteration converges
_MOST_PASSES = 30  # two are usual, and a stiff segment gains a digit or two in each
_MOST_DOUBLINGS = 64  # 2^64 periods: enough for any multiplier that a float tells from 1


def transform_tensor(matrix: Floats, tensor: Floats, rank: int) -> Floats:
    """The matrix (…, E, n) applied to each of the last `rank` axes of a tensor."""
    rows, size = matrix.shape[-2:]
    flat, transposed = tensor.reshape(*tensor.shape[:-rank], size, -1), matrix.swapaxes(-1, -2)
    for _ in range(rank):
        flat = flat.reshape(*flat.shape[:-2], size, -1).swapaxes(-1, -2) @ transposed
    return flat.reshape(*flat.shape[:-2], *(rows,) * rank)


def steady_tensor(jacobian: Floats, forcing: Floats, scale: Floats) -> Floats:
    """The constant solution (n, …, n) for a constant C and G. `scale` has the states' sizes."""
    rank, packing = forcing.ndim, packing_of(len(scale), forcing.ndim)
    balanced, units = jacobian * (scale / scale[:, None]), scale[packing.indices].prod(axis=0)
    known = -forcing.take(packing.pack) / units
    if rank == 1 or len(units) <= _DIRECT_IF_STEADY:
        solved = np.linalg.solve(packed_operator(balanced, rank), known)
    else:
        solved = _by_schur_form(balanced, known[packing.unpack]).take(packing.pack)
    return np.asarray((solved * units)[packing.unpack])


def _by_schur_form(jacobian: Floats, known: Floats) -> Floats:
    """In the Schur basis of C each slice obeys a triangular Sylvester equation, given those after
    it (Bartels and Stewart, Communications of the ACM 15, 820, 1972)."""
    from scipy.linalg import schur
    from scipy.linalg.lapack import ztrsyl

    upper, basis = schur(jacobian, "complex")
    size, rank = len(upper), known.ndim
    slices = transform_tensor(basis.conj().T, known, rank).reshape(-1, size, size)
    for k in reversed(range(len(slices))):
        left = upper
        if rank == 3:
            left = upper + upper[k, k] * identity(size)
            slices[k] -= np.tensordot(upper[k, k + 1 :], slices[k + 1 :], 1)
        solution, factor, _ = ztrsyl(left, upper.conj(), slices[k], tranb="C")
        slices[k] = solution / factor
    return transform_tensor(basis, slices.reshape(known.shape), rank).real


def parts_for_third_moments(rates: Floats, size: int) -> Ints:
    """Into how many parts to divide segments, so that a large model's can be iterated.

    A stiff segment takes a matrix with a row and a column for each entry, which only a small model
    can afford.
    """
    stages = len(scheme().weights)
    parts = np.ceil(3.3 * rates / (_REACH_PER_STAGE * stages)).clip(1, 1e9)
    if math.comb(size + 2, 3) * stages <= _DIRECT_IF_STIFF:
        return np.ones(len(rates), np.intp)
    return np.where((parts <= size) | (size > _MOST_IF_STIFF), parts, 1).astype(np.intp)


class TensorSegments:
    """The equations for C (K, s, n, n), times the segments' widths, and the sizes `scale` (K, n).

    At the end of each segment in `stops` the tensor is transformed by one of `maps` (J, n, n).
    """

    def __init__(self, jacobian: Floats, scale: Floats, stops: Ints, maps: Floats) -> None:
        self._stages, self._stops, self._maps = StageEquations(jacobian, scale), stops, maps
        self._balanced = jacobian * (scale[:, None] / scale[:, :, None])[:, None]

    def response(
        self, forcing: Floats, added: Floats, start: Floats | None, tolerance: float
    ) -> tuple[Floats, Floats]:
        """X (K, s+1, n, …, n) at each segment's start and nodes, and X after the last segment.

        `forcing` is G (K, s, n, …, n) times the widths, and `added` (J, n, …, n) joins X at the
        stops. Without a `start` X is periodic. Raises `NotConverging` if the segments do not join.
        """
        (count, stages, size), rank = forcing.shape[:3], forcing.ndim - 2
        packing = packing_of(size, rank)
        units = self._stages.scale.take(packing.indices, 1).prod(axis=1)[:, None]
        source = forcing.reshape(count, stages, -1).take(packing.pack, 2) / units
        unknowns = stages * len(packing.pack)
        direct = unknowns <= _ALWAYS_DIRECT or (
            unknowns <= _DIRECT_IF_STIFF
            and not rank * self._stages.rates.max() <= _REACH_PER_STAGE * stages
        )
        if direct:
            values, end = self._factorised(rank, source, units, added, start)
        else:
            values, end = self._iterated(rank, source, units, added, start, tolerance)
        return (values * units).take(packing.unpack, 2), end

    def _factorised(
        self, rank: int, source: Floats, units: Floats, added: Floats, start: Floats | None
    ) -> tuple[Floats, Floats]:
        packing, count = packing_of(self._balanced.shape[2], rank), source.shape[2]
        operator = packed_operator(self._balanced, rank)
        both = solve_directly(operator, np.concatenate((operator, source[..., None]), axis=3))
        free, forced = both[..., :-1] + identity(count), both[..., -1]
        steps, ends = free[:, -1] * (units.swapaxes(1, 2) / units), forced[:, -1] * units[:, 0]
        if len(self._stops):
            basis = identity(count).take(packing.unpack, 1)
            images = transform_tensor(self._maps[:, None], basis, rank)
            maps = images.reshape(len(images), count, -1).take(packing.pack, 2).swapaxes(1, 2)
            steps[self._stops] = maps @ steps[self._stops]
            ends[self._stops] = (maps @ ends[self._stops, :, None])[..., 0]
            ends[self._stops] += added.reshape(len(added), -1).take(packing.pack, 1)
        if start is not None:
            ends[0] += steps[0] @ start.take(packing.pack)
        starts = join_segments(steps, ends[..., None], units[0, 0], start is None)[..., 0]
        if start is not None:
            starts[0] = start.take(packing.pack)
        first = starts[:-1, None] / units
        values = np.concatenate((first, forced + (free @ first[..., None])[..., 0]), axis=1)
        return values, starts[-1][packing.unpack]

    @cached_property
    def _sensitivity(self) -> Floats:
        """They only say how to move the starts, so their error costs passes and not accuracy."""
        return self._stages.sensitivities(1e-7)

    def _iterated(
        self,
        rank: int,
        source: Floats,
        units: Floats,
        added: Floats,
        start: Floats | None,
        tolerance: float,
    ) -> tuple[Floats, Floats]:
        (count, stages, _), packing = source.shape, packing_of(self._balanced.shape[2], rank)
        values = np.zeros((count, stages + 1, source.shape[2]))
        steps = self._sensitivity[:, -1].copy()
        steps[self._stops] = self._maps @ steps[self._stops]
        if start is not None:
            values[0] = start.take(packing.pack) / units[0]
        last = np.inf
        for done in range(_MOST_PASSES):
            self._run(rank, source, values, tolerance if done else max(tolerance, 1e-5))
            starts, ends = ((values[:, j] * units[:, 0]).take(packing.unpack, 1) for j in (0, -1))
            if len(self._stops):
                ends[self._stops] = transform_tensor(self._maps, ends[self._stops], rank) + added
            moves = _carried(steps, ends - np.roll(starts, -1, axis=0), start is None)
            first = moves.reshape(count, 1, -1).take(packing.pack, 2) / units
            mismatch = np.abs(first).max() / (np.abs(values).max() + 1e-300)
            if done and (mismatch <= tolerance or 0.7 * last < mismatch < 1e-5):
                return values, ends[-1]
            last = mismatch
            onward = transform_tensor(self._sensitivity, moves[:, None], rank)
            values[:, :1] += first
            values[:, 1:] += onward.reshape(count, stages, -1).take(packing.pack, 2) / units
        raise iteration.NotConverging

    def _run(self, rank: int, source: Floats, values: Floats, tolerance: float) -> None:
        """Fill `values[:, 1:]` from the starts. What it holds is the first guess."""
        _, stages, count = source.shape
        stiff = ~(rank * self._stages.rates <= _REACH_PER_STAGE * stages)
        for k in batches(~stiff, stages * count):
            try:
                values[k, 1:] = self._iterate(rank, k, source[k], values[k], tolerance)
            except iteration.NotConverging:
                stiff[k] = True
        for k in batches(stiff, stages * count * count):
            operator, first = packed_operator(self._balanced[k], rank), values[k, :1, :, None]
            rates = rank * self._stages.rates[k]
            equations = StageEquations(operator, np.ones((len(operator), count)), rates)
            change = equations.solve(operator @ first + source[k, ..., None], tolerance)
            values[k, 1:] = (first + change)[..., 0]

    def _iterate(
        self, rank: int, k: Batch, source: Floats, values: Floats, tolerance: float
    ) -> Floats:
        # With a shift σ in the middle of the decay rates, `X ← (A⁻¹ + σ)⁻¹ ((L + σ) X + G)`
        # converges on far longer segments than Picard's iteration.
        _, stages, size, _ = self._balanced.shape
        decay = -self._balanced[k].diagonal(0, 2, 3).mean(axis=(1, 2))
        shifts = np.maximum(decay, np.minimum(0.45 * self._stages.rates[k], 3 * decay)).clip(0)
        packing, rule = packing_of(size, rank), scheme(stages)
        shifted = self._balanced[k] + shifts[:, None, None, None] * identity(size)
        integral = np.linalg.inv(
            rule.differentiate + rank * shifts[:, None, None] * identity(stages)
        )
        known = integral @ (source + rule.differentiate.sum(axis=1)[:, None] * values[:, :1])
        places = packing.indices * packing.rows.shape[1] + packing.without

        def update(nodes: Floats) -> Floats:
            product = (shifted @ nodes.take(packing.rows, 2)).reshape(len(nodes), stages, -1)
            return np.asarray(integral @ product.take(places, 2).sum(axis=2) + known)

        def measure(change: Floats, end: Floats) -> float:
            return float(np.abs(change).max() / (np.abs(end).max() + 1e-300))

        return iteration.fixed_point(update, values[:, 1:], measure, 0.1 * tolerance)


def _carried(steps: Floats, gaps: Floats, periodic: bool) -> Floats:
    """The moves (K, n, …, n) of the starts that close the gaps at the segments' ends."""
    rank, moves = gaps.ndim - 1, np.zeros((len(gaps) + 1, *gaps.shape[1:]))
    products = [identity(steps.shape[1])]
    for k, step in enumerate(steps):
        moves[k + 1] = transform_tensor(step, moves[k], rank) + gaps[k]
        products.append(step @ products[-1])
    if not periodic:
        return moves[:-1]
    total, power = moves[-1], products[-1]
    for _ in range(_MOST_DOUBLINGS):
        term = transform_tensor(power, total, rank)
        total, power = total + term, power @ power
        if not np.count_nonzero(np.abs(term) > 1e-12 * np.abs(total)):
            break
    return moves[:-1] + transform_tensor(np.array(products[:-1]), total, rank)
