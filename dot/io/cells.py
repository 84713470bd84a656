"""From a table's cells to numbers."""

import re
from collections.abc import Iterable
from typing import TypeAlias

Cell: TypeAlias = str | float  # a spreadsheet's own numbers need no parsing
Row: TypeAlias = tuple[int, list[Cell]]  # with its number in the file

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


def cleaned(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b")


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else "" if cell != cell else f"{cell:.15g}"
