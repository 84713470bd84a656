"""The points of an operator on a GPU, laid out for whichever kernel suits their number and dimension."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU
from dot.kernels import formulas
from dot.kernels.gpu import near, pairs, products
from dot.kernels.gpu.launch import WARP, card

_SORT_FROM = 2**22  # pairs of points; a pass over fewer is too short to gain from a tree
_CENTRE_FROM = 64  # points, whose median is the centre
_HALF_ROUNDING = 3e-4  # of a product of two coordinates in half precision, typically
_SINGLE_ROUNDING = 1e-7
_LEAST_ROUNDING = 2e-6
_LARGEST_HALF = 6e4
_SINGLE_RANGE = 1e30


class DevicePoints:
    """x and y are (d, n) and (d, k), on the host. Each layout is made on the device when it is first needed."""

    def __init__(self, kind: formulas.Formula, x: HostArray, y: HostArray) -> None:
        self.kind = kind
        self._is_one_set = x is y
        self._points = (own := GPU.put(x)), own if self._is_one_set else GPU.put(y)
        self._centre = GPU.put(np.median(x[:, :: -(-x.shape[1] // _CENTRE_FROM)], axis=1))
        self.is_sorted = len(x) <= near.MOST_DIMENSIONS and x.shape[1] * y.shape[1] >= _SORT_FROM
        is_a_product = kind in (formulas.SQEUCLIDEAN, formulas.EUCLIDEAN) and len(x) >= products.FEWEST_DIMENSIONS
        self.is_by_products = is_a_product and card().has_tensor_cores
        self._layouts: dict[str, Any] = {}
        self._packed: dict[str, tuple[float, products.Packed]] = {}

    @cached_property
    def orders(self) -> tuple[Any, Any]:
        """Of both sides, along their k-d trees."""
        first = near.spatial_order(self._points[0], WARP // 2)
        return first, first if self._is_one_set else near.spatial_order(self._points[1], WARP // 2)

    def in_order(self, side: int) -> Any:
        return self._points[side][:, self.orders[side]]

    @cached_property
    def _radius(self) -> float:
        """No point is farther from the centre."""
        return math.sqrt(max(float(((own - self._centre[:, None]) ** 2).sum(axis=0).max()) for own in self._points))

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        """As `Operator.roundings`."""
        if not (1 / _SINGLE_RANGE < reg < _SINGLE_RANGE and self._radius**2 + size < _SINGLE_RANGE):
            return {}
        if not self.is_by_products:
            return {"float32": _LEAST_ROUNDING + 0.3 * _SINGLE_ROUNDING * size / reg}
        level = 2 * self._radius**2 / reg  # the largest that a product adds
        if self.kind != formulas.SQEUCLIDEAN or 2 * level > _LARGEST_HALF**2:
            return {}
        single = _LEAST_ROUNDING + _SINGLE_ROUNDING * level
        return {"float16": single + _HALF_ROUNDING * level / math.sqrt(len(self._centre)), "float32": single}

    def _layout(self, dtype: str) -> Any:
        """Single precision cannot afford an offset. Double precision keeps the user's exact differences."""
        if dtype not in self._layouts:
            centre = 0.0 if dtype == "float64" else self._centre[:, None]
            sides = [(own - centre).astype(dtype, order="C") for own in self._points]
            self._layouts[dtype] = list(map(near.SortedPoints, sides, self.orders)) if self.is_sorted else sides
        return self._layouts[dtype]

    def _for_products(self, dtype: str, reg: float) -> products.Packed:
        reg = 1.0 if dtype == "float64" else reg
        if self._packed.get(dtype, (None,))[0] != reg:
            x, y = self._layouts["rows"] = self._layouts.get("rows") or [own.T.copy() for own in self._points]
            self._packed[dtype] = reg, products.Packed(self.kind, (x, y), self._centre, dtype, reg)
        return self._packed[dtype][1]

    def sweep(self, mode: int, h: Any, reg: float, axis: int, dtype: str = "float64", slack: float = 0.0) -> Any:
        """As `kernels.points.sweep`, summing over the side `axis`. A `dtype` that cannot serve gives way to float64."""
        dtype = dtype if dtype == "float64" or dtype in self.roundings(reg, 0.0) else "float64"
        if self.is_by_products and mode != pairs.CHEAPEST:
            return self._for_products(dtype, reg).sweep(mode, h, reg, axis)
        sides = self._layout(dtype)
        if self.is_sorted:
            return near.over_points(self.kind, mode, sides[1 - axis], sides[axis], h, reg, slack)
        return pairs.over_points(self.kind, mode, sides[1 - axis], sides[axis], h, reg)
