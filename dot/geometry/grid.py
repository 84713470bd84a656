"""The operator for a separable cost on a grid."""

import math
from functools import partial

import numpy as np

from dot.arrays import Array, beside, namespace, on_host
from dot.chunks import in_threads
from dot.geometry.operator import Index, LocalOperator
from dot.geometry.points import PointsOperator
from dot.kernels import grid, pairs, tiles
from dot.kernels.grid_tables import Axis, Packed, Tiles, hard_tables, soft_tables
from dot.kernels.grid_tables import tiles as axis_tiles

_BINS_PER_THREAD = 2**14  # below this, handing work to a thread takes longer than doing it


def coordinates(shape: tuple[int, ...], spacing: tuple[float, ...], bins: Array) -> Array:
    """Where the bins with these flat indices are, (d, count)."""
    return np.array(np.unravel_index(bins, shape)) * np.array(spacing)[:, None]


class GridOperator(LocalOperator):
    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...], power: int, threads: int = 1) -> None:
        size = math.prod(shape)
        super().__init__((size, size))
        axes = [Axis(length, step, power) for length, step in zip(shape, spacing, strict=True)]
        self.axes = tuple(axis for axis in axes if axis.length > 1) or (axes[0],)
        self.kind = pairs.SQEUCLIDEAN if power == 2 else pairs.CITYBLOCK
        self.threads = max(1, min(threads, size // _BINS_PER_THREAD))

    def points(self, bins: Index) -> Array:
        shape, spacing, _ = zip(*self.axes, strict=True)
        flat = np.arange(*bins.indices(self.shape[0])) if isinstance(bins, slice) else bins
        return coordinates(shape, spacing, flat)

    def block(self, rows: Index, columns: Index) -> Array:
        return PointsOperator(self.kind, self.points(rows), self.points(columns)).block(slice(None), slice(None))

    def _compiled(self, h: Array, tables: Packed, soft: bool) -> Array:
        out, count = np.empty(h.shape, h.dtype), len(self.axes)
        # One axis has no neighbouring lines, so the rows of the batch take their place.
        values = np.ascontiguousarray(h.T.reshape(1, -1) if count == 1 else h)
        results = out.reshape(values.shape)
        between = np.empty((2, 2 * h.shape[1] if count > 1 else 0), h.dtype)
        if self.threads == 1:
            grid.sweep(values, results, between, *tables, soft, (0, count), (0, 1))
            return out

        def share(row: slice, axis: int, number: int) -> None:
            grid.sweep(values[row], results[row], between, *tables, soft, (axis, axis + 1), (number, self.threads))

        for row in range(len(values)):
            for axis in range(count):
                in_threads(partial(share, slice(row, row + 1), axis), self.threads)
        return out

    def _portable(self, h: Array, reg: float | None, weighted_axis: int = -1) -> Array:
        xp, rows = namespace(h), h.shape[0]
        for number, axis in enumerate(self.axes):
            lines = xp.reshape(xp.reshape(h, (rows, axis.length, -1)).mT, (-1, axis.length))
            if reg is None:
                place = xp.arange(axis.length, dtype=h.dtype, device=h.device)[None, :] * axis.spacing
                strip = partial(self._line_costs, place)
                h = tiles.reduce_strips(pairs.HARD, strip, axis.length, lines, 1.0)
            else:
                h = tiles.soft_axis(lines, self._device_tiles(axis, reg, number == weighted_axis, h))
        return xp.reshape(h, (rows, -1))

    def _line_costs(self, place: Array, outputs: slice) -> Array:
        return tiles.costs(self.kind, place[:, outputs], place)

    def _device_tiles(self, axis: Axis, reg: float, weighted: bool, like: Array) -> Tiles:
        xp = namespace(like)
        dtype = "float32" if like.dtype == xp.float32 else "float64"
        if len(self._derived) > 64:
            self._derived = {}
        return self._kept(  # type: ignore[no-any-return]
            (axis, reg, weighted, dtype, str(like.device)),
            lambda: Tiles(*(beside(part.astype(dtype), like) for part in axis_tiles(axis, reg, dtype, weighted))),
        )

    def _soft(self, h: Array, reg: float, weighted_axis: int = -1) -> Array:
        if on_host(h):
            return self._compiled(h, soft_tables(self.axes, reg, f"float{8 * h.itemsize}", weighted_axis), True)
        return self._portable(h, reg, weighted_axis)

    def soft(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return self._lowered(partial(self._soft, reg=reg), h, dtype)

    def hard(self, g: Array, axis: int = 1) -> Array:
        if not on_host(g):
            return -self._portable(g, None)
        # The kernel takes values below -1e30 for empty, so work in units of the widest step.
        unit = 2.0 ** round(math.log2(max(axis.spacing for axis in self.axes)))
        axes = tuple(axis._replace(spacing=axis.spacing / unit) for axis in self.axes)
        scale = unit ** axes[0].power
        top = self._compiled(g / scale, hard_tables(axes), False)
        return np.where(top > -1e29, top * -scale, np.inf)

    def plan_cost(self, u: Array, v: Array, reg: float) -> Array:
        xp = namespace(u)
        return sum(xp.sum(xp.exp(u + self._soft(v, reg, axis)), axis=1) for axis in range(len(self.axes)))

    def product_cost(self, rows: Array, columns: Array) -> Array:
        xp, total = namespace(rows), 0.0
        shape = (-1, *(axis.length for axis in self.axes))
        for number, axis in enumerate(self.axes):
            others = tuple(other for other in range(1, len(shape)) if other != number + 1)
            left, right = (xp.sum(xp.reshape(mass, shape), axis=others) for mass in (rows, columns))
            # Linear time: by moments, or by the mass that crosses each step.
            place = xp.arange(axis.length, dtype=rows.dtype, device=rows.device) * axis.spacing
            if axis.power == 2:
                moments = [[mass @ place**order for order in range(3)] for mass in (left, right)]
                (l0, l1, l2), (r0, r1, r2) = moments
                total = total + xp.clip(l2 * r0 - 2 * l1 * r1 + l0 * r2, 0.0, None)
            else:
                left, right = xp.cumulative_sum(left, axis=1), xp.cumulative_sum(right, axis=1)
                crossing = left * (right[:, -1:] - right) + right * (left[:, -1:] - left)
                total = total + axis.spacing * xp.sum(crossing, axis=1)
        return total
