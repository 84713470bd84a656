"""A globe without a mask, whose shortest paths have a formula: its bins are points that know their neighbours."""

import threading

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import finite_or, on_host
from dot.geometry.costs import cost_for, kernel_of
from dot.geometry.dense import results_for
from dot.geometry.globe import Globe
from dot.geometry.points import PointsOperator
from dot.kernels import scaled_rings
from dot.kernels.elementwise import exp
from dot.kernels.points import MAXIMUM, MEAN_COST
from dot.kernels.rings import BLOCK, sweep_rings

_NARROWEST = 32  # longitudes
_MOST_IN_TABLE = 2**23
_LOCK = threading.Lock()


def has_rings(globe: Globe) -> bool:
    """Whether a cost depends only on two latitudes and a number of steps between the longitudes."""
    return globe.shape[1] >= _NARROWEST and np.ptp(np.diff(np.unwrap(globe.longitude, period=360))) < 1e-11


def _scaled(levels: HostArray) -> HostArray:
    """Return the exponentials of levels up to zero, in the range of `scaled_rings`."""
    return exp(np.where(levels > -scaled_rings.RANGE, levels + scaled_rings.RANGE / 2, -np.inf).reshape(1, -1)).reshape(
        levels.shape
    )


def _peaks(fields: HostArray, block: int) -> HostArray:
    blocks = np.maximum.reduceat(fields, np.arange(0, fields.shape[2], block), axis=2)
    return np.concatenate([blocks, blocks.max(axis=2, keepdims=True)], axis=2)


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

    def _gibbs(self, reg: float) -> HostArray | None:
        """Return the table that `sweep_scaled` takes, or None if it would be too large."""
        rings, width = self.globe.shape
        padded = width + -width % scaled_rings.BLOCK
        between = self.block(starts := np.arange(rings) * width, starts) / reg
        own, other = np.nonzero(between < scaled_rings.RANGE)
        band = int(np.abs(own - other).max())
        if rings * (2 * band + 1) * 2 * padded > _MOST_IN_TABLE:
            return None
        table = np.zeros((rings, 2 * band + 1, padded + width))
        steps = np.minimum(np.abs(np.arange(-padded, width)), width - 1)
        for ring, start in enumerate(starts):
            low, high = max(ring - band, 0), min(ring + band + 1, rings)
            costs = self.block(slice(start, start + 1), slice(low * width, high * width)).reshape(-1, width)
            table[ring, band + low - ring : band + high - ring] = _scaled(costs / -reg)[:, steps]
        return table

    def _by_products(self, fields: HostArray, reg: float, out: HostArray) -> HostArray:
        """Fill `out` with the log sums that one scale for each field can give. Returns which rings are left."""
        with _LOCK:  # so that threads do not all make the same table
            if self._derived.get("gibbs", (None,))[0] != reg:
                self._derived["gibbs"] = reg, self._gibbs(reg)
            gibbs = self._derived["gibbs"][1]
        if gibbs is None:
            return np.ones(fields.shape[:2], bool)
        top = finite_or(fields.max(axis=(1, 2), keepdims=True), 0.0)
        values = np.pad(_scaled(fields - top), ((0, 0), (0, 0), (0, -fields.shape[2] % scaled_rings.BLOCK)))
        peaks = _peaks(values, scaled_rings.BLOCK)
        self._shared(
            lambda some: scaled_rings.sweep_scaled(values, peaks, gibbs, some.start, some.stop, out), out.shape[1]
        )
        is_left = out[:, :, 0] == 0
        out[is_left] = 1.0
        np.add(np.log(out, out=out), top - scaled_rings.RANGE, out=out)
        return is_left

    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        if not (self._has_rings and on_host(h)):
            return super()._sweep(mode, h, reg, axis)
        fields: HostArray = np.ascontiguousarray(h).reshape(-1, *self.globe.shape)
        out = results_for(mode, h, self.shape[0])
        is_left = np.ones(fields.shape[:2], bool)
        if mode not in (MAXIMUM, MEAN_COST):
            is_left = self._by_products(fields, reg, out.reshape(fields.shape))
        if not is_left.any():
            return out
        peaks = _peaks(fields, BLOCK)

        def fill(some: slice) -> None:
            sweep_rings(
                kernel_of(self.cost), mode, self.x, some.start, some.stop, fields, peaks, is_left, float(reg), out
            )

        self._shared(fill, fields.shape[1], len(h))
        return out
