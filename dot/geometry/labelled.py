"""The `Bins` of an xarray, by the CF conventions, and those of a frame or a series, by its index."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.geometry import units
from dot.geometry.bins import UNNAMED, Bins
from dot.geometry.names import (
    are_default,
    as_names,
    bearing_of,
    bearings_of,
    composed,
    indexes_of,
    is_xarray,
    middle_of,
)

_OF_AN_IMAGE = {"x", "y", "z", "row", "col", "column", "height", "width", "depth"}


def _as_places(values: Any) -> Any:
    """Return numbers as they are, dates and durations in days, and intervals as their middles. None is for names."""
    if values.dtype.kind in "Mm":
        return (values - np.datetime64(0, "s") if values.dtype.kind == "M" else values) / np.timedelta64(1, "D")
    if values.dtype.kind == "O" and len(values) and hasattr(values[0], "calendar"):  # of cftime
        return np.array([(date - date.replace(1970, 1, 1, 0, 0, 0, 0)).total_seconds() / 86400 for date in values])
    if values.dtype.kind == "O" and len(values) and None not in (middles := list(map(middle_of, values))):
        return np.array(middles)
    return values if values.dtype.kind in "iuf" else None


def _is_a_sum(array: Any, bearings: dict[str, str]) -> bool:
    """Whether `cell_methods` says that each value is a sum over its cell's area. One over time does not count."""
    for axes in re.findall(r"((?:\w+:\s*)+)sum\b", str(array.attrs.get("cell_methods", ""))):
        if any(name == "area" or name in bearings or bearing_of(name) for name in re.findall(r"\w+", axes)):
            return True
    return False


def _scattered(array: Any, dimensions: Sequence[Any], bearings: dict[str, str]) -> Any:
    """Return the latitude and longitude of each bin, from coordinates that are no axes. None if there are none."""
    found = {own: array.coords[name] for name, own in bearings.items() if name in array.coords}
    spanned = {name for each in found.values() for name in each.dims}
    if len(found) < 2 or spanned != {name for name in dimensions if array.sizes[name] > 1} or not spanned:
        return None
    sizes = {name: array.sizes[name] for name in dimensions}
    return np.column_stack([found[own].variable.set_dims(sizes).values.ravel() for own in ("latitude", "longitude")])


def of_xarray(array: Any, dimensions: Sequence[Any]) -> Bins:
    """Return the bins along these dimensions of a DataArray."""
    axes, names, known = {}, {}, {}
    counted = []
    all_bearings = bearings_of(array, array.coords)
    for axis, dimension in enumerate(dimensions):
        name = composed(str(dimension))
        values = np.asarray(array[dimension].values)
        places = _as_places(values)
        axes[name] = np.arange(len(values)) if places is None else places
        if places is None:
            names[axis] = as_names(values)
        if places is None or dimension not in array.coords:
            counted.append(name)
        elif name not in all_bearings and (unit := str(array[dimension].attrs.get("units", "")).strip()) not in (
            "",
            "1",
        ):
            known[name] = unit
    bearings = {name: all_bearings[name] for name in axes if name in all_bearings}
    lengths = [unit for name, unit in known.items() if units.is_length(unit) and len(axes[name]) > 1]
    is_placed = bool(bearings) or (len(lengths) == len(axes))  # as a map projection is, beside its latitudes
    doubt = None
    if any(units.factor(unit, lengths[0]) != 1 for unit in lengths):
        doubt = (
            f"The axes are in different units, {' and '.join(lengths)}. Convert them, or give a dot.Grid (--spacing)."
        )
    return Bins(
        counted=tuple(counted),
        names=names,
        units=known,
        dates=tuple(str(name) for name in dimensions if array[name].dtype.kind == "M"),
        bearings=bearings,
        scattered=None if is_placed else _scattered(array, dimensions, all_bearings),
        is_grid=all(name not in counted or name.lower() in _OF_AN_IMAGE for name in axes),
        is_per_area=not _is_a_sum(array, all_bearings),
        attributes={"": dict(array.attrs)}
        | {name: dict(array[own].attrs) for name, own in zip(axes, dimensions, strict=False)},
        doubt=doubt,
    ).at(axes)


def of_indexes(indexes: Sequence[Any], series_name: Any = None) -> Bins:
    """Return the bins that have these pandas indexes. Numbers are places if their index has a name.

    A series has no other way to tell where its bins are, so its numbers need none. Neither do dates or intervals.
    """
    names = {axis: as_names(index) for axis, index in enumerate(indexes)}
    axes = {}
    dates, counted = [], []
    for axis, index in enumerate(indexes):
        values = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
        places = _as_places(values)
        name = index.name if index.name is not None else "value" if series_name in ("count", "proportion") else None
        if places is not None and values.dtype.kind not in "iuf":
            name = name or ("time" if middle_of(values[0]) is None else "value")
            names[axis] = as_names(places)
        is_loose = name is None and series_name is not None and not are_default(names[axis])
        is_place = places is not None and (name is not None or is_loose)
        key = UNNAMED if is_loose else f"axis_{axis}" if name is None or str(name) in axes else str(name)
        axes[key] = places if is_place else np.arange(len(values))
        dates += [key] * (values.dtype.kind == "M")
        counted += [key] * (not is_place)
    if len(counted) == len(axes):
        return Bins(names=names)
    bearings = {name: own for name in axes if name not in counted and (own := bearing_of(name))}
    return Bins(counted=tuple(counted), names=names, dates=tuple(dates), bearings=bearings, is_grid=not counted).at(
        axes
    )


def bins_of(array: Any) -> Bins:
    """Return the bins of one array of any kind, such as a mask."""
    if is_xarray(array):
        return of_xarray(array, array.dims)
    return of_indexes(indexes_of(array)) if hasattr(array, "iloc") else Bins()
