"""AnnData, in memory or in an .h5ad file: cells grouped into clouds, or each cell as a histogram of its genes."""

from typing import Any

import numpy as np

from dot.errors import InputError, shown
from dot.geometry.bins import Bins
from dot.geometry.names import as_names
from dot.geometry.spaces import Cloud, is_sparse
from dot.io.collection import Collection, sparse_rows
from dot.io.locations import open_file
from dot.io.options import Reading, Unclear, choose
from dot.io.table import Table, from_frame
from dot.io.table_measures import grouped


def is_annotated(given: Any) -> bool:
    return hasattr(given, "obs") and hasattr(given, "obsm")


def _chosen(arrays: dict[str, Any], reading: Reading, path: str) -> str:
    """Of X, the layers and the embeddings. A histogram of genes is no embedding."""
    reading.allow_only(path, "form", "variable", "group", "weight", "components")
    if reading.form is None and reading.group is None:
        flags = "--group COLUMN, --form cloud or --form stack"
        raise Unclear(path, "its cells are several clouds, one cloud, or a histogram each", flags)
    is_stack = reading.form == "stack"
    if reading.form not in (None, "cloud", "stack") or (is_stack and (reading.group or reading.weight)):
        raise InputError(f"{path} holds clouds, which may take group and weight, or a stack. It has no other form.")
    return choose(list(arrays), reading.variable or ("X" if is_stack and "X" in arrays else None), path, "array")


def _grouped(table: Table, names: str) -> dict[str, Any]:
    """Return the cells of each combination of labels that occurs in some columns, which commas set apart."""
    found: dict[str, Any] = {}
    for name in [names] if names in table.names else names.split(","):
        own = grouped(table, table.find(name))
        both = (
            (f"{first}, {label}", np.intersect1d(cells, rows))
            for first, cells in found.items()
            for label, rows in own.items()
        )
        found = {label: cells for label, cells in both if cells.size} if found else own
    return found


def _measures(values: Any, name: str, cells: Any, bins: Any, reading: Reading, path: str) -> Collection:
    """`cells` is the frame `obs`, and `bins` names the columns of `values`, if anything does."""
    is_embedding, bins = bins is None, getattr(values, "columns", bins)
    values = values.to_memory() if hasattr(values, "to_memory") else values
    values = values.tocsr() if is_sparse(values) else np.asarray(values)
    if (count := reading.components) is not None:
        if not is_embedding or count > values.shape[1]:
            have = f"has only {values.shape[1]}" if is_embedding else "is no embedding"
            raise InputError(f"Cannot take the first {count} components: {name} in {path} {have}.")
        values, bins = values[:, :count], None if bins is None else bins[:count]
    columns = {str(name): np.asarray(own) for name, own in cells.items() if own.dtype.kind != "f"}
    if reading.form == "stack":
        data = sparse_rows(values) if is_sparse(values) else values
        notes = [f"{path}: a histogram for each cell, from {name}."]
        return Collection(
            data,
            list(map(str, cells.index)),
            notes=notes,
            _columns=columns,
            _bins=Bins(names={} if bins is None else {0: as_names(bins)}),
        )
    table = from_frame(cells, reading, path) if reading.group or reading.weight else None
    members: dict[str, Any] = _grouped(table, reading.group) if table and reading.group else {"0": slice(None)}
    masses = table.masses([table.find(reading.weight)])[:, 0] if table and reading.weight else None
    clouds = []
    for rows in members.values():
        points = values[rows].toarray() if is_sparse(values) else values[rows]
        clouds.append(Cloud(points, None if masses is None else masses[rows]))
        clouds[-1]._columns = {name: own[rows] for name, own in columns.items()}
        clouds[-1]._axes = None if bins is None else as_names(bins)
    return Collection(clouds, list(members), notes=[f"{path}: {len(clouds)} cloud(s) of cells, placed by {name}."])


def measures_in(data: Any, reading: Reading, what: str) -> Collection:
    layers = {name: values for name, values in data.layers.items() if name is not None}
    arrays = ({} if data.X is None else {"X": data.X}) | layers | dict(data.obsm)
    name = _chosen(arrays, reading, what)
    return _measures(arrays[name], name, data.obs, None if name in data.obsm else data.var_names, reading, what)


def read_h5ad(path: str, reading: Reading) -> Collection:
    """Only the chosen array is read."""
    import h5py
    from anndata.io import read_elem
    from anndata.io import read_h5ad as read_whole

    with open_file(path) as file, h5py.File(file, "r") as opened:
        if not isinstance(opened.get("obs"), h5py.Group):  # before anndata 0.7, whose parts cannot be read singly
            return measures_in(read_whole(file), reading, shown(path))
        embeddings = dict(opened.get("obsm", {}))
        arrays = ({"X": opened["X"]} if "X" in opened else {}) | dict(opened.get("layers", {})) | embeddings
        name = _chosen(arrays, reading, shown(path))
        bins = None if name in embeddings else read_elem(opened["var"]).index
        values = read_elem(arrays[name])
        if hasattr(values, "check_format"):
            values.check_format()  # SciPy trusts the indices
        return _measures(values, name, read_elem(opened["obs"]), bins, reading, shown(path))
