"""Measures and spaces as users give them, made to agree, checked and fingerprinted."""

import hashlib
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.errors import InputError
from dot.geometry.spaces import Cloud, Grid, Matrix, Points, Space, check_masses, numbers, sides
from dot.geometry.survey import Survey
from dot.io.collection import Collection, check_stored, collect, collect_one, has_clouds, shape_of
from dot.io.options import Reading
from dot.io.read import read_sources


def measures_from(given: Any) -> Collection:
    paths = list(given) if isinstance(given, list | tuple) else [given]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return read_sources([os.fspath(path) for path in paths], Reading())
    return collect(given)


def measure_from(given: Any, what: str) -> Collection:
    if isinstance(given, str | os.PathLike):
        given = read_sources([os.fspath(given)], Reading(), as_one=True)
    return collect_one(given, what)


def check_space(space: Any) -> None:
    if not isinstance(space, Grid | Points | Matrix):
        hint = " For a cost matrix, pass dot.Matrix(cost)." if hasattr(space, "shape") else ""
        raise InputError(
            f"Expected space to be a dot.Grid, dot.Points or dot.Matrix, but got {type(space).__name__}.{hint}"
        )
    if isinstance(space, Matrix):
        check_stored(space.cost, "the cost")


def _mesh(collection: Collection) -> Array:
    return np.stack(np.meshgrid(*collection._axes.values(), indexing="ij"), axis=-1).reshape(-1, len(collection._axes))


def space_for(rows: Collection, columns: Collection, space: Any, cost: Any) -> Space | None:
    """The space between two collections, which may be the same one. None for clouds."""
    if has_clouds(rows) != has_clouds(columns):
        raise InputError(
            "Expected clouds on both sides or on neither. dot.Cloud(points, weights) makes one from an array."
        )
    if space is not None and has_clouds(rows):
        raise InputError("Clouds bring their own support, so they take no space. Name the ground cost with cost=.")
    if space is not None and cost is not None:
        raise InputError("Give the cost either in the space or as cost=, not both.")
    if has_clouds(rows):
        return None
    if space is not None:
        check_space(space)
        return space  # type: ignore[no-any-return]
    cost, located = cost or "sqeuclidean", [each for each in (rows, columns) if each._axes]
    if len(located) == 2 and list(rows._axes) != list(columns._axes) and set(rows._axes) & set(columns._axes):
        raise InputError(
            f"The axes are {tuple(rows._axes)} on one side and {tuple(columns._axes)} on the other. Transpose one."
        )
    apart = len(located) == 2 and not (
        len(rows._axes) == len(columns._axes) and all(map(np.array_equal, rows._axes.values(), columns._axes.values()))
    )
    if apart or (located and located[0].spacing is None):  # shifted or uneven coordinates
        return Points(_mesh(located[0]), _mesh(located[1]) if apart else None, cost)
    if rows.spacing and columns.spacing and rows.spacing != columns.spacing:
        raise InputError(
            f"The spacing is {rows.spacing} on one side and {columns.spacing} on the other. Resample one, or "
            "give a space."
        )
    return Grid(shape_of(rows, 0), rows.spacing or columns.spacing or 1.0, cost)


def check_shape(shape: tuple[int, ...], space: Space, side: int, what: str) -> None:
    expected = sides(space)[side]
    if shape != expected and not (
        math.prod(shape) == math.prod(expected) and (len(shape) == 1 or not isinstance(space, Grid))
    ):
        raise InputError(
            f"Expected {what} to have shape {expected}, for the {('rows', 'columns')[side]} of {space!r}, but its "
            f"shape is {shape}. Bring all measures to one shape, or give a space that fits."
        )


def check_shapes(collection: Collection, spaces: Sequence[Space], side: int, what: str = "measure") -> None:
    """One space for all measures, or one each."""
    for number in range(len(collection) if isinstance(collection._data, list) else len(spaces)):
        check_shape(shape_of(collection, number), spaces[number % len(spaces)], side, f"{what} {number}")


def masses_of(piece: Any, first: int, labels: Sequence[str] | None, what: str = "measure") -> Array:
    """A run of measures as checked rows of float64."""
    items = [item.weights if isinstance(item, Cloud) else item for item in piece] if isinstance(piece, list) else piece
    masses = numbers(items, "the measures")
    rows = masses.reshape(len(masses), -1)
    tops = rows.max(axis=1)
    for row in np.flatnonzero(~((rows.min(axis=1) >= 0) & (tops > 0) & (tops < np.inf))).tolist():
        check_masses(masses[row], f"{what} {first + row}" + (f" ({labels[row]!r})" if labels else ""))
    return rows


def normalised(rows: Array) -> Array:
    rows = np.divide(rows, rows.max(axis=-1, keepdims=True), order="C")  # the sum itself could overflow
    rows /= rows.sum(axis=-1, keepdims=True)
    return rows


def _as_bytes(part: Any) -> bytes:
    if isinstance(part, str):
        return part.encode("utf-8", "replace")
    return part if isinstance(part, bytes) else bytes((np.asarray(part, "<f8") + 0.0).tobytes())  # -0.0 becomes 0.0


def digest(*parts: Any) -> str:
    """Of arrays, bytes and text."""
    state = hashlib.sha256()
    for data in map(_as_bytes, parts):
        state.update(len(data).to_bytes(8, "little") + data)
    return state.hexdigest()[:32]


def row_digests(rows: Any) -> bytes:
    """One per measure, so that the whole does not depend on the chunks."""
    return b"".join(
        bytes.fromhex(digest(row.points, row.weights) if isinstance(row, Cloud) else digest(row))[:8] for row in rows
    )


def describe(space: Space | None, cost: Any) -> dict[str, Any]:
    """The settings that a space adds to a job."""
    if space is not None:
        cost = "matrix" if isinstance(space, Matrix) else space.cost
    grid = {name: list(getattr(space, name)) if isinstance(space, Grid) else None for name in ("shape", "spacing")}
    return {"cost": "function" if callable(cost) else cost or "sqeuclidean"} | grid


def space_digest(spaces: Sequence[Space], survey: Survey) -> str:
    parts = [(space.x, space.y) if isinstance(space, Points) else (repr(space),) for space in spaces]
    costs = [str(describe(space, None)["cost"]) for space in spaces]
    return digest(str(survey.digest), *costs, *(part for each in parts for part in each))


def labels_of(collection: Collection) -> Array:
    return np.array(
        collection.labels or [str(number) for number in range(len(collection))], dtype=np.dtypes.StringDType()
    )
