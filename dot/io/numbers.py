"""Files that hold something other than measures."""

from typing import Any

import numpy as np

from dot.errors import InputError, shown
from dot.io.listing import listed
from dot.io.meshes import points_in
from dot.io.options import Reading, parsing
from dot.io.read import open_array
from dot.io.table_numbers import table_of_numbers


def read_numbers(source: str, what: str, is_costs: bool = False) -> Any:
    """The numbers for `what`: a cost matrix, a support, or weights. A table keeps its names, and Zarr stays lazy."""
    with parsing(source):
        files, _, is_named = listed(source)
        if not is_named or files[0][1] in ("image", "anndata"):
            raise InputError(f"Expected {what} to be one array or table, but {shown(source)} is not.")
        path, kind = files[0]
        if kind == "table":
            return table_of_numbers(path, is_costs)
        if kind == "points":
            return points_in(path)
        found = open_array(path, kind, Reading())
        if found.chunked is not None:
            return found.chunked()
        if np.prod(found.shape, dtype=float) <= 2**24:
            return found.read(slice(None))
        import dask
        import dask.array as da

        rows = max(1, 2**22 // int(np.prod(found.shape[1:])))
        strips = [slice(start, min(start + rows, found.shape[0])) for start in range(0, found.shape[0], rows)]
        return da.concatenate(
            [
                da.from_delayed(dask.delayed(found.read)(strip), (strip.stop - strip.start, *found.shape[1:]), float)
                for strip in strips
            ]
        )
