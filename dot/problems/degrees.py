"""Measures whose coordinates are latitudes and longitudes. Unless the user gives a space, they lie on the globe."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.bins import SAME_DEGREES, Bins
from dot.geometry.globe import Globe
from dot.geometry.spaces import Cloud, Grid, Points, Space
from dot.geometry.values import times_areas
from dot.io.changes import changed, layer, transposed
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.words import axis_of
from dot.problems.fingerprints import has_arcs

ON_THE_GLOBE = {None: "sqgreatcircle", "sqeuclidean": "sqgreatcircle", "euclidean": "greatcircle"}
_FLAT = "To take the degrees as flat, give a dot.Grid, or --spacing."


def is_a_globe(space: Space | None) -> bool:
    return space is not None and space.domain is not None and space.domain.is_on_the_globe


def oriented(side: Collection, space: Any) -> Collection:
    """Return fields for a globe with the latitude first, and without other axes of length one."""
    globe = space.domain if space is not None and isinstance(space.domain, Globe) else None
    bearings = side._bins.bearings
    if has_clouds(side) or len(bearings) != 2 or not (space is None or globe):
        return side
    for axis, name in reversed(list(enumerate(side._bins.axes))):
        if name not in bearings and shape_of(side, 0)[axis] == 1:
            side = layer(side, axis, 0)
    if len(side._bins.axes) != 2:
        return side
    if bearings[next(iter(side._bins.axes))] == "longitude":
        side = transposed(side)
    for name, bearing in bearings.items() if globe else ():
        own, wanted = side._bins.axes[name], getattr(globe, bearing)
        if own.shape == wanted.shape and (off := np.abs((own - wanted + 180) % 360 - 180) > 10 * SAME_DEGREES).any():
            raise InputError(
                f"The measures have the {bearing} {own[off][0]:g} where the globe has {wanted[off][0]:g}. "
                "Build it from them, with dot.Globe.of."
            )
    return side


def _bearings_of(cloud: Cloud) -> list[str | None]:
    return list(map(axis_of, (cloud._axes or ())[:8]))


def cost_of_clouds(sides: list[Collection], cost: Any) -> Any:
    """Return the cost between clouds: the user's, or great circles if their coordinates are degrees."""
    found = [_bearings_of(side._data[0]) for side in sides] if cost is None else []
    for bearings in found:
        if "longitude" in bearings and sorted(map(str, bearings)) != ["latitude", "longitude"]:
            raise InputError(
                "The clouds have a longitude, but their coordinates are not just that and a latitude. For great "
                "circles, keep only those two. To take the degrees as flat, give cost='sqeuclidean'."
            )
    return "sqgreatcircle" if any("longitude" in bearings for bearings in found) else cost


def latitude_first(side: Collection) -> Collection:
    """Return clouds as great circles take them."""
    clouds = list(side._data)
    for number, cloud in enumerate(clouds):
        if _bearings_of(cloud) == ["longitude", "latitude"]:
            clouds[number] = copy.copy(cloud)
            clouds[number].points, clouds[number]._axes = cloud.points[:, ::-1].copy(), cloud._axes[::-1]
    return replace(side, _data=clouds)


def _points_of(bins: Bins) -> HostArray:
    if bins.scattered is not None:
        return bins.scattered
    return np.stack(np.meshgrid(*bins.axes.values(), indexing="ij"), axis=-1).reshape(-1, 2)


def _times(areas: Any, values: Any, first: int) -> Any:
    return times_areas(values, areas.reshape(values.shape[1:]))


def _as_masses(side: Collection) -> Collection:
    """Return fields that are per area as masses. A single row or column has no area."""
    if not side._bins.is_in_degrees or min(shape_of(side, 0)) < 2:
        return side
    return changed(side, partial(_times, Globe.of(side).areas))


def on_the_globe(sides: list[Collection], cost: Any, is_density: bool) -> tuple[list[Collection], Space]:
    """Return the measures and the space that their degrees imply. On points, the measures are masses."""
    located = [side._bins for side in sides if side._bins.is_in_degrees]
    for bins in (side._bins for side in sides):
        if len(bins.counted) < len(bins.axes) and not bins.is_in_degrees and not bins.has_coordinates_of(located[0]):
            raise InputError(f"Only one side has latitudes and longitudes. Give both the same coordinates. {_FLAT}")
        if bins.scattered is not None and is_density:
            raise InputError(
                "The latitudes and longitudes are not those of a regular grid, so the cells' areas are not known. If "
                "the dataset has them, give dot.Globe.of(dataset) as the space. Or multiply the values by them and "
                "give density=False (--no-density), which says that they are masses."
            )
    if not (callable(cost) or has_arcs(cost) or cost in ON_THE_GLOBE):
        raise InputError(f"The coordinates are degrees, and the globe has no cost {cost!r}. {_FLAT}")
    cost = cost if callable(cost) else ON_THE_GLOBE.get(cost, cost)
    is_shared = located[0].has_coordinates_of(located[-1])
    is_a_field = located[0].scattered is None and min(map(len, located[0].axes.values())) > 1
    if is_shared and is_a_field and not callable(cost):
        latitude, longitude = located[0].axes.values()
        return sides, Globe(latitude, longitude, cost)
    points = Points(_points_of(located[0]), None if is_shared else _points_of(located[1]), cost)
    return list(map(_as_masses, sides)) if is_density and not callable(cost) else sides, points


def around_the_circle(grid: Grid, bins: Bins) -> Grid:
    """Return a grid whose axis of longitudes is periodic, if they go all the way round."""
    periodic = [
        bins.bearings.get(name) == "longitude" and abs(length * step - 360) < 0.01 * step
        for name, length, step in zip(bins.axes, grid.shape, grid.spacing, strict=False)
    ]
    return Grid(grid.shape, grid.spacing, grid.cost, periodic) if any(periodic) else grid


def require_short_way(sides: list[Collection], space: Space) -> None:
    """Raise an error for longitudes on a line, if the short way between two of them leaves it."""
    found = [side._bins.axes[name] for side in sides for name, own in side._bins.bearings.items() if own == "longitude"]
    if found and np.ptp(np.concatenate(found)) > 180 and not any(getattr(space, "periodic", ())):
        raise InputError(
            "The longitudes span more than 180 degrees, but are no even circle and have no latitudes. For great "
            f"circles, add an axis of latitudes. {_FLAT}"
        )
