"""The entries of a Gibbs kernel between points that can matter, given a potential."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import Formula, costs_from
from dot.kernels.jit import kernel
from dot.kernels.points import GROUP, keep_contenders


@kernel
def entries_within(
    kind: Formula, x: HostArray, inputs: HostArray, count: int, scale: float, slack: float,
    firsts: HostArray, numbers: HostArray, levels: HostArray, tops: HostArray,
) -> bool:  # fmt: skip
    """A CSR array of the levels h - scale * cost, less each output's top, down to -slack. False if it has no room.

    x and `inputs` are as in `cheapest.among_points`.
    """
    dimensions = len(x)
    width = simd.wide_lanes(x)
    lanes = simd.lanes(x)
    near = np.zeros_like(inputs)
    nearest = np.zeros_like(inputs)
    line = simd.aligned(x, inputs.shape[1])
    box = np.zeros((2, dimensions))
    used = 0
    for group in range(0, x.shape[1], GROUP * width):
        end = min(group + GROUP * width, x.shape[1])
        close = keep_contenders(kind, x, group, end, inputs, count, near, scale, slack, line, box)
        for start in range(group, end, width):
            stop = min(start + width, end)
            left = keep_contenders(kind, x, start, stop, near, close, nearest, scale, slack, line, box)
            for output in range(start, stop):
                if used + left > len(levels):
                    return False
                costs_from(kind, x[:, output], nearest[:dimensions], 0, left, line, 0)
                best = simd.filled(simd.load(line, 0), -np.inf)
                for j in range(0, left, lanes):
                    given = simd.load_first(nearest, dimensions * nearest.shape[1] + j, left - j, -np.inf)
                    level = simd.fma(simd.load_first(line, j, left - j, 0), -scale, given)
                    simd.store(line, j, level)
                    best = simd.maximum(level, best)
                tops[output] = top = simd.largest(best)
                for first in range(0, left, lanes):
                    if simd.any_reaches(simd.load(line, first), top - slack):
                        for j in range(first, min(first + lanes, left)):
                            levels[np.uintp(used)] = line[np.uintp(j)] - top
                            numbers[np.uintp(used)] = nearest[dimensions + 1, np.uintp(j)]
                            used += line[np.uintp(j)] >= top - slack
                firsts[output + 1] = used
    return True
