"""The space that a job's keys describe."""

import re
from typing import Any

import numpy as np

import dot
from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.values import is_missing, numbers
from dot.io.changes import transposed
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.numbers import read_numbers
from dot.io.options import Reading, parsing
from dot.io.read import read_sources
from dot.io.words import folded

_NODE = re.compile(r"from|to|source|target|start|end|origin|destination|[uvij]|node ?[12ab]")


def _mask(path: str) -> HostArray:
    """Open where it has a value; or, if it has one everywhere, where that is not 0."""
    found = read_sources([path], Reading(), as_one=True)
    if list(found._bearings.values()) == ["longitude", "latitude"]:
        found = transposed(found)
    values = numbers(found.load()[0], "the mask")
    return ~missing if (missing := is_missing(values)).any() else values != 0


def _edges(path: str, size: int) -> Any:
    from scipy import sparse

    if path.lower().endswith(".npz"):
        with parsing(path):
            return sparse.load_npz(path)
    given = read_numbers(path, "the edges")
    table = numbers(given, "the edges")
    if names := list(map(folded, getattr(given, "columns", ()))):  # the lengths go last, wherever they stand
        table = table[:, np.argsort([not _NODE.fullmatch(name) for name in names], kind="stable")]
    if table.ndim != 2 or table.shape[1] != 3 or not np.isin(table[:, :2], np.arange(size)).all():
        raise InputError(
            f"Expected {path} to have a row for each edge: two nodes, numbered from 0 to {size - 1}, and its length."
        )
    return sparse.coo_array((table[:, 2], tuple(table[:, :2].T.astype(int))), shape=(size, size))


def space_of(keys: dict[str, Any], measures: Collection) -> tuple[Any, str | None]:
    """The space, and the cost if the space does not hold it."""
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
    own: dict[str, Any] = ({"cost": cost} if cost else {}) | ({"mask": _mask(keys["mask"])} if "mask" in keys else {})
    match chosen[0]:
        case "matrix":
            return dot.Matrix(read_numbers(keys["matrix"], "the cost matrix", is_costs=True)), None
        case "points":
            return dot.Points(read_numbers(keys["points"], "the points"), **own), None
        case "globe":
            return dot.Globe.of(measures, **own), None
        case "mesh":
            return dot.Mesh.of(keys["mesh"], **own), None
        case "graph":
            return dot.Graph(_edges(keys["graph"], shape_of(measures, 0)[0]), **own), None
    if "spacing" not in keys and measures._axes and measures.spacing is None:
        raise InputError("The coordinates are not evenly spaced, so they are no regular grid. Give --spacing too.")
    spacing = keys.get("spacing", measures.spacing or 1.0)
    return dot.Grid(shape_of(measures, 0), spacing, periodic=keys.get("periodic", False), **own), None
