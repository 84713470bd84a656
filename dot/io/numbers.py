"""Files that hold something other than measures."""

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.io.header import folded
from dot.io.listing import listed
from dot.io.options import Reading, parsing
from dot.io.read import open_array
from dot.io.table import Table
from dot.locations import shown


def _from_table(table: Table) -> HostArray:
    label = table.label_column(table.columns)
    columns = [column for column in table.columns if column != label]
    table.skip_totals(label, columns)
    if table.names and label is not None:  # a matrix that names the same bins on both sides follows its rows
        rows = list(map(folded, table.words(label)))
        named = {folded(table.names[each]): each for each in columns}
        if sorted(rows) == sorted(named) and len(named) == len(columns):
            columns = [named[row] for row in rows]
    return table.numbers(columns)


def read_numbers(source: str, what: str) -> HostArray:
    """A plain array of numbers for `what`: a cost matrix, a support, or weights. Zarr stays lazy."""
    with parsing(source):
        files, _, is_named = listed(source)
        if not is_named or files[0][1] == "image":
            raise InputError(f"Expected {what} to be one array or table, but {shown(source)} is not.")
        path, kind = files[0]
        if kind == "table":
            return _from_table(Table(path, Reading()))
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
