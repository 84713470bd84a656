"""Many small transport problems in one compiled loop, each on the bins that have mass."""

from typing import NamedTuple

import numpy as np

from dot.arrays import Array
from dot.kernels import simplex
from dot.kernels.jit import inlined, kernel
from dot.kernels.line import staircase
from dot.kernels.pairs import MATRIX_ROWS, fill_costs


class Ragged(NamedTuple):
    """Measures end to end: number i owns the columns starts[i] to starts[i + 1] of the other two."""

    starts: Array
    points: Array  # (d, total) coordinates, or (1, total) indices into a matrix
    masses: Array


@inlined
def _own(measures: Ragged, number: int) -> slice:
    return slice(measures.starts[number], measures.starts[number + 1])


@kernel
def solve_lines(kind: int, left: Ragged, right: Ragged, pairs: Array, out: Array) -> None:
    """As `solve_pairs`, for measures that are sorted along a line."""
    for number in range(len(pairs)):
        rows, columns = _own(left, pairs[number, 0]), _own(right, pairs[number, 1])
        a, b = left.masses[rows], right.masses[columns]
        steps, g = np.empty((3, len(a) + len(b))), np.empty(len(b))
        out[number, 0], out[number, 1] = staircase(kind, left.points[0, rows], a, right.points[0, columns], b, steps, g)
        out[number, 2], out[number, 3], out[number, 4] = 1, 0, 1


@kernel
def solve_pairs(kind: int, matrix: Array, left: Ragged, right: Ragged, pairs: Array, max_iter: int, out: Array) -> None:
    """For each pair of numbers, `out` gets: cost, lower bound, passes, forbidden mass, 1 if optimal."""
    for number in range(len(pairs)):
        rows, columns = _own(left, pairs[number, 0]), _own(right, pairs[number, 1])
        a, b = left.masses[rows], right.masses[columns]
        x, y = left.points[:, rows].copy(), right.points[:, columns].copy()
        cost, penalty = np.empty((len(a), len(b))), np.inf
        if kind == MATRIX_ROWS:
            for i in range(len(a)):
                for j in range(len(b)):
                    cost[i, j] = matrix[int(x[0, i]), int(y[0, j])]
            penalty = simplex.price_forbidden(cost)
        else:
            fill_costs(kind, x, y, cost)
        tree, flow, price = simplex.first_tree(cost, a, b)
        upper, lower, noise, stray = simplex.bounds(cost, a, b, tree, flow, price, penalty)
        passes, optimal = 0, False
        while passes < max_iter and not optimal:
            estimate = simplex.improve(cost, a, tree, flow, price)
            passes += 1
            if passes == max_iter or simplex.is_optimal(estimate, upper, noise) or passes % 16 == 0:
                upper, lower, noise, stray = simplex.bounds(cost, a, b, tree, flow, price, penalty)
                optimal = simplex.is_optimal(estimate, upper, noise)
        out[number, 0], out[number, 1], out[number, 2] = upper, lower, passes
        out[number, 3], out[number, 4] = stray, optimal
