"""Tables as measures: a histogram in each row or column, one in each file, or clouds."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dot.errors import InputError
from dot.geometry.bins import Bins
from dot.geometry.names import kept_apart
from dot.geometry.spaces import Cloud
from dot.io import words
from dot.io.cells import number, text
from dot.io.collection import Collection, with_bins
from dot.io.header import is_monotone
from dot.io.objects import from_pandas
from dot.io.options import Unclear
from dot.io.table import Table, is_total
from dot.io.table_labels import has_own_labels, label_column, row_names, without_remarks
from dot.io.words import folded

_EVEN = 1.15  # the longest step between places, in the shortest. Months count as even.


def _listed(table: Table) -> list[int] | None:
    """The columns that the user chose."""
    names = table.reading.columns
    return None if names is None else list(map(table.find, names.split(",") if isinstance(names, str) else names))


def _places(names: list[str], title: str, decimal: str | None) -> Any:
    """Numbers or ISO dates as a named pandas index; None for anything else."""
    import pandas

    for mark in (decimal,) if decimal else ".,":
        if None not in (values := [number(name, mark) for name in names]):
            return pandas.Index(values, name=title or "place")
    dates = pandas.to_datetime(names, format="ISO8601", errors="coerce", utc=True).tz_localize(None)
    return None if dates.hasnans else dates.rename(title or "date")


def _curve_places(table: Table) -> int | None:
    """The column of places, if the table has just that and one of masses."""
    if len(table.columns) > 5 or len(table) < 2 or has_own_labels(table) or _listed(table) or table.reading.label:
        return None
    placed = [column for column in table.columns if words.is_place(table.name(column))]
    placed = [
        each for each in placed if _places(list(map(text, table.sample(each))), "", table.reading.decimal) is not None
    ]
    numeric = [each for each in table.columns if each in placed or np.isfinite(table.sampled_numbers(each)).any()]
    if len(numeric) != 2 or any(words.is_label(table.name(each)) for each in numeric if table.names):
        return None
    if len(placed) == 1 and len(table.columns) == 2:
        return placed[0]
    rises = [is_monotone(table.sampled_numbers(column)) for column in numeric]
    is_rising_first = len(table) >= 8 and rises == [True, False] and len(table.columns) == 2
    if len(placed) == 1 or (is_rising_first and not (table.names and words.may_be_label(table.name(numeric[0])))):
        column = [*placed, *numeric][0]
        flags = f"--form columns --label {column + 1} --columns {sum(numeric) - column + 1}, or --form stack"
        raise Unclear(f"{table.path}, {table.title(column)}", "it has the places of bins, or masses", flags)
    return None


def _in_columns(table: Table, placed: int | None) -> Collection:
    """The first column names the bins, or places them, if it holds words or rises or falls throughout."""
    listed = _listed(table)
    among = [column for column in table.columns if column not in (listed or [])]
    first = table.columns[0] if placed is None else placed
    is_placed = table.reading.label is None and first in among and len(table.columns) > 1 and not has_own_labels(table)
    is_placed = is_placed and (words.is_place(table.name(first)) or is_monotone(table.sampled_numbers(first)))
    if is_placed and table.names and not words.is_place(table.name(first)) and not words.is_label(table.name(first)):
        whether = "it has the places of bins, or is a measure"
        raise Unclear(f"{table.path}, {table.title(first)}", whether, "--label 1 or --label none")
    label, rest = (
        (first, [each for each in among if each != first])
        if is_placed
        else label_column(table, among, are_masses=False)
    )
    columns = listed or without_remarks(table, rest)
    table.skip_totals(label, columns)
    masses = table.masses(columns).T
    if not (present := masses.any(axis=1)).all():
        raise InputError(f"{table.path}, {table.title(columns[present.argmin()])}: there is no mass in it.")
    labels = [table.name(column) for column in columns] if table.names else None
    labels = [table.stem] if len(columns) == 1 and table.header is None else labels
    table.notes.append("one histogram per column")
    if label is None:
        found = from_pandas(masses, [table.index]) if has_own_labels(table) else Collection(masses)
        return replace(found, labels=labels)
    names = table.words(label)
    places = _places(names, table.name(label), table.reading.decimal)
    table.notes.append(f"{'names' if places is None else 'places'} of the bins from {table.title(label)}")
    found = Collection(masses, _bins=Bins(names={0: tuple(names)})) if places is None else from_pandas(masses, [places])
    return replace(found, labels=labels)


def _without_total(table: Table, columns: list[int]) -> tuple[Any, list[int]]:
    masses = table.masses(columns)
    if len(columns) == 1 or folded(table.name(columns[-1])) not in words.TOTALS:
        return masses, columns
    if is_total(masses.T):
        table.notes.append("the column of totals skipped")
        return masses[:, :-1], columns[:-1]
    if _listed(table) is None:
        whether = "it holds masses or totals, since it is not the sum of the others"
        raise Unclear(f"{table.path}, {table.title(columns[-1])}", whether, "--columns")
    return masses, columns


def _in_rows(table: Table, is_alone: bool) -> Collection:
    form = table.reading.form
    listed = _listed(table)
    label, rest = label_column(table, [column for column in table.columns if column not in (listed or [])])
    columns = listed or without_remarks(table, rest)
    table.skip_totals(label, columns)
    masses, columns = _without_total(table, columns)
    labels = row_names(table, label)
    table.notes.append(f"masses from {table.title(columns[0])} to {table.title(columns[-1])}, in this order")
    bins = [table.names[column] for column in columns] if table.names else None
    index = None if table.header is None else table.header[columns]
    if table.reading.places:
        if bins is None or (index := _places(bins, "", table.reading.decimal)) is None:
            raise InputError(f"{table.path}: the option places needs a header of numbers, or of dates as 2020-12-31.")
        table.notes.append("places of the bins from the header")
    is_line = 1 in masses.shape
    if form is None and not is_alone and not is_line:
        whether = f"its {len(masses)} rows of {len(columns)} numbers are a cloud, one 2-D measure, or histograms"
        raise Unclear(table.path, whether, "--form cloud, --form single or --form stack")
    is_single = form == "single" or (form is None and (not is_alone or (len(columns) == 1 and table.header is None)))
    if is_single and not (len(masses) == 1 and index is not None):
        if table.reading.places:
            raise InputError(f"{table.path}: the option places is for a histogram in each row.")
        table.notes.append("one measure")
        along = [names for names, length in zip((labels, bins), masses.shape, strict=True) if length > 1 or not is_line]
        named = {axis: tuple(names) for axis, names in enumerate(along) if names is not None}
        return Collection(
            (masses.ravel() if is_line else masses)[None], [table.stem], _bins=Bins(names=named, is_grid=True)
        )
    if not (present := masses.any(axis=1)).all():
        raise InputError(f"{table.path}, row {table.lines[present.argmin()]}: there is no mass in it. Leave it out.")
    table.notes += ["one histogram per row", "no labels" if label is None else f"labels from {table.title(label)}"]
    found = Collection(masses, _bins=Bins(names={} if bins is None else {0: tuple(bins)}))
    found = replace(found if index is None else from_pandas(masses, [index]), labels=labels)
    if found._bins.axes or not bins or len(bins) < 3 or (places := _places(bins, "", table.reading.decimal)) is None:
        return found
    steps = np.abs(np.diff(np.asarray(places)))
    if is_monotone(np.asarray(places).astype(float)) and steps.max() > _EVEN * steps.min():
        whether = f"its bins lie at the uneven {places.name}s of the header, or one step apart"
        doubt = Unclear(
            table.path, whether, "--places or --spacing 1; in Python, dot.read(..., places=True) or a space"
        )
        return with_bins(found, doubt=str(doubt))
    table.notes.append(f"bins one step apart (--places puts them at their {places.name}s)")
    return found


def _coordinates(table: Table, group: int | None, weight: int | None) -> tuple[int | None, list[int]]:
    """The column of labels, and those of the coordinates. The features of a shape follow these."""
    features = [table.find(name) for name in table.reading.features or ()]
    if (listed := _listed(table)) is not None:
        return None, [column for column in listed if column not in features] + features
    rest = [column for column in table.columns if column not in (group, weight, *features)]
    label, columns = label_column(table, rest, are_masses=False)
    is_open = group is None and label is not None and table.reading.label is None
    if label is not None and is_open and 1 < len(table.groups(label)[1]) < len(table):
        flags = f"--group {label + 1} for one cloud per name, or --label {label + 1} for one cloud in all"
        raise Unclear(f"{table.path}, {table.title(label)}", "its names, which repeat, tell clouds apart", flags)
    columns = without_remarks(table, columns)
    axes = words.coordinates_among(table.names)
    if axes and (extra := [column for column in columns if column not in axes]):
        flags = "--columns for the coordinates, or with --weight or --group for its part"
        raise Unclear(f"{table.path}, {table.title(extra[0])}", "this is a coordinate", flags)
    return label, [*(axes or columns), *features]


def grouped(table: Table, group: int) -> dict[str, Any]:
    """The rows of each name in a column."""
    codes, names = table.groups(group)
    if "" in names:
        row = int(np.argmax(codes == names.index("")))
        raise InputError(f"{table.where(row, group)}: the cell is empty, so the point belongs to no cloud.")
    table.notes += kept_apart(names)
    order = np.argsort(codes.astype(np.min_scalar_type(len(names))), kind="stable")
    return dict(zip(names, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def _set_aside(table: Table) -> dict[str, Any]:
    """Labels that are all whole numbers sort as numbers."""
    if (name := table.reading.groups) is None:
        return {}
    labels = np.array(table.words(table.find(name)))
    return {name: labels.astype(int) if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", each) for each in labels) else labels}


def _clouds(table: Table) -> Collection:
    reading = table.reading
    group = None if reading.group is None else table.find(reading.group)
    named = {folded(name): column for column, name in enumerate(table.names)}
    weight = next((named[name] for name in words.WEIGHTS if name in named), None)
    if reading.weight is not None:
        weight = None if reading.weight == "none" else table.find(reading.weight)
    label, columns = _coordinates(table, group, weight)
    weight = None if weight in columns else weight
    table.skip_totals(label if group is None else group, columns)
    points = table.numbers(columns)
    masses = None if weight is None else table.masses([weight])[:, 0]
    members = {table.stem: slice(None)} if group is None else grouped(table, group)
    for name, rows in members.items():
        if masses is not None and not masses[rows].any():
            raise InputError(f"{table.path}: there is no mass in the cloud {name!r}. Leave it out.")
    table.notes += [
        "one cloud" if group is None else f"clouds grouped by {table.title(group)}",
        f"coordinates from {', '.join(map(table.title, columns))}",
        "equal weights" if weight is None else f"weights from {table.title(weight)}",
    ]
    clouds = [Cloud(points[rows], None if masses is None else masses[rows]) for rows in members.values()]
    aside = _set_aside(table)
    for cloud, rows in zip(clouds, members.values(), strict=True):
        cloud._columns = {name: values[rows] for name, values in aside.items()}
        cloud._axes = tuple(table.names[column] for column in columns) if table.names else None
    return Collection(clouds, list(members))


def has_a_layout(table: Table) -> bool:
    """Whether its columns' names make it a cloud or a curve."""
    return bool(words.coordinates_among(table.names)) or _curve_places(table) is not None


def measures_in(table: Table, is_alone: bool) -> Collection:
    reading = table.reading
    if reading.groups is not None:
        table.columns.remove(aside := table.find(reading.groups))
        table.notes.append(f"groups from {table.title(aside)}")
    asks_for_clouds = reading.group is not None or reading.weight is not None
    if asks_for_clouds and reading.form not in (None, "cloud"):
        raise InputError(f"The options group and weight are for clouds, not for the form {reading.form!r}.")
    is_open = reading.form is None and not reading.places
    is_cloud = reading.form == "cloud" or asks_for_clouds or (is_open and bool(words.coordinates_among(table.names)))
    if reading.places and (is_cloud or reading.form == "columns"):
        raise InputError("The option places takes them from the header, so it is for a histogram in each row.")
    placed = _curve_places(table) if is_open and not is_cloud else None
    if is_cloud:
        collection = _clouds(table)
    elif reading.form == "columns" or placed is not None:
        collection = _in_columns(table, placed)
    else:
        collection = _in_rows(table, is_alone)
        if len(collection) == len(table):
            collection._columns.update(_set_aside(table))
    collection.notes.append(f"{table.path.rpartition('/')[2]}: {', '.join(filter(None, dict.fromkeys(table.notes)))}.")
    return collection
