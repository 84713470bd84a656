"""The space that a job's measures live on: the user's, or the one that they imply."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, warn
from dot.geometry.costs import OnGpu
from dot.geometry.spaces import Grid, Matrix, Points, Space, resolved, sides
from dot.io.collection import Collection, check_stored, has_clouds, shape_of
from dot.io.objects import same_coordinates
from dot.io.orientation import same_spacing
from dot.io.words import axis_of
from dot.problems.doubts import may_be_samples, warn_if_doubtful


def check_space(space: Any) -> None:
    if not isinstance(space, Space):
        hint = " For a cost matrix, pass dot.Matrix(cost)." if hasattr(space, "shape") else ""
        raise InputError(
            f"Expected space to be a dot.Grid, dot.Points or dot.Matrix, or a Globe, Mesh or Graph, "
            f"but got {type(space).__name__}.{hint}"
        )
    if isinstance(space, Matrix):
        check_stored(space.cost, "the cost")


def _mesh(collection: Collection) -> HostArray:
    return np.stack(np.meshgrid(*collection._axes.values(), indexing="ij"), axis=-1).reshape(-1, len(collection._axes))


def _longitudes(collection: Collection) -> list[HostArray]:
    if not has_clouds(collection):
        return [values for name, values in collection._axes.items() if axis_of(name) == "longitude"]
    names = collection._data[0]._axes or ()
    columns = [column for column, name in enumerate(names[:4]) if axis_of(name) == "longitude"]
    return [cloud.points[:, column] for column in columns for cloud in collection._data]


def _hint_at_longitudes(rows: Collection, columns: Collection) -> None:
    found = _longitudes(rows) + _longitudes(columns)
    if any(len(set(side._bearings.values())) == 2 for side in (rows, columns)):
        warn(
            "The coordinates are latitudes and longitudes, but are taken as a flat image: in degrees, with a seam, and "
            "with no poles. For great circles in km give dot.Globe.of(data) as the space, or --globe. To keep them "
            "flat, give a dot.Grid, or --spacing."
        )
    elif found and max(map(np.max, found)) - min(map(np.min, found)) > 180:
        warn(
            "The longitudes span more than 180 degrees, but are taken to lie on a line, where 0 and 359 are 359 apart. "
            "For a globe give the cost 'greatcircle' or 'sqgreatcircle'; for a circle, a periodic grid (--periodic)."
        )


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
    if space is None and not (isinstance(cost, str) and cost.endswith("greatcircle")) and not callable(cost):
        _hint_at_longitudes(rows, columns)
    if has_clouds(rows):
        return None
    if space is not None:
        check_space(space)
        return resolved(space)
    cost = cost or "sqeuclidean"
    located = [each for each in (rows, columns) if each._axes]
    apart = len(located) == 2 and not same_coordinates(rows, columns)
    is_round = isinstance(cost, str) and cost.endswith("greatcircle")  # a grid of latitudes and longitudes
    if is_round and located and str(next(iter(located[0]._axes))).lower().startswith("lon"):
        raise InputError(
            "Great circles need the axes as (latitude, longitude), but longitude comes first. Transpose them."
        )
    if apart or (located and (located[0].spacing is None or is_round)):  # or shifted or uneven coordinates
        return Points(_mesh(located[0]), _mesh(located[1]) if apart else None, cost)
    if rows.spacing and columns.spacing and not same_spacing(rows.spacing, columns.spacing):
        raise InputError(
            f"The spacing is {rows.spacing} on one side and {columns.spacing} on the other. Resample one, or "
            "give a space."
        )
    if shape_of(rows, 0) == shape_of(columns, 0):
        warn_if_doubtful(rows, columns)
    return Grid(shape_of(rows, 0), rows.spacing or columns.spacing or 1.0, cost)


def for_device(space: Any, device: str) -> Any:
    """On a GPU, a cost function gets CuPy arrays alone."""
    if isinstance(space, list | tuple):
        made = {id(each): for_device(each, device) for each in space}
        return [made[id(each)] for each in space]
    if device == "gpu" and isinstance(space, Points) and callable(space.cost):
        space = copy.copy(space)
        space.cost = OnGpu(space.cost)
    return space


def check_shape(shape: tuple[int, ...], space: Space, side: int, what: str) -> None:
    expected = sides(space)[side]
    if shape != expected and not (
        math.prod(shape) == math.prod(expected) and (len(shape) == 1 or not isinstance(space, Grid))
    ):
        raise InputError(
            f"Expected {what} to have shape {expected}, for the {('rows', 'columns')[side]} of {space!r}, but its "
            f"shape is {shape}. Bring all measures to one shape, or give a space that fits."
            + " If these are points, pass dot.Cloud(points), or --form cloud."
            * may_be_samples(shape)
        )


def check_shapes(collection: Collection, spaces: Sequence[Space], side: int, what: str = "measure") -> None:
    """One space for all measures, or one each."""
    for number in range(len(collection) if isinstance(collection._data, list) else len(spaces)):
        check_shape(shape_of(collection, number), spaces[number % len(spaces)], side, f"{what} {number}")
