"""The long vectors of Anderson mixing, in fused kernels. On the GPU and of Dask arrays, sums come as `Pending`.

Each row is one problem. A history is (slots, rows, bins). `mass` and `log_mass` have one row
for all, or one each.
"""

import operator
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray, blockwise, functions
from dot.arrays.binwise import LONG, in_strips, over_bins
from dot.arrays.blockwise import PerRow, is_chunked
from dot.arrays.functions import namespace, on_host
from dot.kernels import simd
from dot.kernels.elementwise import exp, plus_finite
from dot.kernels.gpu import history as gpu
from dot.kernels.jit import inlined, kernel, reduction
from dot.kernels.powers import LOG2_E, exp2
from dot.kernels.team import PIECE, Team, bins_of, held, pieces_of, takes_piece, together
from dot.parallel.pending import when_ready

LARGEST_LOG = 50.0  # keeps the error of a wild trial point finite
_SMALLEST = 1e-18  # products of two such entries are normal in single precision
_LARGEST = 1e18
_BLOCK = 1024  # bins whose slots stay in cache together


class Slots(list[Any]):
    """A history of Dask arrays. They cannot change in place, so each slot is an array of its own."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            return Slots(slot[index[1:]] for slot in self[index[0]])
        found = super().__getitem__(index)
        return Slots(found) if isinstance(index, slice) else found

    def __setitem__(self, index: Any, array: Any) -> None:
        super().__setitem__(index, blockwise.persisted(array.astype(self[index].dtype)))


def zeros(count: int, like: Any, dtype: str = "float64") -> Any:
    """So many slots, each shaped `like` that."""
    if is_chunked(like):
        return Slots([blockwise.zeros(*like.chunks, dtype=dtype)] * count)
    return namespace(like).zeros((count, *like.shape), dtype=dtype, device=like.device)


@kernel
def advance_row(
    v: HostArray, history: HostArray, row: int, weights: HostArray, offset: HostArray, slot: int, low: int, high: int
) -> None:
    """As `advance`, for some bins of one row, whose own `v` and `weights` these are. An empty `offset` is none."""
    move = np.empty(_BLOCK)
    for start in range(low, high, _BLOCK):
        own = slice(start, min(start + _BLOCK, high))
        point, shift = v[own], offset[own]
        for j in range(len(point)):
            move[j] = shift[j] if len(shift) else 0.0
        for other in range(len(history)):
            weight = weights[other]
            if weight != 0:
                past = history[other, row, own]
                for j in range(len(point)):
                    move[j] += weight * past[j]
        for j in range(len(point)):
            point[j] += move[j]
        if slot >= 0:
            kept = history[slot, row, own]
            for j in range(len(point)):
                kept[j] = min(max(move[j], -_LARGEST), _LARGEST)


@kernel
def _advance(team: Team, v: HostArray, history: HostArray, weights: HostArray, offset: HostArray, slot: int) -> None:
    count = pieces_of(v.shape[1])
    while takes_piece(team, len(v) * count):
        piece = held(team)
        row = piece // count
        low, high = bins_of(piece % count, v.shape[1])
        advance_row(v[row], history, row, weights[row], offset, slot, low, high)


def _advanced(v: HostArray, weights: HostArray, offset: HostArray | None, *slots: HostArray) -> tuple[Any, Any]:
    """Of one block: the new v, and the move."""
    history = np.stack(slots)
    return advance(v.copy(), history, weights, 0, None if offset is None else offset.ravel()), history[0].copy()


def advance(v: Array, history: Any, weights: HostArray, slot: int, offset: HostArray | None = None) -> Any:
    """Move v by the weighted slots and `offset`, and keep that move in `slot` unless it is -1.

    Returns the new v. An array in memory is overwritten with it.
    """
    if on_host(v) and on_host(history):
        shift = np.zeros(0) if offset is None else np.require(offset, requirements=("C", "W"))
        together(_advance, v.shape[1], v, history, weights, shift, slot)
    elif is_chunked(v):
        used = np.flatnonzero(weights.any(axis=0)).tolist() or [0]
        own = PerRow(np.ascontiguousarray(weights[:, used]))
        both = blockwise.map_blocks(_advanced, v, own, offset, *(history[each] for each in used), name="advance")
        v, move = (
            both.map_blocks(operator.getitem, number, name=blockwise.unique(name), meta=np.empty((0, 0), dtype))
            for number, (name, dtype) in enumerate((("potentials", float), ("move", history[0].dtype)))
        )
        if slot < 0:
            return blockwise.persisted(v)
        v, move = blockwise.persist(v, move)
        list.__setitem__(history, slot, move)
    else:
        gpu.advance(v, history, weights, slot, offset)
    return v


@inlined
def remembered(value: float) -> float:
    """Return what a history keeps of a step."""
    return min(max(value, -_LARGEST), _LARGEST) if _SMALLEST < abs(value) < np.inf else 0.0


@kernel
def _keep(step: HostArray, kept: HostArray) -> None:
    for row in range(len(step)):
        for j in range(step.shape[1]):
            kept[row, j] = remembered(step[row, j])


def _kept(step: HostArray, dtype: Any) -> HostArray:
    _keep(step, kept := np.empty(step.shape, dtype))
    return kept


def keep(step: Array, history: Any, slot: int) -> None:
    """Enter a step, with 0 for what is not finite."""
    if on_host(step) and len(step) == 1:
        in_strips(lambda strip: _keep(step[:, strip], history[slot][:, strip]), step.shape[1])
    elif on_host(step):
        _keep(step, history[slot])
    elif is_chunked(step):
        history[slot] = blockwise.map_blocks(_kept, step, history[slot].dtype, name="step", dtype=history[slot].dtype)
    else:
        gpu.keep(step, history[slot])


@kernel
def _mean(team: Team, weights: HostArray, values: HostArray, out: HostArray) -> None:
    while takes_piece(team, pieces_of(len(out))):
        own = slice(*bins_of(held(team), len(out)))
        total = out[own]
        total[:] = 0.0
        for row in range(len(values)):
            some = values[row, own]
            for j in range(len(total) if weights[row] else 0):
                total[j] += weights[row] * some[j]


def _mean_of_slots(weights: HostArray, *slots: HostArray) -> HostArray:
    return mean(weights, np.stack(slots))


def mean(weights: Any, values: Any) -> Any:
    """The weighted sum of the rows. A row of no weight may hold infinities."""
    if on_host(weights) and on_host(values) and values.shape[-1] >= LONG:
        together(_mean, values.shape[1], np.array(weights, float), values, out := np.empty(values.shape[1]))
        return out
    if on_host(weights) and on_host(values):
        if len(values) == 1 and weights[0]:  # BLAS is slow at this
            return weights[0] * values[0]
        rows = values if weights.all() else np.where(weights[:, None] != 0, values, 0.0)
        with np.errstate(invalid="ignore"):  # BLAS raises the flag for -inf
            return weights @ rows.astype(weights.dtype, copy=False)
    if isinstance(values, Slots):
        used = np.flatnonzero(weights)
        return blockwise.map_blocks(_mean_of_slots, weights[used], *(values[each] for each in used), name="mix")
    if is_chunked(values):
        return blockwise.persisted(blockwise.weighted_sum(mean, weights, values))
    return gpu.mean(weights, values)


def weighted(on_host: HostArray, on_device: Any, sums: Any) -> Any:
    """Return the weighted sum of the `sums` of all rows. The weights are given on the host and where the rows are."""
    if isinstance(sums, gpu.Sums):
        return sums.weighted(on_host, on_device)
    return when_ready(partial(np.tensordot, on_host, axes=1), sums)


@over_bins(waits=False)
def dots(values: Array, mass: Array) -> Any:
    """As `arrays.expectation`."""
    return functions.expectation(values, mass) if on_host(values) else gpu.sums(gpu.DOT, values, mass, mass)


@over_bins(waits=False)
def totals(values: Array) -> Any:
    return functions.total(values) if on_host(values) else gpu.sums(gpu.TOTAL, values, values, values)


@over_bins(np.logaddexp, waits=False)
def log_totals(values: Array) -> Any:
    if not on_host(values):
        return gpu.sums(gpu.LOG_TOTAL, values, values, values)
    top = functions.finite_or(values.max(axis=-1), 0.0)
    return functions.log(exp(values - top[..., None]).sum(axis=-1)) + top


@kernel
def _errors(step: HostArray, mass: HostArray, log_mass: HostArray, out: HostArray) -> None:
    count = step.shape[1]
    for row in range(len(step)):
        error = simd.filled(simd.load_first(step, 0, 0, 0), 0)
        shared = row % len(mass) * count
        for j in range(0, count, simd.lanes(step)):
            level = simd.load_first(log_mass, shared + j, count - j, -np.inf)
            level = level - simd.load_first(step, row * count + j, count - j, 0)
            sums = exp2(simd.minimum(LARGEST_LOG, level) * LOG2_E)
            error = error + simd.absolute(sums - simd.load_first(mass, shared + j, count - j, 0))
        out[row] = simd.total(error)


@over_bins(waits=False)
def errors(step: Array, mass: Array, log_mass: Array) -> Any:
    """The L1 distance from `mass` of the sums that `step` would bring there: |mass * exp(-step) - mass|."""
    if on_host(step) and on_host(mass) and on_host(log_mass):
        out = np.empty(len(step))
        _errors(np.ascontiguousarray(step), np.ascontiguousarray(mass), np.ascontiguousarray(log_mass), out)
        return out
    return gpu.sums(gpu.ERROR, step, mass, log_mass)


@kernel
def _expectations(values: HostArray, log_mass: HostArray, out: HostArray) -> None:
    count = values.shape[1]
    for row in range(len(values)):
        total = simd.filled(simd.load_first(values, 0, 0, 0), 0)
        shared = row % len(log_mass) * count
        for j in range(0, count, simd.lanes(values)):
            mass = exp2(simd.load_first(log_mass, shared + j, count - j, -np.inf) * LOG2_E)
            value = simd.load_first(values, row * count + j, count - j, 0)
            total = simd.fma(simd.if_above(mass, 0, value, 0), mass, total)
        out[row] = simd.total(total)


@over_bins(waits=False)
def expectations(values: Array, log_mass: Array) -> Any:
    """The sum of values * exp(log_mass) in each row, where an empty bin counts 0 whatever its value."""
    if on_host(values):
        out = np.empty(len(values))
        _expectations(np.ascontiguousarray(values), np.ascontiguousarray(log_mass), out)
        return out
    return gpu.sums(gpu.EXPECTATION, values, log_mass, log_mass)


@reduction
def add_products(
    steps: HostArray, row: int, mass: HostArray, first: int, low: int, high: int, factor: float, out: HostArray
) -> None:
    """Add, for some bins of one row, the products of the steps from number `first` on with all steps."""
    weighted = np.empty(_BLOCK)
    is_square = len(out) == len(steps)
    for start in range(low, high, _BLOCK):
        own = slice(start, min(start + _BLOCK, high))
        weight = mass[own]
        for number in range(len(out)):
            left = steps[first + number, row, own]
            for j in range(len(weight)):
                weighted[j] = weight[j] * left[j] if weight[j] > 1e-200 else 0.0  # denormals are slow
            for other in range(number + 1 if is_square else len(steps)):
                right = steps[other, row, own]
                total = 0.0
                for j in range(len(weight)):
                    total += weighted[j] * right[j]
                out[number, other] += factor * total
                if is_square and other < number:
                    out[other, number] += factor * total


@kernel
def _products(team: Team, steps: HostArray, mass: HostArray, first: int, out: HostArray) -> None:
    count, rows = out.shape[:2]
    while takes_piece(team, count * rows):
        piece = held(team)
        row = piece // count
        low, high = bins_of(piece % count, steps.shape[2])
        add_products(steps, row, mass[row % len(mass)], first, low, high, 1.0, out[piece % count, row])


@kernel
def _enter_means(
    team: Team, steps: HostArray, after: HostArray, slot: int, step: HostArray, potential: HostArray,
    mass: HostArray, out: HostArray,
) -> None:  # fmt: skip
    while takes_piece(team, len(out)):
        low, high = bins_of(held(team), len(step))
        for j in range(np.uintp(low), np.uintp(high)):
            steps[slot, 0, j] = step[j]
            after[j] = step[j] + (potential[j] if abs(potential[j]) < np.inf else 0.0)
        add_products(steps, 0, mass, 0, low, high, 1.0, out[held(team)])


def enter_means(steps: Any, potentials: Any, slot: int, step: Any, potential: Any, log_mass: Any) -> Any:
    """Keep a step, and the potential after it, in a slot. Returns the `products` of all steps, for one problem."""
    if not (on_host(steps) and on_host(step)):
        steps[slot], potentials[slot] = step, plus_finite(step, potential, 1.0)
        return products(steps[:, None], exp(log_mass)[None], range(len(steps)))
    out = np.zeros((-(-len(step) // PIECE), len(steps), len(steps)))
    vectors = (np.require(each, float, ("C", "W")) for each in (step, potential, exp(log_mass)))
    together(_enter_means, len(step), steps[:, None], potentials[slot], slot, *vectors, out, effort=2)
    return out.sum(axis=0)[None]


def _products_of_slots(mass: HostArray, slots: range, *steps: HostArray) -> HostArray:
    return products(np.stack(steps), mass, slots)


def products(steps: Any, mass: Array, slots: range) -> Any:
    """The inner products, weighted by `mass`, of the steps in `slots` with all steps: (rows, slots, steps)."""
    if on_host(steps) and on_host(mass):
        _, rows, size = steps.shape
        out = np.zeros((-(-size // PIECE), rows, len(slots), len(steps)))
        together(_products, size, steps, mass, slots.start, out)
        return out.sum(axis=0)
    if isinstance(steps, Slots):
        shape = len(slots), len(steps)
        return blockwise.reduce_blocks(_products_of_slots, mass, slots, *steps, shape=shape, name="products")
    return gpu.sums(gpu.PRODUCT, steps, mass, mass, slots)
