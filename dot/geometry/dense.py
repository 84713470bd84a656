"""Operators for costs that are given entry by entry: a matrix, or a user's function."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import on_host
from dot.geometry.costs import Cost
from dot.geometry.gibbs import GibbsCache
from dot.geometry.operator import ALL, Index, Pairwise
from dot.kernels import cheapest, formulas, tiles
from dot.kernels import points as point_kernels
from dot.kernels.gpu import pairs as gpu
from dot.parallel import limits

SHARED_FROM = 3  # rows in a batch from which one exponentiated strip serves all faster


class Cached(Pairwise):
    """A pairwise operator that iterates by matrix products where that pays."""

    def __init__(self, shape: tuple[int, int], cache_bytes: float) -> None:
        super().__init__(shape)
        self.cache_bytes = cache_bytes

    def _products_pay(self, rows: int, fits: bool) -> bool:
        return fits or rows >= SHARED_FROM

    def _host_strip(self, axis: int, outputs: slice) -> HostArray:
        return self.block(outputs, ALL) if axis else self.block(ALL, outputs).T

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        stable = partial(self._logsumexp, reg=reg, axis=axis, dtype=dtype)
        cache = self._kept("gibbs", lambda: GibbsCache(self.shape, self.cache_bytes))
        if on_host(h) and self._products_pay(len(h), cache.fits(dtype) > 0):
            return cache.get(reg, axis, dtype).logsumexp(h, partial(self._host_strip, axis), stable)
        return stable(h)


def results_for(mode: int, h: Array, size: int) -> HostArray:
    return np.empty((len(h), 2 if mode == point_kernels.MEAN_COST else 1, size), h.dtype)


class MatrixOperator(Cached):
    def __init__(self, cost: Array, cache_bytes: float = 0) -> None:
        super().__init__(cost.shape, cache_bytes)
        self.cost = np.ascontiguousarray(cost, dtype=np.float64)

    def block(self, rows: Index, columns: Index) -> HostArray:
        if isinstance(rows, slice) or isinstance(columns, slice):
            return self.cost[rows, columns]
        return self.cost[np.ix_(rows, columns)]

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        return self.cost[rows, columns]

    def cheapest(self, g: HostArray, count: int, axis: int = 1, slack: float = 0.0) -> HostArray:
        table = cheapest.empty_table(self.shape[1 - axis], count)
        offer = cheapest.offer_rows if axis else cheapest.offer_columns
        offer(self.cost, np.ascontiguousarray(g), np.arange(len(g), dtype=float), table)
        return table

    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        with np.errstate(over="ignore"):
            cost = self._on_device_of("cost", self.cost, h)
        if not on_host(h):
            return gpu.over_matrix(mode, cost if axis else cost.T, h, reg)
        limits.check()
        cost = cost[None]
        out = results_for(mode, h, self.shape[1 - axis])
        kind = formulas.MATRIX_ROWS if axis else formulas.MATRIX_COLUMNS
        point_kernels.sweep(kind, mode, cost, cost, np.ascontiguousarray(h), reg, point_kernels.UNSORTED, out)
        return out


class FormulaOperator(Cached):
    """For a cost that has no kernel, such as a user's function. x and y are (n, d) and (k, d)."""

    def __init__(self, cost: Cost, x: HostArray, y: HostArray, cache_bytes: float = 0) -> None:
        super().__init__((len(x), len(y)), cache_bytes)
        self.cost = cost
        self.x = x
        self.y = y

    def block(self, rows: Index, columns: Index) -> HostArray:
        return np.asarray(self.cost.between(self.x[rows], self.y[columns]))

    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        x = self._on_device_of("x", self.x, h)
        y = self._on_device_of("y", self.y, h)

        def strip(outputs: slice) -> Array:
            return self.cost.between(x[outputs], y) if axis else self.cost.between(x, y[outputs]).T

        return tiles.reduce_strips(mode, strip, self.shape[1 - axis], h, reg)

    def _lowered(self, reduce: Callable[[Array], Array], h: Array, dtype: str) -> Array:
        return reduce(h)  # the function may need every digit of the coordinates

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        return {}
