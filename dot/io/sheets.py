"""From a CSV, TSV or xlsx file to cells. The first rows show the layout, which says how to parse the rest."""

import io
import re
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io.cells import Row, cleaned, is_number
from dot.io.delimited import LongRow, columns_in, rows_in, tidied
from dot.io.locations import filesystem, open_file
from dot.io.options import Reading, choose
from dot.io.text import decoded

MAX_TABLE_BYTES = 2**34
MAX_CELLS = 10**9
_MAX_SHEET_CELLS = 5 * 10**7
_LONGEST_LINE = 2**26
HEAD_ROWS = 300
_HEAD_CHARACTERS = 2**20  # where rows are long, a dozen must do
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


class Body(NamedTuple):
    lines: HostArray  # the number of each row in the file
    columns: dict[int, HostArray]  # of floats, with NaN for an empty cell; or of cells


class Sheet:
    """Rows that are all in memory. `head` has those that are not empty."""

    def __init__(self, rows: list[Row], delimiter: str, note: str, comment: str = "") -> None:
        self.head = [row for row in rows if any(cell != "" for cell in row[1])]
        self.delimiter = delimiter
        self.note = note
        self.comment = comment  # the last of the leading ones

    def body(self, start: int, width: int, numeric: set[int], mark: str, only: list[int] | None = None) -> Body:
        """From row `start` of the head on. The `numeric` columns may come as floats."""
        rows = [cells + [""] * (width - len(cells)) for _, cells in self.head[start:]]
        cells = np.array(rows, dtype=object)
        lines = np.array([line for line, _ in self.head[start:]])
        return Body(lines, {column: cells[:, column] for column in only or range(width)})


class _LongSheet(Sheet):
    """A text file that goes on after its head."""

    path: str
    data: bytes
    skipped: list[int]  # for each number of rows, how many lines they take

    def body(self, start: int, width: int, numeric: set[int], mark: str, only: list[int] | None = None) -> Body:
        first = self.head[start][0]
        if self.data.count(b"\n") * width > MAX_CELLS:
            raise InputError(f"Too large: {shown(self.path)} has more than {MAX_CELLS:,} cells. Use .npy or Zarr.")
        offset = 0
        for _ in range(self.skipped[first - 1]):
            offset = self.data.index(b"\n", offset) + 1
        wanted = only or range(width)
        try:
            columns = columns_in(memoryview(self.data)[offset:], self.delimiter, width, numeric, mark, wanted)
        except LongRow as error:
            raise InputError(
                f"{shown(self.path)}, row {first - 1 + error.args[0]}, column {width + 1}: "
                f"the row has {error.args[1]} cells, but those above it have {width}."
            ) from None
        return Body(first + np.arange(len(columns[0])), dict(zip(wanted, columns, strict=True)))


def _require_short(path: str, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise InputError(f"Too large: {shown(path)} is above the limit of 16 GiB for tables. Use .npy or Zarr.")


def split(line: str, delimiter: str) -> list[str]:
    return [cleaned(cell) for cells in rows_in(line, delimiter) for cell in cells] if line else []


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The one that puts the most digits into cells that are numbers. Spaces only where no other splits."""
    sample = [line[:20_000].rstrip("\n") for line in lines[:60]]

    def score(delimiter: str) -> tuple[int, bool]:
        rows = [list(map(cleaned, cells)) for cells in rows_in("\n".join(sample), delimiter)]
        digits = sum(sum(map(str.isdigit, str(cell))) for cells in rows for cell in cells if is_number(cell))
        return digits, 2 * sum(len(cells) > 1 for cells in rows) > sum(map(any, rows))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter != " "}
    if (
        decimal == ","
        and not any(splits for delimiter, (_, splits) in scores.items() if delimiter != ",")
        and not any('"' in line for line in sample)
    ):
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    return " " if not (scores[best][0] and scores[best][1]) and score(" ") > scores[best] and score(" ")[1] else best


def _workbook(data: bytes, path: str, wanted: str | None) -> Sheet:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {
        sheet.title: sheet for sheet in book.worksheets if sheet.sheet_state == "visible" or sheet.title == wanted
    }
    for sheet in sheets.values():
        sheet.reset_dimensions()  # the stated ones may be wrong, or enormous
    used = [
        name for name, sheet in sheets.items() if any(any(cell is not None for cell in row) for row in sheet.values)
    ]
    name = choose(used, wanted, path, "sheet with data")
    rows = []
    count = 0
    for line, values in enumerate(sheets[name].values, 1):
        if (count := count + len(values)) > _MAX_SHEET_CELLS:
            raise InputError(f"Too large: {shown(path)} has more than {_MAX_SHEET_CELLS:,} cells. Use .npy or Zarr.")
        cells = [
            float(value) if type(value) in (int, float) else "" if value is None else str(value).strip()
            for value in values
        ]
        rows.append((line, cells))
    return Sheet(rows, "", f"sheet {name!r}")


def _first_lines(path: str, data: bytes) -> tuple[list[str], str, bool]:
    """With comments blanked, so that rows keep their numbers. Also the last comment, and whether more follows."""
    lines: list[str] = []
    comment = ""
    filled = characters = quotes = 0
    for line in map(bytes.decode, io.BytesIO(data)):
        if len(line) >= _LONGEST_LINE:
            raise InputError(f"Too large: {shown(path)} has a line of over {_LONGEST_LINE:,} characters.")
        if filled >= (12 if characters > _HEAD_CHARACTERS else HEAD_ROWS) and (quotes % 2 == 0 or filled > 10**4):
            return lines, comment, True
        if not filled and line.startswith("# "):
            comment = line[2:].strip()
            line = "\n"
        lines.append(line)
        filled += bool(line.strip(" \t\n,;|"))
        characters += len(line)
        quotes += line.count('"')
    return lines, comment, False


def _as_utf8(path: str, encoding: str | None) -> tuple[bytes, str]:
    """Return the file's text, and a line that tells the user how it was decoded."""
    with open_file(path, "gzip" if path.lower().endswith(".gz") else None) as file:
        data = io.BytesIO()
        while data.write(file.read(2**22)):
            _require_short(path, data.tell())
    text, found = decoded(data.getvalue(), encoding)
    data.close()
    is_guess = encoding is None and not found.startswith("UTF")
    return text.encode(), "not UTF-8, so Windows-1252 (if names look wrong, give --encoding)" if is_guess else found


def read_sheet(path: str, reading: Reading) -> Sheet:
    files, name = filesystem(path)
    _require_short(path, files.size(name))
    if files.cat_file(name, 0, 4) == b"PK\x03\x04":
        if reading.encoding is not None:
            raise InputError(f"{shown(path)} is a workbook, so --encoding does not apply.")
        return _workbook(files.cat_file(name), path, reading.variable)
    if reading.variable is not None:
        raise InputError(f"{shown(path)} has no sheets, so --variable does not apply.")
    data, note = _as_utf8(path, reading.encoding)
    lines, comment, is_long = _first_lines(path, data)
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?\n', "".join(lines[:1])):
        lines[0] = "\n"
    delimiter = declared[1] if declared else _delimiter([line for line in lines if line != "\n"], reading.decimal)
    rows: list[Row] = []
    skipped = [0]
    for number, cells in enumerate(rows_in("".join(lines), delimiter), 1):
        rows.append((number, list(map(cleaned, cells))))
        skipped.append(skipped[-1] + 1 + sum(cell.count("\n") for cell in cells))
    note = f"{note}, {_DELIMITERS[delimiter]}"
    if not is_long:
        return Sheet(rows, delimiter, note, comment)
    sheet = _LongSheet(rows, delimiter, note, comment)
    sheet.path = path
    sheet.data = tidied(data, delimiter)
    sheet.skipped = skipped
    return sheet
