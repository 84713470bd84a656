"""The stencils of multigrid, one axis at a time.

An array is seen as (before, length, after), and the middle axis is the one that is worked on.
A coarse cell covers two fine ones; the last may cover one. A transfer makes the cells from `start` to `stop`,
counted through the first two axes.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import kernel


@kernel
def restrict(fine: HostArray, coarse: HostArray, start: int, stop: int) -> None:
    """The transpose of `prolong`. It keeps the total."""
    length = fine.shape[1]
    cells = coarse.shape[1]
    for outer in range(start // cells, -(-stop // cells)):
        for cell in range(max(start - outer * cells, 0), min(stop - outer * cells, cells)):
            first = np.uintp(2 * cell)
            before = np.uintp(max(2 * cell - 1, 0))
            second = np.uintp(min(2 * cell + 1, length - 1))
            after = np.uintp(min(2 * cell + 2, length - 1))
            # Where the last cell has one child, that child is in no other's place.
            inner_share = 0.75 if 2 * cell + 1 < length else 0.0
            outer_share = 0.25 if 2 * cell + 1 < length else 0.0
            for j in range(fine.shape[2]):
                coarse[outer, cell, j] = (
                    0.25 * fine[outer, before, j]
                    + 0.75 * fine[outer, first, j]
                    + inner_share * fine[outer, second, j]
                    + outer_share * fine[outer, after, j]
                )


@kernel
def prolong(coarse: HostArray, fine: HostArray, start: int, stop: int) -> None:
    """Linear interpolation, level beyond the outermost centres."""
    last = coarse.shape[1] - 1
    cells = fine.shape[1]
    for outer in range(start // cells, -(-stop // cells)):
        for cell in range(max(start - outer * cells, 0), min(stop - outer * cells, cells)):
            near = np.uintp(cell // 2)
            far = np.uintp(min(max(cell // 2 + 2 * (cell % 2) - 1, 0), last))
            for j in range(fine.shape[2]):
                fine[outer, cell, j] = 0.75 * coarse[outer, near, j] + 0.25 * coarse[outer, far, j]


@kernel
def inflow(conductances: HostArray, strides: HostArray, x: HostArray, out: HostArray) -> None:
    """-L x, for flat rows. conductances[axis, i] joins cell i to cell i + strides[axis]."""
    size = x.shape[1]
    for row in range(len(x)):
        result = out[row]
        for i in range(size):
            result[i] = 0
        for axis in range(len(strides)):
            count = size - strides[axis]
            conductance = conductances[axis]
            low = x[row, :count]
            high = x[row, strides[axis] :]
            above = result[strides[axis] :]
            for i in range(count):
                result[i] += conductance[i] * (high[i] - low[i])
            for i in range(count):
                above[i] += conductance[i] * (low[i] - high[i])
