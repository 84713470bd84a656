"""Changing the number of bins without moving or losing mass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.io.collection import Collection, Lazy, check_size, has_clouds, read_each, shape_of


def target_shape(resize: int | Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    sizes = np.atleast_1d(resize)
    if sizes.dtype.kind not in "iu" or len(sizes) not in (1, len(shape)) or sizes.min() < 1:
        raise InputError(
            f"Expected resize to be one positive whole number or {len(shape)} of them, but got {resize!r}."
        )
    return tuple(np.broadcast_to(sizes, len(shape)).tolist())


def resized(measures: HostArray, shape: Sequence[int]) -> HostArray:
    """Each new bin gets the mass of the part of the old bins that it covers. `measures` is (m, *old shape)."""
    from scipy import sparse

    measures = np.asarray(measures, dtype=np.float64)
    # A negative mass could cancel against its neighbours, and escape the check.
    measures = np.where(measures < 0, np.nan, measures)
    for axis, new in enumerate(shape, 1):
        old = measures.shape[axis]
        cuts = np.union1d(np.arange(old + 1) * new, np.arange(new + 1) * old)
        shares = sparse.csr_array((np.diff(cuts) / new, (cuts[:-1] // old, cuts[:-1] // new)), (new, old))
        lines = np.moveaxis(measures, axis, 0)
        measures = np.moveaxis((shares @ lines.reshape(old, -1)).reshape(new, *lines.shape[1:]), 0, axis)
    return measures


def resized_collection(collection: Collection, resize: int | Sequence[int]) -> Collection:
    if has_clouds(collection):
        raise InputError("The option resize does not apply to clouds.")
    old = shape_of(collection, 0)
    data = collection._data
    if (shape := target_shape(resize, old)) == old:
        return collection
    bins = collection._bins.resized(old, shape)
    check_size((len(collection), *shape), "the resized input")
    if isinstance(data, Lazy):
        each = data.map(partial(resized, shape=shape), shape)

        # One measure at a time, since the originals may be far larger than the planner knows.
        def reader(start: int, stop: int) -> Callable[[], HostArray]:
            return partial(read_each, [each.reader(row, row + 1) for row in range(start, stop)])

        new: Any = Lazy(each.shape, reader)
    elif isinstance(data, np.ndarray):
        new = resized(data, shape)
    else:
        whole = data.rechunk(("auto", *old))
        new = whole.map_blocks(resized, shape, chunks=(whole.chunks[0], *shape), dtype=float)
    note = f"Resized to {' x '.join(map(str, shape))}" + (f", spacing {bins.spacing}." if bins.spacing else ".")
    return replace(collection, _data=new, notes=[*collection.notes, note], _bins=bins)
