"""Coarse copies of a grid or of a set of points, and moving masses and potentials between them.

Masses lie on the rows of a cost, and potentials on its columns. All are batches of flat rows.
"""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.binwise import in_slabs
from dot.arrays.functions import on_host, take, through_host, to_device_of
from dot.geometry import globe_resampling
from dot.geometry.geodesic import PathOperator
from dot.geometry.grid import GridOperator
from dot.geometry.neighbours import nearest
from dot.geometry.operator import Operator
from dot.geometry.paths import Paths
from dot.geometry.points import PointsOperator
from dot.geometry.sphere import SphereOperator
from dot.kernels.grid_tables import Axis

_SHORTEST = 4  # cells along an axis that has been coarsened
_FEWEST_POINTS = 64
_FITTED = 10  # coarse points from which a value is interpolated


@singledispatch
def coarsened(whole: Operator, widest: float) -> Operator:
    """With cells as wide as can be, up to `widest`. `whole` itself if that saves too little."""
    raise TypeError(whole)


@singledispatch
def summed(fine: Operator, masses: HostArray, coarse: Any, side: int = 0) -> HostArray:
    """On a grid the masses may lie on the columns too, which are `side` 1."""
    raise TypeError(fine)


@singledispatch
def interpolated(coarse: Operator, values: Any, fine: Any, is_smooth: bool = True) -> HostArray:
    """Smoothly, as suits a potential, or else by the nearest cell."""
    raise TypeError(coarse)


# A coarse cell covers 2, 4, 8, ... cells along each axis


@coarsened.register
def _coarse_grid(whole: GridOperator, widest: float) -> Operator:
    shape = []
    spacing = []
    for length, step, *_ in whole.axes:
        while 2 * step <= widest * (1 + 1e-9) and length >= 2 * _SHORTEST:
            length = -(-length // 2)
            step *= 2
        shape.append(length)
        spacing.append(step)
    coarse = whole.resized(tuple(shape), tuple(spacing))
    return whole if coarse.axes == whole.axes else coarse


def _run_sums(values: HostArray, axis: int, length: int) -> HostArray:
    before = (slice(None),) * axis
    sums = values[*before, ::length].copy()
    for offset in range(1, length):
        more = values[*before, offset::length]
        sums[*before, : more.shape[axis]] += more
    return sums


def cell_ratios(fine: Sequence[Axis], coarse: Sequence[Axis]) -> list[int]:
    return [round(large.spacing / small.spacing) for small, large in zip(fine, coarse, strict=True)]


def cell_sums(masses: HostArray, fine: Sequence[Axis], coarse: Sequence[Axis]) -> HostArray:
    """Of flat rows, which may hold only some places of the first axis."""
    shaped = masses.reshape(len(masses), -1, *(axis.length for axis in fine[1:]))
    for number, ratio in enumerate(cell_ratios(fine, coarse), 1):
        if ratio > 1:
            shaped = _run_sums(shaped, number, ratio)
    return shaped.reshape(len(masses), -1)


@summed.register
def _summed_on_grid(fine: GridOperator, masses: HostArray, coarse: GridOperator, side: int = 0) -> HostArray:
    if not on_host(masses):
        return cell_sums(masses, fine.axes, coarse.axes)
    run = fine.shape[0] // fine.lengths[0] * cell_ratios(fine.axes, coarse.axes)[0]  # bins, for each coarse place

    def slab(own: slice) -> HostArray:
        return cell_sums(masses[:, own.start * run : own.stop * run], fine.axes, coarse.axes)

    return np.concatenate(in_slabs(slab, coarse.lengths[0], fine.shape[0]), axis=1)


def _places(cells: range, small: Axis, large: Axis) -> tuple[HostArray, HostArray]:
    """Where fine cells lie among the coarse ones, and the middle of the three that give each its value."""
    places = (np.array(cells) + 0.5) * (small.spacing / large.spacing) - 0.5
    return places, np.clip(np.rint(places).astype(int), 1, large.length - 2)


def needed_for(cells: range, small: Axis, large: Axis) -> range:
    """The coarse cells from which these fine ones are interpolated."""
    if small == large:
        return cells
    middle = _places(cells, small, large)[1]
    return range(middle[0] - 1, middle[-1] + 2)


def by_parabolas(
    values: HostArray, coarse: Sequence[Axis], fine: Sequence[Axis], is_smooth: bool, cells: range
) -> HostArray:
    """For these `cells` of the first axis, from flat rows that hold the coarse ones that are `needed_for` them."""
    shaped = values.reshape(len(values), -1, *(axis.length for axis in coarse[1:]))
    for number, (large, small) in reversed(list(enumerate(zip(coarse, fine, strict=True), 1))):
        if small == large:
            continue
        places, middle = _places(cells if number == 1 else range(small.length), small, large)
        first = middle[0] - 1
        if not is_smooth:
            shaped = take(shaped, np.rint(places).astype(int) - first, number)
            continue
        t = to_device_of((places - middle).reshape(-1, *[1] * (shaped.ndim - number - 1)), shaped)
        result = take(shaped, middle - first, number) * (1 - t**2)
        for side in (-1, 1):
            result += take(shaped, middle - first + side, number) * (t * (t + side) / 2)
        shaped = result
    return shaped.reshape(len(values), -1)


@interpolated.register
def _on_finer_grid(coarse: GridOperator, values: HostArray, fine: GridOperator, is_smooth: bool = True) -> HostArray:
    if not on_host(values):
        return by_parabolas(values, coarse.axes, fine.axes, is_smooth, range(fine.lengths[0]))
    out = np.empty((len(values), fine.shape[0]))
    small, large = (each.shape[0] // each.lengths[0] for each in (fine, coarse))

    def fill(own: slice) -> None:
        needed = needed_for(cells := range(own.start, own.stop), fine.axes[0], coarse.axes[0])
        some = values[:, needed.start * large : needed.stop * large]
        out[:, own.start * small : own.stop * small] = by_parabolas(some, coarse.axes, fine.axes, is_smooth, cells)

    in_slabs(fill, fine.lengths[0], fine.shape[0])
    return out


# A coarse globe is a globe


def _along_both_axes(fields: HostArray, rows: HostArray, columns: HostArray) -> HostArray:
    """Return flat fields, each multiplied by the matrix `rows` along its meridians and by `columns` along its rings."""
    count = len(fields)
    rings = (fields.reshape(-1, columns.shape[1]) @ to_device_of(columns.T, fields)).reshape(count, -1, len(columns))
    whole = to_device_of(rows, fields) @ rings.swapaxes(0, 1).reshape(rows.shape[1], -1)
    return whole.reshape(len(rows), count, -1).swapaxes(0, 1).reshape(count, -1)


@coarsened.register
def _coarse_globe(whole: SphereOperator, widest: float) -> Operator:
    globe = globe_resampling.thinned(whole.globe, widest)
    return whole if globe is None else SphereOperator(globe, whole.cache_bytes)


@summed.register
def _summed_on_globe(fine: SphereOperator, masses: HostArray, coarse: SphereOperator, side: int = 0) -> HostArray:
    weights = globe_resampling.weights(coarse.globe, fine.globe, 1)
    return _along_both_axes(masses, *(np.maximum(each, 0).T for each in weights))


@interpolated.register
def _on_finer_globe(
    coarse: SphereOperator, values: HostArray, fine: SphereOperator, is_smooth: bool = True
) -> HostArray:
    return _along_both_axes(values, *globe_resampling.weights(coarse.globe, fine.globe, 3 if is_smooth else 1))


# A coarse vertex stands for those that are nearest to it


def _in_homes(homes: HostArray, masses: HostArray, size: int) -> HostArray:
    return through_host(lambda rows: np.array([np.bincount(homes, mass, size) for mass in rows]), masses)


def _from_neighbours(numbers: HostArray, weights: HostArray, values: HostArray) -> HostArray:
    return through_host(lambda rows: np.array([np.einsum("nk,nk->n", row[numbers], weights) for row in rows]), values)


@coarsened.register
def _coarse_graph(whole: PathOperator, widest: float) -> Operator:
    coarse = whole
    while 2 * coarse.paths.step <= widest * (1 + 1e-9) and coarse.shape[0] >= 4 * _FEWEST_POINTS:
        if (coarser := coarse.coarser()).shape[0] > coarse.shape[0] / 2 or coarser.paths.step > 1.4 * widest:
            break
        coarse = coarser
    return coarse


def _down_to(fine: PathOperator, coarse: PathOperator) -> list[Paths]:
    """The graphs from one to the other, but for the last."""
    graphs = [fine.paths]
    while graphs[-1].name != coarse.paths.name:
        graphs.append(graphs[-1].net.paths)
    return graphs[:-1]


@summed.register
def _summed_on_graph(fine: PathOperator, masses: HostArray, coarse: PathOperator, side: int = 0) -> HostArray:
    for graph in _down_to(fine, coarse):
        masses = _in_homes(graph.net.homes, masses, graph.net.paths.size)
    return masses


@interpolated.register
def _on_finer_graph(coarse: PathOperator, values: HostArray, fine: PathOperator, is_smooth: bool = True) -> HostArray:
    for graph in reversed(_down_to(fine, coarse)):
        if is_smooth:
            values = _from_neighbours(graph.net.nearest, graph.interpolation, values)
        else:
            values = take(values, graph.net.homes, 1)
    return values


# A coarse point is the mean of those in one box


def _box_means(points: HostArray, width: float) -> HostArray:
    boxes = np.floor((points - points.min(axis=1, keepdims=True)) / width)
    _, box, counts = np.unique(boxes, axis=1, return_inverse=True, return_counts=True)
    return np.array([np.bincount(box.ravel(), axis) / counts for axis in points])


@coarsened.register
def _coarse_points(whole: PointsOperator, widest: float) -> Operator:
    while widest > 0:
        y = _box_means(whole.y, widest)
        if y.shape[1] > whole.shape[1] / 2:
            break
        if y.shape[1] >= _FEWEST_POINTS:
            return PointsOperator(whole.cost, _box_means(whole.x, widest), y, whole.cache_bytes)
        widest /= 2
    return whole


@summed.register
def _summed_on_points(fine: PointsOperator, masses: HostArray, coarse: PointsOperator, side: int = 0) -> HostArray:
    return _in_homes(nearest(coarse.x, fine.x, 1).numbers[:, 0], masses, coarse.shape[0])


@interpolated.register
def _by_planes(coarse: PointsOperator, values: HostArray, fine: PointsOperator, is_smooth: bool = True) -> HostArray:
    """Each value is that of a plane fitted to the nearest ones. Potentials are steep, so a mean would not do."""
    numbers, steps, weights = nearest(coarse.y, fine.y, _FITTED)
    if not is_smooth:
        return take(values, numbers[:, 0], 1)
    mean = np.einsum("nk,nkd->nd", weights, steps)
    steps -= mean[:, None]
    spread = np.einsum("nk,nkd,nke->nde", weights, steps, steps)
    spread += np.eye(len(fine.y)) * (1e-5 * np.einsum("ndd->n", spread))[:, None, None]
    weights *= 1 - (steps @ np.linalg.solve(spread, mean[:, :, None]))[:, :, 0]
    return _from_neighbours(numbers, weights, values)
