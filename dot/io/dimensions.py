"""Measures along named dimensions: which dimensions are the bins', and all the others as one flat collection."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.stored import guarded, is_persisted
from dot.errors import InputError, suggestion
from dot.geometry.base import Space
from dot.geometry.fields import places_in
from dot.geometry.labelled import of_xarray
from dot.geometry.names import is_xarray
from dot.io import words
from dot.io.collection import Collection, Lazy, check_size, shape_of
from dot.io.datasets import without_invalid
from dot.io.objects import in_own_order
from dot.io.options import Reading
from dot.io.read import read_labelled

MEASURE = "measure"  # the dimension of measures that came without names


def names_in(given: Any, what: str) -> tuple[str, ...]:
    """Return one name or several as a tuple."""
    names = () if given is None else (given,) if isinstance(given, str) else given
    if (
        not isinstance(names, Sequence)
        or not all(isinstance(name, str) for name in names)
        or (given is not None and not names)
    ):
        raise InputError(f"Expected {what} to be the name of a dimension, or a list of names, but got {given!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"The names in {what} repeat: {', '.join(names)}.")
    return tuple(names)


def labelled_in(given: Any) -> Any:
    """Return the DataArray that a job's input is or holds, unread. None is for an input without named dimensions."""
    if is_xarray(given):
        if not hasattr(given, "dtype"):
            raise InputError("Expected an xarray DataArray, but got a Dataset. Pick one of its variables.")
        return given
    if isinstance(given, Collection):
        return given._labelled() if given._labelled else None
    paths = list(given) if isinstance(given, list | tuple) else [given]
    is_files = paths and all(isinstance(path, str | os.PathLike) for path in paths)
    return read_labelled(list(map(os.fspath, paths)), Reading()) if is_files else None


def require_dimensions(array: Any, names: Sequence[str], option: str) -> None:
    for name in names:
        if name not in array.dims:
            known = list(map(str, array.dims))
            raise InputError(f"The array has no dimension {name!r} for {option}. {suggestion(name, known)}")


def core_of(array: Any, reduced: Sequence[str], given: Sequence[str], space: Any) -> list[str]:
    """Return the dimensions of the bins: those `given`, or else those that the coordinates, space or names tell."""
    require_dimensions(array, given, "core_dims")
    if both := set(given) & set(reduced):
        raise InputError(f"The dimension {min(both)!r} cannot be in both dim and core_dims.")
    free = [name for name in array.dims if name not in reduced]
    if not free:
        raise InputError("No dimension is left for the bins. The option dim names only those that count the measures.")
    places = list(dict.fromkeys(name for each in places_in(array) or () for name in each.dims))
    by_globe = places if set(places) <= set(free) else []
    if given:
        return by_globe if space is None and sorted(given) == sorted(by_globe) else list(given)
    shape = space.sides[0] if isinstance(space, Space) else None
    if by_globe and (shape is None or getattr(space.domain, "is_on_the_globe", False)):
        return by_globe
    spatial = [name for name in free if words.is_of_an_image(name)]
    rest = [name for name in free if not words.counts_measures(name)] or free[-1:] * (len(free) == 1)
    if shape is not None:
        for names in (spatial, rest, *(free[start:] for start in reversed(range(len(free))))):
            if names and space.takes(tuple(array.sizes[name] for name in names), 0):
                return names
        raise InputError(f"No dimensions of the array, of sizes {dict(array.sizes)}, fit {space!r}. Give core_dims.")
    if len(rest) == 1 or (len(spatial) > 1 and spatial == rest):
        return rest
    guess = tuple(spatial if len(spatial) > 1 else (rest or free)[-2:])
    raise InputError(
        f"It is unclear which of the dimensions {', '.join(map(str, free))} are those of the bins, along which mass "
        f"moves. Name them, as with core_dims={guess!r}, or --core-dims {','.join(map(str, guess))}."
    )


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Yield the boxes that make up a run of flat positions, in their order."""
    inner = math.prod(shape[1:])
    while start < stop:
        first, offset = divmod(start, inner)
        if shape and not offset and (count := (stop - start) // inner):
            yield (slice(first, first + count),)
            start += count * inner
        elif shape:
            end = min(inner, offset + stop - start)
            yield from ((slice(first, first + 1), *rest) for rest in _boxes(shape[1:], offset, end))
            start += end - offset
        else:
            yield ()
            return


def _read(pieces: list[Any], leading: list[str], core: list[str]) -> HostArray:
    loaded = (without_invalid(each.compute(scheduler="synchronous")).transpose(*leading, *core) for each in pieces)
    return np.concatenate([each.data.reshape(-1, *each.shape[len(leading) :]) for each in loaded])


def _reader(array: Any, leading: list[str], core: list[str], start: int, stop: int) -> Callable[[], HostArray]:
    import dask

    shape = tuple(array.sizes[name] for name in leading)
    pieces = [array.isel(dict(zip(leading, box, strict=False))) for box in _boxes(shape, start, stop)]
    if array.chunks:  # so that each carries only its own part of the graph
        pieces = [each.copy(data=dask.optimize(each.data)[0]) for each in pieces]
    return partial(_read, pieces, leading, core)


@dataclass(frozen=True)
class Stack:
    """Measures that lie along some dimensions. `measures` has all in C order, and reads them when needed."""

    measures: Collection
    sizes: dict[str, int]  # of those dimensions
    core: list[str]  # the dimensions of the bins
    coordinates: Any  # an xarray.Dataset of coordinates alone
    attributes: dict[str, Any]

    @classmethod
    def of(cls, array: Any, core: list[str], last: Sequence[str] = ()) -> "Stack":
        """Return the measures of a DataArray, with the `last` dimensions varying fastest."""
        leading = [*(name for name in array.dims if name not in (*core, *last)), *last]
        sizes = {name: array.sizes[name] for name in leading}
        shape = math.prod(sizes.values()), *(array.sizes[name] for name in core)
        if not array.size or array.dtype.kind not in "biuf":
            raise InputError(
                f"Expected an array of real numbers, but it has the shape {array.shape} and type {array.dtype}."
            )
        check_size(shape, "the input")
        array = in_own_order(array, core)
        bins = of_xarray(array.isel(dict.fromkeys(leading, 0), drop=True), core)
        bare = array.drop_vars(list(array.coords))
        if bare.chunks and is_persisted(bare.data):
            data = without_invalid(bare).transpose(*leading, *core).data.reshape(shape)
        else:
            bare = bare.copy(data=guarded(bare.data)) if bare.chunks else bare
            data = Lazy(shape, partial(_reader, bare, leading, core))
        return cls(Collection(data, _bins=bins), sizes, core, array.coords.to_dataset().compute(), dict(array.attrs))

    @classmethod
    def of_collection(cls, measures: Collection) -> "Stack":
        import xarray

        axes, bins = len(shape_of(measures, 0)), measures._bins
        core = list(bins.axes) if len(bins.axes) == axes else [f"axis_{number}" for number in range(axes)]
        coordinates: dict[str, Any] = {MEASURE: np.array(measures.labels)} if measures.labels else {}
        for axis, name in enumerate(core):
            if name in bins.axes and name not in bins.counted:
                coordinates[name] = name, bins.places_along(name), bins.attributes.get(name)
            elif axis in bins.names:
                coordinates[name] = np.array(bins.names[axis])
        found = xarray.Dataset(coords=coordinates)
        return cls(
            replace(measures, _labelled=None), {MEASURE: len(measures)}, core, found, bins.attributes.get("", {})
        )

    def numbers(self, sizes: dict[str, int], renamed: dict[str, str] | None = None) -> HostArray:
        """Return the number of the measure at each place of an array with these `sizes`, as a broadcast view."""
        own = [(renamed or {}).get(name, name) for name in self.sizes]
        numbers = np.arange(len(self.measures)).reshape(tuple(self.sizes.values()))
        numbers = numbers.transpose([own.index(name) for name in sizes if name in own])
        missing = [axis for axis, name in enumerate(sizes) if name not in own]
        return np.broadcast_to(np.expand_dims(numbers, missing), tuple(sizes.values()))

    def name_of(self, number: int) -> str:
        """Return the words for one measure in a message."""
        places = zip(self.sizes, np.unravel_index(number, tuple(self.sizes.values())), strict=True)
        known = self.coordinates.indexes
        return (
            ", ".join(f"{name} {known[name][place] if name in known else place}" for name, place in places)
            or "the array"
        )
