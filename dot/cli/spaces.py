"""The space that a job's keys describe."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

import dot
from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.names import are_default, are_unrelated, as_names, order_for
from dot.geometry.values import is_missing, numbers
from dot.io.cells import number
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.listing import listed
from dot.io.numbers import read_numbers
from dot.io.options import Reading, parsing
from dot.io.read import read_sources
from dot.io.table import open_table
from dot.io.table_labels import is_row_number
from dot.io.words import axis_of, folded, is_label
from dot.problems.degrees import ON_THE_GLOBE, oriented
from dot.problems.fingerprints import has_arcs

_NODE = re.compile(r"from|to|source|target|start|end|origin|destination|[uvij]|node ?[12ab]")


def _files_in(source: str) -> set[str]:
    source = re.sub(r"#[0-9]+$", "", source)
    return {source} if source.startswith("sample:") else {path for path, _ in listed(source)[0]}


def _mask(path: str, measures: Collection, inputs: Sequence[str]) -> HostArray:
    """Return where the file has a value that is not 0. In one of the `inputs`, a 0 is just a bin without mass."""
    found = read_sources([path], Reading(), as_one=True)
    found = oriented(found, None) if len(shape_of(measures, 0)) == 2 else found
    values = found._bins.laid_out(numbers(found.load()[0], "the mask"), measures._bins, "the mask")
    is_missing_here = is_missing(values)
    is_an_input = any(_files_in(path) & _files_in(each) for each in inputs)
    return ~is_missing_here & ((values != 0) | (is_an_input and is_missing_here.any()))


def _edges_in(path: str) -> tuple[list[str], HostArray]:
    """Return the two nodes of each edge, one after the other, and the lengths."""
    with parsing(path):
        (file, kind), *_ = listed(path)[0]
        if kind != "table":
            rows = numbers(read_numbers(path, "the edges"), "the edges")
            return (list(as_names(rows[:, :2].ravel())), rows[:, 2]) if rows.shape[1:] == (3,) else ([], rows)
        table = open_table(file, Reading())
    columns = [column for column in table.columns if not is_row_number(table, column)]
    columns = [column for column in columns if len(columns) == 3 or not is_label(table.name(column))]
    if len(columns) != 3:
        return [], np.empty(0)
    *ends, length = sorted(columns, key=lambda column: not _NODE.fullmatch(folded(table.name(column))))
    pairs = zip(*map(table.words, ends), strict=True)
    return [re.sub(r"^([0-9]+)\.0*$", r"\1", node) for pair in pairs for node in pair], table.numbers([length])[:, 0]


def _edges(path: str, measures: Collection) -> Any:
    """Return the lengths as a sparse matrix. Nodes are the names of the measures' bins, or else their numbers."""
    from scipy import sparse

    if path.lower().endswith(".npz"):
        with parsing(path):
            return sparse.load_npz(path)
    size = shape_of(measures, 0)[0]
    nodes, lengths = _edges_in(path)
    distinct, which = np.unique(nodes, return_inverse=True)
    names = measures._bins.names.get(0) or next(map(as_names, measures._bins.axes.values()), ())
    values = np.array([number(node, ".") for node in distinct.tolist()], dtype=float)
    if (
        nodes
        and not (are_default(names) or are_default(distinct.tolist()))
        and (set(distinct.tolist()) <= set(names) or np.isnan(values).any())
    ):
        order = order_for(names, distinct.tolist(), f"the bins and of the nodes in {path}", may_have_more=True)
        if not are_unrelated(names, distinct.tolist()):
            values = np.arange(len(distinct)) if order is None else order
    if not nodes or not np.isin(values, np.arange(size)).all():
        raise InputError(
            f"Expected {path} to have a row for each edge: two nodes, named as the measures' bins are or numbered from "
            f"0 to {size - 1}, and its length."
        )
    return sparse.coo_array((lengths, tuple(values.astype(int)[which].reshape(-1, 2).T)), shape=(size, size))


def _points(path: str, own: dict[str, Any]) -> Any:
    points = read_numbers(path, "the points")
    if sorted(str(axis_of(name)) for name in getattr(points, "columns", ())) == ["latitude", "longitude"]:
        own = {"cost": "sqgreatcircle"} | own
        points = (
            points[sorted(points.columns, key=lambda name: str(axis_of(name)))] if has_arcs(own["cost"]) else points
        )
    return dot.Points(points, **own)


def space_of(keys: dict[str, Any], measures: Collection, inputs: Sequence[str]) -> tuple[Any, str | None]:
    """The space, and the cost if the space does not hold it. `inputs` are the job's sources."""
    chosen = [name for name in ("spacing", "points", "matrix", "globe", "mesh", "graph") if keys.get(name)]
    cost = keys.get("cost")
    if "periodic" in keys and "spacing" not in keys:
        chosen.append("periodic")
    if "mask" in keys and not {"spacing", "periodic", "globe"} & set(chosen):
        chosen.append("mask")
    if len(chosen) > 1 or (chosen and has_clouds(measures)) or (chosen == ["matrix"] and cost):
        other = chosen[1] if len(chosen) > 1 else "clouds" if has_clouds(measures) else "cost"
        raise InputError(f"The option {chosen[0]} does not go with {other}.")
    if not chosen:
        return None, cost
    if chosen == ["globe"] or (chosen == ["mask"] and measures._bins.is_in_degrees):
        chosen, measures = ["globe"], oriented(measures, None)
        cost = ON_THE_GLOBE.get(cost, cost)
    own: dict[str, Any] = {"cost": cost} if cost else {}
    own |= {"mask": _mask(keys["mask"], measures, inputs)} if "mask" in keys else {}
    match chosen[0]:
        case "matrix":
            return dot.Matrix(read_numbers(keys["matrix"], "the cost matrix", is_costs=True)), None
        case "points":
            return _points(keys["points"], own), None
        case "globe":
            return dot.Globe.of(measures, **own), None
        case "mesh":
            return dot.Mesh.of(keys["mesh"], **own), None
        case "graph":
            return dot.Graph(_edges(keys["graph"], measures), **own), None
    if "spacing" not in keys and measures._bins.doubt:
        raise InputError(measures._bins.doubt)
    if "spacing" not in keys and measures._bins.axes and measures.spacing is None:
        raise InputError("The coordinates are not evenly spaced, so they are no regular grid. Give --spacing too.")
    spacing = keys.get("spacing", measures.spacing or 1.0)
    return dot.Grid(shape_of(measures, 0), spacing, periodic=keys.get("periodic", False), **own), None
