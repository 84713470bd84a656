"""A k-d tree over points, as an order of them."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import kernel


@kernel
def split_in_space(points: HostArray) -> tuple[HostArray, HostArray]:
    """Halve each box of points (d, n) across its widest side, so that far points part from the rest first.

    Returns their order, and for each place in it the size of the box that was cut just before that place.
    Cutting wherever that size is above s therefore gives clusters of at most s points.
    """
    count = points.shape[1]
    order = np.arange(count)
    sizes = np.zeros(count + 1, np.int64)
    sizes[0] = sizes[count] = 2**62
    pending = np.empty((count + 1, 2), np.int64)
    pending[0, 0] = 0
    pending[0, 1] = count
    waiting = 1
    while waiting:
        waiting -= 1
        start = pending[waiting, 0]
        stop = pending[waiting, 1]
        if stop - start < 2:
            continue
        widest = 0
        width = middle = 0.0
        for axis in range(len(points)):
            low = high = points[axis, order[start]]
            for place in range(start, stop):
                low = min(low, points[axis, order[place]])
                high = max(high, points[axis, order[place]])
            if high - low > width:
                widest = axis
                width = high - low
                middle = low + width / 2
        cut = start
        for place in range(start, stop):
            point = order[place]
            if points[widest, point] < middle:
                order[place] = order[cut]
                order[cut] = point
                cut += 1
        if width == 0 or cut == start:  # they coincide
            cut = (start + stop) // 2
        sizes[cut] = stop - start
        pending[waiting, 1] = pending[waiting + 1, 0] = cut
        pending[waiting + 1, 1] = stop
        waiting += 2
    return order, sizes
