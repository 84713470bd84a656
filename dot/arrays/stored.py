"""Arrays that stay in their store until a task reads them."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

from dot.arrays.functions import on_gpu


class Unread:
    """A variable of a result that stays in its store until it is asked for."""

    def __init__(
        self, read: Callable[[], Any], shape: tuple[int, ...], lazily: Callable[[], Any] | None = None
    ) -> None:
        self.shape = shape
        self._read = read
        self.lazily = lazily  # gives it as a Dask array

    @functools.cached_property
    def values(self) -> Any:
        return self._read()


def is_lazy(array: Any) -> bool:
    """Whether it is a Dask, Zarr or HDF5 array."""
    return hasattr(array, "chunks") and not hasattr(array, "coords")


def is_persisted(array: Any) -> bool:
    """Whether it is a Dask array that rests on data in a cluster."""
    return (
        "distributed" in sys.modules and hasattr(array, "dask") and bool(sys.modules["distributed"].futures_of(array))
    )


def _is_held_on_gpu(array: Any) -> bool:
    """Whether it is a Dask array of CuPy arrays, with no other source."""
    if not on_gpu(getattr(array, "_meta", None)):
        return False
    graph = array.dask
    sources = (graph.layers[name] for name, needs in graph.dependencies.items() if not needs)
    return all(on_gpu(getattr(value, "value", value)) for layer in sources for value in layer.values())


def guarded(array: Any) -> Any:
    """`array`, such that a process that cannot see the Zarr arrays behind it fails instead of reading fill values."""
    # Looking means pickling, which would bring a GPU's data to the host.
    if "zarr" not in sys.modules or not hasattr(array, "chunks") or _is_held_on_gpu(array):
        return array
    from dot.arrays.zarr_guard import with_guards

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
