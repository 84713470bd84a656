"""Python's arrays, frames and lists as collections, with the names and coordinates that they carry."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays.functions import on_gpu
from dot.arrays.stored import as_dask, is_lazy
from dot.errors import InputError
from dot.geometry.names import are_default, as_names, bearings_of, composed, indexes_of, is_xarray, order_for
from dot.geometry.spaces import Cloud
from dot.geometry.values import masses_in, numbers
from dot.io import words
from dot.io.changes import reordered
from dot.io.collection import Collection, check_size, check_stored, has_clouds, shape_of, spacing_of
from dot.io.options import Unclear
from dot.io.orientation import same_spacing

_MOST_READ_AT_ONCE = 2**20  # bins; a larger measure may be for the workers to read
UNNAMED = "position"  # the axis of a series whose numbers may be places, or just what is left of row numbers


def _is_pandas(array: Any) -> bool:
    return hasattr(array, "iloc")


def _with_coordinates(collection: Collection, axes: dict[str, Any]) -> Collection:
    for name, values in axes.items():
        if not np.isfinite(values).all():
            raise InputError(f"The coordinate {name!r} has values that are not finite.")
    return replace(
        collection, spacing=spacing_of(axes), _axes={name: values.astype(float) for name, values in axes.items()}
    )


def _as_places(values: Any) -> Any:
    """Numbers as they are, and dates and durations in days. None for names."""
    if values.dtype.kind in "Mm":
        return (values - np.datetime64(0, "s") if values.dtype.kind == "M" else values) / np.timedelta64(1, "D")
    if values.dtype.kind == "O" and len(values) and hasattr(values[0], "calendar"):  # of cftime
        return np.array([(date - date.replace(1970, 1, 1, 0, 0, 0, 0)).total_seconds() / 86400 for date in values])
    return values if values.dtype.kind in "iuf" else None


def _labels(values: Any) -> list[str]:
    """Dates have only the digits that they need."""
    return [str(label) for label in (np.datetime_as_string(values, "auto") if values.dtype.kind == "M" else values)]


def _from_xarray(array: Any) -> Collection:
    labels = _labels(array[array.dims[0]].values) if array.dims[0] in array.coords else None
    axes = {}
    names = {}
    for axis, name in enumerate(array.dims[1:]):
        values = np.asarray(array[name].values)
        places = _as_places(values)
        axes[composed(str(name))] = np.arange(len(values)) if places is None else places
        if places is None:
            names[axis] = as_names(values)
    dates = tuple(str(name) for name in array.dims[1:] if array[name].dtype.kind == "M")
    bearings = {name: bearing for name, bearing in bearings_of(array).items() if name in axes}
    columns = {str(name): own.values for name, own in array.coords.items() if own.dims == array.dims[:1]}
    found = replace(
        collect(array.data), labels=labels, _columns=columns, _names=names, _dates=dates, _bearings=bearings
    )
    return _with_coordinates(found, axes)


def measures_first(array: Any, along: str | int | None, what: str) -> Any:
    """With the axis that counts measures in front. `along` is the name or the number that the user gave it."""
    names = list(map(str, getattr(array, "dims", ())))
    if along is None:
        later = [name for name in names[1:] if words.is_time(name) or words.may_be_label(name) or name == "member"]
        if later and words.axis_of(names[0]):
            whether = f"{names[0]!r} or {later[-1]!r} counts the measures"
            raise Unclear(what, whether, f"--along {later[-1]}, or dot.read(..., along={later[-1]!r})")
        return array
    axis = axis_named(along, names, len(array.shape), what)
    order = [axis, *(other for other in range(len(array.shape)) if other != axis)]
    if names:
        return array.transpose(*(array.dims[each] for each in order))
    return (as_dask(array) if is_lazy(array) else array).transpose(order)


def axis_named(along: str | int, names: Sequence[str], count: int, what: str) -> int:
    if composed(str(along)) in (known := list(map(composed, names))):
        return known.index(composed(str(along)))
    if re.fullmatch(r"-?[0-9]+", str(along)) and -count <= int(along) < count:
        return int(along) % count
    raise InputError(f"There is no axis {along!r} in {what}. Its axes are {', '.join(names) or f'0 to {count - 1}'}.")


def from_pandas(data: Any, indexes: Sequence[Any], series_name: Any = None) -> Collection:
    """`data` has an axis of measures, and one for each index. Numbers are places if their index has a name.

    A series has no other way to tell where its bins are, so its numbers need none.
    """
    names = {axis: as_names(index) for axis, index in enumerate(indexes)}
    axes = {}
    dates = []
    is_placed = False
    for axis, index in enumerate(indexes):
        values = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
        places = _as_places(values)
        name = index.name if index.name is not None else "value" if series_name in ("count", "proportion") else None
        if places is not None and values.dtype.kind not in "iuf":
            name = name or "time"
            names[axis] = as_names(places)
        is_loose = name is None and series_name is not None and not are_default(names[axis])
        is_place = places is not None and (name is not None or is_loose)
        is_placed |= is_place
        key = UNNAMED if is_loose else f"axis_{axis}" if name is None or str(name) in axes else str(name)
        axes[key] = places if is_place else np.arange(len(values))
        dates += [key] * (values.dtype.kind == "M")
    collection = replace(collect(data), _names=names, _dates=tuple(dates))
    return _with_coordinates(collection, axes) if is_placed else collection


def one_measure(measure: Any, what: str) -> Collection:
    masses = masses_in(measure, what)[None]
    if not _is_pandas(measure):
        return collect(masses)
    return from_pandas(masses, indexes_of(measure), (measure.name or "") if measure.ndim == 1 else None)


def _on_all_places(parts: list[Collection]) -> list[Collection]:
    """Histograms on a line, each with no mass at the places that only others have."""
    places = [next(iter(part._axes.values()), np.arange(part._data.shape[1])) for part in parts]
    union = np.unique(np.concatenate(places))
    name = next(name for part in parts for name in part._axes)
    spread = []
    for part, own in zip(parts, places, strict=True):
        masses = np.bincount(np.searchsorted(union, own), part._data[0], len(union))
        placed = Collection(masses[None], _names={0: as_names(union)}, _dates=part._dates)
        spread.append(_with_coordinates(placed, {name: union}))
    return spread


def go_by_position(first: Collection, second: Collection) -> bool:
    """Whether the numbers of a series' bins are row numbers: unnamed, and with none in common with the other side."""
    if UNNAMED not in (*first._axes, *second._axes) or {*first._axes, *second._axes} != {UNNAMED}:
        return False
    is_apart = not set(first._names.get(0, ())) & set(second._names.get(0, ()))
    return is_apart and shape_of(first, 0) == shape_of(second, 0)


def has_places(collection: Collection) -> bool:
    """Whether it is of series on a line, whose bins are known by their places. Default names are such places."""
    names = collection._names.get(0)
    if names is None or len(shape_of(collection, 0)) != 1:
        return False
    return are_default(names) or any(as_names(values) == names for values in collection._axes.values())


def aligned_with(collection: Collection, first: Collection, what: str) -> Collection:
    """With its bins, or the coordinates of its clouds, in the order of those of the same names in `first`."""
    if has_clouds(collection):
        axes = next((cloud._axes for cloud in first._data if cloud._axes is not None), None)
        return replace(
            collection, _data=[cloud._with_axes(axes, f"the coordinates of {what}") for cloud in collection._data]
        )
    for axis, names in collection._names.items():
        if (order := order_for(names, first._names.get(axis), f"the bins of {what}")) is not None:
            collection = reordered(collection, axis, order)
    return collection


def require_same_orientation(collection: Collection, first: Collection, name: str, first_name: str) -> None:
    if (
        collection._orientation
        and first._orientation
        and (difference := collection._orientation.difference(first._orientation))
    ):
        raise InputError(f"Compared with {first_name}, {name} {difference}. Resample it onto the same grid first.")


def stacked(parts: list[Collection], names: Sequence[str]) -> Collection:
    """Collections in memory as one, on the bins of the first. `names` are for messages."""
    if any(go_by_position(part, parts[0]) for part in parts[1:]):
        parts = [replace(part, spacing=None, _axes={}, _names={}) for part in parts]
    is_placed = any(part._axes for part in parts) and all(len(part) == 1 and has_places(part) for part in parts)
    if is_placed and len({frozenset(part._names[0]) for part in parts}) > 1:
        parts = _on_all_places(parts)
    number = next((number for number, part in enumerate(parts) if part._names or part._axes or part._orientation), 0)
    first = parts[number]
    parts = [aligned_with(part, first, f"{names[number]} and {name}") for part, name in zip(parts, names, strict=True)]
    for part, name in zip(parts, names, strict=True):
        require_same_orientation(part, first, name, names[number])
        if part._axes and first._axes and not same_coordinates(part, first):
            raise InputError(f"{name} has other coordinates than {names[number]}. Bring them onto one grid.")
        if part.spacing and first.spacing and not same_spacing(part.spacing, first.spacing):
            raise InputError(
                f"{name} has spacing {part.spacing}, but {names[number]} has {first.spacing}. Resample it."
            )
    measures = [measure for part in parts for measure in part._data]
    if has_clouds(first):
        return collect(measures)
    if len({measure.shape for measure in measures}) > 1:
        return Collection(measures)
    return replace(first, _data=np.stack(measures), labels=None, notes=[])


def same_coordinates(first: Collection, second: Collection) -> bool:
    return len(first._axes) == len(second._axes) and all(
        map(np.array_equal, first._axes.values(), second._axes.values())
    )


def _from_list(items: list[Any]) -> Collection:
    clouds = [isinstance(item, Cloud) for item in items]
    if any(clouds):
        if not all(clouds):
            raise InputError(f"Measure {clouds.index(False)} is not a Cloud, but others are. Give one kind.")
        for number, cloud in enumerate(items):
            if cloud.points.shape[1] != items[0].points.shape[1]:
                raise InputError(
                    f"Cloud {number} has dimension {cloud.points.shape[1]}, but cloud 0 has {items[0].points.shape[1]}."
                )
        clouds_given = Collection(items)
        return aligned_with(clouds_given, clouds_given, "the clouds")
    if all(is_xarray(item) for item in items):
        first = _from_xarray(items[0].expand_dims("__measure"))
        for number, item in enumerate(items):
            same = item.dims == items[0].dims and item.shape == items[0].shape
            if not (same and all(np.array_equal(item[name], items[0][name]) for name in item.dims)):
                raise InputError(f"Measure {number} has another shape or other coordinates than measure 0.")
        return replace(first, _data=_from_list([item.data for item in items])._data)
    if any(is_lazy(item) for item in items) and len({np.shape(item) for item in items}) == 1:
        import dask.array as da

        return collect(da.stack([as_dask(item) if is_lazy(item) else da.asarray(item) for item in items]))
    names = [f"measure {number}" for number in range(len(items))]
    if any(map(_is_pandas, items)):
        return stacked(list(map(one_measure, items, names)), names)
    if all(map(on_gpu, items)) and len({item.shape for item in items}) == 1:
        return collect(np.stack(items))
    arrays = [numbers(item, name, masked=0.0) for item, name in zip(items, names, strict=True)]
    return collect(np.stack(arrays)) if len({array.shape for array in arrays}) == 1 else Collection(arrays)


def collect(measures: Any) -> Collection:
    """From an array of any kind, or a list of arrays, series or clouds."""
    if isinstance(measures, Collection):
        return measures
    if is_xarray(measures):
        if not hasattr(measures, "dtype"):
            raise InputError("Expected an xarray DataArray, but got a Dataset. Pick one of its variables.")
        if measures.ndim:
            return _from_xarray(measures)
    if isinstance(measures, list | tuple) and measures:
        return _from_list(list(measures))
    if isinstance(measures, Cloud):
        raise InputError("Expected several measures, but got one Cloud. Put it in a list.")
    is_plain = (type(measures) in (np.ndarray, np.memmap) or on_gpu(measures)) and measures.dtype.kind in "biuf"
    data = measures if is_plain or is_lazy(measures) else numbers(measures, "the measures", masked=0.0)
    if len(data.shape) < 2 or not all(length >= 1 for length in data.shape):
        raise InputError(
            "Expected measures of shape (m, *shape), with at least one measure and one bin, but the shape is "
            f"{data.shape}."
        )
    if data.dtype.kind not in "biuf":
        raise InputError(f"Expected the measures to hold real numbers, but the type is {data.dtype}.")
    check_size(data.shape, "the input")
    if is_lazy(data):
        check_stored(data, "the input")
        data = as_dask(data)
    return Collection(data)


def collect_one(measure: Any, what: str) -> Collection:
    if isinstance(measure, Collection):
        if len(measure) != 1:
            raise InputError(f"Expected {what} to be one measure, but it holds {len(measure)}. Pick one, as in FILE#0.")
        return measure
    is_unread = is_lazy(measure) and measure.size > _MOST_READ_AT_ONCE
    return (
        collect([measure])
        if isinstance(measure, Cloud) or is_xarray(measure) or is_unread
        else one_measure(measure, what)
    )
