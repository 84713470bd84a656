"""The lower bounds of `solvers.batch.sketches`, between many measures."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.formulas import SQEUCLIDEAN, Formula, costs_beyond
from dot.kernels.jit import reduction


@reduction
def sketch_bounds(kind: Formula, left: HostArray, right: HostArray, out: HostArray) -> None:
    """For sketches (rows, axes, bands) on the `left`, and (axes, bands, columns) on the `right`."""
    axes, bands, count = right.shape
    is_squared = kind == SQEUCLIDEAN
    steps = np.empty((1 if is_squared else axes, count))
    for row in range(len(left)):
        rounding = 0.0
        for value in left[row].flat:
            rounding = max(rounding, 1e-12 * abs(value))
        steps[:] = 0
        for axis in range(axes):
            total = steps[0 if is_squared else axis]
            for band in range(bands):
                own, others = left[row, axis, band], right[axis, band]
                for column in range(count):
                    step = max(abs(others[column] - own) - rounding, 0.0)
                    total[column] += (step * step if is_squared else step) * (1 / bands)
        if is_squared:
            out[row] = steps[0]
        else:
            costs_beyond(kind, np.zeros(axes), steps, 0, count, 0.0, out, row * count)
