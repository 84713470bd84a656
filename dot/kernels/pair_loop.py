"""Many small transport problems in one compiled loop, each on the bins that have mass."""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simplex
from dot.kernels.formulas import MATRIX_ROWS, Formula, fill_costs
from dot.kernels.jit import inlined, kernel
from dot.kernels.line import staircase

ROW, COLUMN, FLOW, PRICE = range(4)


class Ragged(NamedTuple):
    """Measures end to end: number i owns the columns starts[i] to starts[i + 1] of the other two."""

    starts: HostArray
    points: HostArray  # (d, total) coordinates, or (1, total) indices into a matrix
    masses: HostArray


@inlined
def own_bins(measures: Ragged, number: int) -> slice:
    return slice(measures.starts[number], measures.starts[number + 1])


@kernel
def costs_of(kind: Formula, matrix: HostArray, x: HostArray, y: HostArray) -> HostArray:
    """Return the costs between the points of two measures."""
    costs = np.empty((x.shape[1], y.shape[1]))
    if kind != MATRIX_ROWS:
        fill_costs(kind, x, y, costs)
        return costs
    for i in range(x.shape[1]):
        for j in range(y.shape[1]):
            costs[i, j] = matrix[int(x[0, i]), int(y[0, j])]
    return costs


@inlined
def _report(row: HostArray, upper: float, lower: float, noise: float, stray: float, passes: int, optimal: bool) -> None:
    row[0] = upper
    row[1] = lower
    row[2] = noise
    row[3] = stray
    row[4] = passes
    row[5] = optimal


@kernel
def solve_lines(kind: Formula, left: Ragged, right: Ragged, pairs: HostArray, out: HostArray) -> None:
    """As `solve_pairs`, for measures that are sorted along a line."""
    for number in range(len(pairs)):
        rows = own_bins(left, pairs[number, 0])
        columns = own_bins(right, pairs[number, 1])
        a = left.masses[rows]
        b = right.masses[columns]
        steps = np.empty((3, len(a) + len(b)))
        g = np.empty(len(b))
        upper, lower, noise = staircase(kind, left.points[0, rows], a, right.points[0, columns], b, steps, g)
        _report(out[number], upper, lower, noise, 0.0, 1, True)


@kernel
def solve_pairs(
    kind: Formula,
    matrix: HostArray,
    left: Ragged,
    right: Ragged,
    pairs: HostArray,
    max_iter: int,
    out: HostArray,
    vertices: HostArray,
) -> None:
    """For each pair of numbers, `out` gets: cost, lower bound, rounding, forbidden mass, passes, 1 if optimal.

    Unless it is empty, `vertices` (pairs, bins, 4) gets each pair's solution, with the columns ROW, COLUMN and FLOW of
    the arcs of its tree, and PRICE as in `simplex`. Bins count only if they have mass, the rows first.
    """
    for number in range(len(pairs)):
        rows = own_bins(left, pairs[number, 0])
        columns = own_bins(right, pairs[number, 1])
        a = left.masses[rows]
        b = right.masses[columns]
        cost = costs_of(kind, matrix, left.points[:, rows].copy(), right.points[:, columns].copy())
        penalty = simplex.price_forbidden(cost) if kind == MATRIX_ROWS else np.inf
        tree, flow, price = simplex.first_tree(cost, a, b)
        upper, lower, noise, stray = simplex.bounds(cost, a, b, tree, flow, price, penalty)
        passes = 0
        optimal = False
        while passes < max_iter and not optimal:
            estimate = simplex.improve(cost, a, tree, flow, price)
            passes += 1
            if passes == max_iter or simplex.is_optimal(estimate, upper, noise) or passes % 16 == 0:
                upper, lower, noise, stray = simplex.bounds(cost, a, b, tree, flow, price, penalty)
                optimal = simplex.is_optimal(estimate, upper, noise)
        _report(out[number], upper, lower, noise, stray, passes, optimal)
        for node in range(len(price) if len(vertices) else 0):
            parent = int(np.int64(tree[simplex.PARENT, node]))
            own = vertices[number, node]
            own[PRICE] = price[node]
            if parent != node:
                own[ROW], own[COLUMN], own[FLOW] = min(node, parent), max(node, parent) - len(a), flow[node]
