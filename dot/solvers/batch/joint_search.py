"""The k nearest of many queries at once, where the bounds are known from the start.

A GPU needs thousands of pairs in each call, and a solved pair of shapes tells nothing of any other pair.
In each round every query solves the candidates with its next lowest bounds, unless those rule them out.
"""

import numpy as np

from dot.arrays import HostArray
from dot.solvers.batch.data import PAIR, IsOver, Side
from dot.solvers.batch.search import SearchIndex
from dot.solvers.state import Status

_FIRST_ROUND = 4  # times k; each later round looks at as many candidates as all before it


def solved_together(
    index: SearchIndex, queries: Side, rows: HostArray, is_left_out: HostArray, best: HostArray, is_over: IsOver
) -> HostArray | None:
    """Return the pairs that had to be solved, as `PAIR`, or None if the time ran out.

    `rows` are those of the `queries` to search for. For each, `is_left_out` marks the candidates that need no solve,
    and `best` has the k least costs that are known, with inf for those that are not.
    """
    bounds = index.first_bounds(queries, rows)
    bounds[is_left_out] = np.nan  # which is sorted last
    order = np.argsort(bounds, axis=1)
    k = best.shape[1]
    is_short = np.isinf(best).sum(axis=1, keepdims=True)  # so many are solved whatever their bounds are
    found = [np.zeros(0, PAIR)]
    start, stop = 0, _FIRST_ROUND * k
    while start < bounds.shape[1]:
        own = np.take_along_axis(bounds, order[:, start:stop], axis=1)
        is_needed = (np.arange(start, start + own.shape[1]) < is_short) & ~np.isnan(own)
        places, ranks = np.nonzero((own < best.max(axis=1, keepdims=True)) | is_needed)
        if not places.size:
            break
        pairs = np.zeros(len(places), PAIR)
        pairs["query"], pairs["candidate"] = rows[places], order[places, start + ranks]
        numbers = np.column_stack([pairs["query"], pairs["candidate"]])
        pairs["outcome"] = index.solver.solve(queries, index.candidates, numbers, is_over)
        if (pairs["outcome"]["status"] == Status.UNSOLVED).any():
            return None
        costs = np.full(own.shape, np.inf)
        costs[places, ranks] = pairs["outcome"]["cost"]
        best = np.partition(np.hstack([best, costs]), k - 1, axis=1)[:, :k]
        found.append(pairs)
        start, stop = stop, 2 * stop
    return np.concatenate(found)
