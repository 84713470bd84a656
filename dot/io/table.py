"""A table's columns: which hold names and which numbers."""

import re
from pathlib import PurePath

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, suggestion
from dot.io.cells import Cell, decimal_mark, is_number, number, read_rows
from dot.io.header import INFINITIES, LABEL_WORDS, find_start, folded, is_word, text
from dot.io.options import Reading
from dot.locations import shown

_TOTALS = ("total", "totals", "sum", "grand total")


def is_total(name: str, values: HostArray) -> bool:
    """Whether the last row of `values` is called a total and is one."""
    return folded(name) in _TOTALS and len(values) > 1 and np.allclose(values[-1], values[:-1].sum(axis=0), rtol=1e-3)


class Table:
    """`names` is empty without a header. Columns are numbered as in the file, from 0."""

    def __init__(self, path: str, reading: Reading) -> None:
        self.path = shown(path)
        self._reading = reading
        self.stem = PurePath(path).stem
        rows, self._delimiter, note = read_rows(path, reading)
        self.notes = [note]
        if not any(is_number(cell) for _, cells in rows for cell in cells):
            raise InputError(f"{self.path} holds no numbers.")
        self.width = max(len(cells) for _, cells in rows)
        rows = [(line, cells + [""] * (self.width - len(cells))) for line, cells in rows]
        start, has_header = find_start(rows, reading.header, self.path)
        header, self.rows = (rows[start], rows[start + 1 :]) if has_header else (None, rows[start:])
        self.notes += [f"{start} title row(s) skipped"] if start else []
        if not self.rows:
            raise InputError(f"{self.path} has a header but no rows.")
        self.names = [] if header is None else [text(cell) for cell in header[1]]
        self.notes.append("no header" if header is None else f"header in row {header[0]}")
        everything = [*self.rows, *([header] if header else [])]
        self.columns = [place for place in range(self.width) if any(cells[place] != "" for _, cells in everything)]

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
            if name is not None and LABEL_WORDS.fullmatch(name) and (name or column == among[0]):
                return column
            if (column == among[0] or len(self.rows) > 1) and all(
                is_word(cells[column]) or cells[column] == "NA" for _, cells in self.rows
            ):
                return column
        stems = [re.sub(r"[-+.,\d\s]+", "#", folded(self.names[column])) for column in among] if self.names else []
        if len(stems) > 2 and len(set(stems[1:])) == 1 and "#" in stems[1] and stems[0] != stems[1]:
            raise InputError(
                f"{self.path}, {self.title(among[0])}: its name is unlike the others, so it is unclear "
                f"whether it holds labels or masses. Say which with --label {among[0] + 1} or --label none."
            )
        return None

    def numbers(self, columns: list[int], may_be_infinite: bool = False) -> HostArray:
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
            if may_be_infinite and folded(cell) in INFINITIES:
                values[cell] = np.inf
            elif value is None or not np.isfinite(value):
                fault = (
                    "the cell is empty" if cell == "" else f"{cell!r} is not a number with {mark!r} as the decimal mark"
                )
                raise refuse(cell, f"{fault}. Mend it, or choose the columns with --label, --columns or --header.")
        if mark == "," and "decimal commas" not in self.notes:
            self.notes.append("decimal commas")
        return np.array([values[cell] for cell in cells], dtype=np.float64).reshape(len(self.rows), -1)

    def skip_totals(self, label: int | None, columns: list[int]) -> None:
        name = "" if label is None else text(self.rows[-1][1][label])
        if folded(name) in _TOTALS and is_total(name, self.numbers(columns)):
            self.rows.pop()
            self.notes.append("the row of totals skipped")

    def masses(self, columns: list[int]) -> HostArray:
        values = self.numbers(columns)
        if (values < 0).any():
            row, place = np.argwhere(values < 0)[0]
            raise InputError(f"{self.where(row, columns[place])}: the mass {values[row, place]:g} is negative.")
        return values
