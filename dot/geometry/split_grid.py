"""The operator on a grid whose vectors are Dask arrays.

A pass goes one axis at a time, and each slab can do all axes but the one that is cut. So the columns of the cost
are cut across the longest axis and its rows across the next, and a sum takes one `rechunk` from one to the other.
Each side numbers the bins in its own order, which is nothing to a solver.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray, blockwise
from dot.arrays.blockwise import persisted
from dot.geometry import resampling
from dot.geometry.costs import Cost
from dot.geometry.grid import GridOperator, profiles
from dot.geometry.slabs import Slabs, reshaped
from dot.kernels.grid_tables import Axis

Sweep = Callable[[GridOperator, HostArray, int], Any]  # of a grid, its rows, and which axis of it is weighted


def _soft(reg: float, dtype: str, grid: GridOperator, h: HostArray, weighted_axis: int) -> Array:
    return grid._lowered(partial(grid._logsumexp, reg=reg, weighted_axis=weighted_axis), h, dtype)


def _hard(grid: GridOperator, g: HostArray, _: int) -> Array:
    return -grid.c_transform(g)


def _within_planes(sweep: Sweep, planes: GridOperator, weighted_axis: int, block: HostArray) -> HostArray:
    return sweep(planes, block.reshape(-1, planes.shape[0]), weighted_axis)


def _across_planes(sweep: Sweep, line: GridOperator, weighted_axis: int, block: HostArray) -> HostArray:
    """From (rows, planes, lines), which the kernel reads as it is, to flat rows of whole lines."""
    rows = [sweep(line, row.T, weighted_axis) for row in block]
    return rows[0] if len(rows) == 1 else np.stack(rows)


def _along_lines(sweep: Sweep, line: GridOperator, weighted_axis: int, block: HostArray) -> HostArray:
    """The other way round."""
    found = sweep(line, block.reshape(-1, line.shape[0]), weighted_axis)
    return np.ascontiguousarray(found.reshape(len(block), -1, line.shape[0]).swapaxes(1, 2))


def _profiles_of_slab(shape: tuple[int, ...], planes: range, block: HostArray) -> HostArray:
    first, *others = profiles(block, (len(planes), *shape[1:]))
    return np.hstack([np.pad(first, ((0, 0), (planes.start, shape[0] - planes.stop))), *others])


class SplitGrid(GridOperator):
    """A slab has about `slab_bins`, so a coarse copy of the grid has fewer slabs, and a small one is not split."""

    def __init__(
        self, cost: Cost, shape: tuple[int, ...], spacing: tuple[float, ...], slab_bins: float, cuts: Any = None
    ) -> None:
        super().__init__(cost, shape, spacing)
        self.slab_bins = slab_bins
        self.cuts = longest, second = cuts or sorted(range(len(self.axes)), key=lambda axis: -self.lengths[axis])[:2]
        others = [axis for axis in range(len(self.axes)) if axis not in self.cuts]
        self.orders = [second, *others, longest], [longest, second, *others]
        count = math.ceil(self.shape[0] / slab_bins - 1e-9)
        self.slabs = [Slabs(tuple(self.lengths[axis] for axis in order), count) for order in self.orders]
        lengths, spacings, *_ = zip(*self.axes_of(1), strict=True)
        self._line = GridOperator(cost, lengths[:1], spacings[:1])
        self._planes = GridOperator(cost, lengths[1:], spacings[1:])

    def resized(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> "SplitGrid":
        return SplitGrid(self.cost, shape, spacing, self.slab_bins, self.cuts)

    def axes_of(self, side: int) -> list[Axis]:
        """In the order of the rows, which are side 0, or of the columns."""
        return [self.axes[axis] for axis in self.orders[side]]

    def zeros(self) -> Any:
        return blockwise.zeros(self.slabs[1].chunks)

    def from_grid(self, array: Any, side: int) -> Any:
        """From a Dask array (rows, *lengths) to the vectors of one side."""
        return self.slabs[side].flat(array.transpose(0, *np.add(self.orders[side], 1).tolist()))

    def to_grid(self, vectors: Any, side: int) -> Any:
        return self.slabs[side].shaped(vectors).transpose(0, *(np.argsort(self.orders[side]) + 1).tolist())

    def _pass(self, h: Any, sweep: Sweep, axis: int, weighted_axis: int = -1) -> Any:
        rows, columns = self.slabs
        place = self.orders[1].index(weighted_axis) if weighted_axis >= 0 else -1
        within = sweep, self._planes, max(place - 1, -1)
        across = sweep, self._line, 0 if place == 0 else -1
        batch = h.chunks[0]
        by_planes = batch, columns.lengths, (columns.plane,)
        by_lines = batch, columns.shape[:1], tuple(size // columns.shape[0] for size in rows.chunks)
        if axis == 1:
            h = reshaped(h, by_planes, partial(_within_planes, *within)).rechunk(by_lines, method="tasks")
            return persisted(reshaped(h, (batch, rows.chunks), partial(_across_planes, *across)))
        h = reshaped(h, by_lines, partial(_along_lines, *across)).rechunk(by_planes, method="tasks")
        return persisted(reshaped(h, (batch, columns.chunks), partial(_within_planes, *within)))

    def _logsumexp(self, h: Array, reg: float, weighted_axis: int = -1) -> Array:
        return self._pass(h, partial(_soft, reg, "float64"), 1, weighted_axis)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return self._pass(h, partial(_soft, reg, dtype), axis)

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        return persisted(-self._pass(g, _hard, axis))

    def _profiles(self, mass: Any, side: int) -> list[Any]:
        slabs = self.slabs[side]
        functions = [partial(_profiles_of_slab, slabs.shape, planes) for planes in slabs.planes]
        found = slabs.map_windows("profiles", functions, slabs.planes, [mass], [sum(slabs.shape)] * len(functions))
        sums = blockwise.compute(found).reshape(len(mass), len(functions), -1).sum(axis=1)
        own = np.split(sums, np.cumsum(slabs.shape[:-1]), axis=1)
        return [own[place] for place in np.argsort(self.orders[side])]


class WithinColumns(SplitGrid):
    """For the blur of a barycenter, which goes from the columns to the columns."""

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return persisted(self.from_grid(self.to_grid(super().logsumexp(h, reg, 1, dtype), 0), 1))


@resampling.summed.register
def _summed(fine: SplitGrid, masses: Any, coarse: SplitGrid, side: int = 0) -> Any:
    small, large = fine.axes_of(side), coarse.axes_of(side)
    ratio = resampling.cell_ratios(small, large)[0]
    source, target = fine.slabs[side], coarse.slabs[side]
    windows = [source.inside(ratio * own.start, ratio * own.stop) for own in target.planes]
    functions = [partial(resampling.cell_sums, fine=small, coarse=large)] * len(windows)
    return persisted(source.map_windows("coarsen", functions, windows, [masses], target.chunks))


@resampling.interpolated.register
def _interpolated(coarse: SplitGrid, values: Any, fine: SplitGrid, is_smooth: bool = True) -> Any:
    large, small = coarse.axes_of(1), fine.axes_of(1)
    target = fine.slabs[1]
    windows = [resampling.needed_for(own, small[0], large[0]) for own in target.planes]
    each = partial(resampling.by_parabolas, coarse=large, fine=small, is_smooth=is_smooth)
    functions = [partial(each, cells=own) for own in target.planes]
    return persisted(coarse.slabs[1].map_windows("interpolate", functions, windows, [values], target.chunks))
