"""Where the pixels of a TIFF lie, from the metadata of OME, ImageJ or GeoTIFF."""

from typing import Any
from xml.etree import ElementTree

import numpy as np

from dot.errors import InputError
from dot.geometry import units
from dot.geometry.bins import Bins
from dot.geometry.orientation import Orientation
from dot.io.volumes import SHEARED

_PIXEL_SCALE = 33550
_TIE_POINT = 33922
_TRANSFORMATION = 34264
_GEOGRAPHIC = 2  # of GTModelTypeGeoKey
_PIXEL_IS_POINT = 2  # of GTRasterTypeGeoKey


def is_a_map(tiff: Any) -> bool:
    return any(tag in tiff.pages.first.tags for tag in (_PIXEL_SCALE, _TRANSFORMATION))


def steps_of(tiff: Any) -> tuple[dict[str, float], str]:
    """Return the spacing of those of the axes X, Y and Z that have one, and its unit."""
    if tiff.is_ome:
        nodes = ElementTree.fromstring(tiff.ome_metadata).iter()
        pixels = next(node.attrib for node in nodes if "SizeX" in node.attrib)
        steps = {axis: float(pixels[key]) for axis in "XYZ" if (key := f"PhysicalSize{axis}") in pixels}
        names = {axis: pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in steps}
    elif {"unit", "spacing"} & set(about := tiff.imagej_metadata or {}):
        steps = dict(zip("XY", (1 / each for each in tiff.pages.first.resolution), strict=True))
        steps["Z"] = abs(float(about.get("spacing", 1)))  # ImageJ leaves out a step of 1
        names = {axis: about.get(f"{axis.lower()}unit", about.get("unit", "pixel")) for axis in steps}
    else:
        return {}, "pixel"
    unit = next(iter(names.values()), "pixel")
    unit = "µm" if units.factor(unit, "µm") == 1 else unit
    factors = {axis: units.factor(name, unit) or 0.0 for axis, name in names.items()}
    if not all(factors.values()):
        raise InputError(f"The axes of {tiff.filename} have different units: {', '.join(sorted(set(names.values())))}.")
    return {axis: float(f"{step * factors[axis]:.7g}") for axis, step in steps.items()}, unit


def _of_a_map(tiff: Any) -> Bins:
    page = tiff.pages.first
    keys = tiff.geotiff_metadata or {}
    if _TRANSFORMATION in page.tags:
        affine = np.reshape(page.tags.valueof(_TRANSFORMATION), (4, 4))[:2, [0, 1, 3]]
    else:
        across, down = page.tags.valueof(_PIXEL_SCALE)[:2]
        column, row, _, east, north = page.tags.valueof(_TIE_POINT, (0,) * 6)[:5]
        affine = np.array([[across, 0, east - column * across], [0, -down, north + row * down]])
    start = -0.5 * (keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT)
    corner = affine @ [start, start, 1]
    ways = affine[:, 1::-1]  # of a step down, and of one across
    lengths = np.linalg.norm(ways, axis=0)
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        if ways[0, 0] or ways[1, 1]:
            return Bins(doubt=f"The rows of {tiff.filename} are no latitudes. Resample it onto a grid that has them.")
        latitudes = corner[1] + ways[1, 0] * (np.arange(page.imagelength) + 0.5)
        longitudes = corner[0] + ways[0, 1] * (np.arange(page.imagewidth) + 0.5)
        bins = Bins(bearings={"lat": "latitude", "lon": "longitude"}, is_grid=True, is_per_area=True)
        return bins.at({"lat": latitudes, "lon": longitudes})
    unit = f"the units of EPSG:{int(keys['ProjectedCSTypeGeoKey'])}" if "ProjectedCSTypeGeoKey" in keys else "map units"
    orientation = Orientation(ways / lengths, "YX", unit, corner)
    doubt = SHEARED.format(tiff.filename) if orientation.is_sheared else None
    return Bins(tuple(lengths.tolist()), orientation=orientation, is_grid=True, doubt=doubt)


def bins_in(tiff: Any, axes: str) -> Bins:
    """Return the bins of one measure, which has these axes."""
    if is_a_map(tiff):
        if axes != "YX":
            return Bins(doubt=f"A measure of {tiff.filename} has the axes {axes}. Take one band, or give a dot.Grid.")
        return _of_a_map(tiff)
    steps, unit = steps_of(tiff)
    if not steps:
        return Bins(is_grid=True)
    doubt = None
    if lacking := [axis for axis in axes if axis in "XYZ" and axis not in steps]:
        doubt = (
            f"{tiff.filename} gives no spacing along {lacking[0]}, though it does along {' and '.join(steps)}. "
            f"Give all of {axes} in {unit}, with a dot.Grid or --spacing."
        )
    spacing = tuple(steps.get(axis, 1.0) for axis in axes)
    return Bins(spacing, orientation=Orientation(np.eye(3), axes, unit), is_grid=True, doubt=doubt)
