"""Measures drawn on a map, a shaded surface, a graph or a masked grid."""

import math
from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry.domain import Domain
from dot.geometry.globe import Globe
from dot.geometry.graph import Graph
from dot.geometry.masked_grid import MaskedGrid
from dot.geometry.mesh import Mesh
from dot.geometry.paths import sources_of
from dot.geometry.places import places_of
from dot.io.figures import shortened
from dot.io.plots import heaviest_slice

_MASS = "YlGnBu"
_CLOSED = "0.72"


@singledispatch
def draw(domain: Domain, axes: Any, values: HostArray, top: float, has_ticks: bool = False) -> None:
    """A flat measure, in colours from 0 to `top`."""
    raise TypeError(domain)


@draw.register
def _map(globe: Globe, axes: Any, values: HostArray, top: float, has_ticks: bool = False) -> None:
    field = np.where(globe.unfolded(globe.is_open), values, np.nan).reshape(globe.shape)
    axes.pcolormesh(
        globe._east, globe.latitude, np.roll(field, -globe._cut, axis=1), cmap=_MASS, vmin=0, vmax=top, rasterized=True
    )
    middle = math.radians(min(abs(globe.latitude.mean()), 70))
    axes.set(facecolor=_CLOSED, aspect=1 / math.cos(middle), ylim=np.clip(axes.get_ylim(), -90, 90))
    if has_ticks:
        axes.set(xlabel="degrees east", ylabel="degrees north")
    else:
        axes.set(xticks=[], yticks=[])


@draw.register
def _masked(grid: MaskedGrid, axes: Any, values: HostArray, top: float, has_ticks: bool = False) -> None:
    field = np.atleast_2d(np.where(grid.is_open, values, np.nan).reshape(grid.shape))
    steps = np.resize(grid.spacing, max(grid.dimensions, 2))[:3]
    if field.ndim > 2:
        field = np.fmax.reduce(field[heaviest_slice(np.nan_to_num(field))[1]].reshape(*field.shape[1:3], -1), axis=2)
    axes.imshow(field, cmap=_MASS, vmin=0, vmax=top, aspect=steps[-2] / steps[-1], interpolation="nearest")
    axes.set(facecolor=_CLOSED, xticks=[], yticks=[])


@draw.register
def _surface(mesh: Mesh, axes: Any, values: HostArray, top: float, has_ticks: bool = False) -> None:
    """Seen along its thinnest axis, from the side that has more of the measure."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    points = mesh.vertices - mesh.vertices.mean(axis=0)
    depth = int(np.argmin(np.ptp(points, axis=0) * [1, 1.01, 1.02]))
    points = points[:, [*np.delete(range(3), depth), depth]]
    if values @ points[:, 2] < 0:
        points = points * [-1, 1, -1]
    faces = mesh.faces[np.argsort(points[mesh.faces, 2].sum(axis=1), kind="stable")]
    corners = points[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ [-0.3, 0.4, 0.87]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    colours = colormaps[_MASS](values[faces].mean(axis=1) / top)[:, :3] * np.minimum(0.45 + 0.55 * light, 1)[:, None]
    axes.add_collection(
        PolyCollection(list(corners[..., :2]), facecolors=colours, edgecolors=colours, linewidths=0.2, rasterized=True)
    )
    axes.autoscale_view()
    axes.set(aspect="equal")
    axes.set_axis_off()


@draw.register
def _network(graph: Graph, axes: Any, values: HostArray, top: float, has_ticks: bool = False) -> None:
    from matplotlib.collections import LineCollection

    places = np.pad(places_of(graph), ((0, 0), (0, 1)))[:, :2]
    ends = np.column_stack([sources_of(graph.near), graph.near.targets])
    lines = list(places[ends[ends[:, 0] < ends[:, 1]]])
    axes.add_collection(LineCollection(lines, linewidths=0.4, color=_CLOSED, zorder=0, rasterized=True))
    order = np.argsort(values)
    sizes = min(60, 4000 / len(values) ** 0.8) * (0.1 + np.minimum(values[order] / top, 1)) * (1 if has_ticks else 0.3)
    axes.scatter(*places[order].T, s=sizes, c=values[order], cmap=_MASS, vmin=0, vmax=top, linewidths=0)
    axes.set(aspect="equal")
    axes.set_axis_off()


def with_scale(canvas: Any, domain: Domain, values: HostArray, title: str, is_density: bool) -> None:
    from matplotlib import cm, colors

    axes = canvas.subplots()
    draw(domain, axes, values, values.max(), True)
    scale = cm.ScalarMappable(colors.Normalize(0, values.max()), _MASS)
    canvas.colorbar(scale, ax=axes, shrink=0.7, label="density" if is_density else "mass per bin")
    canvas.suptitle(title)


def several(
    canvas: Any, domain: Domain, measures: Sequence[HostArray], labels: Sequence[str], title: str, rows: int = 0
) -> None:
    rows = rows or (2 if len(measures) > 1 + (not isinstance(domain, Globe)) else 1)
    cells = canvas.subplots(rows, max(1, math.ceil(len(measures) / rows)), squeeze=False).ravel()
    for axes, values, label in zip(cells, measures, labels, strict=False):
        draw(domain, axes, values, values.max())
        axes.set_title(shortened(label, 14))
    for axes in cells[len(measures) :]:
        axes.set_axis_off()
    canvas.suptitle(title)
