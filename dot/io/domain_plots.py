"""Measures drawn on a map, a shaded surface, a graph or a masked grid."""

import math
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry.cells import Cells, on_unit_sphere
from dot.geometry.domain import Domain
from dot.geometry.globe import Globe
from dot.geometry.graph import Graph
from dot.geometry.masked_grid import MaskedGrid
from dot.geometry.mesh import Mesh
from dot.geometry.paths import sources_of
from dot.geometry.places import places_of
from dot.io.figures import Scale, beside, titles
from dot.io.plots import heaviest_slice

MASS = "YlGnBu"
_CLOSED = "0.72"
_PIXELS = 400  # along each side of a map of cells
_ARROWS = 24  # along the longer side of a picture


@singledispatch
def draw(domain: Domain, axes: Any, values: HostArray, scale: Scale, has_ticks: bool = False) -> HostArray:
    """Draw a flat measure. Returns where each bin lies in the picture, (n, 2), or NaN for one that is hidden."""
    raise TypeError(domain)


def _in_degrees(axes: Any) -> dict[str, Any]:
    """Return what a drawing on these Axes needs if its places are degrees. Those of Cartopy have a projection."""
    if not hasattr(axes, "coastlines"):
        return {}
    from cartopy.crs import PlateCarree

    return {"transform": PlateCarree()}


def _degrees(value: float, signs: str) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else signs[int(value > 0)]}"


def _as_a_map(axes: Any, latitudes: HostArray, has_ticks: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.set(facecolor=_CLOSED)
    if _in_degrees(axes):
        return
    axes.set(aspect=1 / _narrowing(latitudes), ylim=np.clip(axes.get_ylim(), -90, 90))
    axes.spines[:].set(visible=True, color="0.6")
    for axis, signs in ((axes.xaxis, "WE"), (axes.yaxis, "SN")):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 1.5, 2, 3, 4.5, 6, 9, 10]))
        axis.set_major_formatter(lambda value, _, signs=signs: _degrees(value, signs))
    if not has_ticks:
        axes.set(xticks=[], yticks=[])


def _narrowing(latitudes: HostArray) -> float:
    return math.cos(math.radians(min(abs(latitudes.min() + latitudes.max()) / 2, 70)))


def _eastings(cells: Cells) -> HostArray:
    """Return the longitudes of cells, cut at the middle of their widest gap, or at the dateline if they have none."""
    east = cells.points[:, 1]
    known = np.unique(east[cells.is_open] % 360)
    gaps = np.diff(known, append=known[0] + 360)
    cut = known[gaps.argmax()] + gaps.max() / 2 if gaps.max() > 10 else 180
    return (east - cut) % 360 + cut - 360


def aspect_of(domain: Domain) -> float:
    """Return about how many times as wide as high its picture is."""
    if not isinstance(domain, Globe | Cells):
        return 1.0
    north = domain.points[:, 0]
    east = domain._east if isinstance(domain, Globe) else _eastings(domain)
    return float(np.clip(np.ptp(east) * _narrowing(north) / (np.ptp(north) or 1), 0.5, 4))


@draw.register
def _map(globe: Globe, axes: Any, values: HostArray, scale: Scale, has_ticks: bool = False) -> HostArray:
    field = np.where(globe.unfolded(globe.is_open), values, np.nan).reshape(globe.shape)
    field = np.roll(field, -globe._cut, axis=1)
    axes.pcolormesh(globe._east, globe.latitude, field, rasterized=True, **scale.options, **_in_degrees(axes))
    _as_a_map(axes, globe.latitude, has_ticks)
    return np.column_stack([np.resize(np.roll(globe._east, globe._cut), field.size), globe.points[:, 0]])


@draw.register
def _cells(cells: Cells, axes: Any, values: HostArray, scale: Scale, has_ticks: bool = False) -> HostArray:
    """Each pixel of a regular map takes the value of the nearest cell, unless that is far away."""
    from scipy.spatial import KDTree

    places = np.column_stack([_eastings(cells), cells.points[:, 0]])
    east, north = (np.linspace(own.min(), own.max(), _PIXELS) for own in places[cells.is_open].T)
    tree = KDTree(known := on_unit_sphere(cells.points))
    pixels = np.stack(np.meshgrid(north, east, indexing="ij"), axis=-1).reshape(-1, 2)
    distances, nearest = tree.query(on_unit_sphere(pixels))
    is_near = distances <= tree.query(known, [min(5, len(known))])[0][nearest, 0]
    field = np.where(is_near & cells.is_open[nearest], values[nearest], np.nan).reshape(len(north), -1)
    axes.pcolormesh(east, north, field, rasterized=True, **scale.options, **_in_degrees(axes))
    _as_a_map(axes, north, has_ticks)
    return places


@draw.register
def _masked(grid: MaskedGrid, axes: Any, values: HostArray, scale: Scale, has_ticks: bool = False) -> HostArray:
    field = np.atleast_2d(np.where(grid.is_open, values, np.nan).reshape(grid.shape))
    steps = np.resize(grid.spacing, max(grid.dimensions, 2))[:3]
    if field.ndim > 2:
        field = np.fmax.reduce(
            field[heaviest_slice(np.abs(np.nan_to_num(field)) + 1e-300)[1]].reshape(*field.shape[1:3], -1), axis=2
        )
    axes.imshow(field, aspect=steps[-2] / steps[-1], interpolation="nearest", **scale.options)
    axes.set(facecolor=_CLOSED, xticks=[], yticks=[])
    places = np.indices(field.shape if grid.dimensions < 3 else grid.shape).reshape(-1, values.size)
    return places[:3][::-1][:2].T * 1.0


@draw.register
def _surface(mesh: Mesh, axes: Any, values: HostArray, scale: Scale, has_ticks: bool = False) -> HostArray:
    """Seen along its thinnest axis, from the side that has more of the measure."""
    from matplotlib.collections import PolyCollection

    points = mesh.vertices - mesh.vertices.mean(axis=0)
    depth = int(np.argmin(np.ptp(points, axis=0) * [1, 1.01, 1.02]))
    points = points[:, [*np.delete(range(3), depth), depth]]
    if np.abs(values) @ points[:, 2] < 0:
        points = points * [-1, 1, -1]
    faces = mesh.faces[np.argsort(points[mesh.faces, 2].sum(axis=1), kind="stable")]
    corners = points[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ [-0.3, 0.4, 0.87]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    colours = scale.mappable().to_rgba(values[faces].mean(axis=1))[:, :3] * np.minimum(0.45 + 0.55 * light, 1)[:, None]
    axes.add_collection(
        PolyCollection(list(corners[..., :2]), facecolors=colours, edgecolors=colours, linewidths=0.2, rasterized=True)
    )
    axes.autoscale_view()
    axes.set(aspect="equal")
    axes.set_axis_off()
    return np.where(points[:, 2:] >= 0, points[:, :2], np.nan)


@draw.register
def _network(graph: Graph, axes: Any, values: HostArray, scale: Scale, has_ticks: bool = False) -> HostArray:
    from matplotlib.collections import LineCollection

    places = np.pad(places_of(graph), ((0, 0), (0, 1)))[:, :2]
    ends = np.column_stack([sources_of(graph.near), graph.near.targets])
    lines = list(places[ends[ends[:, 0] < ends[:, 1]]])
    axes.add_collection(LineCollection(lines, linewidths=0.4, color=_CLOSED, zorder=0, rasterized=True))
    order = np.argsort(np.abs(values))
    sizes = (
        min(60, 4000 / len(values) ** 0.8)
        * (0.1 + np.minimum(np.abs(values[order]) / scale.high, 1))
        * (1 if has_ticks else 0.3)
    )
    axes.scatter(*places[order].T, s=sizes, c=values[order], linewidths=0, **scale.options)
    axes.set(aspect="equal")
    axes.set_axis_off()
    return places


def with_inputs(
    canvas: Any, domain: Domain, barycenter: HostArray, inputs: Sequence[HostArray], labels: Sequence[str], label: str
) -> None:
    """Draw a barycenter beside some of its inputs, all on one scale."""
    left, right = beside(canvas, [1, 1.2], main=1)
    scale = Scale.of([barycenter, *inputs], MASS)
    rows = 2 if len(inputs) > 1 + (not domain.is_on_the_globe) else 1
    cells = left.subplots(rows, max(1, math.ceil(len(inputs) / rows)), squeeze=False).ravel()
    for axes, values, name in zip(cells, inputs, titles(labels), strict=False):
        draw(domain, axes, values, scale)
        axes.set_title(name)
    for axes in cells[len(inputs) :]:
        axes.set_axis_off()
    left.suptitle("First inputs")
    draw(domain, axes := right.subplots(), barycenter, scale, True)
    right.colorbar(scale.mappable(), ax=axes, shrink=0.7, label=label)
    right.suptitle("Barycenter")


def moves(axes: Any, domain: Domain, change: HostArray, times: Callable[[HostArray], HostArray], label: str) -> None:
    """Draw the `change` from a to b, with arrows to where mass goes on average. `times` multiplies by the plan."""
    scale = Scale.of([*change, -np.abs(change).max()], MASS)
    places = draw(domain, axes, change, scale, True)
    limits = {} if _in_degrees(axes) else {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    axes.figure.colorbar(scale.mappable(), ax=axes, shrink=0.7, label=label)
    is_seen = np.isfinite(places[:, 0])
    places = np.nan_to_num(places)
    ends = on_unit_sphere(places[:, ::-1]) if domain.is_on_the_globe else places
    sums = times(np.column_stack([np.ones(len(places)), ends]) * is_seen[:, None]) * is_seen[:, None]
    # One arrow stands for all the mass that starts in a box of the picture.
    boxes = np.floor((places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1) * _ARROWS)
    box = np.unique(boxes, axis=0, return_inverse=True)[1].ravel()
    totals = np.column_stack([np.bincount(box, own) for own in (*(places.T * sums[:, 0]), *sums.T)])
    totals = totals[totals[:, 2] > 0.03 * totals[:, 2].max()]
    starts, goals = totals[:, :2] / totals[:, 2:3], totals[:, 3:] / totals[:, 2:3]
    if domain.is_on_the_globe:
        east = (np.degrees(np.arctan2(goals[:, 1], goals[:, 0])) - starts[:, 0] + 180) % 360 - 180 + starts[:, 0]
        goals = np.column_stack([east, np.degrees(np.arctan2(goals[:, 2], np.hypot(*goals[:, :2].T)))])
    if transform := _in_degrees(axes).get("transform"):
        starts, goals = (axes.projection.transform_points(transform, *own.T)[:, :2] for own in (starts, goals))
        is_whole = np.hypot(*(goals - starts).T) < np.ptp(axes.projection.x_limits) / 2  # the others cross its edge
        starts, goals, totals = starts[is_whole], goals[is_whole], totals[is_whole]
    colours = [(0, 0, 0, 0.15 + 0.7 * share) for share in totals[:, 2] / totals[:, 2].max(initial=1e-300)]
    axes.quiver(*starts.T, *(goals - starts).T, color=colours, angles="xy", scale_units="xy", scale=1, width=0.003)
    axes.set(title="From a to b: where the mass goes on average", **limits)
