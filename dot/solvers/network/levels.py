"""A transport problem on its bins with mass, and ever coarser copies of it (Schmitzer, 2016)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.geometry.clusters import Clusters, PointTree
from dot.geometry.dense import MatrixOperator
from dot.geometry.operator import Operator
from dot.geometry.points import PointsOperator
from dot.geometry.products import for_points
from dot.geometry.sparse import SparseOperator
from dot.kernels import cheapest

COARSEST = 150  # bins on each side
MOST_DIMENSIONS = 6  # beyond, a cluster is hardly smaller than the cloud
FEWEST_ON_GPU = 2**22  # arcs that are worth pricing there
MOST_HELD = 2**25  # costs that are read once and kept


def pricing_device(operator: Operator, offered: Device) -> Device:
    """Return where the arcs of this operator are priced soonest."""
    return offered if operator.prices_on_gpu and math.prod(operator.shape) >= FEWEST_ON_GPU else CPU


@dataclass(frozen=True)
class Level:
    """`rows` and `columns` say which of the operator's bins take part; None means all."""

    operator: Operator
    a: HostArray
    b: HostArray
    rows: HostArray | None = None
    columns: HostArray | None = None
    pricing: Device = CPU

    def _cheapest(self, potential: HostArray, count: int, axis: int, slack: float) -> HostArray:
        return self.operator.cheapest(pricing_device(self.operator, self.pricing).put(potential), count, axis, slack)

    def cheapest(self, potential: HostArray, count: int, axis: int, slack: float = 0.0) -> HostArray:
        """As `Operator.cheapest`."""
        if self.rows is None or self.columns is None:
            return self._cheapest(potential, count, axis, slack)
        outputs, inputs = (self.rows, self.columns) if axis else (self.columns, self.rows)
        spread = np.full(self.operator.shape[axis], -np.inf)
        spread[inputs] = potential
        table = self._cheapest(spread, count, axis, slack)[:, outputs]
        table[cheapest.INPUT] = np.searchsorted(inputs, table[cheapest.INPUT])
        return table

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        if self.rows is None or self.columns is None:
            return self.operator.at(rows, columns)
        return self.operator.at(self.rows[rows], self.columns[columns])


class Levels:
    """Level 0 is the problem itself, with `rows` and `columns` as its bins. Subclasses have further levels."""

    coarsest = 0
    power: float = 1
    pricing = CPU

    def __init__(self, operator: Operator, a: HostArray, b: HostArray, trees: Sequence[Any] = ()) -> None:
        """With `trees`, one for each side, the bins come in the order of their clusters."""
        self._operator = operator
        self._trees = trees
        self._clusters: dict[int, tuple[Clusters, Clusters]] = {}
        self.rows, self.columns = [tree.bins for tree in trees] or [np.flatnonzero(a), np.flatnonzero(b)]
        self._masses = a[self.rows], b[self.columns]

    def _coarsen(self, most_levels: float) -> None:
        while self.coarsest < most_levels and max(len(side.masses) for side in self.clusters(self.coarsest)) > COARSEST:
            self.coarsest += 1

    def clusters(self, level: int) -> tuple[Clusters, Clusters]:
        if level not in self._clusters:
            self._clusters[level] = self._trees[0].level(level), self._trees[1].level(level)
        return self._clusters[level]

    def spread(self, level: int) -> float:
        """What the clusters of a level hide."""
        return sum(side.spread for side in self.clusters(level)) if level else 0.0

    def _between_centres(self, row_level: int, column_level: int) -> Operator:
        raise NotImplementedError

    def between(self, row_level: int, column_level: int) -> Level:
        if not row_level and not column_level:
            return self.finest
        masses = self.clusters(row_level)[0].masses, self.clusters(column_level)[1].masses
        return Level(self._between_centres(row_level, column_level), *masses, pricing=self.pricing)

    @cached_property
    def finest(self) -> Level:
        operator = self._operator
        entries = len(self.rows) * len(self.columns)
        is_at_hand = isinstance(operator, MatrixOperator) and 2 * entries > operator.cost.size
        if is_at_hand or isinstance(operator, SparseOperator) or entries > MOST_HELD:
            return Level(operator, *self._masses, self.rows, self.columns)
        return Level(MatrixOperator(operator.block(self.rows, self.columns)), *self._masses)


class PointLevels(Levels):
    """The clusters are those of k-d trees."""

    _operator: PointsOperator

    def __init__(self, operator: PointsOperator, a: HostArray, b: HostArray, pricing: Device = CPU) -> None:
        self.pricing = pricing
        trees = PointTree(operator.cost, operator.x, a), PointTree(operator.cost, operator.y, b)
        super().__init__(operator, a, b, trees)
        self.power = operator.cost.power
        self._coarsen(math.inf if len(operator.x) <= MOST_DIMENSIONS else 0)

    def _between_centres(self, row_level: int, column_level: int) -> Operator:
        x, y = self.clusters(row_level)[0].centres, self.clusters(column_level)[1].centres
        return PointsOperator(self._operator.cost, x, y)

    @cached_property
    def finest(self) -> Level:
        x, y = (tree.points for tree in self._trees)
        return Level(for_points(self._operator.cost, x, y), *self._masses, pricing=self.pricing)
