"""Which column of a table names its rows."""

import re

import numpy as np

from dot.io import words
from dot.io.header import are_years, is_monotone
from dot.io.options import Unclear
from dot.io.table import Table
from dot.io.words import folded

_QUANTITY = r"[-+<>~$€£( ]*[0-9.,]+ ?\S{0,4}$"  # such as 12 kg, which is a faulty number and no remark


def has_own_labels(table: Table) -> bool:
    """Whether it is a frame whose index is more than what is left of row numbers."""
    return table.index is not None and (table.index.name is not None or table.index.dtype.kind not in "iu")


def _holds_words(table: Table, column: int) -> bool:
    cells = table.sample(column)
    is_above_total = len(cells) > 1 and folded(cells[-1]) in words.TOTALS
    return is_above_total or all(words.is_word(cell) or cell == "NA" for cell in cells)


def _is_whole(table: Table, column: int) -> bool:
    values = table.sampled_numbers(column)
    return bool(np.all(values[np.isfinite(values)] % 1 == 0))


def _named_as_labels(table: Table, among: list[int]) -> list[int]:
    """Columns such as `id`, but not `lower class` beside `upper class`."""
    if not table.names:
        return []
    found = [column for column in among if words.is_label(table.name(column))]
    found = [column for column in found if table.name(column) or column == among[0]]
    endings = [folded(table.name(column)).rpartition(" ")[2] for column in found]
    are_bins = len(found) == len(among) > 1 or (len(found) > 2 and len(set(endings)) == 1)
    return [column for column in found if not are_bins or _holds_words(table, column)]


def _may_name_rows(table: Table, among: list[int]) -> bool:
    """Whether the first column holds numbers that do not look like masses of a kind with the others."""
    first = among[0]
    names = [folded(table.name(column)) for column in among]
    if len(among) < 2 or not words.is_word(table.name(first)):
        return False
    stems = [re.sub(r"[-+.,\d\s]+", "#", name) for name in names]
    if len(stems) > 2 and len(set(stems[1:])) == 1 and "#" in stems[1] and stems[0] != stems[1]:
        return True
    if stems[0] == stems[1]:
        return False
    values = table.sampled_numbers(first)
    is_whole = _is_whole(table, first)
    if words.may_be_label(table.name(first)) and not words.may_be_label(table.name(among[1])):
        return is_whole or words.is_time(table.name(first))
    if len(values) < 2 or len(set(values.tolist())) < len(values):
        return False
    if words.is_place(table.name(first)) and is_monotone(values):
        return True
    rest = np.array([table.sampled_numbers(column) for column in among[1:20]])
    counts_up = len(values) >= 3 and bool(np.all(np.diff(values[:100]) == 1))
    stands_apart = values.min() > 30 * np.nanmax(rest, initial=0) and np.ptp(values) < 0.2 * values.min()
    return is_whole and (counts_up or stands_apart or (are_years(values) and not are_years(rest)))


def label_column(table: Table, among: list[int], are_masses: bool = True) -> tuple[int | None, list[int]]:
    """The column that names the rows, if any, and the others but for a second one of row numbers."""
    given = table.reading.label
    named = _named_as_labels(table, among) if among else []
    label = None if given in (None, "none") else table.find(str(given))
    if given is None:
        worded = (each for each in among if (each == among[0] or len(table) > 1) and _holds_words(table, each))
        numbered = (each for each in named if not has_own_labels(table) and _is_whole(table, each))
        label = next(worded, None)
        label = min(numbered, key=lambda each: is_row_number(table, each), default=None) if label is None else label
    if given == "none":
        return None, among
    rest = [each for each in among if each != label and not (each in named and is_row_number(table, each))]
    if table.reading.columns is not None or has_own_labels(table) or not rest:
        return label, rest
    doubtful = [each for each in named if each in rest and not _holds_words(table, each)]
    if label is not None:
        doubtful = [each for each in doubtful if _is_whole(table, each)]
    is_first_doubtful = label is None or is_row_number(table, label) or words.may_be_label(table.name(rest[0]))
    if are_masses and given is None and is_first_doubtful and _may_name_rows(table, rest):
        doubtful.append(rest[0])
    if doubtful:
        flags = f"--label {doubtful[0] + 1} or --label none" if label is None else "--columns"
        flags += ", or --form columns if it has the places of bins" * (label is None and are_masses)
        what = "masses" if are_masses else "coordinates"
        raise Unclear(f"{table.path}, {table.title(doubtful[0])}", f"it holds labels or {what}", flags)
    return label, rest


def _is_remark(table: Table, column: int) -> bool:
    """Under a name of its own, without any number: words and blanks, or only blanks where the name says so."""
    if not words.is_word(table.name(column)) or np.isfinite(table.sampled_numbers(column)).any():
        return False
    cells = table.groups(column)[1]
    is_worded = any(map(words.is_word, cells)) or words.is_remark(table.name(column))
    return is_worded and not any(re.match(_QUANTITY, cell) for cell in cells)


def without_remarks(table: Table, columns: list[int]) -> list[int]:
    """One row alone cannot tell a remark from a slip among its numbers, unless the header does."""
    skipped = [
        column
        for column in columns
        if _is_remark(table, column) and (len(table) > 1 or words.is_remark(table.name(column)))
    ]
    if len(skipped) == len(columns):
        return columns
    table.notes += [f"{table.title(column)} skipped, as it holds no numbers" for column in skipped]
    return [column for column in columns if column not in skipped]


def is_row_number(table: Table, column: int) -> bool:
    return bool(table.names) and folded(table.name(column)) in words.ROW_NUMBERS and _is_whole(table, column)


def row_names(table: Table, label: int | None) -> list[str] | None:
    if label is not None:
        return table.words(label)
    return None if table.index is None else [str(name) for name in table.index]
