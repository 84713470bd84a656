"""A table's columns, from a file or a data frame: their names, and their cells as words or numbers."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown, suggestion
from dot.geometry.names import composed
from dot.io import words
from dot.io.cells import Cell, Row, cleaned, decimal_mark, is_number, number, text
from dot.io.header import find_start
from dot.io.listing import stem_of
from dot.io.locations import open_file
from dot.io.options import Reading, Unclear
from dot.io.sheets import Body, Sheet, read_sheet, split
from dot.io.words import folded

_PLAIN = {".": re.compile(r"[-+]?[0-9.]*([eE][-+]?[0-9]+)?"), ",": re.compile(r"[-+]?[0-9,]*([eE][-+]?[0-9]+)?")}
_SAMPLE = 300


class Table:
    """`names` is empty without a header. Columns are numbered as in the file, from 0."""

    def __init__(self, path: str, stem: str, names: list[str], body: Body, reading: Reading) -> None:
        self.path = path
        self.stem = stem
        self.names = names
        self.reading = reading
        self.notes: list[str] = []
        self.index: Any = None  # a frame's own labels
        self.header: Any = None  # a frame's own columns
        self.lines = body.lines
        self._cells = body.columns
        self._kept = np.arange(len(body.lines))
        self._delimiter = ""
        self._mark = "."  # by which a parser made floats
        self._first_cells: list[list[Cell]] = []  # as they were written
        self._as_written: Callable[[list[int]], Body] | None = None
        self.columns = list(body.columns)

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, rows: Any) -> None:
        self.lines = self.lines[rows]
        self._kept = self._kept[rows]
        self._cells = {column: cells[rows] for column, cells in self._cells.items()}
        self.index = None if self.index is None else self.index[rows]

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def title(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({self.name(column)!r})" if self.name(column) else "")

    def where(self, row: int, column: int) -> str:
        return f"{self.path}, row {self.lines[row]}, {self.title(column)}"

    def find(self, name: str) -> int:
        """A column by its name, whatever the case and padding, or by its number from 1."""
        matches = [column for column, own in enumerate(self.names) if folded(own) == folded(str(name))]
        if len(matches) > 1:
            raise InputError(
                f"{self.path} has {len(matches)} columns named {name!r}. Give the number of the one you mean."
            )
        if not matches and str(name).isdigit() and int(name) - 1 in self.columns:
            return int(name) - 1
        if not matches:
            known = suggestion(name, self.names) if self.names else "It has no header, so give the column's number."
            raise InputError(f"{self.path} has no column {name!r}. {known}")
        return matches[0]

    def _written(self, columns: list[int]) -> list[HostArray]:
        """Their cells before any parser made floats of them."""
        parsed = [column for column in columns if self._cells[column].dtype.kind == "f"]
        again = self._as_written(parsed).columns if parsed and self._as_written else {}
        return [again[column][self._kept] if column in again else self._cells[column] for column in columns]

    def groups(self, column: int) -> tuple[HostArray, list[str]]:
        """The distinct words of a column, as they first come, and the number of each row's."""
        codes, distinct = _distinct(self._written([column])[0])
        spellings = [text(cell) for cell in distinct]
        merged, _ = _distinct(np.array(list(map(composed, spellings)), dtype=object))
        return merged[codes], [spellings[first] for first in np.unique(merged, return_index=True)[1]]

    def words(self, column: int) -> list[str]:
        return [cleaned(text(cell)) for cell in self._written([column])[0].tolist()]

    def sample(self, column: int) -> list[Cell]:
        """Its first cells, and its last."""
        cells = self._cells[column]
        some = cells.tolist() if len(cells) <= _SAMPLE else [*cells[:_SAMPLE].tolist(), cells[-1]]
        return [cleaned(cell) if isinstance(cell, str) else cell for cell in some]

    def sampled_numbers(self, column: int) -> HostArray:
        """Of the sample, with NaN for what is no number."""
        return np.array([number(cell, self._mark) for cell in self.sample(column)], dtype=float)

    def _decimal_mark(self, columns: list[int], distinct: list[Cell]) -> tuple[str, Cell | None]:
        if self.reading.decimal:
            return self.reading.decimal, None
        first = [cells[column] for cells in self._first_cells for column in columns]
        return decimal_mark(dict.fromkeys([*first, *distinct]), self._delimiter)

    def numbers(self, columns: list[int], may_be_infinite: bool = False, missing: float | None = None) -> HostArray:
        """A cell that is missing is an error, unless `missing` stands for it."""
        if not columns:
            raise InputError(f"{self.path} has no column of numbers.")
        values = np.empty((len(self), len(columns)))
        slow = []
        for place, column in enumerate(columns):
            cells = self._cells[column]
            if cells.dtype.kind == "f" and np.isfinite(cells).all():
                values[:, place] = cells
            else:
                slow.append(place)
        if (slow or self._as_written) and not self._parse(values, columns, slow, may_be_infinite, missing):
            self._parse(values, columns, list(range(len(columns))), may_be_infinite, missing)
        return values

    def _parse(
        self, values: HostArray, columns: list[int], places: list[int], may_be_infinite: bool, missing: float | None
    ) -> bool:
        """Fill these places, cell by cell. False if the other columns were parsed with a mark that may be wrong."""
        written = self._written([columns[place] for place in places])
        codes, distinct = _distinct(np.stack(written, axis=1).ravel() if written else np.empty(0))

        def refuse(cell: Cell) -> str:
            if cell not in distinct:
                return self.path
            row, place = divmod(int(np.argmax(codes == distinct.index(cell))), len(places))
            return self.where(row, columns[places[place]])

        mark, doubtful = self._decimal_mark(columns, distinct)
        if self._as_written and len(places) < len(columns) and (mark != self._mark or doubtful is not None):
            return False
        if doubtful is not None:
            raise Unclear(refuse(doubtful), f"the mark in {doubtful!r} is decimal or for thousands", "--decimal")
        parsed = np.array([number(cell, mark) for cell in distinct], dtype=float)
        for code in np.flatnonzero(~np.isfinite(parsed)).tolist():
            cell = distinct[code]
            if may_be_infinite and folded(cell) in words.INFINITIES:
                parsed[code] = np.inf
            elif folded(cell) in words.MISSING and missing is not None and self.reading.missing == "zero":
                parsed[code] = missing
            else:
                raise InputError(f"{refuse(cell)}: {_fault(cell, mark, missing is not None)}")
        if mark == ",":
            self.notes.append("decimal commas")
        values[:, places] = parsed[codes].reshape(len(self), len(places))
        return True

    def skip_totals(self, label: int | None, columns: list[int]) -> None:
        name = text(self.sample(label)[-1]) if label is not None else "" if self.index is None else str(self.index[-1])
        if folded(name) in words.TOTALS and is_total(self.numbers(columns, missing=0.0)):
            self.keep(slice(-1))
            self.notes.append("the row of totals skipped")

    def masses(self, columns: list[int]) -> HostArray:
        values = self.numbers(columns, missing=0.0)
        if values.min() < 0:
            row, place = np.argwhere(values < 0)[0]
            raise InputError(
                f"{self.where(row, columns[place])}: the mass {values[row, place]:g} is negative. "
                "If the rows are samples and not histograms, give --form cloud, or dot.Cloud(points) in Python."
            )
        return values


def is_total(values: HostArray) -> bool:
    """Whether the last row is the sum of the others."""
    return len(values) > 1 and np.allclose(values[-1], values[:-1].sum(axis=0), rtol=1e-3)


def _fault(cell: Cell, mark: str, is_mass: bool) -> str:
    fault = "the cell is empty" if cell == "" else f"{text(cell)!r} is not a number with {mark!r} as the decimal mark"
    if is_mass and folded(cell) in words.MISSING:
        return f"{fault}. Mend it, or give --missing zero if that means no mass."
    return f"{fault}. Mend it, or choose the columns with --label, --columns or --header."


def _distinct(cells: HostArray) -> tuple[HostArray, list[Cell]]:
    """The cells that differ, as they first come, and the number of each one's. NaN is an empty cell."""
    import pandas

    codes, found = pandas.factorize(cells, use_na_sentinel=False)
    return codes, [cleaned(cell) if isinstance(cell, str) else cell if cell == cell else "" for cell in found.tolist()]


def _is_empty(cells: HostArray) -> HostArray:
    return np.isnan(cells) if cells.dtype.kind == "f" else (cells == "") | (cells != cells)


def _with_header(sheet: Sheet) -> list[Row]:
    """The rows, with a header where R or NumPy would leave it out of line with them."""
    rows = sheet.head
    if len(rows) < 2 or not sheet.delimiter:
        return rows
    lengths = {len(cells) - (cells[-1] == "") for _, cells in rows[1:]}
    if lengths == {len(rows[0][1]) + 1} and all(map(words.is_word, rows[0][1])) and len(rows[0][1]) > 1:
        return [(rows[0][0], ["", *rows[0][1]]), *rows[1:]]  # R writes nothing above its row names
    for delimiter in dict.fromkeys([sheet.delimiter, ","] if any(map(is_number, rows[0][1])) else []):
        names = split(sheet.comment, delimiter)
        is_telling = names and (delimiter != " " or words.coordinates_among(names) or words.is_place(names[0]))
        if is_telling and lengths == {len(names)} and all(map(words.is_word, names)):
            return [(rows[0][0] - 1, list(names)), *rows]
    return rows


def _from_sheet(path: str, reading: Reading) -> Table:
    sheet = read_sheet(path, reading)
    if not any(is_number(cell) for _, cells in sheet.head for cell in cells):
        raise InputError(f"{shown(path)} holds no numbers.")
    rows = sheet.head if reading.header is False else _with_header(sheet)
    width = max(len(cells) for _, cells in rows)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    header, start = find_start(rows, reading.header, shown(path))
    if start == len(rows):
        raise InputError(f"{shown(path)} has a header but no rows.")
    first_cells = [cells for _, cells in rows[start : start + _SAMPLE]]
    start -= len(rows) - len(sheet.head)
    mark = reading.decimal or decimal_mark({cell for cells in first_cells for cell in cells}, sheet.delimiter)[0]
    numeric = {
        column for column in range(width) if all(_PLAIN[mark].fullmatch(text(cells[column])) for cells in first_cells)
    }
    if sheet.delimiter == ";" and not any(mark in text(cell) for cells in first_cells for cell in cells):
        numeric.clear()  # nothing has shown the mark yet
    body = sheet.body(start, width, numeric, mark)
    names = [] if header is None else [text(cell) for cell in rows[header][1]]
    table = Table(shown(path), stem_of(path), names, body, reading)
    table._delimiter = sheet.delimiter
    table._mark = mark
    if any(cells.dtype.kind == "f" for cells in body.columns.values()):
        table._first_cells = first_cells
        table._as_written = lambda columns: sheet.body(start, width, set(), mark, columns)
    is_blank = np.ones(len(table), bool)
    for column, cells in body.columns.items():
        is_empty = _is_empty(cells)
        is_blank &= is_empty
        if is_empty.all() and not table.name(column):
            table.columns.remove(column)
    if is_blank.any():
        table.keep(~is_blank)
    titles = start if header is None else header
    table.notes = [sheet.note, *([f"{titles} title row(s) skipped"] if titles else [])]
    table.notes.append("no header" if header is None else f"header in row {rows[header][0]}")
    if header is not None and rows[header + 1][0] < table.lines[0]:
        table.notes.append("the row of units skipped")
    return table


def _column_of(series: Any) -> HostArray:
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return series.astype(str).where(series.notna(), "").to_numpy(object)


def from_frame(frame: Any, reading: Reading, path: str = "the frame", stem: str = "0") -> Table:
    """Its rows are numbered from 0."""
    if 0 in frame.shape:
        raise InputError(f"There is no data in {path}: its shape is {frame.shape}.")
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes):
        columns = list(frame.to_numpy(float).T)
    else:
        columns = [_column_of(series) for _, series in frame.items()]
    names = [str(name) for name in frame.columns]
    table = Table(path, stem, names, Body(np.arange(len(frame)), dict(enumerate(columns))), reading)
    table.index = frame.index
    table.header = frame.columns
    return table


def open_table(path: str, reading: Reading) -> Table:
    if not path.lower().endswith((".parquet", ".pq")):
        return _from_sheet(path, reading)
    import pandas

    reading.allow_only(path, "form", "label", "columns", "group", "weight", "places")
    with open_file(path) as file:
        table = from_frame(pandas.read_parquet(file), reading, shown(path), stem_of(path))
    table.notes.append("Parquet")
    return table
