"""The conditional gradient method for the Gromov-Wasserstein problem with the square loss.

The objective is ``sum((A[i, p] - B[j, q]) ** 2 * X[i, j] * X[p, q])``, times a weight, plus a linear term (Peyré,
Cuturi and Solomon, 2016; Vayer et al., 2019). Up to constants along its rows and columns, which no plan can change,
the gradient of the sum is ``-4 A X B``. Each linear problem starts from the last one's tree, and the gradient is
updated from those rows of the plan that have changed.
"""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd, simplex
from dot.kernels.jit import kernel, reduction

LEAST_GAIN = 1e-9  # of the objective: a step that gains less ends the descent


class Descent(NamedTuple):
    """One pair's problem and state. `tree`, `flow` and `price` are the simplex's."""

    left: HostArray  # the distances A
    right: HostArray
    a: HostArray
    weight: float  # of the quadratic term
    noise: float  # the rounding of the objective
    plan: HostArray
    gradient: HostArray
    change: HostArray  # of the gradient, for a full step
    tree: HostArray
    flow: HostArray
    price: HostArray


class Direction(NamedTuple):
    """From the plan to the tree's vertex."""

    rows: HostArray
    columns: HostArray
    masses: HostArray


@kernel
def pivot(costs: HostArray, own: Descent, passes: int) -> bool:
    """Make so many passes of the simplex under these costs. Returns whether the tree is optimal."""
    simplex.reprice(costs, own.tree, own.price)
    for _ in range(passes):  # noqa: SIM110  # Numba compiles no generator
        if simplex.improve(costs, own.a, own.tree, own.flow, own.price) <= own.noise:
            return True
    return False


@kernel
def _add_vertex(own: Descent, sign: float) -> None:
    for node in range(len(own.flow)):
        parent = int(np.int64(own.tree[simplex.PARENT, node]))
        if parent != node:
            own.plan[min(node, parent), max(node, parent) - len(own.a)] += sign * own.flow[node]


@kernel
def direction(own: Descent) -> Direction:
    """Until `move` is called, the plan holds the negative of this direction."""
    _add_vertex(own, -1.0)
    entries = own.plan.ravel()
    count = 0
    for place in range(len(entries)):
        count += entries[place] != 0
    found = Direction(np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count))
    count = 0
    for place in range(len(entries)):
        if entries[place] != 0:
            found.rows[count], found.columns[count] = divmod(place, own.plan.shape[1])
            found.masses[count] = -entries[place]
            count += 1
    return found


@kernel
def factors(own: Descent, step: Direction) -> tuple[HostArray, HostArray]:
    """Return two matrices. The first one's transpose times the second is the gradient's change for this step."""
    count = 0
    for entry in range(len(step.rows)):
        count += entry == 0 or step.rows[entry] != step.rows[entry - 1]
    first, second = np.empty((count, len(own.left))), np.zeros((count, len(own.right)))
    count = -1
    for entry, row in enumerate(step.rows):
        if entry == 0 or row != step.rows[entry - 1]:
            count += 1
            for i in range(len(own.left)):
                first[count, i] = own.left[row, i]
        scale, distances, sums = -4 * own.weight * step.masses[entry], own.right[step.columns[entry]], second[count]
        for j in range(len(distances)):
            sums[j] += scale * distances[j]
    return first, second


@kernel
def multiply(first: HostArray, second: HostArray, out: HostArray) -> None:
    """Set `out` to ``first.T @ second``, for matrices that fit in the cache. BLAS would start threads of its own."""
    n, k = out.shape
    lanes = simd.lanes(out)
    for j in range(0, k, 2 * lanes):
        near, far = k - j, max(k - j - lanes, 0)
        for top in range(0, n, 4):
            p, q, r = min(top + 1, n - 1), min(top + 2, n - 1), min(top + 3, n - 1)
            a = b = c = d = e = f = g = h = simd.filled(simd.load_first(out, 0, 0, 0), 0)
            for term in range(len(first)):
                x = simd.load_first(second, term * k + j, near, 0)
                y = simd.load_first(second, term * k + j + lanes, far, 0)
                a, b = simd.fma(x, first[term, top], a), simd.fma(y, first[term, top], b)
                c, d = simd.fma(x, first[term, p], c), simd.fma(y, first[term, p], d)
                e, f = simd.fma(x, first[term, q], e), simd.fma(y, first[term, q], f)
                g, h = simd.fma(x, first[term, r], g), simd.fma(y, first[term, r], h)
            for row, left, right in ((top, a, b), (p, c, d), (q, e, f), (r, g, h)):
                simd.store_first(out, row * k + j, near, left)
                simd.store_first(out, row * k + j + lanes, far, right)


@kernel
def move(own: Descent, step: Direction, is_first: bool) -> float:
    """Go as far along the step as is best, or all the way if there is no plan yet. Returns what the objective gains."""
    slope = curvature = 0.0
    for row, column, mass in zip(step.rows, step.columns, step.masses):  # noqa: B905  # Numba's zip has no strict
        slope += mass * own.gradient[row, column]
        curvature += mass * own.change[row, column] / 2
    length = 1.0 if is_first or slope + curvature < 0 else 0.0
    if curvature > 0 and not is_first:
        length = min(max(-slope / (2 * curvature), 0.0), 1.0)
    for entry in range(len(step.rows)):
        own.plan[step.rows[entry], step.columns[entry]] *= 1 - length
    _add_vertex(own, 1.0)
    gradient, change = own.gradient.ravel(), own.change.ravel()
    for place in range(len(gradient)):
        gradient[place] += length * change[place]
    return -length * (slope + length * curvature)


@kernel
def descend(own: Descent, value: float, iterations: int) -> tuple[float, int, bool]:
    """From a plan of this objective. Returns the new one, the iterations made, and whether the descent has ended."""
    for iteration in range(iterations):
        pivot(own.gradient, own, 100 * len(own.price))
        step = direction(own)
        first, second = factors(own, step)
        multiply(first, second, own.change)
        gain = move(own, step, False)
        value -= gain
        if not gain > LEAST_GAIN * value + own.noise:
            return value, iteration + 1, True
    return value, iterations, False


@reduction
def distortions(left: HostArray, right: HostArray, rows: HostArray, columns: HostArray, masses: HostArray) -> HostArray:
    """For each entry of a plan, the mean squared difference of its distances to all entries, on the two sides."""
    out = np.empty(len(masses))
    for entry in range(len(masses)):
        own, other = left[rows[entry]], right[columns[entry]]
        total = 0.0
        for each in range(len(masses)):
            total += masses[each] * (own[np.uint64(rows[each])] - other[np.uint64(columns[each])]) ** 2
        out[entry] = total
    return out
