"""A globe without a mask, whose shortest paths have a formula: its bins are points that know their neighbours."""

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import on_host
from dot.geometry.costs import cost_for, kernel_of
from dot.geometry.dense import results_for
from dot.geometry.globe import Globe
from dot.geometry.points import PointsOperator
from dot.kernels.rings import BLOCK, sweep_rings

_NARROWEST = 32  # longitudes


def has_rings(globe: Globe) -> bool:
    """Whether a cost depends only on two latitudes and a number of steps between the longitudes."""
    return globe.shape[1] >= _NARROWEST and np.ptp(np.diff(np.unwrap(globe.longitude, period=360))) < 1e-11


class SphereOperator(PointsOperator):
    prices_slowly = True

    def __init__(self, globe: Globe, cache_bytes: float = 0) -> None:
        cost = cost_for(globe.cost)
        points = cost.columns(globe.points)
        super().__init__(cost, points, points, cache_bytes)
        self.globe = globe
        self._has_rings = has_rings(globe)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        if self._has_rings and on_host(h):
            return self._logsumexp(h, reg, axis, "float64")
        return super().logsumexp(h, reg, axis, dtype)

    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        if not (self._has_rings and on_host(h)):
            return super()._sweep(mode, h, reg, axis)
        fields: HostArray = np.ascontiguousarray(h).reshape(-1, *self.globe.shape)
        blocks = np.maximum.reduceat(fields, np.arange(0, fields.shape[2], BLOCK), axis=2)
        peaks = np.concatenate([blocks, blocks.max(axis=2, keepdims=True)], axis=2)
        out = results_for(mode, h, self.shape[0])

        def fill(some: slice) -> None:
            sweep_rings(kernel_of(self.cost), mode, self.x, some.start, some.stop, fields, peaks, float(reg), out)

        self._shared(fill, fields.shape[1], len(h))
        return out
