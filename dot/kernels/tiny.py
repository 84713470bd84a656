"""One tiny transport problem in one call: the network simplex, its plan, its potentials and both bounds."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simplex
from dot.kernels.jit import kernel

_MOST_PASSES = 200


@kernel
def _potentials(cost: HostArray, rows: HostArray, columns: HostArray, prices: HostArray) -> tuple[HostArray, HostArray]:
    """Return a feasible pair for all bins, from the prices of the columns that have mass."""
    f, g = np.full(cost.shape[0], np.inf), np.full(cost.shape[1], np.inf)
    for i in range(len(f)):
        for place, j in enumerate(columns):
            f[i] = min(f[i], cost[i, j] + prices[place])
    for i in rows:
        for j in range(len(g)):
            g[j] = min(g[j], cost[i, j] - f[i])
    return f, g


@kernel
def solve_tiny(
    cost: HostArray, a: HostArray, b: HostArray
) -> tuple[HostArray, HostArray, HostArray, HostArray, HostArray, float]:
    """Return the bounds after each pass, the plan's pairs of bins, its masses, both potentials and its error.

    There are no passes if a cost is not finite.
    """
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    n = len(rows)
    least, is_finite = np.inf, True
    for value in cost.flat:
        least, is_finite = min(least, value), is_finite and abs(value) < 1e300
    if not is_finite:
        return np.empty((2, 0)), np.empty((2, 0), np.int64), a, a, b, 0.0
    own = np.empty((n, len(columns)))
    for i, j in np.ndindex(own.shape):
        own[i, j] = cost[rows[i], columns[j]]
    supply, demand = a[rows], b[columns]
    tree, flow, price = simplex.first_tree(own, supply, demand)
    bounds = np.empty((2, _MOST_PASSES))
    for passes in range(_MOST_PASSES):
        estimate = simplex.improve(own, supply, tree, flow, price)
        upper, lower, noise, _ = simplex.bounds(own, supply, demand, tree, flow, price, np.inf)
        bounds[0, passes], bounds[1, passes] = upper, min(max(lower, least), upper)
        if simplex.is_optimal(estimate, upper, noise):
            break
    nodes = np.flatnonzero(flow)
    pairs = np.empty((2, len(nodes)), np.int64)
    for number, node in enumerate(nodes):
        parent = np.int64(tree[simplex.PARENT, node])
        i, j = min(node, parent), max(node, parent) - n
        pairs[0, number], pairs[1, number] = rows[i], columns[j]
        supply[i] -= flow[node]
        demand[j] -= flow[node]
    error = 0.0
    for left in np.concatenate((supply, demand)):
        error += abs(left)
    f, g = _potentials(cost, rows, columns, price[n:])
    return bounds[:, : passes + 1], pairs, flow[nodes], f, g, error
