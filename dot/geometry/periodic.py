"""The operator for a separable cost on a grid with periodic axes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import namespace, take, total
from dot.geometry.costs import Wrapped
from dot.geometry.grid import GridOperator, coordinates
from dot.geometry.operator import Index, LocalOperator


class PeriodicOperator(LocalOperator):
    """A circle is unrolled, with half of it repeated at each end. The kernel counts only the shorter way round."""

    def __init__(self, cost: Wrapped, shape: tuple[int, ...], spacing: tuple[float, ...]) -> None:
        super().__init__((int(np.prod(shape)),) * 2)
        self.cost = cost
        self.lengths = shape
        self.spacing = spacing
        periods = tuple(length * bool(period) for length, period in zip(shape, cost.periods, strict=True))
        self._margins = [period // 2 for period in periods]
        self._longer = tuple(length + 2 * margin for length, margin in zip(shape, self._margins, strict=True))
        self.unrolled = GridOperator(cost.base, self._longer, spacing, periods)

    def _around(self, action: Callable[[Any], Any], h: Any) -> Any:
        h = h.reshape(len(h), *self.lengths)
        for axis, (length, margin) in enumerate(zip(self.lengths, self._margins, strict=True), 1):
            h = take(h, np.arange(-margin, length + margin) % length, axis) if margin else h
        middle = [slice(margin, margin + length) for length, margin in zip(self.lengths, self._margins, strict=True)]
        return action(h.reshape(len(h), -1)).reshape(len(h), *self._longer)[:, *middle].reshape(len(h), -1)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return self._around(lambda values: self.unrolled.logsumexp(values, reg, axis, dtype), h)

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        return self.unrolled.roundings(reg, size)

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        return self._around(self.unrolled.c_transform, g)

    def plan_cost(self, u: Array, v: Array, reg: float) -> Any:
        sums = (
            self._around(partial(self.unrolled._logsumexp, reg=reg, weighted_axis=axis), v)
            for axis in range(len(self.unrolled.axes))
        )
        return sum(total(namespace(u).exp(u + each)) for each in sums)

    def _points(self, bins: Index) -> HostArray:
        return coordinates(self.lengths, self.spacing, np.arange(self.shape[0])[bins]).T

    def block(self, rows: Index, columns: Index) -> HostArray:
        return self.cost.between(self._points(rows), self._points(columns))

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        return self.cost.between(self._points(rows) - self._points(columns), np.zeros((1, len(self.lengths))))[:, 0]
