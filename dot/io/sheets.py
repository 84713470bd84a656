"""From a CSV, TSV or xlsx file to cells. The first rows show the layout, and Arrow or pandas parses the rest."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io.cells import Row, cleaned, is_number
from dot.io.locations import filesystem, open_file
from dot.io.options import Reading, choose

MAX_TABLE_BYTES = 2**34
MAX_CELLS = 10**9
_MAX_SHEET_CELLS = 5 * 10**7
_LONGEST_LINE = 2**26
HEAD_ROWS = 300
_HEAD_CHARACTERS = 2**20  # where rows are long, a dozen must do
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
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
    encoding: str
    skipped: list[int]  # for each number of rows, how many lines they take

    def body(self, start: int, width: int, numeric: set[int], mark: str, only: list[int] | None = None) -> Body:
        import pyarrow

        first = self.head[start][0]
        try:
            columns = self._by_arrow(first, width, numeric, mark, only)
        except (pyarrow.ArrowInvalid, UnicodeError):  # ragged rows, runs of spaces, or a word among the numbers
            columns = self._by_pandas(first, width, numeric, mark, only)
        return Body(first + np.arange(len(next(iter(columns.values())))), columns)

    def _require_small(self, cells: int) -> None:
        if cells > MAX_CELLS:
            raise InputError(f"Too large: {shown(self.path)} has more than {MAX_CELLS:,} cells. Use .npy or Zarr.")

    def _by_arrow(self, first: int, width: int, numeric: set[int], mark: str, only: list[int] | None) -> Any:
        """It rounds correctly at a speed that pandas reaches only by rounding loosely."""
        import pyarrow
        from pyarrow import csv as arrow

        names = [str(column) for column in range(width)]
        types = {name: pyarrow.float64() if int(name) in numeric else pyarrow.string() for name in names}
        parts: dict[int, list[HostArray]] = {column: [] for column in only or range(width)}
        cells = 0
        with _opened(self.path) as file:
            for batch in arrow.open_csv(
                file,
                arrow.ReadOptions(
                    use_threads=False,
                    block_size=max(2**18, 1000 * width),
                    column_names=names,
                    skip_rows=self.skipped[first - 1],
                    encoding=self.encoding.removesuffix("-sig"),
                ),
                arrow.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False, newlines_in_values=True),
                arrow.ConvertOptions(
                    column_types=types, null_values=[""], decimal_point=mark, include_columns=list(map(str, parts))
                ),
            ):
                self._require_small(cells := cells + batch.num_rows * width)
                for part, values in zip(parts.values(), batch.columns, strict=True):
                    part.append(values.to_numpy(zero_copy_only=False, writable=True))
        return {column: np.concatenate(parts.pop(column)) for column in list(parts)}

    def _by_pandas(self, first: int, width: int, numeric: set[int], mark: str, only: list[int] | None) -> Any:
        import pandas

        def parsed(floats: set[int]) -> Any:
            with _opened(self.path) as file:
                lines = io.TextIOWrapper(file, self.encoding, errors="replace")
                for _ in range(self.skipped[first - 1]):
                    lines.readline()
                return pandas.read_csv(
                    lines,
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    names=range(width),
                    index_col=False,
                    dtype={column: float if column in floats else object for column in range(width)},
                    keep_default_na=False,
                    na_values={column: [""] for column in floats},
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    decimal=mark,
                    float_precision="round_trip",
                    nrows=MAX_CELLS // width + 1,
                )

        try:
            frame = parsed(numeric)
        except pandas.errors.ParserError as error:
            if not (found := re.search(r"in line (\d+), saw (\d+)", str(error))):
                raise
            raise InputError(
                f"{shown(self.path)}, row {first - 1 + int(found[1])}, column {width + 1}: "
                f"the row has {found[2]} cells, but those above it have {width}."
            ) from None
        except ValueError:
            frame = parsed(set())
        self._require_small(frame.size)
        return {column: frame[column].to_numpy() for column in only or range(width)}


def _opened(path: str) -> Any:
    return open_file(path, "gzip" if path.lower().endswith(".gz") else None)


def _encoding(path: str, given: str | None) -> tuple[str, str]:
    """And a note on it."""
    with _opened(path) as file:
        start = file.read(4096)
        encoding = given or next((name for mark, name in _MARKS if start.startswith(mark)), None)
        if encoding is None and 8 * start.count(0) > len(start):  # UTF-16 without a mark: digits have a zero byte
            encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        size = 0
        try:
            while start:
                _require_short(path, size := size + len(start))
                decoder.decode(start)
                start = file.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:  # the numbers are the same in every code page
            if encoding is not None:
                raise
            return "cp1252", "not UTF-8, so Windows-1252 (if names look wrong, give --encoding)"
    return encoding or "utf-8", (encoding or "utf-8").removesuffix("-sig").upper()


def _require_short(path: str, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise InputError(f"Too large: {shown(path)} is above the limit of 16 GiB for tables. Use .npy or Zarr.")


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    spaced = (line.replace("\t", " ") for line in lines) if delimiter == " " else lines
    return csv.reader(spaced, delimiter=delimiter, skipinitialspace=True)


def split(line: str, delimiter: str) -> list[str]:
    return [cleaned(cell) for cells in _reader([line], delimiter) for cell in cells]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The one that puts the most digits into cells that are numbers. Spaces only where no other splits."""
    sample = [line[:20_000] for line in lines[:60]]

    def score(delimiter: str) -> tuple[int, bool]:
        rows = [list(map(cleaned, cells)) for cells in _reader(sample, delimiter)]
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


def _first_lines(path: str, encoding: str) -> tuple[list[str], str, bool]:
    """With comments blanked, so that rows keep their numbers. Also the last comment, and whether more follows."""
    lines: list[str] = []
    comment = ""
    filled = characters = quotes = 0
    with _opened(path) as file:
        source = io.TextIOWrapper(file, encoding, errors="replace")
        while line := source.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"Too large: {shown(path)} has a line of over {_LONGEST_LINE:,} characters.")
            if filled >= (12 if characters > _HEAD_CHARACTERS else HEAD_ROWS) and (quotes % 2 == 0 or filled > 10**4):
                return lines, comment, True
            if not filled and line.startswith("# "):
                comment = line[2:].strip()
                line = "\n"
            lines.append(line.rstrip("\x1a"))
            filled += bool(line.strip(" \t\n,;|"))
            characters += len(line)
            quotes += line.count('"')
    return lines, comment, False


def read_sheet(path: str, reading: Reading) -> Sheet:
    files, name = filesystem(path)
    _require_short(path, files.size(name))
    if files.cat_file(name, 0, 4) == b"PK\x03\x04":
        if reading.encoding is not None:
            raise InputError(f"{shown(path)} is a workbook, so --encoding does not apply.")
        return _workbook(files.cat_file(name), path, reading.variable)
    if reading.variable is not None:
        raise InputError(f"{shown(path)} has no sheets, so --variable does not apply.")
    encoding, note = _encoding(path, reading.encoding)
    lines, comment, is_long = _first_lines(path, encoding)
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?\n', "".join(lines[:1])):
        lines[0] = "\n"
    delimiter = declared[1] if declared else _delimiter([line for line in lines if line != "\n"], reading.decimal)
    reader = _reader(lines, delimiter)
    rows: list[Row] = []
    skipped = [0]
    for number, cells in enumerate(reader, 1):
        rows.append((number, list(map(cleaned, cells))))
        skipped.append(reader.line_num)
    note = f"{note}, {_DELIMITERS[delimiter]}"
    if not is_long:
        return Sheet(rows, delimiter, note, comment)
    sheet = _LongSheet(rows, delimiter, note, comment)
    sheet.path = path
    sheet.encoding = encoding
    sheet.skipped = skipped
    return sheet
