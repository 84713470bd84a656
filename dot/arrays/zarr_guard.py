"""Zarr reads an array that is not there as its fill value, without a word. These arrays look first."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import zarr
from zarr.core.sync import sync
from zarr.storage import LocalStore

from dot.errors import InputError, shown

_READS = ("basic", "orthogonal", "mask", "coordinate", "block")


def is_visible(array: Any) -> bool:
    document = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
    return bool(sync((array.store_path / document).exists()))


def _looking(read: Callable[..., Any]) -> Callable[..., Any]:
    def looking(array: Any, *args: Any, **kwargs: Any) -> Any:
        values = read(array, *args, **kwargs)
        if not is_visible(array):  # afterwards, so that a disk that goes away meanwhile is noticed too
            raise InputError(
                f"The Zarr array {shown(array.store_path).removeprefix('file://')} cannot be seen by a process "
                "that must read it. Put it on a file system that all workers share, or on S3."
            )
        return values

    return looking


class GuardedArray(zarr.Array):
    """All indexing goes through the five ways to select."""


for _kind in _READS:
    setattr(GuardedArray, f"get_{_kind}_selection", _looking(getattr(zarr.Array, f"get_{_kind}_selection")))


def _local_store(root: str, read_only: bool) -> Any:
    return LocalStore(root, read_only=read_only)


class _Guarding(cloudpickle.Pickler):
    """Pickling reaches every array in a Dask graph, however deep a library has wrapped it."""

    has_changed = False

    def reducer_override(self, value: Any) -> Any:
        if type(value) is zarr.Array:
            self.has_changed = True
            return GuardedArray, (value._async_array,)
        if type(value) is LocalStore and not value.root.is_absolute():  # workers are in other folders
            self.has_changed = True
            return _local_store, (str(value.root.absolute()), value.read_only)
        return super().reducer_override(value)


def with_guards(array: Any) -> Any:
    """A copy in which each Zarr array is guarded; or `array` itself, if it has none."""
    file = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []  # data in memory is shared, not copied
    pickler = _Guarding(file, protocol=5, buffer_callback=buffers.append)
    try:
        pickler.dump(array)
    except (TypeError, pickle.PicklingError, RuntimeError):  # then it cannot reach another process either
        return array
    return pickle.loads(file.getvalue(), buffers=buffers) if pickler.has_changed else array
