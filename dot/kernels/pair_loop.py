"""Many small transport problems in one compiled loop, each on the bins that have mass."""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simplex
from dot.kernels.jit import inlined, kernel
from dot.kernels.line import staircase
from dot.kernels.points import MATRIX_ROWS, fill_costs


class Ragged(NamedTuple):
    """Measures end to end: number i owns the columns starts[i] to starts[i + 1] of the other two."""

    starts: HostArray
    points: HostArray  # (d, total) coordinates, or (1, total) indices into a matrix
    masses: HostArray


@inlined
def _own(measures: Ragged, number: int) -> slice:
    return slice(measures.starts[number], measures.starts[number + 1])


@kernel
def solve_lines(kind: int, left: Ragged, right: Ragged, pairs: HostArray, out: HostArray) -> None:
    """As `solve_pairs`, for measures that are sorted along a line."""
    for number in range(len(pairs)):
        rows = _own(left, pairs[number, 0])
        columns = _own(right, pairs[number, 1])
        a = left.masses[rows]
        b = right.masses[columns]
        steps = np.empty((3, len(a) + len(b)))
        g = np.empty(len(b))
        out[number, 0], out[number, 1] = staircase(kind, left.points[0, rows], a, right.points[0, columns], b, steps, g)
        out[number, 2] = 1
        out[number, 3] = 0
        out[number, 4] = 1


@kernel
def solve_pairs(
    kind: int, matrix: HostArray, left: Ragged, right: Ragged, pairs: HostArray, max_iter: int, out: HostArray
) -> None:
    """For each pair of numbers, `out` gets: cost, lower bound, passes, forbidden mass, 1 if optimal."""
    for number in range(len(pairs)):
        rows = _own(left, pairs[number, 0])
        columns = _own(right, pairs[number, 1])
        a = left.masses[rows]
        b = right.masses[columns]
        x = left.points[:, rows].copy()
        y = right.points[:, columns].copy()
        cost = np.empty((len(a), len(b)))
        penalty = np.inf
        if kind == MATRIX_ROWS:
            for i in range(len(a)):
                for j in range(len(b)):
                    cost[i, j] = matrix[int(x[0, i]), int(y[0, j])]
            penalty = simplex.price_forbidden(cost)
        else:
            fill_costs(kind, x, y, cost)
        price = np.zeros(len(a) + len(b))
        simplex.warm_prices(cost, a, b, price)
        tree, flow, price = simplex.first_tree(cost, a, b, price)
        upper, lower, noise, stray = simplex.bounds(cost, a, b, tree, flow, price, penalty)
        passes = 0
        optimal = False
        while passes < max_iter and not optimal:
            estimate = simplex.improve(cost, a, tree, flow, price)
            passes += 1
            if passes == max_iter or simplex.is_optimal(estimate, upper, noise) or passes % 16 == 0:
                upper, lower, noise, stray = simplex.bounds(cost, a, b, tree, flow, price, penalty)
                optimal = simplex.is_optimal(estimate, upper, noise)
        out[number, 0] = upper
        out[number, 1] = lower
        out[number, 2] = passes
        out[number, 3] = stray
        out[number, 4] = optimal
