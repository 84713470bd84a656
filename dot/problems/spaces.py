"""The space that a job's measures live on: the user's, or the one that they imply."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.cost_range import SMALLEST_COST
from dot.geometry.costs import cost_for
from dot.geometry.orientation import same_spacing
from dot.geometry.spaces import Grid, Points, Space
from dot.io.changes import padded
from dot.io.collection import Collection, check_stored, has_clouds, shape_of
from dot.io.objects import aligned_with
from dot.problems import degrees
from dot.problems.alignment import align
from dot.problems.doubts import may_be_samples, require_a_grid, require_one_dimension_of_measures
from dot.problems.fingerprints import has_arcs
from dot.problems.options import Options


def check_space(space: Any) -> None:
    if not isinstance(space, Space):
        hint = " For a cost matrix, pass dot.Matrix(cost)." if hasattr(space, "shape") else ""
        raise InputError(
            f"Expected space to be a dot.Grid, dot.Points or dot.Matrix, or a Globe, Mesh or Graph, "
            f"but got {type(space).__name__}.{hint}"
        )
    if space.is_matrix:
        check_stored(space.cost, "the cost")


class Placed(NamedTuple):
    """Measures, with all that follows from their coordinates and from what the user gave."""

    sides: list[Collection]  # one or two
    space: Space | None  # None for clouds
    cost: Any  # between clouds
    density: bool  # whether the values must still be multiplied by the areas
    order: HostArray | None = None  # the flat positions that the bins of the second side had, if they have moved


def _mesh(collection: Collection) -> HostArray:
    axes = collection._bins.axes
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, len(axes))


def _implied(rows: Collection, columns: Collection, cost: Any) -> Space:
    """Return the space of measures that are not on the globe."""
    located = [each for each in (rows, columns) if each._bins.axes]
    apart = len(located) == 2 and not rows._bins.has_coordinates_of(columns._bins)
    if has_arcs(cost) and any(each._bins.counted for each in located):
        raise InputError("Great circles need latitudes and longitudes, but an axis has no coordinates. Give it some.")
    if apart or (located and (located[0].spacing is None or has_arcs(cost))):  # or shifted or uneven coordinates
        return Points(_mesh(located[0]), _mesh(located[1]) if apart else None, cost)
    if rows.spacing and columns.spacing and not same_spacing(rows.spacing, columns.spacing):
        raise InputError(
            f"The spacing is {rows.spacing} on one side and {columns.spacing} on the other. Resample one, or "
            "give a space."
        )
    if shape_of(rows, 0) == shape_of(columns, 0):
        require_a_grid(columns if columns._bins.is_grid else rows)
    grid = Grid(shape_of(rows, 0), rows.spacing or columns.spacing or 1.0, cost)
    return degrees.around_the_circle(grid, located[0]._bins) if located else grid


def _require_no_underflow(cost: Any, points: Sequence[HostArray]) -> None:
    """Raise an error if a high power would make the cost of some move between these points zero."""
    if callable(cost) or (power := cost_for(cost).power) <= 2:
        return
    shortest = SMALLEST_COST ** (1 / power)
    places = np.concatenate(points)
    steps = np.diff(np.sort(places, axis=0), axis=0)
    if not ((steps > 0) & (steps < shortest)).any():
        return
    from scipy.spatial import KDTree

    places = np.unique(places, axis=0)
    if (least := KDTree(places).query(places, [2], p=math.inf)[0].min()) < shortest:
        raise InputError(
            f"Some points lie {least:g} apart, and that to the power {power:g} is too small for float64. "
            "Scale the coordinates up, or lower the power."
        )


def _between_clouds(given: list[Collection], space: Any, options: Options, what: str) -> Placed:
    if not all(map(has_clouds, given)):
        raise InputError(
            "Expected clouds on both sides or on neither. dot.Cloud(points, weights) makes one from an array."
        )
    if space is not None:
        raise InputError("Clouds bring their own support, so they take no space. Name the ground cost with cost=.")
    cost = degrees.cost_of_clouds(given, options.cost)
    given = list(map(degrees.latitude_first, given)) if has_arcs(cost) else given
    given = [given[0], *(aligned_with(side, given[0], what) for side in given[1:])]
    if len({side._data[0].points.shape[1] for side in given}) == 1:
        _require_no_underflow(cost, [cloud.points for side in given for cloud in side._data])
    return Placed(given, None, cost or "sqeuclidean", bool(options.density))


def placed(given: list[Collection], space: Any, options: Options, what: str) -> Placed:
    """Bring one or two collections into one order, and find their space. `what` names them in messages."""
    if options.alpha is not None:
        raise InputError("The option alpha is for shapes that have features. See dot.Shape.")
    if any(map(has_clouds, given)):
        return _between_clouds(given, space, options, what)
    if space is not None:
        if options.cost is not None:
            raise InputError("Give the cost either in the space or as cost=, not both.")
        check_space(space)
        space = space.for_gpu() if options.resources.device == "gpu" else space
        given = [padded(side, size) for side, size in zip(given, space.sizes, strict=False)]
    given = [degrees.oriented(side, space) for side in given]
    for side in given if space is None or degrees.is_a_globe(space) else ():
        require_one_dimension_of_measures(side)
    rows, columns, space, order = align(given[0], given[-1], space, what)
    given = [rows, columns][: len(given)]
    fields = [side._bins for side in given if side._bins.is_in_degrees]
    is_on_globe = bool(fields) and (space is None or degrees.is_a_globe(space))
    density = (is_on_globe and fields[0].is_per_area) if options.density is None else bool(options.density)
    if space is None and fields:
        given, space = degrees.on_the_globe(given, options.cost, density)
        density &= space.domain is not None or (callable(options.cost) and bool(options.density))
    elif space is None:
        space = _implied(rows, columns, options.cost or "sqeuclidean")
        if not (callable(options.cost) or has_arcs(options.cost)):
            degrees.require_short_way(given, space)
    if space.supports and len({points.shape[1] for points in space.supports}) == 1:
        _require_no_underflow(space.cost, space.supports)
    elif space.is_grid:
        _require_no_underflow(space.cost, [np.array([[0.0], [min(space.settings()["spacing"])]])])
    return Placed(given, space.resolved(), options.cost, density, order)


def check_shapes(collection: Collection, spaces: Sequence[Space], side: int, name: str) -> None:
    """Raise an error unless the measures fit a side of one space, or each of its own. See `Plain.of` for `name`."""
    for number in range(len(collection) if spaces and isinstance(collection._data, list) else len(spaces)):
        space, shape = spaces[number % len(spaces)], shape_of(collection, number)
        if not space.takes(shape, side):
            hint = " If these are points, pass dot.Cloud(points), or --form cloud." * may_be_samples(shape)
            raise InputError(
                f"Expected {name.format(number)} to have shape {space.sides[side]}, for the "
                f"{('rows', 'columns')[side]} of {space!r}, but its shape is {shape}. Bring all measures to one "
                f"shape, or give a space that fits.{hint}"
            )
