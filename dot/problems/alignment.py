"""Bringing two sides, their space and their weights into one order, by the rule of `dot.geometry.names`."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.names import Names, as_names, names_along, order_for
from dot.geometry.spaces import Grid, Matrix, Points, Space, is_stored, sizes, take_costs
from dot.geometry.values import numbers
from dot.io.changes import reordered
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.objects import aligned_with, go_by_position, has_places, require_same_orientation
from dot.io.words import is_time


class Aligned(NamedTuple):
    rows: Collection
    columns: Collection
    space: Any
    order: HostArray | None = None  # the flat positions that the bins of `columns` had, if they have moved


def align(rows: Collection, columns: Collection, space: Any, what: str) -> Aligned:
    """`space` is the user's, or None. The columns are put in the order of the rows, and the space in that of both."""
    if has_clouds(rows) or has_clouds(columns):
        is_alike = has_clouds(rows) and has_clouds(columns)
        return Aligned(rows, aligned_with(columns, rows, what) if is_alike else columns, space)
    require_same_orientation(columns, rows, "the second side", "the first")
    columns = _at_the_moment_of(rows, columns)
    if space is None and go_by_position(rows, columns):
        return Aligned(_plain(rows), _plain(columns), None)
    are_placed = space is None and (rows._axes or columns._axes) and has_places(rows) and has_places(columns)
    if are_placed and set(rows._names[0]) != set(columns._names[0]):  # each side stays at its own places
        return Aligned(_placed(rows, columns), _placed(columns, rows), None)
    order = None
    if columns is not rows and isinstance(space, Space | None) and _may_share_bins(space):
        columns, order = _in_order_of(rows, columns, space, what)
    return Aligned(rows, columns, labelled_space(space, _flat_names(rows), _flat_names(columns)), order)


def _at_the_moment_of(rows: Collection, columns: Collection) -> Collection:
    """Two fields that each have one time differ in when they were taken. No mass travels along that axis."""
    moments = {
        name: places
        for name, places in rows._axes.items()
        if (name in rows._dates or is_time(name)) and len(places) == len(columns._axes.get(name, ())) == 1
    }
    if not moments or len(moments) == len(rows._axes) or columns is rows:
        return columns
    return replace(columns, _axes=columns._axes | moments)


def _plain(collection: Collection) -> Collection:
    return replace(collection, spacing=None, _axes={}, _names={})


def _placed(collection: Collection, other: Collection) -> Collection:
    """Default names, as places."""
    places = np.arange(shape_of(collection, 0)[0], dtype=float)
    return (
        collection if collection._axes else replace(collection, spacing=(1.0,), _axes={next(iter(other._axes)): places})
    )


def _flat_names(collection: Collection) -> Names | None:
    if len(shape_of(collection, 0)) != 1:
        return None
    return collection._names.get(0) or next(map(as_names, collection._axes.values()), None)


def _may_share_bins(space: Space | None) -> bool:
    if isinstance(space, Points):
        return np.array_equal(space.x, space.y)
    if isinstance(space, Matrix) and None not in space._names and space._names[0] != space._names[1]:
        return False
    return space is None or len(set(sizes(space))) == 1


def _is_sure_to_share_bins(space: Space | None) -> bool:
    """A square matrix without labels may have its columns in the order of either side."""
    if not isinstance(space, Matrix) or None not in space._names:
        return True
    return not is_stored(space) and (not space.cost.diagonal().any() or np.array_equal(space.cost, space.cost.T))


def _in_order_of(
    rows: Collection, columns: Collection, space: Space | None, what: str
) -> tuple[Collection, HostArray | None]:
    axes = list(rows._axes)
    others = list(columns._axes)
    if axes != others and set(axes) & set(others) and (space is None or set(axes) == set(others)):
        raise InputError(f"The axes are {tuple(axes)} on one side and {tuple(others)} on the other. Transpose one.")
    shape = shape_of(columns, 0)
    places = None
    for axis in range(min(len(shape), len(shape_of(rows, 0)))):
        order = order_for(columns._names.get(axis), rows._names.get(axis), f"the bins of {what}")
        if order is None and space is not None and len(axes) == len(others) > axis:
            order = _same_places(columns._axes[others[axis]], rows._axes[axes[axis]])
        if order is None:
            continue
        if not _is_sure_to_share_bins(space):
            raise InputError(
                f"The bins of {what} have the same names in another order, and the cost matrix has no labels to say "
                "which order its columns follow. Give it as a labelled data frame, or put both sides in one order."
            )
        columns = reordered(columns, axis, order)
        places = np.take(np.arange(np.prod(shape)).reshape(shape) if places is None else places, order, axis)
    return columns, None if places is None else places.ravel()


def _same_places(places: HostArray, wanted: HostArray) -> HostArray | None:
    """A space that the user gives wins over coordinates, but the same ones in another order are still the same bins."""
    if np.array_equal(places, wanted) or not np.array_equal(np.sort(places), np.sort(wanted)):
        return None
    return np.argsort(places)[np.argsort(np.argsort(wanted))]


def labelled_space(space: Any, rows: Names | None, columns: Names | None) -> Any:
    """A matrix or points with labels, on the bins that have these names."""
    if isinstance(space, Grid) or not isinstance(space, Matrix | Points):
        return space
    row_order, column_order = (
        order_for(labels, wanted, "the bins and of the space", may_have_more=True)
        for labels, wanted in zip(space._names, (rows, columns), strict=True)
    )
    if columns is None and space._names[0] == space._names[1]:  # a side without names is like the other
        column_order = row_order
    if rows is None and space._names[0] == space._names[1]:
        row_order = column_order
    if row_order is None and column_order is None:
        return space
    ordered = copy.copy(space)
    ordered._names = None, None
    if isinstance(ordered, Matrix):
        ordered.cost = take_costs(space.cost, row_order, column_order)
        return ordered
    assert isinstance(space, Points)
    ordered.x = space.x if row_order is None else space.x[row_order]
    ordered.y = space.y if column_order is None else space.y[column_order]
    if np.array_equal(ordered.x, ordered.y):
        ordered.y = ordered.x
    return ordered


def weights_of(weights: Any, measures: Collection) -> HostArray:
    """In the order of the measures, where both have names."""
    values = numbers(weights, "the weights")
    order = order_for(names_along(weights, 0), measures.labels, "the measures and their weights", may_have_more=True)
    return values if order is None else values[order]
