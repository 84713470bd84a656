"""Where a table's data starts: below its title, and its header if it has one."""

import re
from collections import Counter

import numpy as np

from dot.errors import InputError
from dot.io.cells import Cell, Row, is_number, number

LABEL_WORDS = re.compile(
    r"(.*[ _-])?(|#|id|no\.?|index|key|labels?|names?|samples?|files?|filename|class|group|subject|unnamed: 0)"
)
INFINITIES = ("inf", "+inf", "infinity", "∞")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "-inf", *INFINITIES}
_SAMPLE = 200


class UnclearHeader(InputError):
    """A first row of numbers may be a header or data."""


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def folded(name: Cell) -> str:
    return " ".join(text(name).casefold().replace("_", " ").split())


def is_word(cell: Cell) -> bool:
    return not is_number(cell) and folded(cell) not in _MISSING


def _filled(cells: list[Cell]) -> list[int]:
    return [place for place, cell in enumerate(cells) if cell != ""]


def find_start(rows: list[Row], header: bool | None, path: str) -> tuple[int, bool]:
    """The first row that is no title, and whether it is a header. `header` is what the user said."""
    has_numbers = [any(map(is_number, cells)) for _, cells in rows]
    numeric = [_filled(cells) for (_, cells), found in zip(rows, has_numbers, strict=True) if found][-_SAMPLE:]
    # The usual row of data; in a tie, the one further down.
    shapes = Counter((places[0], places[-1], len(places)) for places in reversed(numeric))
    left, right, count = shapes.most_common(1)[0][0]

    def is_full(row: int) -> bool:
        places = _filled(rows[row][1])
        return places[-1] >= right and len(places) >= count - 1  # the corner of a header may be empty

    first = next(row for row in range(len(rows)) if has_numbers[row] and is_full(row))
    # The first cell may be a label, so only a word after it makes a row a header.
    headers = [row for row in range(first) if is_full(row) and any(map(is_word, rows[row][1][left + (count > 1) :]))]
    if headers:
        return headers[-1], header is not False
    # With no header to end the title, anything that may be broken data counts as data, and is reported.
    start = next(row for row in range(first + 1) if has_numbers[row] or (count > 1 and is_full(row)))
    return start, _names_bins(rows[start:], left, path) if header is None else header


def _names_bins(rows: list[Row], left: int, path: str) -> bool:
    """Whether a first row of numbers is a header, such as wavelengths or 0, 1, 2."""
    line, cells = rows[0]
    cells = cells[min(left, _filled(cells)[0]) : _filled(cells)[-1] + 1]
    corner = cells[0]
    is_named = not is_number(corner)
    series = np.array([number(cell, "," if number(cell, ".") is None else ".") for cell in cells[is_named:]], float)
    if len(rows) == 1:
        return False
    steps = np.diff(series)
    is_monotone = bool(np.all(steps > 0) or np.all(steps < 0))
    if is_named and is_monotone and LABEL_WORDS.fullmatch(folded(corner)) and " " not in folded(corner):
        return True
    is_even = len(steps) >= 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    counts_up = is_even and (len(series) >= 5 or (series[0], steps[0]) == (0, 1))
    heads_numbers = is_word(corner) and is_monotone and all(is_number(below[left]) for _, below in rows[1:])
    if counts_up or heads_numbers:
        raise UnclearHeader(
            f"{path}, row {line}: it is unclear whether {', '.join(map(text, cells[:4]))}... names the columns "
            "or is data. Say which with --header or --no-header."
        )
    return False
