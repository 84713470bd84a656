"""Opened arrays and images as one lazy collection."""

import bisect
import itertools
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.geometry.names import is_xarray
from dot.io.arrays import Source, in_memory, read_rows
from dot.io.collection import Collection, Lazy, check_size, shape_of, sparse_rows
from dot.io.listing import stem_of
from dot.io.objects import axis_named, collect, measures_first, shared_bins
from dot.io.options import Reading, Unclear, parsing
from dot.io.resize import resized, target_shape


def stems(paths: Sequence[str]) -> list[str]:
    """File names without their endings; with more of the path, where that is needed to tell them apart."""
    paths = [path.encode(errors="replace").decode() for path in paths]  # a name need not be valid Unicode
    short = [stem_of(path) for path in paths]
    if len(set(short)) == len(set(paths)):
        return short
    return [os.path.relpath(shown(path), os.path.commonpath([shown(each) for each in paths])) for path in paths]


def require_alike(values: Sequence[Any], paths: Sequence[str], what: str, remedy: str) -> None:
    usual = Counter(values).most_common(1)[0][0]
    for value, path in zip(values, paths, strict=True):
        if value != usual:
            raise InputError(
                f"{shown(path)} has {what} {value}, but {shown(paths[values.index(usual)])} has {usual}. {remedy}"
            )


def _read_parts(
    parts: list[tuple[Callable[[slice], HostArray], slice | None]], shape: tuple[int, ...], resize: bool
) -> HostArray:
    blocks = (read(slice(None))[None] if rows is None else read(rows) for read, rows in parts)
    return np.concatenate([resized(block, shape) if resize else block.reshape(-1, *shape) for block in blocks])


def _moved(opener: Callable[[], Any], along: str | int, path: str) -> Any:
    return measures_first(opener(), along, shown(path))


def _read_moved(read: Callable[[slice], HostArray], axis: int, rows: slice) -> HostArray:
    return np.moveaxis(read(slice(None)), axis, 0)[rows].copy()


def _as_a_stack(source: Source, path: str, reading: Reading) -> Source:
    """With the axis that counts measures in front."""
    with parsing(path):
        if reading.along is None or source.is_ordered:
            if source.chunked and reading.form is None:
                measures_first(source.chunked(), None, shown(path))
            return source
        if source.chunked is not None:
            opener = partial(_moved, source.chunked, reading.along, path)
            return replace(source, shape=opener().shape, read=partial(read_rows, opener, path), chunked=opener)
    axis = axis_named(reading.along, (), len(source.shape), shown(path))
    if source.sparse is not None:
        return in_memory(source.sparse.T if axis else source.sparse, "matrix")
    shape = (source.shape[axis], *source.shape[:axis], *source.shape[axis + 1 :])
    return replace(source, shape=shape, read=partial(_read_moved, source.read, axis))


def _with_steps(source: Source, axes: int) -> Source:
    """A volume may be taken as slices, and a series as one measure. An axis that has no spacing has steps of 1."""
    bins = source.bins
    if bins.spacing is None or len(bins.spacing) == axes:
        return source
    orientation = bins.orientation and bins.orientation._replace(affine=None)
    spacing = ((1.0,) * axes + bins.spacing)[-axes:]
    if bins.axes:  # a map's bands or rows
        doubt = "The file's axes are not just latitudes and longitudes. Take one band, or give a dot.Grid (--spacing)."
        bins = replace(bins, axes={}, bearings={}, doubt=doubt)
    return replace(source, bins=replace(bins, spacing=spacing, orientation=orientation))


def _padded(source: Source, size: int) -> Source:
    """Return maps that may end before the last vertex with no mass on the rest of `size` vertices."""
    values = source.read(slice(None))
    values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])])
    return replace(in_memory(values, source.kind), bins=source.bins, labels=source.labels)


def from_arrays(sources: list[Source], paths: list[str], reading: Reading, is_alone: bool) -> Collection:
    if reading.form is None and is_alone and sources[0].is_stack is None:
        raise Unclear(shown(paths[0]), "it is one volume or a stack of images", "--form single or --form stack")
    size = max(source.shape[-1] for source in sources)
    sources = [_padded(source, size) if source.bins.is_partial else source for source in sources]
    is_stack = reading.form == "stack" or reading.along is not None
    is_stack |= reading.form is None and is_alone and bool(sources[0].is_stack) and len(sources[0].shape) > 1
    if is_stack:
        sources = [_as_a_stack(source, path, reading) for source, path in zip(sources, paths, strict=True)]
    sources = [_with_steps(source, len(source.shape) - is_stack) for source in sources]
    first = sources[0]
    shapes = [source.shape[is_stack:] for source in sources]
    counts = [source.shape[0] if is_stack else 1 for source in sources]
    for count, shape, path in zip(counts, shapes, paths, strict=True):
        if not shape:
            raise InputError(f"{shown(path)} has one axis, so it cannot be a stack of measures.")
        check_size((count, *shape), shown(path))
    require_alike([len(shape) for shape in shapes], paths, "a number of axes of", "Leave it out.")
    if len({source.bins.spacing is None for source in sources}) > 1:
        require_alike([source.bins.spacing for source in sources], paths, "spacing", "Resample it first.")
    bins = shared_bins([source.bins for source in sources], list(map(shown, paths)))
    shape = shapes[0]
    differ = len(set(shapes)) > 1
    if reading.resize is None or bins.spacing is not None:
        require_alike(shapes, paths, "shape", "Leave it out, or bring all to one shape with --resize.")
    elif differ:
        shape = target_shape(reading.resize, shape)
    labels = (
        first.labels
        if is_stack and len(paths) == 1
        else [
            f"{stem}#{number}" if is_stack else stem
            for stem, count in zip(stems(paths), counts, strict=True)
            for number in range(count)
        ]
    )
    what = f"{len(paths)} file(s), {first.kind}: {sum(counts)} measure(s) of {' x '.join(map(str, shape))}"
    notes = [what + (f", spacing {bins.spacing}." if bins.spacing else ".")]
    if len(sources) == 1 and first.sparse is not None and is_stack:
        return Collection(sparse_rows(first.sparse), notes=notes)
    if len(sources) == 1 and first.chunked is not None:
        with parsing(paths[0]):
            found = collect(first.chunked() if is_stack else [first.chunked()])
        if not (axes := found._bins.axes):
            return replace(found, labels=found.labels or labels, notes=notes, _bins=bins)
        notes.append(f"Axes {', '.join(axes)}, spacing {found.spacing or 'uneven'}.")
        return replace(found, labels=found.labels or labels, notes=notes)
    with parsing(paths[0]):
        grid = _shared_grid(sources, is_stack)
    if grid is not None:
        shape = shape_of(grid, 0)
    ends = list(itertools.accumulate(counts))

    def reader(start: int, stop: int) -> Callable[[], HostArray]:
        parts = []
        for number in range(bisect.bisect_right(ends, start), bisect.bisect_left(ends, stop) + 1):
            offset = ends[number] - counts[number]
            parts.append((sources[number].read, slice(max(start - offset, 0), stop - offset) if is_stack else None))
        return partial(_read_parts, parts, shape, differ)

    data = Lazy((ends[-1], *shape), reader)
    if grid is None:
        return Collection(data, labels, notes, bins)
    return replace(grid, _data=data, labels=labels, notes=notes)


def _shared_grid(sources: list[Source], is_stack: bool) -> Collection | None:
    """The coordinates of several labelled files, on which they must agree."""
    arrays = [source.chunked() for source in sources if source.chunked]
    if len(arrays) < len(sources) or not all(map(is_xarray, arrays)):
        return None
    if is_stack:
        arrays = [array[0] for array in arrays]
    # An axis of length 1 on which the files differ, such as each one's day, tells them apart and is no place.
    single = [name for name, length in arrays[0].sizes.items() if length == 1]
    telling = [
        name
        for name in single
        if any(not np.array_equal(each[name], arrays[0][name]) for each in arrays if name in each.dims)
    ]
    return collect([array.squeeze([name for name in telling if name in array.dims]) for array in arrays])
