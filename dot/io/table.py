"""The layout of a table: title, header, and which columns hold names and which numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from dot.arrays import Array
from dot.errors import InputError, suggestion
from dot.io.cells import Cell, Row, decimal_mark, is_number, number, read_rows
from dot.io.options import Reading
from dot.locations import shown

_LABEL_WORDS = re.compile(
    r"(.*[ _-])?(|#|id|no\.?|index|key|labels?|names?|samples?|files?|filename|class|group|subject|unnamed: 0)"
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "inf", "-inf"}


def folded(name: Cell) -> str:
    return " ".join(text(name).casefold().replace("_", " ").split())


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _is_word(cell: Cell) -> bool:
    return not is_number(cell) and folded(cell) not in _MISSING


def _extent(cells: Sequence[Cell]) -> int:
    return max(place for place, cell in enumerate(cells) if cell != "") + 1


class Table:
    """`names` is empty without a header. Columns are numbered as in the file, from 0."""

    def __init__(self, path: str, reading: Reading) -> None:
        self.path, self._reading = shown(path), reading
        self.stem = PurePath(path).stem
        rows, self._delimiter, note = read_rows(path, reading)
        self.notes = [note]
        if not any(is_number(cell) for _, cells in rows for cell in cells):
            raise InputError(f"{self.path} holds no numbers.")
        self.width = max(len(cells) for _, cells in rows)
        rows = [(line, cells + [""] * (self.width - len(cells))) for line, cells in rows]
        header, self.rows = self._split_header(rows)
        if not self.rows:
            raise InputError(f"{self.path} has a header but no rows.")
        self.names = [] if header is None else [text(cell) for cell in header[1]]
        self.notes.append("no header" if header is None else f"header in row {header[0]}")
        everything = [*self.rows, *([header] if header else [])]
        self.columns = [place for place in range(self.width) if any(cells[place] != "" for _, cells in everything)]

    def _split_header(self, rows: list[Row]) -> tuple[Row | None, list[Row]]:
        numeric = [cells for _, cells in rows[:200] if any(map(is_number, cells))]
        extent, filled = Counter(
            (_extent(cells), sum(cell != "" for cell in cells)) for cells in reversed(numeric or [rows[-1][1]])
        ).most_common(1)[0][0]
        left = min(
            next(place for place, cell in enumerate(cells) if cell != "")
            for _, cells in rows[-200:]
            if _extent(cells) >= min(extent, _extent(rows[-1][1]))
        )

        def is_full(cells: list[Cell]) -> bool:
            return _extent(cells) >= extent and sum(cell != "" for cell in cells) >= max(1, filled - 1)

        start = next(
            (place for place, (_, cells) in enumerate(rows) if is_full(cells) and any(map(is_number, cells))), 0
        )
        # Above the first full row of numbers: a title, then perhaps a header. Numbers there may be broken data.
        above = [
            place
            for place in range(start)
            if is_full(rows[place][1]) and any(map(_is_word, rows[place][1][left + (filled > 1) :]))
        ]
        if not above:
            start = next(
                place
                for place, (_, cells) in enumerate(rows)
                if place == start or any(map(is_number, cells)) or (filled > 1 and is_full(cells))
            )
        if above and self._reading.header is not False:
            start, has_header = above[-1], True
        else:
            start = above[-1] if above else start
            has_header = self._is_header(rows[start:], left) if self._reading.header is None else self._reading.header
        if start:
            self.notes.append(f"{start} title row(s) skipped")
        return (rows[start], rows[start + 1 :]) if has_header else (None, rows[start:])

    def _is_header(self, rows: list[Row], left: int) -> bool:
        """For a first row with numbers in it, which may be the names of bins."""
        line, (corner, *rest) = rows[0][0], rows[0][1][left : _extent(rows[0][1])]
        if len(rows) == 1:
            return False
        values = [number(cell, ".") if number(cell, ".") is not None else number(cell, ",") for cell in (corner, *rest)]
        series = np.array(values[values[0] is None :], dtype=float)
        steps = np.diff(series)
        is_monotone = bool(np.all(steps > 0) or np.all(steps < 0))
        if values[0] is None and is_monotone and _LABEL_WORDS.fullmatch(folded(corner)) and " " not in folded(corner):
            return True
        is_even = len(steps) >= 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
        heads_numbers = corner != "" and values[0] is None and all(is_number(cells[left]) for _, cells in rows[1:])
        if (is_even and (len(series) >= 5 or (series[0], steps[0]) == (0, 1))) or (
            heads_numbers and is_monotone and _is_word(corner)
        ):
            raise InputError(
                f"{self.path}, row {line}: it is unclear whether "
                f"{', '.join(map(text, [corner, *rest][:4]))}... names the "
                "columns or is data. Say which with --header or --no-header."
            )
        return False

    def title(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({self.names[column]!r})" if self.names and self.names[column] else "")

    def where(self, row: int, column: int) -> str:
        return f"{self.path}, row {self.rows[row][0]}, {self.title(column)}"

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

    def words(self, column: int) -> list[str]:
        return [text(cells[column]) for _, cells in self.rows]

    def label_column(self, among: list[int]) -> int | None:
        """The one that names the rows, if any."""
        if self._reading.label is not None:
            return None if self._reading.label == "none" else self.find(self._reading.label)
        for column in among:
            name = folded(self.names[column]) if self.names else None
            if name is not None and _LABEL_WORDS.fullmatch(name) and (name or column == among[0]):
                return column
            if (column == among[0] or len(self.rows) > 1) and all(
                _is_word(cells[column]) or cells[column] == "NA" for _, cells in self.rows
            ):
                return column
        stems = [re.sub(r"[-+.,\d\s]+", "#", folded(self.names[column])) for column in among] if self.names else []
        if len(stems) > 2 and len(set(stems[1:])) == 1 and "#" in stems[1] and stems[0] != stems[1]:
            raise InputError(
                f"{self.path}, {self.title(among[0])}: its name is unlike the others, so it is unclear "
                "whether it holds "
                f"labels or masses. Say which with --label {among[0] + 1} or --label none."
            )
        return None

    def numbers(self, columns: list[int]) -> Array:
        if not columns:
            raise InputError(f"{self.path} has no column of numbers.")
        cells = [row[column] for _, row in self.rows for column in columns]
        distinct = dict.fromkeys(cells)

        def refuse(cell: Cell, fault: str) -> InputError:
            row, place = divmod(cells.index(cell), len(columns))
            return InputError(f"{self.where(row, columns[place])}: {fault}")

        mark, doubtful = (
            (self._reading.decimal, None) if self._reading.decimal else decimal_mark(distinct, self._delimiter)
        )
        if doubtful is not None:
            raise refuse(
                doubtful,
                f"the mark in {doubtful!r} may be decimal or for thousands. Say which is decimal with --decimal.",
            )
        values = {cell: number(cell, mark) for cell in distinct}
        for cell, value in values.items():
            if value is None or not np.isfinite(value):
                fault = (
                    "the cell is empty" if cell == "" else f"{cell!r} is not a number with {mark!r} as the decimal mark"
                )
                raise refuse(cell, f"{fault}. Mend it, or choose the columns with --label, --columns or --header.")
        if mark == "," and "decimal commas" not in self.notes:
            self.notes.append("decimal commas")
        return np.array([values[cell] for cell in cells], dtype=np.float64).reshape(len(self.rows), -1)

    def masses(self, columns: list[int]) -> Array:
        values = self.numbers(columns)
        if (values < 0).any():
            row, place = np.argwhere(values < 0)[0]
            raise InputError(f"{self.where(row, columns[place])}: the mass {values[row, place]:g} is negative.")
        return values
