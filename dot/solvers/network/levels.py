"""A transport problem on its bins with mass, and ever coarser copies of it (Schmitzer, 2016)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray, to_host
from dot.geometry.build import restricted
from dot.geometry.clusters import Clusters, PointTree
from dot.geometry.dense import MatrixOperator
from dot.geometry.geodesic import PathOperator
from dot.geometry.grid import GridOperator
from dot.geometry.operator import ALL, Operator
from dot.geometry.points import PointsOperator
from dot.geometry.products import for_points
from dot.geometry.sparse import SparseOperator
from dot.kernels import cheapest
from dot.solvers.network.path_levels import PathTree, copies_of, operator_between
from dot.solvers.problem import Transport

_COARSEST = 150  # bins on each side
MOST_DIMENSIONS = 6  # beyond, a cluster is hardly smaller than the cloud
MOST_HELD = 2**25  # costs that are read once and kept


@dataclass(frozen=True)
class Level:
    """`rows` and `columns` say which of the operator's bins take part; None means all."""

    operator: Operator
    a: HostArray
    b: HostArray
    rows: HostArray | None = None
    columns: HostArray | None = None

    def cheapest(self, potential: HostArray, count: int, axis: int, slack: float = 0.0) -> HostArray:
        """As `Operator.cheapest`."""
        if self.rows is None or self.columns is None:
            return self.operator.cheapest(potential, count, axis, slack)
        outputs, inputs = (self.rows, self.columns) if axis else (self.columns, self.rows)
        spread = np.full(self.operator.shape[axis], -np.inf)
        spread[inputs] = potential
        table = self.operator.cheapest(spread, count, axis, slack)[:, outputs]
        table[cheapest.INPUT] = np.searchsorted(inputs, table[cheapest.INPUT])
        return table

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        if self.rows is None or self.columns is None:
            return self.operator.at(rows, columns)
        return self.operator.at(self.rows[rows], self.columns[columns])


class Levels:
    """Level 0 is the problem itself, with `rows` and `columns` as its bins. Points and graphs have further levels."""

    def __init__(self, problem: Transport) -> None:
        operator = problem.operator.unsplit
        a = to_host(problem.a)[0]
        b = to_host(problem.b)[0]
        self._threads = operator.threads if isinstance(operator, GridOperator | PointsOperator) else 1
        if isinstance(operator, GridOperator):
            operator = restricted(operator, ALL, ALL)
        if isinstance(operator, PointsOperator) and len(operator.x) > MOST_DIMENSIONS:
            operator = operator.held() if math.prod(operator.shape) <= MOST_HELD else operator
        self._operator = operator
        self._clusters: dict[int, tuple[Clusters, Clusters]] = {}
        self.coarsest = 0
        if isinstance(operator, PointsOperator):
            self._cost = operator.cost
            self.power = operator.cost.power
            self._trees: Any = PointTree(operator.cost, operator.x, a), PointTree(operator.cost, operator.y, b)
            self.rows, self.columns = (tree.bins for tree in self._trees)
            while len(operator.x) <= MOST_DIMENSIONS and max(map(self._count, range(2))) > _COARSEST:
                self.coarsest += 1
        elif isinstance(operator, PathOperator):
            self.power = operator.power
            self._graphs = copies_of(operator, _COARSEST)
            self._trees = tuple(PathTree(self._graphs, *side) for side in zip(operator.sides, (a, b), strict=True))
            self.rows, self.columns = (tree.bins for tree in self._trees)
            while self.coarsest + 1 < len(self._graphs) and max(map(self._count, range(2))) > _COARSEST:
                self.coarsest += 1
        else:
            self.rows = np.flatnonzero(a)
            self.columns = np.flatnonzero(b)
        self._masses = a[self.rows], b[self.columns]

    def _count(self, side: int) -> int:
        return len(self.clusters(self.coarsest)[side].masses)

    def clusters(self, level: int) -> tuple[Clusters, Clusters]:
        if level not in self._clusters:
            self._clusters[level] = self._trees[0].level(level), self._trees[1].level(level)
        return self._clusters[level]

    def spread(self, level: int) -> float:
        """What the clusters of a level hide."""
        return sum(side.spread for side in self.clusters(level)) if level else 0.0

    def between(self, row_level: int, column_level: int) -> Level:
        if not row_level and not column_level:
            return self.finest
        rows = self.clusters(row_level)[0]
        columns = self.clusters(column_level)[1]
        if isinstance(self._operator, PathOperator):
            graph = operator_between(self._graphs, (row_level, rows.centres), (column_level, columns.centres))
            return Level(graph, rows.masses, columns.masses)
        operator = PointsOperator(self._cost, rows.centres, columns.centres, threads=self._threads)
        return Level(operator, rows.masses, columns.masses)

    @cached_property
    def finest(self) -> Level:
        operator = self._operator
        if isinstance(operator, PointsOperator):
            x, y = (tree.points for tree in self._trees)
            return Level(for_points(operator.cost, x, y, threads=self._threads), *self._masses)
        if isinstance(operator, PathOperator):
            return Level(operator.between(self.rows, self.columns), *self._masses)
        entries = len(self.rows) * len(self.columns)
        is_at_hand = isinstance(operator, MatrixOperator) and 2 * entries > operator.cost.size
        if is_at_hand or isinstance(operator, SparseOperator) or entries > MOST_HELD:
            return Level(operator, *self._masses, self.rows, self.columns)
        return Level(MatrixOperator(operator.block(self.rows, self.columns)), *self._masses)
