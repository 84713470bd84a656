"""Tables as measures: one histogram per row, one per file, or clouds."""

from dot.errors import InputError
from dot.geometry.spaces import Cloud
from dot.io.collection import Collection
from dot.io.header import folded
from dot.io.options import Reading
from dot.io.table import Table, is_total

_AXES = ("x", "y", "z")
_WEIGHTS = ("weight", "weights", "mass", "w")


def _chosen(table: Table, reading: Reading, taken: list[int | None]) -> list[int]:
    if reading.columns is None:
        return [column for column in table.columns if column not in taken]
    return [
        table.find(name)
        for name in (reading.columns.split(",") if isinstance(reading.columns, str) else reading.columns)
    ]


def _named(table: Table) -> dict[str, int]:
    return {folded(name): column for column, name in enumerate(table.names)}


def _histograms(table: Table, reading: Reading, is_alone: bool) -> Collection:
    listed = [] if reading.columns is None else _chosen(table, reading, [])
    label = table.label_column([column for column in table.columns if column not in listed])
    columns = _chosen(table, reading, [label])
    table.skip_totals(label, columns)
    masses = table.masses(columns)
    labels = None if label is None else table.words(label)
    if table.names and is_total(table.names[columns[-1]], masses.T):
        masses = masses[:, :-1]
        columns = columns[:-1]
        table.notes.append("the column of totals skipped")
    table.notes.append(f"masses from {table.title(columns[0])} to {table.title(columns[-1])}, in this order")
    bins = [table.names[column] for column in columns] if table.names else None
    is_line = 1 in masses.shape
    if reading.form is None and not is_alone and not is_line:
        raise InputError(
            f"{table.path} has {len(masses)} rows of {len(columns)} numbers, which could be a cloud, one 2-D "
            "measure, or a histogram per row. Say which with --form cloud, --form single or --form stack."
        )
    if reading.form == "single" or (reading.form is None and (not is_alone or len(columns) == 1)):
        table.notes.append("one measure")
        along = [names for names, length in zip((labels, bins), masses.shape, strict=True) if length > 1 or not is_line]
        named = {axis: tuple(names) for axis, names in enumerate(along) if names is not None}
        return Collection((masses.ravel() if is_line else masses)[None], [table.stem], _names=named)
    if not (present := masses.any(axis=1)).all():
        raise InputError(f"{table.path}, row {table.rows[present.argmin()][0]}: there is no mass in it. Leave it out.")
    table.notes += ["one histogram per row", "no labels" if label is None else f"labels from {table.title(label)}"]
    return Collection(masses, labels, _names={} if bins is None else {0: tuple(bins)})


def _clouds(table: Table, reading: Reading) -> Collection:
    named = _named(table)
    group = None if reading.group is None else table.find(reading.group)
    weight = next((named[name] for name in _WEIGHTS if name in named), None)
    if reading.weight is not None:
        weight = None if reading.weight == "none" else table.find(reading.weight)
    rest = [column for column in table.columns if column not in (group, weight)]
    label = None if reading.columns is not None else table.label_column(rest)
    if (
        group is None
        and label is not None
        and reading.label is None
        and 1 < len(set(table.words(label))) < len(table.rows)
    ):
        raise InputError(
            f"{table.path}, {table.title(label)}: its names repeat. Use --group {label + 1} for one cloud per name, "
            f"or --label {label + 1} for one cloud in all."
        )
    columns = _chosen(table, reading, [group, weight, label])
    weight = None if weight in columns else weight
    axes = [named[name] for name in _AXES if name in named]
    if reading.columns is None and len(axes) > 1:
        if extra := [column for column in columns if column not in axes]:
            raise InputError(
                f"{table.path}, {table.title(extra[0])}: it is unclear whether this is a coordinate. "
                "Name the coordinates with --columns, or its part with --weight or --group."
            )
        columns = axes
    table.skip_totals(label if group is None else group, columns)
    points = table.numbers(columns)
    masses = None if weight is None else table.masses([weight])[:, 0]
    members: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for row, name in enumerate([table.stem] * len(points) if group is None else table.words(group)):
        if group is not None and not name:
            raise InputError(f"{table.where(row, group)}: the cell is empty, so the point belongs to no cloud.")
        if group is not None and spellings.setdefault(name.casefold(), name) != name:
            table.notes.append(f"{name!r} and {spellings[name.casefold()]!r} kept apart")
            spellings[name.casefold()] = name
        members.setdefault(name, []).append(row)
    for name, rows in members.items():
        if masses is not None and not masses[rows].any():
            raise InputError(f"{table.path}: there is no mass in the cloud {name!r}. Leave it out.")
    table.notes += [
        "one cloud" if group is None else f"clouds grouped by {table.title(group)}",
        f"coordinates from {', '.join(map(table.title, columns))}",
        "equal weights" if weight is None else f"weights from {table.title(weight)}",
    ]
    clouds = [Cloud(points[rows], None if masses is None else masses[rows]) for rows in members.values()]
    for cloud in clouds:
        cloud._axes = tuple(table.names[column] for column in columns) if table.names else None
    return Collection(clouds, list(members))


def read_table(path: str, reading: Reading, is_alone: bool) -> Collection:
    table = Table(path, reading)
    asks_for_clouds = reading.group is not None or reading.weight is not None
    if asks_for_clouds and reading.form not in (None, "cloud"):
        raise InputError(f"The options group and weight are for clouds, not for the form {reading.form!r}.")
    is_cloud = reading.form == "cloud" or asks_for_clouds or (reading.form is None and {"x", "y"} <= set(_named(table)))
    collection = _clouds(table, reading) if is_cloud else _histograms(table, reading, is_alone)
    collection.notes.append(f"{table.path.rpartition('/')[2]}: {', '.join(dict.fromkeys(table.notes))}.")
    return collection
