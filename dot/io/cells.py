"""From a CSV, TSV or xlsx file to rows of cells, and from cells to numbers."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from typing import TypeAlias

from dot.errors import InputError
from dot.io.options import Reading, choose
from dot.locations import filesystem, shown

Cell: TypeAlias = str | float  # a spreadsheet's own numbers need no parsing
Row: TypeAlias = tuple[int, list[Cell]]  # with its number in the file

MAX_TABLE_BYTES = 2**28
_MAX_CELLS = 5 * 10**7
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_GROUPING = " '\u2019\u00a0\u202f"


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(other + _GROUPING, ""))
    for mark, other in ((".", ","), (",", "."))
}


def number(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, float):
        return cell
    return float(cell.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(cell) else None


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> tuple[str, Cell | None]:
    """The mark under which most cells are numbers, and a cell that could be read both ways if nothing decides."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for cell in cells:
        point = number(cell, ".")
        comma = number(cell, ",")
        if point != comma and None in (point, comma):
            votes["." if comma is None else ","] += 1
        elif point != comma and (delimiter == ";" or "," in str(cell)):  # elsewhere, 1.234 is what it seems
            doubtful = doubtful or cell
    return max(votes, key=votes.__getitem__), None if any(votes.values()) else doubtful


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if encoding is None and 8 * start.count(0) > len(start):  # UTF-16 without a mark: digits have a zero byte
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is not None:
        return data.decode(encoding), encoding.removesuffix("-sig").upper()
    try:
        return data.decode(), "UTF-8"
    except UnicodeDecodeError:  # the numbers are the same in every code page
        note = "not UTF-8, so Windows-1252 (if names look wrong, give --encoding)"
        return data.decode("cp1252", errors="replace"), note


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in cells]) for cells in reader]


def _delimiter(text: str, decimal: str | None) -> str:
    """The one that puts the most digits into cells that are numbers. Spaces only where no other splits."""
    sample = "\n".join(text[:500_000].splitlines()[:60])

    def score(delimiter: str) -> tuple[int, bool]:
        rows = [cells for _, cells in _split(sample, delimiter)]
        digits = sum(sum(map(str.isdigit, str(cell))) for cells in rows for cell in cells if is_number(cell))
        return digits, 2 * sum(len(cells) > 1 for cells in rows) > sum(map(any, rows))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter != " "}
    if (
        decimal == ","
        and not any(splits for delimiter, (_, splits) in scores.items() if delimiter != ",")
        and '"' not in sample
    ):
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    return " " if not (scores[best][0] and scores[best][1]) and score(" ") > scores[best] and score(" ")[1] else best


def _sheet(data: bytes, path: str, wanted: str | None) -> tuple[list[Row], str]:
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
        if (count := count + len(values)) > _MAX_CELLS:
            raise InputError(f"Too large: {shown(path)} has more than {_MAX_CELLS:,} cells. Use .npy or Zarr.")
        cells = [
            float(value) if type(value) in (int, float) else "" if value is None else str(value).strip()
            for value in values
        ]
        rows.append((line, cells))
    return rows, f"sheet {name!r}"


def read_rows(path: str, reading: Reading) -> tuple[list[Row], str, str]:
    """The rows that are not empty, the delimiter, and a note on how they were read."""
    files, name = filesystem(path)
    if files.size(name) > MAX_TABLE_BYTES:
        raise InputError(f"Too large: {shown(path)} is above the limit of 256 MiB for tables. Use .npy or Zarr.")
    data = files.cat_file(name)
    if data.startswith(b"PK\x03\x04"):
        if reading.encoding is not None:
            raise InputError(f"{shown(path)} is a workbook, so --encoding does not apply.")
        (rows, note), delimiter = _sheet(data, path, reading.variable), ""
    else:
        if reading.variable is not None:
            raise InputError(f"{shown(path)} has no sheets, so --variable does not apply.")
        text, note = _decode(data, reading.encoding)
        text = text.rstrip("\x1a")
        if comments := re.match(r"(# [^\r\n]*(\r\n?|\n))+", text):  # blanked, so that rows keep their numbers
            text = re.sub(r"[^\r\n]", "", comments[0]) + text[comments.end() :]
        declared = re.match(r'"?sep=([,;|\t])"?(?=[\r\n])', text)
        delimiter = declared[1] if declared else _delimiter(text, reading.decimal)
        rows = _split(text[declared.end() if declared else 0 :], delimiter)
        note = f"{note}, {_DELIMITERS[delimiter]}"
    return [row for row in rows if any(cell != "" for cell in row[1])], delimiter, note
