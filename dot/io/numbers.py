"""Files that hold something other than measures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dot.errors import InputError, shown
from dot.io.header import UnclearHeader
from dot.io.listing import listed
from dot.io.meshes import points_in
from dot.io.options import Reading, parsing
from dot.io.read import open_array
from dot.io.table import open_table
from dot.io.table_labels import label_column, row_names

if TYPE_CHECKING:
    import pandas


def _from_table(path: str, is_costs: bool) -> "pandas.DataFrame":
    import pandas

    try:
        table = open_table(path, Reading())
    except UnclearHeader:
        if not is_costs:
            raise
        table = open_table(path, Reading(header=False))  # such as 0, 1, 2: as a header it would leave a row missing
        if len(table) != len(table.columns):
            table = open_table(path, Reading(header=True))
            if len(table) != len(label_column(table, table.columns, are_masses=False)[1]):
                raise
    label, columns = label_column(table, table.columns, are_masses=False)
    table.skip_totals(label, columns)
    values = table.numbers(columns, may_be_infinite=is_costs)
    header = [table.names[column] for column in columns] if table.names else None
    rows = row_names(table, label) or (header if is_costs and len(values) == len(columns) else None)
    return pandas.DataFrame(values, rows, header)


def read_numbers(source: str, what: str, is_costs: bool = False) -> Any:
    """The numbers for `what`: a cost matrix, a support, or weights. A table keeps its names, and Zarr stays lazy."""
    with parsing(source):
        files, _, is_named = listed(source)
        if not is_named or files[0][1] in ("image", "anndata"):
            raise InputError(f"Expected {what} to be one array or table, but {shown(source)} is not.")
        path, kind = files[0]
        if kind == "table":
            return _from_table(path, is_costs)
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
