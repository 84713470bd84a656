"""Log-sum-exps and maxima on a grid, one axis at a time, at the speed of small matrix products.

A number travels as ``mantissa * 2**exponent`` with an exponent of unlimited range. So a whole
pass costs one ``exp`` and one ``log`` per bin, at any regularisation, and cannot underflow.
The lanes of a vector are neighbouring lines of the grid; such a bundle of lines is a *panel*.
Each axis is read as the first and written as the last, so that a pass restores the order.
"""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.grid_tables import ROW_BLOCK
from dot.kernels.jit import inlined, kernel
from dot.kernels.powers import (
    LN_2,
    LOG2_E,
    exp2_fraction,
    exp2_whole,
    exponent,
    log2,
    mantissa,
    nearest,
)
from dot.kernels.simd import aligned, fma, load, maximum, store
from dot.kernels.team import Team, held, pieces_of, takes_piece

_EMPTY = -1e30  # the exponent of zero: finite, so that differences of exponents stay numbers


@inlined
def _peak(levels: HostArray, start: int, stop: int, table: HostArray, origin: int) -> Any:
    """The largest of levels[j] + table[origin + j], in two chains that hide each other's latency."""
    lanes = simd.lanes(levels)
    even = odd = load(levels, (stop - 1) * lanes) + table[np.uintp(origin + stop - 1)]
    for j in range(start, stop - 1, 2):
        even = maximum(load(levels, j * lanes) + table[np.uintp(origin + j)], even)
        odd = maximum(load(levels, (j + 1) * lanes) + table[np.uintp(origin + j + 1)], odd)
    return maximum(even, odd)


@inlined
def _tiles_that_matter(
    levels: HostArray, length: int, width: int, table: HostArray, ramp: int, slack: float,
    highest: HostArray, peaks: HostArray, reach: HostArray,
) -> None:  # fmt: skip
    """For the first output of each tile, the first and last input tile within `slack` of its best.

    The cost is convex, so both move only forwards with the output. An output tile therefore needs
    the inputs from its own first to the next tile's last.
    """
    lanes = simd.lanes(levels)
    count = -(-length // width)
    floor = simd.filled(load(levels, 0), _EMPTY)
    for tile in range(count):
        top = floor
        for j in range(tile * width, min(tile * width + width, length)):
            top = maximum(load(levels, j * lanes), top)
        store(highest, tile * lanes, top)
    first = 0
    for edge in range(count + 1):
        output = min(edge * width, length - 1)
        origin = ramp + length - 1 - output
        best = floor
        for tile in range(first, count):
            start = tile * width
            stop = min(start + width, length)
            # No input of a tile is higher than its highest, or nearer than its nearest.
            peak = load(highest, tile * lanes) + table[np.uintp(origin + min(max(output, start), stop - 1))]
            if simd.any_reaches(peak, maximum(best - slack, _EMPTY / 2)):
                peak = _peak(levels, start, stop, table, origin)
                best = maximum(peak, best)
            store(peaks, tile * lanes, peak)
        threshold = maximum(best - slack, _EMPTY / 2)
        last = count - 1
        while first <= last and not simd.any_reaches(load(peaks, first * lanes), threshold):
            first += 1
        while first <= last and not simd.any_reaches(load(peaks, last * lanes), threshold):
            last -= 1
        reach[edge, 0] = first
        reach[edge, 1] = last


@inlined
def _product(inputs: HostArray, count: int, table: HostArray, diagonal: int, rows: int, out: HostArray) -> None:
    """out[i] = sum over j of table[diagonal + i - j] * inputs[j]."""
    lanes = simd.lanes(inputs)
    # Sums that start just above zero never become denormal, which would be very slow.
    start = simd.filled(load(inputs, 0), 1e-300 if inputs.itemsize == 8 else 1e-36)
    for i in range(0, rows, ROW_BLOCK):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = start
        for j in range(count):
            x = load(inputs, j * lanes)
            at = diagonal + i - j
            s0 = fma(x, table[np.uintp(at)], s0)
            s1 = fma(x, table[np.uintp(at + 1)], s1)
            s2 = fma(x, table[np.uintp(at + 2)], s2)
            s3 = fma(x, table[np.uintp(at + 3)], s3)
            s4 = fma(x, table[np.uintp(at + 4)], s4)
            s5 = fma(x, table[np.uintp(at + 5)], s5)
            s6 = fma(x, table[np.uintp(at + 6)], s6)
            s7 = fma(x, table[np.uintp(at + 7)], s7)
        store(out, i * lanes, s0)
        store(out, (i + 1) * lanes, s1)
        store(out, (i + 2) * lanes, s2)
        store(out, (i + 3) * lanes, s3)
        store(out, (i + 4) * lanes, s4)
        store(out, (i + 5) * lanes, s5)
        store(out, (i + 6) * lanes, s6)
        store(out, (i + 7) * lanes, s7)


@inlined
def _logsumexp_panel(
    source: HostArray, target: HostArray, half: int, length: int, width: int, table: HostArray, start: int,
    reach: HostArray, scaled: HostArray, sums: HostArray,
) -> None:  # fmt: skip
    """Multiply a panel with the Gibbs kernel. Mantissas lie `half` after their exponents."""
    lanes = simd.lanes(source)
    count = -(-length // width)
    record_size = 4 * width - 1 + ROW_BLOCK
    floor = simd.filled(load(source, 0), _EMPTY)
    for tile in range(count):
        rows = min(width, length - tile * width)
        to = tile * width * lanes
        first = reach[tile, 0]
        last = reach[tile + 1, 1]
        if first > last:
            for i in range(rows):
                store(target, to + i * lanes, floor)
                store(target, half + to + i * lanes, simd.filled(floor, 1))
        for other in range(first, last + 1):
            columns = min(width, length - other * width)
            at = other * width * lanes
            record = start + 2 * length - 1 + (tile - other + count - 1) * record_size
            top = _peak(source, other * width, other * width + columns, table, record + width - other * width)
            for j in range(columns):
                level = load(source, at + j * lanes) + table[np.uintp(record + width + j)]
                store(scaled, j * lanes, load(source, half + at + j * lanes) * exp2_whole(level - top))
            _product(scaled, columns, table, record + 3 * width - 1, rows, sums)
            for i in range(rows):
                value = load(sums, i * lanes)
                place = to + i * lanes
                level = exponent(value) + top + table[np.uintp(record + i)]
                value = mantissa(value)
                if other > first:
                    before = load(target, place)
                    higher = maximum(before, level)
                    kept = load(target, half + place) * exp2_whole(before - higher)
                    value = fma(value, exp2_whole(level - higher), kept)
                    level = higher
                store(target, place, level)
                store(target, half + place, value)


@inlined
def _maximum_panel(
    source: HostArray, target: HostArray, length: int, width: int, table: HostArray, start: int, reach: HostArray
) -> None:
    lanes = simd.lanes(source)
    floor = simd.filled(load(source, 0), -np.inf)
    for i in range(0, length, 4):
        tile = i // width
        b0 = b1 = b2 = b3 = floor
        for j in range(reach[tile, 0] * width, min((reach[tile + 1, 1] + 1) * width, length)):
            x = load(source, j * lanes)
            at = start + length - 1 + i - j
            b0 = maximum(x + table[np.uintp(at)], b0)
            b1 = maximum(x + table[np.uintp(at + 1)], b1)
            b2 = maximum(x + table[np.uintp(at + 2)], b2)
            b3 = maximum(x + table[np.uintp(at + 3)], b3)
        store(target, i * lanes, b0)
        store(target, (i + 1) * lanes, b1)
        store(target, (i + 2) * lanes, b2)
        store(target, (i + 3) * lanes, b3)


@inlined
def _read_panel(
    array: HostArray, at: int, stride: int, lines: int, length: int, form: int, panel: HostArray, half: int
) -> None:
    """`form` is 0 for plain values, 1 for logarithms, 2 for exponents followed by mantissas."""
    lanes = simd.lanes(array)
    for j in range(length):
        store(panel, j * lanes, simd.load_first(array, at + j * stride, lines, _EMPTY))
        if form == 2:
            second = array.size // 2 + at + j * stride
            store(panel, half + j * lanes, simd.load_first(array, second, lines, 1))
    if form == 1:
        for place in range(0, length * lanes, simd.wide_lanes(array)):
            power = maximum(simd.load_wide(panel, place) * LOG2_E, _EMPTY)
            level = nearest(power)
            store(panel, place, level)
            store(panel, half + place, exp2_fraction(power - level))


@inlined
def _write_panel(array: HostArray, at: int, lines: int, length: int, form: int, panel: HostArray, half: int) -> None:
    lanes = simd.lanes(array)
    if form == 1:
        for place in range(0, length * lanes, simd.wide_lanes(array)):
            level = simd.load_wide(panel, place)
            value = (log2(simd.load_wide(panel, half + place)) + level) * LN_2
            store(panel, place, simd.if_above(level, _EMPTY / 2, value, -np.inf))
    for i in range(0, length, lanes):
        simd.store_transposed(array, at + i, length, lines, length - i, panel, i * lanes)
        if form == 2:
            second = array.size // 2 + at + i
            simd.store_transposed(array, second, length, lines, length - i, panel, half + i * lanes)


@kernel
def sweep(
    team: Team, values: HostArray, out: HostArray, between: HostArray, layout: HostArray, table: HostArray, is_sum: bool
) -> None:
    """For each row of `values`: log sum_j exp(values[j] - C[i, j] / reg), or max_j values[j] - C[i, j].

    `between` holds the results between axes: one or two rows, each twice as long as a row of `values`. With several
    axes, `out` may be `values`.
    """
    lanes = simd.lanes(values)
    size = values.shape[1]
    longest = widest = 0
    for axis in range(len(layout)):
        longest = max(longest, layout[axis, 0])
        widest = max(widest, layout[axis, 1])
    half = (longest + lanes) * lanes
    source = aligned(values, 2 * half)
    target = aligned(values, 2 * half)
    scaled = aligned(values, widest * lanes)
    sums = aligned(values, (widest + ROW_BLOCK) * lanes)
    highest = aligned(values, half)
    peaks = aligned(values, half)
    reach = np.zeros((longest + 1, 2), np.int64)
    precision = 54.0 if values.itemsize == 8 else 25.0
    for item in range(len(values)):
        for axis in range(len(layout)):
            length = layout[axis, 0]
            width = layout[axis, 1]
            start = layout[axis, 2]
            lines = size // length
            is_first = axis == 0
            is_last = axis == len(layout) - 1
            origin = values[item] if is_first else between[(axis - 1) % 2]
            goal = out[item] if is_last else between[axis % 2]
            reads = (1 if is_first else 2) if is_sum else 0
            writes = (1 if is_last else 2) if is_sum else 0
            slack = precision + np.log2(length) if is_sum else 0.0
            panels = -(-lines // lanes)
            pieces = min(panels, pieces_of(size))
            while takes_piece(team, pieces):
                piece = held(team)
                for line in range(panels * piece // pieces * lanes, panels * (piece + 1) // pieces * lanes, lanes):
                    _read_panel(origin, line, lines, lines - line, length, reads, source, half)
                    if width < length:
                        _tiles_that_matter(source, length, width, table, start, slack, highest, peaks, reach)
                    else:
                        reach[0, 0] = reach[1, 1] = 0
                    if is_sum:
                        _logsumexp_panel(source, target, half, length, width, table, start, reach, scaled, sums)
                    else:
                        _maximum_panel(source, target, length, width, table, start, reach)
                    _write_panel(goal, line * length, lines - line, length, writes, target, half)
