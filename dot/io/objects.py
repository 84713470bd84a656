"""Python's arrays, frames and lists as collections, with the names and coordinates that they carry."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays.functions import on_gpu
from dot.arrays.stored import as_dask, is_lazy
from dot.errors import InputError
from dot.geometry.bins import Bins
from dot.geometry.labelled import of_indexes, of_xarray
from dot.geometry.names import as_names, composed, indexes_of, is_xarray
from dot.geometry.shapes import Shape
from dot.geometry.spaces import Cloud
from dot.geometry.values import masses_in, numbers
from dot.io import words
from dot.io.changes import padded, reordered
from dot.io.collection import Collection, check_size, check_stored, has_clouds, shape_of
from dot.io.datasets import without_invalid
from dot.io.options import Unclear

_MOST_READ_AT_ONCE = 2**20  # bins; a larger measure may be for the workers to read


def _is_pandas(array: Any) -> bool:
    return hasattr(array, "iloc")


def _in_own_order(index: Any) -> Any:
    """Return all the categories of an ordered index, or its intervals, in their order. None is for any other."""
    if index is None or not index.is_unique:
        return None
    if getattr(index, "ordered", False):
        return index.categories.rename(index.name)
    return index.sort_values() if hasattr(index, "mid") else None


def _labels(values: Any) -> list[str]:
    """Dates have only the digits that they need."""
    return [str(label) for label in (np.datetime_as_string(values, "auto") if values.dtype.kind == "M" else values)]


def in_own_order(array: Any, dimensions: Sequence[Any]) -> Any:
    """Return a DataArray with the ordered categories or the intervals along these dimensions in their order."""
    for name in dimensions:
        if (order := _in_own_order(index := array.indexes.get(name))) is not None:
            array = array.assign_coords({name: np.asarray(index)}).reindex({name: np.asarray(order)}, fill_value=0)
    return array


def _from_xarray(array: Any) -> Collection:
    labels = _labels(array[array.dims[0]].values) if array.dims[0] in array.coords else None
    columns = {str(name): own.values for name, own in array.coords.items() if own.dims == array.dims[:1]}
    array = in_own_order(without_invalid(array), array.dims[1:])
    return replace(collect(array.data), labels=labels, _columns=columns, _bins=of_xarray(array, array.dims[1:]))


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
    """`data` has an axis of measures, and one for each index. Counts come by frequency, so categories are sorted."""
    indexes = list(indexes)
    for axis, index in enumerate(indexes):
        if (order := _in_own_order(index)) is not None:
            sources = index.astype(object).get_indexer(order.astype(object))
            data = np.moveaxis(np.where(sources >= 0, np.moveaxis(data, axis + 1, -1)[..., sources], 0), -1, axis + 1)
            indexes[axis] = order
    return replace(collect(data), _bins=of_indexes(indexes, series_name))


def one_measure(measure: Any, what: str) -> Collection:
    masses = masses_in(measure, what)[None]
    if not _is_pandas(measure):
        return collect(masses)
    return from_pandas(masses, indexes_of(measure), (measure.name or "") if measure.ndim == 1 else None)


def _on_all_places(parts: list[Collection]) -> list[Collection]:
    """Histograms on a line, each with no mass at the places that only others have."""
    places = [next(iter(part._bins.axes.values()), np.arange(part._data.shape[1])) for part in parts]
    union = np.unique(np.concatenate(places))
    placed = next(part._bins for part in parts if part._bins.axes)
    bins = replace(placed, names={0: as_names(union)}).at(dict.fromkeys(placed.axes, union))
    return [
        Collection(np.bincount(np.searchsorted(union, own), part._data[0], len(union))[None], _bins=bins)
        for part, own in zip(parts, places, strict=True)
    ]


def has_places(collection: Collection) -> bool:
    """Whether it is of series on a line, whose bins are known by their places."""
    return len(shape_of(collection, 0)) == 1 and collection._bins.has_places()


def aligned_with(collection: Collection, first: Collection, what: str) -> Collection:
    """With its bins, or the coordinates of its clouds, in the order of those of the same names in `first`."""
    if has_clouds(collection):
        axes = next((cloud._axes for cloud in first._data if cloud._axes is not None), None)
        return replace(
            collection, _data=[cloud._with_axes(axes, f"the coordinates of {what}") for cloud in collection._data]
        )
    for axis, order in collection._bins.orders_for(first._bins, what, by_places=False).items():
        collection = reordered(collection, axis, order)
    return collection


def shared_bins(described: Sequence[Bins], names: Sequence[str]) -> Bins:
    """Return the bins of measures that are stacked as they are: those of the first that says anything of them."""
    number = next((number for number, bins in enumerate(described) if bins.names or bins.axes or bins.orientation), 0)
    first = described[number]
    for bins, name in zip(described, names, strict=True):
        bins = bins.in_units_of(first)
        bins.require_grid_of(first, name, names[number])
        first = replace(first, doubt=first.doubt or bins.doubt_beside(first, name, names[number]))
    return first


def stacked(parts: list[Collection], names: Sequence[str]) -> Collection:
    """Collections in memory as one, on the bins of the first. `names` are for messages."""
    first = parts[0]._bins
    if any(part._bins.are_row_numbers_beside(first) for part in parts[1:]):
        doubts = (
            part._bins.doubt_beside(first, name, names[0]) for part, name in zip(parts[1:], names[1:], strict=True)
        )
        unplaced = Bins(doubt=next(filter(None, doubts)))
        parts = [replace(part, _bins=unplaced) for part in parts]
    is_placed = any(part._bins.axes for part in parts) and all(len(part) == 1 and has_places(part) for part in parts)
    if is_placed and len({frozenset(part._bins.names[0]) for part in parts}) > 1:
        parts = _on_all_places(parts)
    number = next((number for number, part in enumerate(parts) if part._bins.names or part._bins.axes), 0)
    size = max(shape_of(part, 0)[0] for part in parts)
    parts = [
        aligned_with(padded(part, size), parts[number], f"{names[number]} and {name}")
        for part, name in zip(parts, names, strict=True)
    ]
    bins = shared_bins([part._bins for part in parts], names)
    measures = [measure for part in parts for measure in part._data]
    if has_clouds(parts[0]):
        return collect(measures)
    if len({measure.shape for measure in measures}) > 1:
        return Collection(measures)
    return replace(parts[number], _data=np.stack(measures), labels=None, notes=[], _bins=bins)


def _from_list(items: list[Any]) -> Collection:
    if any(shapes := [isinstance(item, Shape) for item in items]):
        if not all(shapes):
            raise InputError(f"Measure {shapes.index(False)} is not a Shape, but others are. Give one kind.")
        return Collection(items)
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
    names = [f"measure {number}" for number in range(len(items))]
    if all(is_xarray(item) for item in items):
        parts = [_from_xarray(without_invalid(item).expand_dims("__measure")) for item in items]
        for part, item, name in zip(parts, items, names, strict=True):
            if (item.dims, item.shape, part._bins.names) != (items[0].dims, items[0].shape, parts[0]._bins.names):
                raise InputError(f"{name.title()} has another shape or other coordinates than measure 0.")
        bins = shared_bins([part._bins for part in parts], names)
        return replace(parts[0], _data=_from_list([part._data[0] for part in parts])._data, _bins=bins)
    if any(is_lazy(item) for item in items) and len({np.shape(item) for item in items}) == 1:
        import dask.array as da

        return collect(da.stack([as_dask(item) if is_lazy(item) else da.asarray(item) for item in items]))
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
        raise InputError(f"Expected several measures, but got one {type(measures).__name__}. Put it in a list.")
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
