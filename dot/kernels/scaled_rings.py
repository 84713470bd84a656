"""A pass over a small globe with one `exp` for each bin, and multiply-adds for the rest.

The values and the Gibbs kernel are both scaled to fill the range of float64. Where a sum is too small for that range,
`rings.py` takes over.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.jit import inlined, kernel

RANGE = 680.0  # of the logarithms of either factor
BLOCK = 8  # inputs along a ring that are ruled out together
_VECTORS = 2  # of outputs in a tile
_LEAST = np.exp(52.0)  # of a sum. What the range leaves out is below one in each term.
_NEGLIGIBLE = np.exp(-40.0)  # of a sum, for a block


@inlined
def _add_ring(values: HostArray, peaks: HostArray, gibbs: HostArray, start: int, floor: float, sums: HostArray) -> None:
    """Add the blocks of one ring that may exceed the `floor` to the `sums` of the outputs from `start` on."""
    lanes, zero = simd.lanes(sums), len(values)  # `gibbs` has the same longitude at that column
    left, right = simd.load(sums, 0), simd.load(sums, lanes)
    more_left = more_right = simd.filled(left, 0)
    for block in range(len(values) // BLOCK):
        at = zero + start - block * BLOCK
        low, high = at - BLOCK + 1, at + len(sums) - 1
        most = gibbs[np.uintp(zero)] if low <= zero <= high else max(gibbs[np.uintp(low)], gibbs[np.uintp(high)])
        if peaks[block] * most > floor:
            for step in range(0, BLOCK, 2):
                one, other = values[np.uintp(block * BLOCK + step)], values[np.uintp(block * BLOCK + step + 1)]
                left = simd.fma(simd.load(gibbs, at - step), one, left)
                right = simd.fma(simd.load(gibbs, at - step + lanes), one, right)
                more_left = simd.fma(simd.load(gibbs, at - step - 1), other, more_left)
                more_right = simd.fma(simd.load(gibbs, at - step - 1 + lanes), other, more_right)
    simd.store(sums, 0, left + more_left)
    simd.store(sums, lanes, right + more_right)


@kernel
def sweep_scaled(values: HostArray, peaks: HostArray, gibbs: HostArray, first: int, stop: int, out: HostArray) -> None:
    """Fill some rings of `out`, (rows, rings, longitudes), with the sums. One that is out of range starts with zero.

    The rings of `values` are padded to whole blocks, whose largest entries are the `peaks`; the last is the whole
    ring's. `gibbs` is by the ring of outputs, the other ring from a band's width before it, and the steps east.
    """
    _, rings, width = out.shape
    band, tile = gibbs.shape[1] // 2, _VECTORS * simd.lanes(out)
    sums = np.empty(tile)
    for own in range(first, stop):
        for row in range(len(values)):
            for place in range(0, width, tile):
                start = min(place, width - tile)  # the last one overlaps
                sums[:], least = 0.0, 0.0
                for turn in range(2 * band + 1):  # from the nearest ring outwards
                    ring = own + (turn + 1) // 2 * (1 if turn % 2 else -1)
                    table, floor = gibbs[own, band + ring - own], max(least, _LEAST) * _NEGLIGIBLE
                    if 0 <= ring < rings and peaks[row, ring, -1] * table[values.shape[2]] > floor:
                        _add_ring(values[row, ring], peaks[row, ring], table, start, floor, sums)
                        lowest = simd.minimum(simd.load(sums, 0), simd.load(sums, tile // 2))
                        least = -simd.largest(lowest * -1.0)
                if least < _LEAST:
                    out[row, own, 0] = 0.0
                    break
                for lane in range(tile):
                    out[row, own, start + lane] = sums[lane]
