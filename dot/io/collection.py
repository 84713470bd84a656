"""Measures with what is known about them, in one form for Python's arrays and for files."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.spaces import MAX_BINS, Cloud, numbers

MAX_MEASURES = 10**7
_MAX_CHUNKS = 10**6


def check_size(shape: Sequence[int], what: str) -> None:
    """`shape` is that of many measures. Headers can claim anything, so this comes before any read."""
    if shape[0] > MAX_MEASURES or math.prod(shape[1:]) > MAX_BINS:
        raise InputError(
            f"Too large: {what} claims {shape[0]:,} measure(s) of shape {tuple(shape[1:])}. "
            f"The limits are {MAX_MEASURES:,} measures and {MAX_BINS:,} bins each."
        )


def refuse_pickle(codecs: Sequence[str | None], what: str) -> None:
    if "pickle" in codecs:
        raise InputError(f"Refusing {what}: it holds pickled data, which can run code. Save it as plain numbers.")


def check_stored(array: Any, what: str) -> None:
    """Refuse a Zarr array that would run a pickle when it is read, or that has too many chunks to plan for."""
    metadata = getattr(array, "metadata", None)
    if metadata is None:
        return
    codecs = [*(getattr(metadata, "filters", None) or ()), getattr(metadata, "compressor", None)]
    refuse_pickle([getattr(codec, "codec_id", None) for codec in codecs], what)
    if math.prod(array.cdata_shape) > _MAX_CHUNKS:
        raise InputError(f"Too large: {what} claims shape {array.shape} in more than {_MAX_CHUNKS:,} chunks.")


@dataclass(frozen=True)
class Lazy:
    """Measures in files. ``reader(start, stop)`` gives a small, picklable function that reads those."""

    shape: tuple[int, ...]
    reader: Callable[[int, int], Callable[[], HostArray]]


@dataclass(frozen=True)
class Collection:
    """What `dot.read` returns, and every job accepts.

    Attributes
    ----------
    labels : list of str, or None
    spacing : tuple of float, or None
        The grid's spacing, where the file gives one.
    notes : list of str
        How the input was read.
    """

    _data: Any  # an array (m, *shape), a Lazy, or a list of Clouds or of arrays of several shapes
    labels: list[str] | None = None
    spacing: tuple[float, ...] | None = None
    notes: list[str] = field(default_factory=list)
    _axes: dict[str, HostArray] = field(default_factory=dict)  # names and coordinates, from xarray

    def __len__(self) -> int:
        return len(self._data) if isinstance(self._data, list) else int(self._data.shape[0])

    def __repr__(self) -> str:
        return f"Collection({len(self)} {'clouds' if has_clouds(self) else f'measures of shape {shape_of(self, 0)}'})"

    def load(self) -> Any:
        """All measures in memory: an array of shape (m, *shape), or a list of Clouds."""
        (piece,) = pieces(self, len(self))
        return piece.compute(scheduler="threads") if hasattr(piece, "compute") else piece


def has_clouds(collection: Collection) -> bool:
    return isinstance(collection._data, list) and isinstance(collection._data[0], Cloud)


def shape_of(collection: Collection, number: int) -> tuple[int, ...]:
    data = collection._data
    if isinstance(data, list):
        return tuple(data[number].weights.shape if has_clouds(collection) else data[number].shape)
    return tuple(data.shape[1:])


def stored_rows(collection: Collection) -> int:
    """How many measures the user's own chunks hold."""
    return int(getattr(collection._data, "chunksize", (len(collection),))[0])


def pieces(collection: Collection, rows: int) -> list[Any]:
    """Runs of `rows` measures: in memory if the collection is, and else Dask objects that read them."""
    data = collection._data
    starts = range(0, len(collection), rows)
    if isinstance(data, list | np.ndarray):
        return [data[start : start + rows] for start in starts]
    if isinstance(data, Lazy):
        import dask

        return [dask.delayed(data.reader(start, min(start + rows, len(collection))), pure=False)() for start in starts]
    return list(data.rechunk((rows, *data.shape[1:])).to_delayed().ravel())


def part(collection: Collection, start: int, stop: int) -> Collection:
    data = collection._data
    if isinstance(data, Lazy):
        data = Lazy(
            (stop - start, *data.shape[1:]), lambda low, high: collection._data.reader(start + low, start + high)
        )
    else:
        data = data[start:stop]
    return replace(collection, _data=data, labels=collection.labels and collection.labels[start:stop])


def _from_xarray(array: Any) -> Collection:
    labels = [str(label) for label in array[array.dims[0]].values] if array.dims[0] in array.coords else None
    axes = {}
    steps = []
    for name in array.dims[1:]:
        values = np.asarray(array[name].values)
        is_numeric = name in array.coords and values.dtype.kind in "iuf"
        axes[str(name)] = values = values.astype(np.float64) if is_numeric else np.arange(len(values), dtype=float)
        if not np.isfinite(values).all():
            raise InputError(f"The coordinate {name!r} has values that are not finite.")
        even = np.linspace(values[0], values[-1], len(values))
        step = abs(even[1] - even[0]) if len(values) > 1 else 1.0
        precision = np.finfo(array[name].dtype).eps * np.abs(values).max() if array[name].dtype.kind == "f" else 0
        steps.append(step if np.abs(values - even).max() <= 1e-6 * step + 2 * precision else 0.0)
    inner = collect(array.data)
    return replace(inner, labels=labels, spacing=tuple(map(float, steps)) if all(steps) else None, _axes=axes)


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
        return Collection(items)
    if all(hasattr(item, "dims") for item in items):
        first = _from_xarray(items[0].expand_dims("__measure"))
        for number, item in enumerate(items):
            same = item.dims == items[0].dims and item.shape == items[0].shape
            if not (same and all(np.array_equal(item[name], items[0][name]) for name in item.dims)):
                raise InputError(f"Measure {number} has another shape or other coordinates than measure 0.")
        return replace(first, _data=_from_list([item.data for item in items])._data)
    if any(hasattr(item, "chunks") for item in items) and len({np.shape(item) for item in items}) == 1:
        import dask.array as da

        return collect(da.stack([da.asarray(item) for item in items]))
    arrays = [numbers(item, f"measure {number}") for number, item in enumerate(items)]
    return collect(np.stack(arrays)) if len({array.shape for array in arrays}) == 1 else Collection(arrays)


def collect(measures: Any) -> Collection:
    """From anything that Python users pass as `measures`, files aside."""
    if isinstance(measures, Collection):
        return measures
    if hasattr(measures, "dims"):
        if not hasattr(measures, "dtype"):
            raise InputError("Expected an xarray DataArray, but got a Dataset. Pick one of its variables.")
        if measures.ndim:
            return _from_xarray(measures)
    if isinstance(measures, list | tuple) and measures:
        return _from_list(list(measures))
    if isinstance(measures, Cloud):
        raise InputError("Expected several measures, but got one Cloud. Put it in a list.")
    if hasattr(measures, "columns") and hasattr(measures, "index"):  # a data frame
        return replace(collect(measures.to_numpy()), labels=[str(label) for label in measures.index])
    is_plain = type(measures) in (np.ndarray, np.memmap) and measures.dtype.kind in "biuf"
    data = measures if is_plain or hasattr(measures, "chunks") else numbers(measures, "the measures")
    if len(data.shape) < 2 or not all(length >= 1 for length in data.shape):
        raise InputError(
            "Expected measures of shape (m, *shape), with at least one measure and one bin, but the shape is "
            f"{data.shape}."
        )
    if data.dtype.kind not in "biuf":
        raise InputError(f"Expected the measures to hold real numbers, but the type is {data.dtype}.")
    check_size(data.shape, "the input")
    if hasattr(data, "chunks") and not hasattr(data, "dask"):
        import dask.array as da

        check_stored(data, "the input")
        data = da.from_array(data, chunks=data.chunks or "auto", name=False)
    return Collection(data)


def collect_one(measure: Any, what: str) -> Collection:
    if isinstance(measure, Collection):
        if len(measure) != 1:
            raise InputError(f"Expected {what} to be one measure, but it holds {len(measure)}. Pick one, as in FILE#0.")
        return measure
    return collect([measure if isinstance(measure, Cloud) or hasattr(measure, "dims") else numbers(measure, what)])
