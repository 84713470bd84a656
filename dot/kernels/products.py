"""Squared distances that came from a matrix product, made as exact as those from differences; and products
of a matrix in single precision with vectors in double.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.jit import kernel, reduction

CANCELLED = 1 / 16  # a result below this share of a point's squared length has lost too many digits


@kernel
def mend(costs: HostArray, x: HostArray, y: HostArray, lengths: HostArray, is_root: bool) -> None:
    """For costs between the rows of x and of y. `lengths` are those of x about the centre, squared."""
    count = costs.shape[1]
    dimensions = x.shape[1]
    lanes = simd.lanes(costs)
    for i in range(len(costs)):
        least = CANCELLED * lengths[i]
        for start in range(0, count, lanes):
            if simd.any_reaches(least, simd.load_first(costs, i * count + start, count - start, np.inf)):
                for j in range(start, min(start + lanes, count)):
                    if costs[i, j] <= least:
                        total = simd.filled(simd.load_first(costs, 0, 0, 0), 0)
                        for axis in range(0, dimensions, lanes):
                            step = simd.load_first(x, i * dimensions + axis, dimensions - axis, 0)
                            step = step - simd.load_first(y, j * dimensions + axis, dimensions - axis, 0)
                            total = simd.fma(step, step, total)
                        costs[i, j] = simd.total(total)
            if is_root:
                root = simd.sqrt(simd.load_first(costs, i * count + start, count - start, 0))
                simd.store_first(costs, i * count + start, count - start, root)


@reduction
def times(matrix: HostArray, vector: HostArray) -> HostArray:
    out = np.empty(len(matrix))
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total
    return out


@reduction
def times_transposed(matrix: HostArray, vector: HostArray) -> HostArray:
    out = np.zeros(matrix.shape[1])
    for i in range(len(matrix)):
        factor = vector[i]
        for j in range(len(out)):
            out[j] += matrix[i, j] * factor
    return out
