"""Arrays that stay in their store until a task reads them."""

from typing import Any


def as_dask(array: Any) -> Any:
    import dask.array as da

    if isinstance(array, da.Array):
        return array
    return da.from_array(array, chunks=array.chunks or "auto", name=False)
