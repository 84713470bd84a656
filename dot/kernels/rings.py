"""A pass over a globe of evenly spaced longitudes, on which one table of costs serves a whole ring of outputs."""

import math

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import Formula, costs_from
from dot.kernels.jit import inlined, kernel
from dot.kernels.points import MAXIMUM, MEAN_COST
from dot.kernels.powers import LN_2, exp2

BLOCK = 8  # inputs along a ring that are ruled out together
_TILE = 16  # outputs
_SLACK = 38.0  # a term this far below the largest of its sum is left out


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
    mode: int, h: HostArray, peaks: HostArray, table: HostArray, least: HostArray, shift: int, best: HostArray,
    chosen: HostArray, sums: HostArray,
) -> None:  # fmt: skip
    """`sums` gets the tops, totals and costs. `best` has the ring that served the last tile best."""
    width = h.shape[1]
    slack = 0.0 if mode == MAXIMUM else _SLACK
    tops, totals, spent = sums[0], sums[1], sums[2]
    for lane in range(_TILE):
        tops[lane], totals[lane], spent[lane] = -1e300, 0.0, 0.0
    for ring in range(max(best[0] - 1, 0), min(best[0] + 2, len(h))):
        _raise_tops(h[ring], table[ring], shift, 0, width, tops)
    count = 0
    middle = -np.inf
    for ring in range(len(h)):
        floor = _lowest(tops) - slack
        if peaks[ring, -1] - table[ring, width + BLOCK - 1] < floor:
            continue
        lows = least[ring]
        for block in range(peaks.shape[1] - 1):
            at = shift - block * BLOCK
            nearest = min(lows[np.uintp(at)], lows[np.uintp(at + BLOCK - 1)], lows[np.uintp(at + _TILE - 1)])
            if peaks[ring, block] - nearest >= floor and _can_matter(peaks[ring, block] + slack, lows, at, tops):
                _raise_tops(h[ring], table[ring], shift, block * BLOCK, min((block + 1) * BLOCK, width), tops)
                chosen[count] = ring * peaks.shape[1] + block
                count += 1
                level = h[ring, block * BLOCK] - table[ring, shift - block * BLOCK + _TILE - 1]
                if level > middle:
                    middle, best[0] = level, ring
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
    kind: Formula, mode: int, points: HostArray, first: int, stop: int, h: HostArray, peaks: HostArray, reg: float,
    out: HostArray,
) -> None:  # fmt: skip
    """As `points.sweep`, for some rings of outputs. h is (rows, rings, longitudes).

    `peaks` has the largest of h in each block, and last in each whole ring.
    """
    _, rings, width = h.shape
    zero = width + BLOCK - 1  # the column of the table for the same longitude
    line = np.empty(rings * width)
    table = np.full((rings, zero + width + _TILE), 1e300)
    least = table.copy()
    chosen = np.empty(peaks[0].size, np.int64)
    sums = np.empty((3, _TILE))
    for own in range(first, stop):
        costs_from(kind, points[:, own * width], points, 0, len(line), line, 0)
        for ring in range(rings):
            for step in range(width):
                table[ring, zero + step] = table[ring, zero - step] = line[ring * width + step] / reg
            least[ring] = table[ring]
            for back in range(1, BLOCK):
                lows, earlier = least[ring, back:], table[ring]
                for column in range(len(lows)):
                    lows[column] = min(lows[column], earlier[column])
        for row in range(len(h)):
            best = np.array([own])
            for tile in range(0, width, _TILE):
                start = min(tile, width - _TILE)  # the last one overlaps
                _tile(mode, h[row], peaks[row], table, least, zero + start, best, chosen, sums)
                for lane in range(_TILE):
                    top, total = sums[0, lane], max(sums[1, lane], 1.0)
                    out[row, 0, own * width + start + lane] = top + math.log(total) if top > -1e300 else -np.inf
                    if mode == MEAN_COST:
                        out[row, 1, own * width + start + lane] = reg * sums[2, lane] / total
