"""Entropy against the areas of the bins (Solomon et al., 2015).

Plain entropy draws a barycenter towards where bins are dense, as at the poles. That would show in its density.
"""

from dot.arrays import Array, HostArray
from dot.arrays.functions import to_device_of
from dot.geometry.operator import Index, Operator


class Weighted(Operator):
    """The plan has a factor for each column. The costs, and so the bounds, stay as they are."""

    def __init__(self, base: Operator, log_areas: HostArray) -> None:
        self.base = base
        self.log_areas = log_areas
        self.shape = base.shape

    def _weighted(self, columns: Array) -> Array:
        return columns + to_device_of(self.log_areas, columns)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        if axis:
            return self.base.logsumexp(self._weighted(h), reg, axis, dtype)
        return self._weighted(self.base.logsumexp(h, reg, axis, dtype))

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        return self.base.roundings(reg, size)

    def plan_cost(self, u: Array, v: Array, reg: float) -> Array:
        return self.base.plan_cost(u, self._weighted(v), reg)

    def product_cost(self, rows: Array, columns: Array) -> Array:
        return self.base.product_cost(rows, columns)

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        return self.base.c_transform(g, axis)

    def block(self, rows: Index, columns: Index) -> HostArray:
        return self.base.block(rows, columns)

    def cheapest(self, g: HostArray, count: int, axis: int = 1, slack: float = 0.0) -> HostArray:
        return self.base.cheapest(g, count, axis, slack)

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        return self.base.at(rows, columns)

    @property
    def searches(self) -> bool:
        return self.base.searches

    @property
    def unsplit(self) -> Operator:
        return self.base.unsplit

    def for_chunk(self, first: int, rows_here: int) -> Operator:
        return Weighted(self.base.for_chunk(first, rows_here), self.log_areas)
