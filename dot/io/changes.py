"""Collections with their values changed or their bins rearranged. What lies in files stays unread."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry.values import is_missing
from dot.io.collection import Collection, Lazy, has_clouds, read_changed, read_each, shape_of


def _without_missing(masses: HostArray) -> HostArray:
    return np.where(is_missing(masses), 0, masses)


def with_missing_as_zero(collection: Collection) -> Collection:
    data = collection._data
    if isinstance(data, Lazy):
        data = data.map(_without_missing)
    elif isinstance(data, list):
        data = data if has_clouds(collection) else list(map(_without_missing, data))
    else:
        data = data.map_blocks(_without_missing) if hasattr(data, "dask") else _without_missing(data)
    return replace(collection, _data=data)


def _changed_block(values: HostArray, change: Callable[[Any, int], HostArray], block_info: Any = None) -> HostArray:
    return change(values, block_info[0]["array-location"][0][0])


def changed(collection: Collection, change: Callable[..., HostArray]) -> Collection:
    """``change(measures, first)`` gets whole measures from that number on, and returns floats of their shape."""
    data = collection._data
    if isinstance(data, Lazy):
        reader = data.reader
        data = Lazy(
            data.shape, lambda start, stop: partial(read_changed, reader(start, stop), partial(change, first=start))
        )
    elif isinstance(data, list):
        data = [change(each[None], number)[0] for number, each in enumerate(data)]
    elif hasattr(data, "dask"):
        whole = data.rechunk(dict.fromkeys(range(1, data.ndim), -1))
        data = whole.map_blocks(_changed_block, change, dtype=float, meta=np.empty((0,) * data.ndim))
    else:
        data = change(data, 0)
    return replace(collection, _data=data)


def transposed(collection: Collection) -> Collection:
    """For measures of two axes."""
    data = collection._data
    if isinstance(data, Lazy):
        data = data.map(partial(np.swapaxes, axis1=1, axis2=2), data.shape[:0:-1])
    else:
        data = data.swapaxes(1, 2)
    return replace(collection, _data=data, _bins=collection._bins.transposed((1, 0)))


def reordered(collection: Collection, axis: int, order: HostArray) -> Collection:
    """With the bins along an axis of the measures in another order."""
    data = collection._data
    if isinstance(data, Lazy):
        data = data.map(partial(np.take, indices=order, axis=axis + 1))
    else:
        data = data[(slice(None),) * (axis + 1) + (order,)]
    return replace(collection, _data=data, _bins=collection._bins.reordered(axis, order))


def layer(collection: Collection, axis: int, number: int) -> Collection:
    """The measures at one place of an axis, without that axis."""
    data = collection._data
    if isinstance(data, Lazy):
        data = data.map(partial(np.take, indices=number, axis=axis + 1), np.delete(data.shape[1:], axis).tolist())
    else:
        data = data[(slice(None),) * (axis + 1) + (number,)]
    return replace(collection, _data=data, _bins=collection._bins.without(axis, len(shape_of(collection, 0))))


def _read_across(parts: list[Lazy], start: int, stop: int) -> Callable[[], HostArray]:
    count = parts[0].shape[0]
    spans = ((each, start - number * count, stop - number * count) for number, each in enumerate(parts))
    return partial(
        read_each, [each.reader(max(low, 0), min(high, count)) for each, low, high in spans if high > 0 and low < count]
    )


def one_after_another(parts: list[Collection]) -> Collection:
    """Return collections of the same kind and length as one."""
    data = [each._data for each in parts]
    if len(parts) == 1:
        return parts[0]
    if isinstance(data[0], Lazy):
        return replace(
            parts[0], _data=Lazy((len(parts) * len(parts[0]), *data[0].shape[1:]), partial(_read_across, data))
        )
    return replace(
        parts[0], _data=[own for each in data for own in each] if isinstance(data[0], list) else np.concatenate(data)
    )


def _signs(values: Any) -> Any:
    return np.stack(
        [np.where(is_missing(values), values, np.maximum(sign * values, 0.0)) for sign in (1.0, -1.0)], axis=-1
    )


def with_signs(collection: Collection) -> Collection:
    """Return the measures with a last axis for their positive and their negative part."""
    data = collection._data
    return replace(collection, _data=data.map(_signs, (*data.shape[1:], 2)) if isinstance(data, Lazy) else _signs(data))


def padded(collection: Collection, size: int) -> Collection:
    """Return maps that may end before the last bin of their space with no mass on the rest of its `size` bins."""
    if not collection._bins.is_partial or (lacking := size - shape_of(collection, 0)[0]) <= 0:
        return collection
    data, pad = collection._data, partial(np.pad, pad_width=((0, 0), (0, lacking)))
    return replace(collection, _data=data.map(pad, (size,)) if isinstance(data, Lazy) else pad(data))
