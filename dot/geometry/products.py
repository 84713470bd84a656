"""Points of many dimensions, whose squared distances are a matrix product."""

import math
import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import finite_or, on_host
from dot.geometry.costs import Cost
from dot.geometry.dense import MatrixOperator
from dot.geometry.operator import ALL, Index
from dot.geometry.points import PointsOperator
from dot.geometry.single_kernel import SingleKernel
from dot.kernels import cheapest, formulas
from dot.kernels import points as point_kernels
from dot.kernels.products import mend

_FEWEST_DIMENSIONS = 16
_TILE = 384  # points a side, so that the costs stay in cache


def is_by_products(cost: Cost, dimensions: int) -> bool:
    return dimensions >= _FEWEST_DIMENSIONS and cost.kernel in (formulas.SQEUCLIDEAN, formulas.EUCLIDEAN)


def for_points(cost: Cost, x: HostArray, y: HostArray, cache_bytes: float = 0) -> PointsOperator:
    """x is (d, n) and y is (d, k)."""
    return (ProductOperator if is_by_products(cost, len(x)) else PointsOperator)(cost, x, y, cache_bytes)


def _tiles(size: int) -> list[slice]:
    return [slice(start, min(start + _TILE, size)) for start in range(0, size, _TILE)]


class ProductOperator(PointsOperator):
    """|x - y|**2 = |x|**2 - 2 x.y + |y|**2 about the points' median. Where that cancels, the differences serve."""

    def _factors(self) -> list[tuple[HostArray, HostArray]]:
        """For each side, the points as rows: as they are, and centred with two more columns for the lengths."""
        centre = np.median(self.x[:, :: -(-self.shape[0] // 64)], axis=1)
        x, y = (np.ascontiguousarray(points.T) for points in (self.x, self.y))
        left = np.ones((len(x), len(centre) + 2))
        right = np.ones((len(y), len(centre) + 2))
        for points, factor, place in ((x, left, -2), (y, right, -1)):
            centred = np.subtract(points, centre, out=factor[:, :-2])
            factor[:, place] = np.einsum("nd,nd->n", centred, centred)
        right[:, :-2] *= -2
        return [(x, left), (y, right)]

    def _between(self, side: int, own: Index, others: Index) -> HostArray:
        """The costs from some points of one side to some of the other."""
        factors = self._kept("factors", self._factors)
        x, left = (part[own] for part in factors[side])
        y, right = (part[others] for part in factors[1 - side])
        costs = left @ right.T
        mend(costs, x, y, left[:, side - 2].copy(), self.cost.kernel == formulas.EUCLIDEAN)
        return costs

    def block(self, rows: Index, columns: Index) -> HostArray:
        return self._between(0, rows, columns)

    def _host_strip(self, axis: int, outputs: slice) -> HostArray:
        return self._between(1 - axis, outputs, ALL)

    def _by_tiles(self, work: Callable[[slice], HostArray], axis: int) -> list[HostArray]:
        self._kept("factors", self._factors)  # once, and not in each thread
        runs = _tiles(self.shape[1 - axis])
        return [part for parts in self._shared(lambda some: list(map(work, runs[some])), len(runs)) for part in parts]

    def _all_costs(self) -> HostArray:
        self._kept("factors", self._factors)
        return super()._all_costs()

    def _cheapest_on_host(self, g: HostArray, count: int, axis: int, slack: float) -> HostArray:
        numbers = np.arange(len(g), dtype=float)

        def table_of(outputs: slice) -> HostArray:
            table = cheapest.empty_table(outputs.stop - outputs.start, count)
            for inputs in _tiles(len(g)):
                costs = self._between(axis, inputs, outputs)
                cheapest.offer_columns(costs, np.ascontiguousarray(g[inputs]), numbers[inputs], table)
            return table

        return np.concatenate(self._by_tiles(table_of, axis), axis=1)

    def _single_kernel(self) -> SingleKernel:
        """On a twin. In a cycle with this operator, it would outlast the job until the collector came."""
        twin = ProductOperator(self.cost, self.x, self.y)
        twin._derived["factors"] = self._kept("factors", self._factors)
        return SingleKernel(partial(twin._host_strip, 1), self.shape, twin._shared)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        if dtype == "float32" and on_host(h) and len(h) == 1 and 4 * math.prod(self.shape) <= self.cache_bytes:
            kernel = self._kept("single", self._single_kernel)
            with self._kept("lock", threading.Lock):
                found = kernel.logsumexp(h[0], reg, axis)
            return self._logsumexp(h, reg, axis, dtype) if found is None else found[None]
        return super().logsumexp(h, reg, axis, dtype)

    def _lowered(self, reduce: Callable[[Array], Array], h: Array, dtype: str) -> Array:
        return reduce(h)  # in single precision, a product would cancel too often

    def _computed(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        return np.concatenate(self._by_tiles(partial(self._reduced, mode, np.asarray(h), reg, axis), axis), axis=2)

    def _reduced(self, mode: int, h: HostArray, reg: float, axis: int, outputs: slice) -> HostArray:
        blocks = ((self._between(axis, inputs, outputs), h[:, inputs]) for inputs in _tiles(h.shape[1]))
        parts = np.array([MatrixOperator(costs)._sweep(mode, values, reg, 0) for costs, values in blocks])
        levels = parts[:, :, :1]
        if mode == point_kernels.MAXIMUM:
            return levels.max(axis=0)
        total = np.logaddexp.reduce(levels)
        means = np.sum(np.exp(levels - finite_or(total, 0.0)) * parts[:, :, 1:], axis=0)
        return np.concatenate([total, means], axis=1)
