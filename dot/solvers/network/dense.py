"""A transport problem as the network simplex takes it: dense, balanced, and on the bins that have mass."""

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.geometry.operator import ALL, Operator
from dot.kernels import simplex
from dot.problems.marginals import Marginal
from dot.solvers.problem import Entries, Transport

MOST_ENTRIES = 2**25  # 256 MB of costs, and as much again for the warm start


class Network:
    """Moves mass one from limits a to limits b. What a side may keep goes to a bin of its own, for free."""

    def __init__(self, operator: Operator, rows: Marginal, columns: Marginal) -> None:
        a = to_host(rows.mass)[0]
        b = to_host(columns.mass)[0]
        self.rows = np.flatnonzero(a)
        self.columns = np.flatnonzero(b)
        self.shape = operator.shape
        a = a[self.rows]
        b = b[self.columns]
        self.a = np.append(a, columns.spare) if columns.spare else a
        self.b = np.append(b, rows.spare) if rows.spare else b
        self.cost = np.zeros((len(self.a), len(self.b)))
        self.has_all_bins = self.cost.shape == self.shape == (len(a), len(b))  # no bin is left out or added
        bins = (ALL, ALL) if self.has_all_bins else (self.rows, self.columns)
        self.cost[: len(a), : len(b)] = operator.block(*bins)
        self.cost[len(a) :, len(b) :] = np.inf
        self.penalty = simplex.price_forbidden(self.cost)

    @classmethod
    def of(cls, problem: Transport) -> "Network":
        return cls(problem.operator, problem.rows, problem.columns)

    def first_tree(self) -> tuple[HostArray, HostArray, HostArray]:
        return simplex.first_tree(self.cost, self.a, self.b)

    def improve(self, basis: tuple[HostArray, HostArray, HostArray]) -> tuple[float, float, bool]:
        """One pass. Returns bounds (the upper is inf while a forbidden move is used) and whether they are final."""
        estimate = simplex.improve(self.cost, self.a, *basis)
        upper, lower, noise, stray = simplex.bounds(self.cost, self.a, self.b, *basis, self.penalty)
        return upper if self.is_rounding(stray) else np.inf, lower, simplex.is_optimal(estimate, upper, noise)

    def is_rounding(self, mass: float) -> bool:
        return bool(mass <= simplex.STRAY_MASS * max(1.0, self.a.sum()))

    def tree_arcs(self, basis: tuple[HostArray, HostArray, HostArray]) -> Entries:
        tree, flow, _ = basis
        nodes = np.flatnonzero(flow > 0)
        parents = tree[simplex.PARENT, nodes].astype(np.int64)
        return Entries(np.minimum(nodes, parents), np.maximum(nodes, parents) - len(self.a), flow[nodes])

    def plan(self, arcs: Entries) -> tuple[Entries, float, float]:
        """The moves between real bins, their cost, and the mass that was left out as forbidden."""
        i, j, masses = arcs
        costs = self.cost[i, j]
        allowed = costs < self.penalty
        real = allowed & (i < len(self.rows)) & (j < len(self.columns))
        spent = masses[real] * costs[real]
        cost = spent.sum() + simplex.COST_ROUNDING * np.abs(spent).sum()
        return (
            Entries(self.rows[i[real]], self.columns[j[real]], masses[real]),
            float(cost),
            float(masses[~allowed].sum()),
        )

    def column_potential(self, prices: HostArray) -> HostArray:
        g = np.full((1, self.shape[1]), -np.inf)
        g[0, self.columns] = prices[: len(self.columns)]
        return g
