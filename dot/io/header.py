"""Where a table's data starts: below its title, and its header if it has one."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.io import words
from dot.io.cells import Cell, Row, is_number, number, text
from dot.io.options import Unclear
from dot.io.words import is_word

_SAMPLE = 200


class UnclearHeader(Unclear):
    """A first row of numbers may be a header or data."""


class Start(NamedTuple):
    """Positions among the rows."""

    header: int | None
    data: int


def _filled(cells: list[Cell]) -> list[int]:
    return [place for place, cell in enumerate(cells) if cell != ""]


def find_start(rows: list[Row], header: bool | None, path: str) -> Start:
    """`header` is what the user said."""
    has_numbers = [any(map(is_number, cells)) for _, cells in rows]
    numeric = [_filled(cells) for (_, cells), found in zip(rows, has_numbers, strict=True) if found][-_SAMPLE:]
    # The usual row of data; in a tie, the one further down.
    shapes = Counter((places[0], places[-1], len(places)) for places in reversed(numeric))
    left, right, count = shapes.most_common(1)[0][0]

    def is_full(row: int) -> bool:
        places = _filled(rows[row][1])
        return places[-1] >= right and len(places) >= count - 1  # the corner of a header may be empty

    def is_above_labels(row: int) -> bool:
        """Whether it may be broken data: it starts with a label, as the rows below do."""
        corner = rows[row][1][left]
        return is_word(corner) and not words.may_be_label(corner) and is_word(rows[first][1][left])

    first = next(row for row in range(len(rows)) if has_numbers[row] and is_full(row))
    # The first cell may be a label, so only a word after it makes a row a header.
    headers = [row for row in range(first) if is_full(row) and any(map(is_word, rows[row][1][left + (count > 1) :]))]
    if len(headers) > 1 and header is not False:
        cells = rows[headers[-1]][1][left:]
        if all(words.is_unit(cell) or not is_word(cell) for cell in cells[count > 1 :]) and (
            words.is_unit(cells[0]) or not is_word(cells[0])
        ):
            return Start(headers[-2], headers[-1] + 1)
        while len(headers) > 1 and count > 1 and is_above_labels(headers[-1]):
            headers.pop()
    if headers:
        start = headers[-1]
        has_header = header is not False
        if has_header and start + 1 < first and _has_no_units(rows[start + 1][1][left:]):
            return Start(start, start + 2)
    else:  # with no header to end the title, anything that may be broken data counts as data, and is reported
        start = next(row for row in range(first + 1) if has_numbers[row] or (count > 1 and is_full(row)))
        has_header = _names_bins(rows[start:], left, path) if header is None else header
    return Start(start, start + 1) if has_header else Start(None, start)


def _has_no_units(cells: list[Cell]) -> bool:
    """Whether it is a row of units that are all dashes, as for counts. Under a label it would be missing data."""
    marks = [cell for cell in cells[words.is_unit(cells[0]) :] if cell != ""]
    return bool(marks) and all(map(words.is_dash, marks))


def _series(cells: list[Cell]) -> HostArray:
    return np.array([number(cell, "," if number(cell, ".") is None else ".") for cell in cells], float)


def is_monotone(series: HostArray) -> bool:
    steps = np.diff(series)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def are_years(series: HostArray) -> bool:
    return bool(np.all((series % 1 == 0) & (series >= 1800) & (series <= 2100)))


def _names_bins(rows: list[Row], left: int, path: str) -> bool:
    """Whether a first row of numbers is a header, such as wavelengths, years, or 0, 1, 2."""
    line, cells = rows[0]
    begin = min(left, _filled(cells)[0])
    end = _filled(cells)[-1] + 1
    corner = cells[begin]
    is_named = not is_number(corner)
    series = _series(cells[begin + is_named : end])
    corners = [below[left] for _, below in rows[1:]]
    names_labels = is_named and (words.may_be_label(corner) or words.is_place(corner))
    names_labels = names_labels and not all(is_word(each) and words.may_be_label(each) for each in corners)
    numbers = series[np.isfinite(series)]
    if len(rows) == 1 or not is_monotone(numbers):
        return False
    if len(numbers) < len(series):  # as in 1, 2, 3+, or 21, 22, X
        is_worded = all(is_number(cell) or is_word(cell) for cell in cells[begin + is_named : end])
        return is_worded and (names_labels or words.folded(cells[end - 1]) in words.TOTALS)
    if names_labels:
        return True
    below = [_series(cells[begin + is_named : end]) for _, cells in rows[1:6]]
    steps = np.diff(series)
    is_even = len(steps) >= 2 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    counts_up = is_even and ((len(series) >= 5 and steps[0] > 0) or (series[0], steps[0]) == (0, 1))
    heads_numbers = is_word(corner) and all(map(is_number, corners))
    stands_apart = len(series) >= 2 and series.min() > 10 * np.nanmax(np.abs(below), initial=0)
    is_only_years = len(series) >= 2 and are_years(series) and not any(map(are_years, below))
    is_only_monotone = len(series) >= 8 and not any(map(is_monotone, below))
    if counts_up or heads_numbers or (stands_apart and len(series) >= 3) or is_only_years or is_only_monotone:
        raise UnclearHeader(
            f"{path}, row {line}",
            f"{', '.join(map(text, cells[begin : begin + 4]))}... names the columns or is data",
            "--header or --no-header",
        )
    return False
