"""Bringing two sides, their space and their weights into one order, by the rule of `dot.geometry.names`."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.bins import Bins
from dot.geometry.graph import Graph
from dot.geometry.names import Names, as_names, names_along, order_for, order_of_labels
from dot.geometry.spaces import Grid, Matrix, Points, Space, is_stored, sizes, take_costs
from dot.geometry.values import numbers
from dot.io.changes import reordered
from dot.io.collection import Collection, shape_of, with_bins
from dot.io.objects import has_places
from dot.io.words import is_time


class Aligned(NamedTuple):
    rows: Collection
    columns: Collection
    space: Any
    order: HostArray | None = None  # the flat positions that the bins of `columns` had, if they have moved


def align(rows: Collection, columns: Collection, space: Any, what: str) -> Aligned:
    """`space` is the user's, or None. The columns are put in the order of the rows, and the space in that of both."""
    if isinstance(space, Grid) and has_places(rows) and rows.spacing is None and rows._bins.axes:
        (places,) = rows._bins.axes.values()
        if len(set(np.sign(np.diff(places)).tolist())) > 1:  # as counts come, by their frequency
            rows, columns = (ordered := reordered(rows, 0, np.argsort(places))), ordered if columns is rows else columns
    if columns is not rows:
        columns._bins.require_orientation_of(rows._bins, "the second side", "the first")
        columns = _at_the_moment_of(rows, replace(columns, _bins=columns._bins.in_units_of(rows._bins)))
    doubt = rows._bins.doubt if columns is rows else rows._bins.doubt_beside(columns._bins, "one side", "the other")
    if space is None and doubt:
        raise InputError(doubt)
    are_placed = space is None and (rows._bins.axes or columns._bins.axes) and has_places(rows) and has_places(columns)
    if are_placed and set(rows._bins.names[0]) != set(columns._bins.names[0]):  # each side stays at its own places
        return Aligned(_placed(rows, columns), _placed(columns, rows), None)
    order = None
    if columns is not rows and _may_share_bins(space):
        columns, order = _in_order_of(rows, columns, space, what)
    space = _with_mask_on(space, rows._bins if rows._bins.axes or rows._bins.names else columns._bins)
    return Aligned(rows, columns, labelled_space(space, _flat_names(rows), _flat_names(columns)), order)


def _with_mask_on(space: Any, bins: Bins) -> Any:
    """Return a grid whose mask has labels with that mask on these bins."""
    if not isinstance(space, Grid) or space.mask is None or not (space._mask_bins.axes or space._mask_bins.names):
        return space
    mask = space._mask_bins.laid_out(space.mask, bins, "the mask")
    return Grid(mask.shape, space.spacing, space.cost, space.periodic, mask)


def _at_the_moment_of(rows: Collection, columns: Collection) -> Collection:
    """Two fields that each have one time differ in when they were taken. No mass travels along that axis."""
    own, others = rows._bins, columns._bins
    moments = {
        name: places
        for name, places in own.axes.items()
        if (name in own.dates or is_time(name)) and len(places) == len(others.axes.get(name, ())) == 1
    }
    return with_bins(columns, axes=others.axes | moments) if 0 < len(moments) < len(own.axes) else columns


def _placed(collection: Collection, other: Collection) -> Collection:
    """Default names, as places."""
    if collection._bins.axes:
        return collection
    places = np.arange(shape_of(collection, 0)[0], dtype=float)
    return with_bins(collection, spacing=(1.0,), axes=dict.fromkeys(other._bins.axes, places))


def _flat_names(collection: Collection) -> Names | None:
    if len(shape_of(collection, 0)) != 1:
        return None
    return collection._bins.names.get(0) or next(map(as_names, collection._bins.axes.values()), None)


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
    axes, others = ([side._bins.bearings.get(name, name) for name in side._bins.axes] for side in (rows, columns))
    if axes != others and set(axes) & set(others) and (space is None or set(axes) == set(others)):
        names = [tuple(side._bins.axes) for side in (rows, columns)]
        raise InputError(f"The axes are {names[0]} on one side and {names[1]} on the other. Transpose one.")
    shape = shape_of(columns, 0)
    places = None
    # A space wins over coordinates, but the same ones in another order are still the same bins.
    by_places = space is not None or rows._bins.is_in_degrees
    for axis, order in columns._bins.orders_for(rows._bins, what, by_places).items():
        if not _is_sure_to_share_bins(space):
            raise InputError(
                f"The bins of {what} have the same names in another order, and the cost matrix has no labels to say "
                "which order its columns follow. Give it as a labelled data frame, or put both sides in one order."
            )
        columns = reordered(columns, axis, order)
        places = np.take(np.arange(np.prod(shape)).reshape(shape) if places is None else places, order, axis)
    return columns, None if places is None else places.ravel()


def labelled_space(space: Any, rows: Names | None, columns: Names | None) -> Any:
    """A matrix, a graph or points with labels, on the bins that have these names."""
    if isinstance(space, Graph):
        order = order_for(space._names[0], rows or columns, "the bins and of the graph's nodes")
        return space if order is None else space._renumbered(order)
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
    order = order_of_labels(names_along(weights, 0), measures.labels, "the measures and their weights")
    return values if order is None else values[order]
