"""A pass over a globe of evenly spaced longitudes, on which one table of costs serves a whole ring of outputs."""

import math
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import Formula, costs_from
from dot.kernels.jit import inlined, kernel
from dot.kernels.points import MAXIMUM, MEAN_COST
from dot.kernels.powers import LN_2, exp2

BLOCK = 8  # inputs along a ring that are ruled out together
_TILE = 16  # outputs
_LOOK = 16  # inputs to each side of those that served the last tile, which give a first floor
_SLACK = 38.0  # a term this far below the largest of its sum is left out


class Table(NamedTuple):
    """The costs from one ring, over reg, by the other ring and the steps east. A row is filled when first needed."""

    costs: HostArray
    least: HostArray  # of a block's inputs
    nearest: HostArray  # of each ring
    is_filled: HostArray
    point: HostArray  # the first of the ring
    points: HostArray
    reg: float


@inlined
def _fill(kind: Formula, table: Table, ring: int, width: int) -> None:
    zero = width + BLOCK - 1  # the column for the same longitude
    costs, lows = table.costs[ring], table.least[ring]
    for column in range(len(costs)):
        costs[column] = 1e300
    costs_from(kind, table.point, table.points, ring * width, width, costs, zero)
    for step in range(width):
        costs[zero - step] = costs[zero + step] = costs[zero + step] / table.reg
    for column in range(len(lows)):
        lows[column] = costs[column]
    for back in range(1, BLOCK):
        later = lows[back:]
        for column in range(len(later)):
            later[column] = min(later[column], costs[column])
    table.is_filled[ring] = True


@inlined
def _raise_tops(h: HostArray, table: HostArray, shift: int, first: int, stop: int, tops: HostArray) -> None:
    for lane in range(0, _TILE, simd.lanes(tops)):
        top = simd.load(tops, lane)
        for j in range(first, stop):
            top = simd.maximum(h[np.uintp(j)] - simd.load(table, shift - j + lane), top)
        simd.store(tops, lane, top)


@inlined
def _can_matter(peak: float, table: HostArray, at: int, tops: HostArray) -> bool:
    lead = peak - simd.load(table, at) - simd.load(tops, 0)
    for lane in range(simd.lanes(tops), _TILE, simd.lanes(tops)):
        lead = simd.maximum(peak - simd.load(table, at + lane) - simd.load(tops, lane), lead)
    return simd.any_reaches(lead, 0.0)


@inlined
def _lowest(tops: HostArray) -> float:
    low = simd.load(tops, 0)
    for lane in range(simd.lanes(tops), _TILE, simd.lanes(tops)):
        low = simd.minimum(simd.load(tops, lane), low)
    return -simd.largest(low * -1.0)


@inlined
def _tile(
    kind: Formula, mode: int, h: HostArray, peaks: HostArray, known: Table, shift: int, best: HostArray,
    chosen: HostArray, sums: HostArray,
) -> None:  # fmt: skip
    """`sums` gets the tops, totals and costs. `best` has the ring and column that served the last tile best."""
    table = known.costs
    width = h.shape[1]
    slack = 0.0 if mode == MAXIMUM else _SLACK
    tops, totals, spent = sums[0], sums[1], sums[2]
    for lane in range(_TILE):
        tops[lane], totals[lane], spent[lane] = -1e300, 0.0, 0.0
    for ring in range(max(best[0] - 1, 0), min(best[0] + 2, len(h))):
        if not known.is_filled[ring]:
            _fill(kind, known, ring, width)
        is_inside = _LOOK <= best[1] <= width - 2 * _TILE - _LOOK
        first, stop = (best[1] - _LOOK, best[1] + 2 * _TILE + _LOOK) if is_inside else (0, width)
        _raise_tops(h[ring], table[ring], shift, first, stop, tops)
    count = 0
    middle = -np.inf
    for ring in range(len(h)):
        floor = _lowest(tops) - slack
        if peaks[ring, -1] - known.nearest[ring] < floor:
            continue
        if not known.is_filled[ring]:
            _fill(kind, known, ring, width)
        lows = known.least[ring]
        for block in range(peaks.shape[1] - 1):
            at = shift - block * BLOCK
            nearest = min(lows[np.uintp(at)], lows[np.uintp(at + BLOCK - 1)], lows[np.uintp(at + _TILE - 1)])
            if peaks[ring, block] - nearest >= floor and _can_matter(peaks[ring, block] + slack, lows, at, tops):
                _raise_tops(h[ring], table[ring], shift, block * BLOCK, min((block + 1) * BLOCK, width), tops)
                chosen[count] = ring * peaks.shape[1] + block
                count += 1
                level = h[ring, block * BLOCK] - table[ring, shift - block * BLOCK + _TILE - 1]
                if level > middle:
                    middle, best[0], best[1] = level, ring, block * BLOCK
    for place in chosen[: count * (mode != MAXIMUM)]:
        ring, block = divmod(place, peaks.shape[1])
        costs, own = table[ring], h[ring]
        for lane in range(0, _TILE, simd.lanes(tops)):
            top, total, cost = simd.load(tops, lane), simd.load(totals, lane), simd.load(spent, lane)
            for j in range(block * BLOCK, min((block + 1) * BLOCK, width)):
                scaled = simd.load(costs, shift - j + lane)
                level = own[np.uintp(j)] - scaled - top
                if simd.any_reaches(level, -slack):
                    term = simd.if_above(level, -slack, exp2(simd.maximum(level, -slack) * (1 / LN_2)), 0)
                    total = total + term
                    cost = simd.fma(term, scaled, cost)
            simd.store(totals, lane, total)
            simd.store(spent, lane, cost)


@kernel
def sweep_rings(
    kind: Formula, mode: int, points: HostArray, first: int, stop: int, h: HostArray, peaks: HostArray,
    is_wanted: HostArray, reg: float, out: HostArray,
) -> None:  # fmt: skip
    """As `points.sweep`, for some rings of outputs. h is (rows, rings, longitudes).

    `peaks` has the largest of h in each block, and last in each whole ring. `is_wanted` is by row and ring.
    """
    _, rings, width = h.shape
    zero = width + BLOCK - 1
    costs = np.empty((rings, zero + width + _TILE))
    least = np.empty_like(costs)
    meridian = points[:, ::width].copy()
    nearest = np.empty(rings)
    chosen = np.empty(peaks[0].size, np.int64)
    sums = np.empty((3, _TILE))
    for own in range(first, stop):
        table = Table(costs, least, nearest, np.zeros(rings, np.bool_), meridian[:, own].copy(), points, reg)
        costs_from(kind, table.point, meridian, 0, rings, nearest, 0)
        nearest /= reg
        for row in np.flatnonzero(is_wanted[:, own]):
            best = np.array([own, 0])
            for tile in range(0, width, _TILE):
                start = min(tile, width - _TILE)  # the last one overlaps
                _tile(kind, mode, h[row], peaks[row], table, zero + start, best, chosen, sums)
                for lane in range(_TILE):
                    top, total = sums[0, lane], max(sums[1, lane], 1.0)
                    out[row, 0, own * width + start + lane] = top + math.log(total) if top > -1e300 else -np.inf
                    if mode == MEAN_COST:
                        out[row, 1, own * width + start + lane] = reg * sums[2, lane] / total
