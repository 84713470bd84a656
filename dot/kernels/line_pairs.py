"""The costs between all measures of two runs on a line, where each is an integral over places or over quantiles."""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import EUCLIDEAN, SQEUCLIDEAN, Formula, along_a_line
from dot.kernels.jit import inlined, kernel

ROWS = 4  # both kernels take the right side so many at a time


@inlined
def _added(total: Any, step: Any, is_squared: bool) -> Any:
    return simd.fma(step, step, total) if is_squared else total + simd.absolute(step)


@kernel
def row_distances(left: HostArray, right: HostArray, is_squared: bool, out: HostArray) -> None:
    """The sums of the sizes of the differences, or of their squares. The rows are a whole number of vectors long."""
    width = left.shape[1]
    for j in range(0, len(right), ROWS):
        for i in range(len(left)):
            first = second = third = fourth = simd.filled(simd.load(left, 0), 0)
            for at in range(0, width, simd.lanes(left)):
                own = simd.load(left, i * width + at)
                first = _added(first, own - simd.load(right, j * width + at), is_squared)
                second = _added(second, own - simd.load(right, (j + 1) * width + at), is_squared)
                third = _added(third, own - simd.load(right, (j + 2) * width + at), is_squared)
                fourth = _added(fourth, own - simd.load(right, (j + 3) * width + at), is_squared)
            out[i, j] = simd.total(first)
            out[i, j + 1] = simd.total(second)
            out[i, j + 2] = simd.total(third)
            out[i, j + 3] = simd.total(fourth)


@inlined
def _next_level(kind: Formula, steps: HostArray, walk: tuple[Any, Any, float, float]) -> tuple[Any, Any, float, float]:
    """Without a branch, since none could be predicted. At the top it stands still."""
    i, j, below, total = walk
    level = min(steps[0, i], steps[0, j])
    total += (level - below) * along_a_line(kind, steps[1, i] - steps[1, j])
    return i + np.uint64(steps[2, i] <= level), j + np.uint64(steps[2, j] <= level), level, total


@inlined
def _walks(kind: Formula, steps: HostArray, left: HostArray, right: HostArray, out: HostArray) -> None:
    """Each step of a walk waits for the last, so four walks go together."""
    for j in range(0, len(right), ROWS):
        longest = max(right[j, 1], right[j + 1, 1], right[j + 2, 1], right[j + 3, 1])
        for i in range(len(left)):
            first = left[i, 0], right[j, 0], 0.0, 0.0
            second = left[i, 0], right[j + 1, 0], 0.0, 0.0
            third = left[i, 0], right[j + 2, 0], 0.0, 0.0
            fourth = left[i, 0], right[j + 3, 0], 0.0, 0.0
            for _ in range(left[i, 1] + longest):
                first = _next_level(kind, steps, first)
                second = _next_level(kind, steps, second)
                third = _next_level(kind, steps, third)
                fourth = _next_level(kind, steps, fourth)
            out[i, j] = first[3]
            out[i, j + 1] = second[3]
            out[i, j + 2] = third[3]
            out[i, j + 3] = fourth[3]


@kernel
def quantile_distances(kind: Formula, steps: HostArray, left: HostArray, right: HostArray, out: HostArray) -> None:
    """A column of `steps` has a level of mass, the place up to it, and the level again, or 2 for the last.

    The sides have each measure's first column and their count.
    """
    if kind.power == 2:  # as constants, so that each loop is compiled without the others' code
        _walks(SQEUCLIDEAN, steps, left, right, out)
    elif kind.power == 1:
        _walks(EUCLIDEAN, steps, left, right, out)
    else:
        _walks(kind, steps, left, right, out)


@kernel
def running_shares(masses: HostArray, starts: HostArray, out: HostArray) -> None:
    """For measures that lie end to end: the share of each one's mass up to each bin, with Kahan's compensation."""
    for number in range(len(starts) - 1):
        total = lost = 0.0
        for at in range(starts[number], starts[number + 1]):
            term = masses[at] - lost
            lost = (total + term - total) - term
            total += term
            out[at] = total
        for at in range(starts[number], starts[number + 1]):
            out[at] = min(out[at] / total, 1.0)
