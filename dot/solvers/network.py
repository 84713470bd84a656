"""A transport problem as the network simplex takes it: dense, balanced, and on the bins that have mass."""

import numpy as np

from dot.arrays import HostArray, to_host
from dot.geometry.operator import Operator
from dot.kernels import simplex
from dot.problems.marginals import Marginal
from dot.problems.starts import TransportStart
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
        self.cost[: len(a), : len(b)] = operator.block(self.rows, self.columns)
        self.cost[len(a) :, len(b) :] = np.inf
        self.penalty = simplex.price_forbidden(self.cost)

    @classmethod
    def of(cls, problem: Transport) -> "Network":
        return cls(problem.operator, problem.rows, problem.columns)

    def first_tree(self, start: TransportStart | None = None) -> tuple[HostArray, HostArray, HostArray]:
        """Greedy at the prices of `start`, or at those of a few blurry passes."""
        prices = np.zeros(sum(self.cost.shape))
        if start is None:
            simplex.warm_prices(self.cost, self.a, self.b, prices)
        else:
            f = np.full(len(self.a), -np.inf)
            f[: len(self.rows)] = start.f[self.rows]
            if np.isfinite(f).any():
                prices[len(f) :] = -np.min(self.cost - f[:, None], axis=0)
        return simplex.first_tree(self.cost, self.a, self.b, prices)

    def improve(self, basis: tuple[HostArray, HostArray, HostArray]) -> tuple[float, float, bool]:
        """One pass. Returns bounds (the upper is inf while a forbidden move is used) and whether they are final."""
        estimate = simplex.improve(self.cost, self.a, *basis)
        upper, lower, noise, stray = simplex.bounds(self.cost, self.a, self.b, *basis, self.penalty)
        return upper if self.is_rounding(stray) else np.inf, lower, simplex.is_optimal(estimate, upper, noise)

    def is_rounding(self, mass: float) -> bool:
        return bool(mass <= simplex.STRAY_MASS * max(1.0, self.a.sum()))

    def solve(self) -> tuple[HostArray, HostArray, HostArray]:
        basis = self.first_tree()
        for _ in range(10_000):
            if self.improve(basis)[2]:
                break
        return basis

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


def entries(a: HostArray, b: HostArray) -> int:
    return int(np.count_nonzero(a)) * int(np.count_nonzero(b))


def infeasibility(problem: Transport) -> str | None:
    """Why no plan exists, if that can be told beforehand. For a large problem the lower bound tells later."""
    if not problem.cost_range.forbidden:
        return None
    for axis, name, own, other in ((1, "row", problem.a, problem.b), (0, "column", problem.b, problem.a)):
        stuck = (own > 0) & np.isinf(problem.operator.c_transform(np.where(other > 0, 0.0, -np.inf), axis))
        if stuck.any() and problem.is_balanced:
            return f"{name} {stuck.argmax()} has mass, but all its moves to bins with mass are forbidden"
    if entries(problem.a, problem.b) > MOST_ENTRIES:
        return None
    network = Network.of(problem)
    stray = network.plan(network.tree_arcs(network.solve()))[2]
    return None if network.is_rounding(stray) else f"a share of {stray:.3g} of the mass would need a forbidden move"


def route(problem: Transport, rows: HostArray, columns: HostArray) -> tuple[float, Entries, float] | None:
    """Complete a plan with these marginals, avoiding forbidden moves.

    What is missing may have no way through, so ever more of the plan is given up to make room.
    Returns the share of the plan that is kept, the new moves and their cost; or None.
    """
    a = to_host(problem.a)[0]
    b = to_host(problem.b)[0]
    missing = 1 - columns.sum()
    if missing <= simplex.STRAY_MASS:
        return 1.0, Entries.none(), 0.0
    if entries(a, b) > MOST_ENTRIES:
        return None
    given_up = 0.0
    while True:
        share = 1 - given_up
        needed = 1 - share * columns.sum()
        rows_left = problem.rows.remainder(np.maximum(a - share * rows, 0)[None], needed)
        columns_left = problem.columns.remainder(np.maximum(b - share * columns, 0)[None], needed)
        network = Network(problem.operator, rows_left, columns_left)
        moves, cost, stray = network.plan(network.tree_arcs(network.solve()))
        if stray * needed <= simplex.STRAY_MASS:
            return share, moves._replace(masses=moves.masses * needed), cost * needed
        if given_up == 1:
            return None
        given_up = min(1.0, 8 * max(given_up, missing))
