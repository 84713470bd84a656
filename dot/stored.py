"""Arrays that stay in their store until a task reads them."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any


class Unread:
    """A variable of a result that stays in its store until it is asked for."""

    def __init__(self, read: Callable[[], Any]) -> None:
        self._read = read

    @functools.cached_property
    def values(self) -> Any:
        return self._read()


def is_lazy(array: Any) -> bool:
    """Whether it is a Dask, Zarr or HDF5 array."""
    return hasattr(array, "chunks") and not hasattr(array, "coords")


def guarded(array: Any) -> Any:
    """`array`, such that a process that cannot see the Zarr arrays behind it fails instead of reading fill values."""
    if "zarr" not in sys.modules or not hasattr(array, "chunks"):
        return array
    from dot.zarr_guard import with_guards

    return with_guards(array)


def as_dask(array: Any) -> Any:
    """A Dask, Zarr or HDF5 array as a guarded Dask array."""
    import dask.array as da

    if isinstance(array, da.Array):
        return guarded(array)
    source = _Hdf5(array) if type(array).__module__.startswith("h5py") else guarded(array)
    return da.from_array(source, chunks=array.chunks or "auto", name=False, fancy=False)


class _Hdf5:
    """A data set of h5py, which cannot be sent to a worker. This goes by name, and is opened where it is read."""

    def __init__(self, dataset: Any) -> None:
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self.ndim = dataset.ndim
        self._place = os.path.abspath(dataset.file.filename), dataset.name
        self._dataset = dataset

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_dataset": None}

    def __getitem__(self, key: Any) -> Any:
        if self._dataset is not None:
            return self._dataset[key]
        import h5py

        with h5py.File(self._place[0], "r", locking=False) as file:
            return file[self._place[1]][key]
