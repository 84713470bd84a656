"""Exact transport from a few arcs for each bin.

The simplex solves the problem on a pool of arcs. One c-transform then prices all the others, which
gives a lower bound and the next arcs. Mass that has found no way yet stays on the tree's root at a
penalty, which grows until none is left.

The nodes are the rows, the columns, and then a row and a column for the mass that partial transport spares.
"""

import math
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.arrays.functions import finite_or, to_host
from dot.geometry.build import restricted
from dot.geometry.geodesic import PathOperator
from dot.geometry.grid import GridOperator
from dot.geometry.operator import ALL
from dot.geometry.points import PointsOperator
from dot.kernels import cheapest, flows
from dot.kernels.simplex import COST_ROUNDING, STRAY_MASS
from dot.parallel import limits
from dot.problems.starts import TransportStart
from dot.solvers.network.levels import MOST_DIMENSIONS, MOST_HELD, Level, Levels, PointLevels, pricing_device
from dot.solvers.network.path_levels import PathLevels
from dot.solvers.problem import Entries, Transport
from dot.solvers.state import record, stored

_FIRST_ARCS = 8  # for each row and each column, when a level begins
_LATER_ARCS = 3
_POOL = 6  # arcs for each node that are kept from round to round
_MOST_WORK = 3 * 10**8  # of one round, which is about a second
_BLOCK = 0.5  # arcs that are searched for each pivot, times the root of their number
_GROW = 4  # of the penalty


@record("basis")
class Basis:
    level: int = stored("level")
    tree: HostArray = stored("tree")
    values: HostArray = stored("values")
    penalty: float = stored("penalty")


class Pool(NamedTuple):
    sources: HostArray
    targets: HostArray
    costs: HostArray


class Round(NamedTuple):
    """The bounds are those of the basis's level. `cost` is inf while some mass has found no way."""

    cost: float
    lower: float
    is_final: bool


class Answer(NamedTuple):
    """A whole plan between the problem's bins. Its cost is inf if it needs a forbidden move, which is left out."""

    entries: Entries
    cost: float
    g: HostArray  # a batch of one
    f: HostArray | None = None  # feasible beside g, where the c-transform would take too long


def _levels_of(problem: Transport, pricing: Device) -> Levels:
    operator = problem.operator.unsplit
    if isinstance(operator, GridOperator):
        operator = restricted(operator, ALL, ALL)
    if (
        isinstance(operator, PointsOperator)
        and len(operator.x) > MOST_DIMENSIONS
        and pricing_device(operator, pricing) == CPU
    ):
        operator = operator.held() if math.prod(operator.shape) <= MOST_HELD else operator
    masses = to_host(problem.a)[0], to_host(problem.b)[0]
    if isinstance(operator, PointsOperator):
        return PointLevels(operator, *masses, pricing)
    return PathLevels(operator, *masses) if isinstance(operator, PathOperator) else Levels(operator, *masses)


class SparseNetwork:
    """For one problem. Up to `stray` of its mass is rounding, and need not move."""

    def __init__(self, problem: Transport, stray: float = STRAY_MASS, pricing: Device = CPU) -> None:
        self.problem = problem
        self.stray = stray
        self.levels = _levels_of(problem, pricing)
        self._level: tuple[int, Level] | None = None
        self._pool: Pool | None = None
        self._slack = 0.0
        self._has_way = False  # the pool is known to hold a whole plan
        self._best: tuple[float, HostArray] | None = None  # the best bound at this level, and its column potential

    def level(self, basis: Basis) -> Level:
        if self._level is None or self._level[0] != basis.level:
            self._level = basis.level, self.levels.between(basis.level, basis.level)
        return self._level[1]

    def first(self, start: TransportStart | None = None, is_coarse: bool = True) -> Basis:
        """From earlier potentials; or else from the cheapest moves, on the coarsest level if `is_coarse`."""
        number = self.levels.coarsest if start is None and is_coarse else 0
        level = self.levels.between(number, number)
        g = np.zeros(len(level.b))
        if start is not None and np.isfinite(start.f[self.levels.rows]).any():
            g = _least(level.cheapest(start.f[self.levels.rows], 1, 0))
        return self._anchored(number, level, _least(level.cheapest(g, 1, 1)), None, [])

    def _anchored(self, number: int, level: Level, f: HostArray, g: HostArray | None, known: list[Pool]) -> Basis:
        """A basis with all mass on the root. Without `g`, that is the c-transform of `f`."""
        self._pool = None
        by_column = level.cheapest(f, _FIRST_ARCS, 0, self._slack)
        g = _least(by_column) if g is None else g
        by_row = level.cheapest(g, _FIRST_ARCS, 1, self._slack)
        self._level = number, level
        self._slack = _typical_step(by_row)
        # Prices will be off by the penalty, and their rounding must stay small beside the moves that are made.
        moves = float(level.a @ np.abs(finite_or(by_row[cheapest.COST, :, 0], 0.0)) / level.a.sum())
        arcs = [*known, *self._arcs(level, by_row, by_column)]
        del by_row, by_column  # this is where memory peaks
        self._pool = _distinct(arcs, len(f) + len(g) + 2)
        self._has_way = bool(known)
        self._best = None
        supply = np.concatenate([level.a, -level.b, [self.problem.columns.spare, -self.problem.rows.spare]])
        tree, values = flows.first_tree(supply, np.concatenate([f, -g, [-g.max(), f.max()]]))
        step = self._slack or self.problem.cost_range.cell
        basis = Basis(level=number, tree=tree, values=values, penalty=min(step, moves or 1e-3 * step) / 2)
        flows.reprice(tree, values, basis.penalty)
        return basis

    def _arcs(self, level: Level, by_row: HostArray, by_column: HostArray) -> list[Pool]:
        n = len(level.a)
        k = len(level.b)
        rows = np.arange(n, dtype=np.uint32)
        columns = np.arange(n, n + k, dtype=np.uint32)
        targets, sources = (table[cheapest.INPUT].astype(np.uint32).ravel() for table in (by_row, by_column))
        arcs = [
            Pool(rows.repeat(by_row.shape[2]), n + targets, by_row[cheapest.COST].flatten()),
            Pool(sources, columns.repeat(by_column.shape[2]), by_column[cheapest.COST].flatten()),
        ]
        if self.problem.columns.spare:
            arcs.append(Pool(np.full(k, n + k), columns, np.zeros(k)))
        if self.problem.rows.spare:
            arcs.append(Pool(rows, np.full(n, n + k + 1), np.zeros(n)))
        return arcs

    def potentials(self, basis: Basis) -> tuple[HostArray, HostArray]:
        level = self.level(basis)
        price = basis.values[flows.PRICE]
        return price[: len(level.a)], -price[len(level.a) : -3]

    def unplaced(self, basis: Basis) -> float:
        """The mass that still goes through the root."""
        on_root = basis.values[flows.FLOW] * (basis.tree[flows.PARENT] == basis.tree.shape[1] - 1)
        given = on_root @ basis.tree[flows.IS_UP]
        return float(min(given, on_root.sum() - given))

    def _cost(self, basis: Basis) -> float:
        if self.unplaced(basis) > self.stray:
            return math.inf
        is_real = basis.tree[flows.PARENT] != basis.tree.shape[1] - 1
        return float((basis.values[flows.FLOW] * is_real) @ basis.values[flows.COST])

    def _price(self, basis: Basis) -> None:
        """Renew the pool and the bound from the basis's prices."""
        level = self.level(basis)
        f, g = self.potentials(basis)
        by_row = level.cheapest(g, _LATER_ARCS, 1, self._slack)
        by_column = level.cheapest(f, _LATER_ARCS, 0, self._slack)
        rows = self.problem.rows.remainder(level.a[None], 1.0)
        columns = self.problem.columns.remainder(level.b[None], 1.0)
        bound = float(rows.dual(_least(by_row)[None])[0] + columns.dual(g[None])[0])
        if self._best is None or bound > self._best[0]:
            self._best = bound, g
        kept = []
        if (pool := self._pool) is not None:
            price = basis.values[flows.PRICE]
            reduced = pool.costs - price[pool.sources] + price[pool.targets]
            if len(reduced) > (most := _POOL * len(price)):
                is_kept = reduced <= np.partition(reduced, most)[most]
                pool = Pool(*(part[is_kept] for part in pool))
            kept = [pool]
        self._pool = _distinct([*kept, *self._arcs(level, by_row, by_column)], basis.tree.shape[1])

    def _pivot(self, basis: Basis) -> tuple[int, bool]:
        assert self._pool is not None
        limits.check()
        block = max(16, int(_BLOCK * math.sqrt(len(self._pool.costs))))
        floor = 1e-14 * float(np.median(np.abs(basis.values[flows.PRICE])))
        pivots, is_done = flows.improve(*self._pool, basis.tree, basis.values, block, floor, _MOST_WORK)
        flows.reprice(basis.tree, basis.values, basis.penalty)
        return pivots, is_done

    def _pivot_on(self, basis: Basis) -> tuple[int, bool]:
        """Where pricing takes far longer than a round of pivots, it waits until the pool has no more to give."""
        pivots, is_done = self._pivot(basis)
        while not is_done and self.problem.operator.prices_slowly:
            more, is_done = self._pivot(basis)
            pivots += more
        return pivots, is_done

    def improve(self, basis: Basis) -> Round:
        """One round: solve on the pool, and price all arcs."""
        if self._pool is None:  # after a checkpoint
            self._price(basis)
        pivots, is_done = self._pivot_on(basis)
        costs = self.problem.cost_range
        hopeless = 4 * basis.tree.shape[1] * (costs.span + costs.size)  # more than any detour
        is_blocked = False
        while is_done and self.unplaced(basis) > self.stray:
            is_blocked = not pivots and basis.penalty > hopeless
            basis.penalty *= _GROW if pivots else 32
            flows.reprice(basis.tree, basis.values, basis.penalty)
            if not self._has_way or is_blocked:
                break
            pivots, is_done = self._pivot_on(basis)
            pivots += 1
            self._has_way = basis.penalty < 1e4 * self._slack
        self._price(basis)
        assert self._best is not None
        cost = self._cost(basis)
        bound = self._best[0]
        is_closed = math.isfinite(cost) and (not pivots or cost - bound <= 1e-13 * abs(cost))
        return Round(cost, bound, is_blocked or is_closed)

    def refined(self, basis: Basis) -> Basis:
        """The start of the next finer level."""
        coarse = basis.level
        fine = coarse - 1
        f, g = self.potentials(basis)
        level = self.levels.between(fine, fine)
        rows, columns, _ = self._shared_out(basis, fine)
        known = Pool(rows, len(level.a) + columns, level.at(rows, columns))
        if self.problem.cost_range.vanishes and self._cost(basis) < self.levels.spread(coarse):
            # Mass moves by less than a cluster. Prices then rise by the cost of one step for each step.
            scale = (self.levels.spread(coarse) / self.levels.spread(coarse + 1)) ** (1 - 1 / self.levels.power)
            f = f * scale
            g = g * scale
        fine_f = _least(self.levels.between(fine, coarse).cheapest(g, 1, 1))
        fine_g = _least(self.levels.between(coarse, fine).cheapest(f, 1, 0))
        return self._anchored(fine, level, fine_f, fine_g, [known])

    def solve(self) -> Basis:
        basis = self.first()
        while True:
            found = self.improve(basis)
            if basis.level and self.serves_as_start(basis, found):
                basis = self.refined(basis)
            elif found.is_final:
                return basis

    def serves_as_start(self, basis: Basis, found: Round) -> bool:
        """Whether what is left to gain at a coarse level is less than that level hides anyway."""
        return found.is_final or found.cost - found.lower <= 0.1 * self.levels.spread(basis.level)

    def _moves(self, basis: Basis) -> Entries:
        """Those of the tree between real bins."""
        n = len(self.level(basis).a)
        nodes = np.flatnonzero(basis.values[flows.FLOW, :-3] > 0)
        parents = basis.tree[flows.PARENT, nodes].astype(np.int64)
        is_real = parents < basis.tree.shape[1] - 3
        nodes = nodes[is_real]
        parents = parents[is_real]
        return Entries(np.minimum(nodes, parents), np.maximum(nodes, parents) - n, basis.values[flows.FLOW, nodes])

    def _shared_out(self, basis: Basis, fine: int) -> Entries:
        """The tree's moves, between the bins of a finer level."""
        moves = self._moves(basis)
        if basis.level == fine:
            return moves
        order = np.lexsort((moves.columns, moves.rows))
        sides = list(zip(self.levels.clusters(basis.level), self.levels.clusters(fine), strict=True))
        firsts = [np.searchsorted(small.firsts, large.firsts) for large, small in sides]
        groups = np.array([moves.rows[order], moves.columns[order]])
        bins, masses = flows.share_out(
            groups, moves.masses[order], firsts[0], firsts[1], sides[0][1].masses, sides[1][1].masses
        )
        return Entries(bins[0], bins[1], masses)

    def _fine_potential(self, basis: Basis) -> HostArray:
        """The best column potential at hand, at level 0."""
        f, g = self.potentials(basis)
        if basis.level:
            return _least(self.levels.between(basis.level, 0).cheapest(f, 1, 0))
        return g if self._best is None else self._best[1]

    def answer(self, basis: Basis) -> Answer:
        """From any level."""
        if isinstance(self.levels, PathLevels) and basis.level and self.problem.operator.searches:
            return self._rough_answer(self.levels, basis)
        g = self._fine_potential(basis)
        plan = self._completed(self._shared_out(basis, 0), g)
        return self._answer(plan, plan.masses * self.levels.finest.at(plan.rows, plan.columns), g)

    def _rough_answer(self, levels: PathLevels, basis: Basis) -> Answer:
        """With no search from single vertices. The cost is a little above the plan's own."""
        plan = self._completed(self._shared_out(basis, 0), None)
        costs = levels.costs_at_most(basis.level, plan)
        f, g = levels.feasible_pair(basis.level, self.potentials(basis)[0], finite_or(costs, 0.0), plan.masses)
        found = self._answer(plan, plan.masses * costs, g)
        return found._replace(cost=found.cost + 2 * self.stray * self.problem.cost_range.high, f=f[None])

    def _answer(self, plan: Entries, spent: HostArray, g: HostArray) -> Answer:
        is_allowed = np.isfinite(spent)
        potential = np.full((1, self.problem.operator.shape[1]), -np.inf)
        potential[0, self.levels.columns] = g
        entries = Entries(self.levels.rows[plan.rows], self.levels.columns[plan.columns], plan.masses)
        cost = float(spent.sum() + COST_ROUNDING * np.abs(spent).sum())
        return Answer(Entries(*(part[is_allowed] for part in entries)), cost, potential)

    def _completed(self, plan: Entries, g: HostArray | None) -> Entries:
        level = self.levels.finest
        if not self.problem.is_balanced:  # while the spare mass is not all placed, too much may move
            plan = plan._replace(masses=plan.masses / max(plan.masses.sum(), 1.0))
        row_room = np.maximum(level.a - np.bincount(plan.rows, plan.masses, len(level.a)), 0)
        column_room = np.maximum(level.b - np.bincount(plan.columns, plan.masses, len(level.b)), 0)
        if (missing := 1 - plan.masses.sum()) > 2 * self.stray:
            return Entries.joined([plan, Entries.north_west(row_room, column_room, missing)])
        # A bin that is lighter than the others' rounding finds no partner, and yet its move may be dear.
        rows = np.flatnonzero(row_room > 1e-6 * level.a)
        columns = np.flatnonzero(column_room > 1e-6 * level.b)
        if g is None or not self.problem.is_balanced or not (rows.size or columns.size):
            return plan
        by_row = level.cheapest(g, 1, 1)
        by_column = level.cheapest(_least(by_row), 1, 0)
        given = Entries(rows, by_row[cheapest.INPUT, rows, 0].astype(int), row_room[rows])
        taken = Entries(by_column[cheapest.INPUT, columns, 0].astype(int), columns, column_room[columns])
        return Entries.joined([plan, given, taken])


def _least(table: HostArray) -> HostArray:
    """The c-transform. A bin that can reach nothing may have any potential."""
    return finite_or(table[cheapest.REDUCED, :, 0], 0.0)


def _typical_step(table: HostArray) -> float:
    """How much more than its cheapest move a bin's last one in the table costs."""
    with np.errstate(invalid="ignore"):
        steps = np.max(finite_or(table[cheapest.REDUCED] - table[cheapest.REDUCED, :, :1], 0.0), axis=1)
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _distinct(parts: list[Pool], nodes: int) -> Pool:
    """Without repeats and forbidden moves. The list is emptied, to save memory."""
    kinds = np.uint32, np.uint32, np.float64
    columns = zip(kinds, zip(*parts, strict=True), strict=True)
    sources, targets, costs = (np.concatenate(each, dtype=kind, casting="unsafe") for kind, each in columns)
    del columns
    parts.clear()
    if costs.max(initial=0) == np.inf:  # a table with too few moves is filled up with repeats of the first bin
        is_allowed = costs < np.inf
        return _distinct([Pool(sources[is_allowed], targets[is_allowed], costs[is_allowed])], nodes)
    kept = flows.distinct(sources, targets, nodes)
    return Pool(sources[kept], targets[kept], costs[kept])
