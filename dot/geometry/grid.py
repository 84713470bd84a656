"""The operator for a separable cost on a grid."""

import math
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.binwise import in_slabs, over_bins, per_bin
from dot.arrays.functions import namespace, on_host, total
from dot.geometry.costs import Cost
from dot.geometry.operator import Index, LocalOperator
from dot.geometry.points import PointsOperator
from dot.kernels import grid
from dot.kernels.elementwise import exp
from dot.kernels.gpu import grid as gpu
from dot.kernels.grid_tables import Axis, Packed, cost_tables, gibbs_tables
from dot.kernels.team import together
from dot.parallel import limits

_BINS_AT_ONCE = 2**23  # of one compiled call, unless a single row has more


def coordinates(shape: tuple[int, ...], spacing: tuple[float, ...], bins: Array) -> HostArray:
    """Where the bins with these flat indices are, (d, count)."""
    return np.array(np.unravel_index(bins, shape)) * np.array(spacing)[:, None]


@over_bins()
def _total_of_exp(u: Array, log_sums: Array) -> Any:
    return total(exp(u + log_sums))


@per_bin
def _over(values: Array, scale: float) -> Any:
    return values / scale


@per_bin
def _as_minimum(top: Array, scale: float) -> Any:
    return np.where(top > -1e29, top * -scale, np.inf)


def profiles(mass: Any, shape: tuple[int, ...]) -> list[Any]:
    """Of flat rows on a grid: their sums over all axes but one, for each axis."""
    if len(shape) == 1:
        return [mass]
    shaped = mass.reshape(len(mass), shape[0], -1)
    if on_host(mass):
        parts = in_slabs(lambda own: (shaped[:, own].sum(axis=2), shaped[:, own].sum(axis=1)), shape[0], mass.shape[1])
        first, rest = np.concatenate([each for each, _ in parts], axis=1), sum(each for _, each in parts)
    else:
        first, rest = shaped.sum(axis=2), shaped.sum(axis=1)
    return [first, *profiles(rest, shape[1:])]


class GridOperator(LocalOperator):
    def __init__(
        self,
        cost: Cost,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        periods: tuple[int, ...] = (),
    ) -> None:
        size = math.prod(shape)
        super().__init__((size, size))
        axes = [
            Axis(length, step, int(cost.power), period)
            for length, step, period in zip(shape, spacing, periods or [0] * len(shape), strict=True)
        ]
        self.axes = tuple(axis for axis in axes if axis.length > 1) or (axes[0],)
        self.cost = cost
        self.lengths = tuple(axis.length for axis in self.axes)

    def resized(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> "GridOperator":
        return GridOperator(self.cost, shape, spacing)

    def points(self, bins: Index) -> HostArray:
        shape, spacing, *_ = zip(*self.axes, strict=True)
        flat = np.arange(*bins.indices(self.shape[0])) if isinstance(bins, slice) else bins
        return coordinates(shape, spacing, flat)

    def block(self, rows: Index, columns: Index) -> HostArray:
        return PointsOperator(self.cost, self.points(rows), self.points(columns)).block(slice(None), slice(None))

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        moves = np.arange(len(rows))
        return PointsOperator(self.cost, self.points(rows), self.points(columns)).at(moves, moves)

    def _compiled(self, h: Array, tables: Packed, is_sum: bool) -> Array:
        out = np.empty(h.shape, h.dtype)
        count = len(self.axes)
        # One axis has no neighbouring lines, so the rows of the batch take their place.
        values = np.ascontiguousarray(h.T.reshape(1, -1) if count == 1 else h)
        results = out.reshape(values.shape)
        between = self.room_between(h.dtype)
        rows = len(values) if count == 1 else max(1, _BINS_AT_ONCE // h.shape[1])
        for start in limits.heeded(range(0, len(values), rows)):
            own = values[start : start + rows], results[start : start + rows]
            together(grid.sweep, h.shape[1], *own, between, *tables, is_sum, effort=2)
        return out

    def room_between(self, dtype: Any) -> HostArray:
        """Return scratch for the results between two axes of a pass."""
        return np.empty((min(len(self.axes), 3) - 1, 2 * self.shape[0]), dtype)

    def _logsumexp(self, h: Array, reg: float, weighted_axis: int = -1) -> Array:
        if on_host(h):
            return self._compiled(h, gibbs_tables(self.axes, reg, f"float{8 * h.dtype.itemsize}", weighted_axis), True)
        return gpu.sweep(h, self.axes, reg, weighted_axis=weighted_axis)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        if not on_host(h):
            return gpu.sweep(h, self.axes, reg, dtype)
        return self._lowered(partial(self._logsumexp, reg=reg), h, dtype)

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        return {"float32": gpu.ROUNDING}

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        if not on_host(g):
            return -gpu.sweep(g, self.axes, None)
        # The kernel takes values below -1e30 for empty, so work in units of the widest step.
        unit = 2.0 ** round(math.log2(max(axis.spacing for axis in self.axes)))
        axes = tuple(axis._replace(spacing=axis.spacing / unit) for axis in self.axes)
        scale = unit ** axes[0].power
        top = self._compiled(g if scale == 1 else _over(g, scale), cost_tables(axes), False)
        return _as_minimum(top, scale)

    def plan_cost(self, u: Array, v: Array, reg: float) -> Any:
        return sum(_total_of_exp(u, self._logsumexp(v, reg, axis)) for axis in range(len(self.axes)))

    def _profiles(self, mass: Array, side: int) -> list[Any]:
        """For each axis, each row's mass at its places. `side` is 0 for the rows of the cost, and 1 for its columns."""
        return profiles(mass, self.lengths)

    def product_cost(self, rows: Array, columns: Array) -> Array:
        cost: Any = 0.0
        for axis, left, right in zip(self.axes, self._profiles(rows, 0), self._profiles(columns, 1), strict=True):
            xp = namespace(left)
            # Linear time: by moments, or by the mass that crosses each step.
            place = xp.arange(axis.length, dtype=left.dtype, device=left.device) * axis.spacing
            if axis.power == 2:
                moments = [[mass @ place**order for order in range(3)] for mass in (left, right)]
                (l0, l1, l2), (r0, r1, r2) = moments
                cost = cost + xp.clip(l2 * r0 - 2 * l1 * r1 + l0 * r2, 0.0, None)
            else:
                left = xp.cumulative_sum(left, axis=1)
                right = xp.cumulative_sum(right, axis=1)
                crossing = left * (right[:, -1:] - right) + right * (left[:, -1:] - left)
                cost = cost + axis.spacing * xp.sum(crossing, axis=1)
        return cost
