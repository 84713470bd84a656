"""Bringing two sides, their space and their weights into one order, by the rule of `dot.geometry.names`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.names import Names, as_names, as_series, names_along, numbers_for, order_of_labels
from dot.geometry.spaces import Space
from dot.geometry.values import numbers
from dot.io.changes import reordered
from dot.io.collection import Collection, shape_of, with_bins
from dot.io.objects import has_places
from dot.io.words import is_time


class Aligned(NamedTuple):
    rows: Collection
    columns: Collection
    space: Space | None
    order: HostArray | None = None  # the flat positions that the bins of `columns` had, if they have moved


def align(rows: Collection, columns: Collection, space: Space | None, what: str) -> Aligned:
    """`space` is the user's, or None. The columns are put in the order of the rows, and the space in that of both."""
    if space and space.is_grid and has_places(rows) and rows.spacing is None and rows._bins.axes:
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
    if columns is not rows and (columns._bins.names or columns._bins.axes):
        columns, order = _in_order_of(rows, columns, space, what)
    bins = rows._bins if rows._bins.axes or rows._bins.names else columns._bins
    return Aligned(rows, columns, space and space.aligned(bins, _flat_names(rows), _flat_names(columns)), order)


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


def _in_order_of(
    rows: Collection, columns: Collection, space: Space | None, what: str
) -> tuple[Collection, HostArray | None]:
    if (shares_bins := space is None or space.shares_bins) is False:
        return columns, None
    axes, others = ([side._bins.bearings.get(name, name) for name in side._bins.axes] for side in (rows, columns))
    if axes != others and set(axes) & set(others) and (space is None or set(axes) == set(others)):
        names = [tuple(side._bins.axes) for side in (rows, columns)]
        raise InputError(f"The axes are {names[0]} on one side and {names[1]} on the other. Transpose one.")
    shape = shape_of(columns, 0)
    places = None
    # The same coordinates in another order are the same bins, even where a space wins over them.
    for axis, order in columns._bins.orders_for(rows._bins, what, by_places=True).items():
        if not shares_bins:
            raise InputError(
                f"The bins of {what} have the same names in another order, and the cost matrix has no labels to say "
                "which order its columns follow. Give it as a labelled data frame, or put both sides in one order."
            )
        columns = reordered(columns, axis, order)
        places = np.take(np.arange(np.prod(shape)).reshape(shape) if places is None else places, order, axis)
    return columns, None if places is None else places.ravel()


def order_among(measures: Collection, values: Any, axis: int, what: str) -> HostArray | None:
    """Return where each measure is along an axis of values that belong to them, or None to go by position.

    Measures without labels are known by their numbers, so an index that is a shuffle of those is followed.
    """
    names = names_along(values, axis)
    return order_of_labels(names, measures.labels or numbers_for(names, len(measures)), what)


def weights_of(weights: Any, measures: Collection) -> HostArray:
    """In the order of the measures, where both have names."""
    values = numbers(weights := as_series(weights), "the weights")
    order = order_among(measures, weights, 0, "the measures and their weights")
    return values if order is None else values[order]
