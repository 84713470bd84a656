"""Delimited text as columns, through Arrow's parser, which rounds correctly and fast."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError


def tidied(data: bytes, delimiter: str) -> bytes:
    """Return the text without the padding that Arrow would take for cells, or for a part of a quoted one."""
    if delimiter != " ":
        return re.sub(rb' (?<![^%b\n] ) *(?![^%b\n"])' % ((delimiter.encode(),) * 2), b"", data)
    return re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]{2,}|\t", b" ", data))


def _parsed(
    data: Any, delimiter: str, width: int, numeric: Collection[int] = (), mark: str = ".", only: Sequence[int] = ()
) -> tuple[Any, dict[int, list[Any]]]:
    """Return the rows that have `width` cells as a table, and the others by their widths."""
    import pyarrow
    from pyarrow import csv

    others = defaultdict(list)

    def set_aside(row: Any) -> str:
        others[row.actual_columns].append(row)
        return "skip"

    names = list(map(str, range(width)))
    types = {name: pyarrow.float64() if int(name) in numeric else pyarrow.string() for name in names}
    table = csv.read_csv(
        pyarrow.BufferReader(data),
        csv.ReadOptions(use_threads=False, block_size=min(len(data) + 1, max(2**22, 1000 * width)), column_names=names),
        csv.ParseOptions(
            delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True, invalid_row_handler=set_aside
        ),
        csv.ConvertOptions(
            column_types=types, null_values=[""], decimal_point=mark, include_columns=list(map(str, only))
        ),
    )
    return table, others


def _cells(table: Any) -> list[list[str]]:
    return [list(row) for row in zip(*(column.to_pylist() for column in table.columns), strict=True)]


def _joined(rows: list[Any], padding: str = "") -> bytes:
    return "".join(f"{row.text}{padding}\n" for row in rows).encode()


def rows_in(text: str, delimiter: str) -> list[list[str]]:
    """Return the cells of each row of a short text, however many each has."""
    data = tidied(text.removesuffix("\n").encode() + b"\n", delimiter)
    width = max(line.count(delimiter.encode()) for line in data.split(b"\n")) + 1
    table, others = _parsed(data, delimiter, width)
    rows = _cells(table)
    odd = [
        (row.number, cells)
        for length, own in others.items()
        for row, cells in zip(own, _cells(_parsed(_joined(own), delimiter, length)[0]), strict=False)
    ]
    for number, cells in sorted(odd):
        rows.insert(number - 1, cells)
    return rows


class LongRow(InputError):
    """Its arguments are the number of a row, from 1, and how many cells it has."""


def columns_in(
    data: Any, delimiter: str, width: int, numeric: Collection[int], mark: str, only: Sequence[int]
) -> list[HostArray]:
    """Return some columns of a tidied text. The `numeric` ones are floats, unless any of their cells is none."""
    import pyarrow

    try:
        table, others = _parsed(data, delimiter, width, numeric, mark, only)
        if long := [(row.number, length) for length, own in others.items() if length > width for row in own[:1]]:
            raise LongRow(*min(long))
        padded = [_joined(own, delimiter * (width - length)) for length, own in others.items()]
        tables = [table, *(_parsed(each, delimiter, width, numeric, mark, only)[0] for each in padded)]
    except pyarrow.ArrowInvalid:
        if not numeric:
            raise
        return columns_in(data, delimiter, width, (), mark, only)
    if short := [row.number - 1 for own in others.values() for row in own]:
        places = np.concatenate([np.delete(np.arange(len(table) + len(short)), short), short])
        table = pyarrow.concat_tables(tables).take(np.argsort(places))
    columns = [np.require(column.to_numpy(), requirements="W") for column in table.columns]
    del table, tables
    pyarrow.default_memory_pool().release_unused()  # or it would keep as much as the table took
    return columns
