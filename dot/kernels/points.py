"""One fused pass over all pairs of two point sets, or over a matrix: cost, maximum, exp and sum.

Coordinates lie dimension by dimension, shape (d, n). The lanes of a vector are neighbouring
outputs, so points should come sorted in space: inputs that cannot matter to a tile are dropped.
For a matrix, an input's one "coordinate" is its index.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import (
    EUCLIDEAN,
    MATRIX_COLUMNS,
    MATRIX_ROWS,
    SQEUCLIDEAN,
    Formula,
    add_term,
    costs_beyond,
    costs_from,
    is_matrix,
    is_plain,
)
from dot.kernels.jit import inlined, kernel
from dot.kernels.powers import LN_2, LOG2_E, add_exp2, exp2, log2
from dot.kernels.simd import aligned, fma, load, load_wide, maximum, store

MAXIMUM, LOGSUMEXP, MEAN_COST = range(3)
UNSORTED, SORTED, SKIP = range(3)  # whether tiles are compact in space, and then whether to filter their inputs

_RUN = 48  # inputs whose costs to one tile stay in the first-level cache
_SAMPLE = 16
_MOST_CANCELLED = 256.0
GROUP = 16  # tiles that share a first, coarse filter


@inlined
def _box_of(x: HostArray, start: int, stop: int, box: HostArray) -> None:
    """Its centre, and half of its sides."""
    for axis in range(len(x)):
        low = high = x[axis, start]
        for i in range(start, stop):
            low = min(low, x[axis, i])
            high = max(high, x[axis, i])
        box[0, axis] = (low + high) / 2
        box[1, axis] = (high - low) / 2


@inlined
def _to_levels(source: HostArray, count: int, scale: float, levels: HostArray) -> float:
    """From the costs of these inputs. Returns the highest."""
    top = simd.filled(load(levels, 0), -np.inf)
    for j in range(0, count, simd.lanes(source)):
        value = simd.load_first(source, j, count - j, -np.inf)
        level = fma(simd.load_first(levels, j, count - j, 0), -scale, value)
        store(levels, j, level)
        top = maximum(level, top)
    return simd.largest(top)


@kernel
def keep_contenders(
    kind: Formula, x: HostArray, start: int, stop: int, source: HostArray, count: int, target: HostArray,
    scale: float, slack: float, levels: HostArray, box: HostArray,
) -> int:  # fmt: skip
    """Copy the inputs that can come within `slack` of the best, for some output in x[:, start:stop].

    Under the squared cost, an input's lead over the one that is best at the centre of the outputs' box can grow
    only so much inside the box. That bound does not loosen when the potentials are steep. Under any other, each
    step is shorter or longer than that from the centre by at most the box's radius.
    """
    dimensions = len(x)
    stride = source.shape[1]
    lanes = simd.lanes(source)
    _box_of(x, start, stop, box)
    squares = sizes = 0.0
    for axis in range(dimensions):
        squares += box[1, axis] ** 2
        sizes += box[1, axis]
    # A box with a far point in it has huge levels, whose rounding must not drop the best of a near one.
    rounding = 2e-15 if source.itemsize == 8 else 1e-6
    winner = 0
    if kind == SQEUCLIDEAN:
        costs_from(kind, box[0], source[:dimensions], 0, count, levels, 0)
        best = _to_levels(source[dimensions], count, scale, levels)
        while not simd.any_reaches(load(levels, winner), best):
            winner += lanes
        while levels[winner] < best:
            winner += 1
        threshold = best - slack - rounding * (abs(best) + abs(source[dimensions, winner]) + scale * squares)
    else:
        radius = (sizes if kind.p < 2 else np.sqrt(squares)) * (1 + 4 * rounding)
        costs_beyond(kind, box[0], source[:dimensions], 0, count, radius, levels, 0)
        best = _to_levels(source[dimensions], count, scale * (1 + 8 * rounding), levels)
        costs_beyond(kind, box[0], source[:dimensions], 0, count, -radius, levels, 0)
        _to_levels(source[dimensions], count, scale * (1 - 8 * rounding), levels)
        threshold = best - slack - rounding * abs(best)
    kept = 0
    for j in range(0, count, lanes):
        level = load(levels, j)
        if kind == SQEUCLIDEAN:
            for axis in range(dimensions):
                step = load(source, axis * stride + j) - source[axis, winner]
                level = fma(simd.absolute(step), (2 + rounding) * scale * box[1, axis], level)
        if simd.any_reaches(level, threshold):  # neighbours mostly share their fate: keep them all
            for row in range(len(source)):
                store(target, row * stride + kept, load(source, row * stride + j))
            kept += min(lanes, count - j)
    return kept


@inlined
def _cost_lanes(kind: Formula, x: HostArray, start: int, here: HostArray, inputs: HostArray, j: int) -> HostArray:
    """The costs between one tile of outputs and input j."""
    width = simd.wide_lanes(here)
    if kind == MATRIX_COLUMNS:
        at = int(inputs[0, j]) * x.shape[1] + start
        return simd.load_wide_first(x, at, x.shape[1] - start, 0)
    if kind == MATRIX_ROWS:
        column = np.uintp(inputs[0, j])
        for i in range(min(width, len(x) - start)):
            here[np.uintp(i)] = x[np.uintp(start + i), column]
        return load_wide(here, 0)
    cost = simd.filled(load_wide(here, 0), 0)
    for axis in range(len(x)):
        cost = add_term(kind, cost, load_wide(here, axis * width) - inputs[axis, np.uintp(j)])
    return simd.sqrt(cost) if kind == EUCLIDEAN else cost


@inlined
def _tile(
    kind: Formula, mode: int, x: HostArray, start: int, inputs: HostArray, count: int, scale: float,
    here: HostArray, costs: HostArray, out: HostArray,
) -> None:  # fmt: skip
    width = simd.wide_lanes(here)
    last = len(inputs) - 1
    size = out.shape[1]
    if not is_matrix(kind):
        for axis in range(len(x)):
            store(here, axis * width, simd.load_wide_first(x, axis * size + start, size - start, 0))
    total = spent = simd.filled(load_wide(here, 0), 0)
    top = simd.filled(total, -np.inf)
    for first in range(0, count, _RUN):
        run = min(_RUN, count - first)
        before = top
        if is_plain(kind) or is_matrix(kind):
            for j in range(run):
                cost = _cost_lanes(kind, x, start, here, inputs, first + j)
                store(costs, j * width, cost)
                top = maximum(fma(cost, -scale, inputs[last, np.uintp(first + j)]), top)
        else:
            for j in range(run):
                costs_beyond(kind, inputs[:, first + j], x, start, min(width, size - start), 0.0, costs, j * width)
                top = maximum(fma(load_wide(costs, j * width), -scale, inputs[last, np.uintp(first + j)]), top)
        if mode == MAXIMUM:
            continue
        shrink = exp2(before - top)
        total = total * shrink
        spent = spent * shrink
        for j in range(run):
            cost = load_wide(costs, j * width)
            term = exp2(fma(cost, -scale, inputs[last, np.uintp(first + j)]) - top)
            total = total + term
            if mode == MEAN_COST:
                spent = fma(simd.if_above(term, 0, cost, 0), term, spent)
    if mode != MAXIMUM:
        total = maximum(total, 0.5)  # at least 1, unless no input reaches this output
        top = (log2(total) + top) * LN_2
    simd.store_first(out, start, size - start, top)
    if mode == MEAN_COST:
        simd.store_first(out, size + start, size - start, spent / total)


@inlined
def _squared_tile(
    x: HostArray,
    start: int,
    inputs: HostArray,
    count: int,
    scale: float,
    slack: float,
    here: HostArray,
    levels: HostArray,
    run: HostArray,
    out: HostArray,
) -> bool:
    """LOGSUMEXP for the squared cost, at one multiply-add per pair and dimension.

    Around a point c of the tile, |x - y|**2 = |x - c|**2 - 2 (x - c).(y - c) + |y - c|**2. For a tile
    so wide that large terms would cancel, this returns False. `run` gets y - c and the last term for
    some inputs at a time. Three dimensions stay in registers; with fewer, the others' space stays zero.
    """
    last = max(len(x), 3) * _RUN
    width = simd.wide_lanes(here)
    dimensions = len(x)
    size = out.shape[1]
    stride = inputs.shape[1]
    total = own = simd.filled(load_wide(here, 0), 0)
    top = simd.filled(total, -np.inf)
    for axis in range(dimensions):
        offset = simd.load_wide_first(x, axis * size + start, size - start, x[axis, start]) - x[axis, start]
        own = fma(offset, offset, own)
        store(here, axis * width, offset * (2 * scale))
    if simd.any_reaches(own * scale, _MOST_CANCELLED):
        return False
    if slack < np.inf:  # a few inputs bound the top from below, so that most others need no exp
        for j in range(0, count, _SAMPLE):
            level = inputs[dimensions, j]
            wide = simd.filled(top, 0)
            for axis in range(dimensions):
                step = inputs[axis, j] - x[axis, start]
                level -= scale * step * step
                wide = fma(load_wide(here, axis * width), step, wide)
            top = maximum(wide + level, top)
        top = top - fma(simd.absolute(top), 1e-5, 1)
    for first in range(0, count, _RUN):
        length = min(_RUN, count - first)
        before = top
        for j in range(0, length, simd.lanes(here)):
            level = load(inputs, dimensions * stride + first + j)
            for axis in range(dimensions):
                step = load(inputs, axis * stride + first + j) - x[axis, start]
                store(run, axis * _RUN + j, step)
                level = fma(step * -scale, step, level)
            store(run, last + j, level)
        x0 = load_wide(here, 0)
        x1 = load_wide(here, width)
        x2 = load_wide(here, 2 * width)
        for j in range(length):
            wide = fma(x0, run[np.uintp(j)], run[np.uintp(last + j)])
            wide = fma(x2, run[np.uintp(2 * _RUN + j)], fma(x1, run[np.uintp(_RUN + j)], wide))
            store(levels, j * width, wide)
            top = maximum(wide, top)
        if dimensions > 3:
            top = before
            for j in range(length):
                wide = load_wide(levels, j * width)
                for axis in range(3, dimensions):
                    wide = fma(load_wide(here, axis * width), run[np.uintp(axis * _RUN + j)], wide)
                store(levels, j * width, wide)
                top = maximum(wide, top)
        total = total * exp2(before - top)
        for j in range(length):
            wide = load_wide(levels, j * width) - top
            if slack == np.inf or simd.any_reaches(wide, -slack):
                total = add_exp2(wide, total)
    simd.store_first(out, start, size - start, (log2(maximum(total, 0.5)) + fma(own, -scale, top)) * LN_2)
    return True


@kernel
def sweep(
    kind: Formula, mode: int, x: HostArray, y: HostArray, values: HostArray, reg: float, order: int, out: HostArray
) -> None:
    """For each row h of `values`, reduce h[j] - C[i, j] / reg over the inputs j, into ``out[row, 0]``.

    MAXIMUM takes the maximum and LOGSUMEXP the log-sum-exp. MEAN_COST also puts the mean cost under the
    weights of that sum into ``out[row, 1]``. x and y hold one point set for all rows, or one each.
    """
    size = out.shape[2]
    count = values.shape[1]
    width = simd.wide_lanes(values)
    dimensions = 1 if is_matrix(kind) else x.shape[1]
    unit = 1.0 if mode == MAXIMUM else LOG2_E
    scale = unit / reg
    slack = 0.0 if mode == MAXIMUM else (53 if values.itemsize == 8 else 24) + np.log2(count)
    here = aligned(values, (dimensions + 2) * width)
    costs = aligned(values, _RUN * width)
    levels = aligned(values, count + width)
    box = np.zeros((2, dimensions), values.dtype)
    lists = np.zeros((3, dimensions + 1, count + width), values.dtype)
    run = aligned(values, (dimensions + 3) * _RUN)
    every = lists[0]
    near = lists[1]
    nearest = lists[2]
    for row in range(len(values)):
        outputs = x[row % len(x)]
        inputs = y[row % len(y)]
        result = out[row]
        present = 0
        for j in range(count):
            if values[row, j] > -np.inf:
                for axis in range(dimensions):
                    every[axis, present] = j if is_matrix(kind) else inputs[axis, j]
                every[dimensions, present] = values[row, j] * unit
                present += 1
        for group in range(0, size, GROUP * width):
            end = min(group + GROUP * width, size)
            close = 0
            if order == SKIP and present:
                close = keep_contenders(kind, outputs, group, end, every, present, near, scale, slack, levels, box)
            for start in range(group, end, width):
                chosen = every
                number = present
                if close:
                    stop = min(start + width, end)
                    number = keep_contenders(
                        kind, outputs, start, stop, near, close, nearest, scale, slack, levels, box
                    )
                    chosen = nearest
                is_squared = order != UNSORTED and kind == SQEUCLIDEAN and mode == LOGSUMEXP
                reach = slack if close else np.inf
                if not (
                    is_squared and _squared_tile(outputs, start, chosen, number, scale, reach, here, costs, run, result)
                ):
                    _tile(kind, mode, outputs, start, chosen, number, scale, here, costs, result)


@kernel
def gibbs_rows(
    cost: HostArray, shift: HostArray, reg: float, floor: float, gain: float, out: HostArray, tops: HostArray
) -> None:
    """out[i] = 2**gain * exp(shift - cost[i] / reg - tops[i]), where tops[i] makes the peak 2**gain.

    Entries more than `floor` binary orders below the peak become zero.
    """
    lanes = simd.lanes(cost)
    count = cost.shape[1]
    for i in range(len(cost)):
        top = simd.filled(simd.load_first(cost, 0, 0, 0), -np.inf)
        for j in range(0, count, lanes):
            given = simd.load_first(shift, j, count - j, -np.inf)
            level = fma(simd.load_first(cost, i * count + j, count - j, 0), -1 / reg, given)
            simd.store_first(out, i * count + j, count - j, level)
            top = maximum(level, top)
        tops[i] = peak = simd.largest(top)
        for j in range(0, count, lanes):
            level = (simd.load_first(out, i * count + j, count - j, 0) - peak) * LOG2_E
            value = simd.if_above(level, -floor, exp2(level) * 2.0**gain, 0)
            simd.store_first(out, i * count + j, count - j, value)
