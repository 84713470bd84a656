"""TIFF files as tifffile sees them: with axes of time, depth and bands, a spacing, and values as they are stored."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io import images
from dot.io.arrays import Source, check_header
from dot.io.locations import filesystem, open_file
from dot.io.objects import axis_named
from dot.io.options import Reading, Unclear, parsing
from dot.io.orientation import Orientation

_NO_DATA = 42113  # GDAL's tag
_GREY = 1
_PALETTE = 3
_OPACITY = ((1,), (2,))  # of the extra samples
_MICRONS = ("um", "micron", "microns", "µm", "μm", "\\u00B5m")


def is_tiff(path: str) -> bool:
    """By its first bytes, since a picture may have the ending of another format."""
    if not path.lower().endswith((".tif", ".tiff")):
        return False
    files, name = filesystem(path)
    with parsing(path):
        return files.cat_file(name, 0, 2) in (b"II", b"MM")


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    import tifffile

    with parsing(path), open_file(path) as file, tifffile.TiffFile(file) as tiff:
        yield tiff


def _is_colour(tiff: Any) -> bool:
    """Whether the samples of a pixel are the colours or the opacity of a picture, and not bands of data."""
    page = tiff.pages.first
    samples = page.samplesperpixel
    has_opacity = tuple(page.extrasamples) in _OPACITY
    # tifffile once wrote any array of three or four planes as colours.
    is_planes = tiff.is_shaped and page.planarconfig == 2
    if samples == 1 or page.dtype.kind != "u" or is_planes:
        return False
    if page.photometric <= _GREY:
        return samples == 2 and has_opacity
    return page.photometric > _PALETTE or samples == 3 or (samples == 4 and (has_opacity or tiff.is_shaped))


def _is_a_picture(tiff: Any, path: str) -> bool:
    """Whether it has no more than pages of pixels, which Pillow reads in every compression and turns upright."""
    page = tiff.pages.first
    has_axes = tiff.is_imagej or tiff.is_ome or (tiff.is_shaped and len(tiff.series[0].axes.replace("S", "")) > 3)
    has_values = page.photometric == _PALETTE or _NO_DATA in page.tags or (page.samplesperpixel > 1) != _is_colour(tiff)
    return not (has_axes or has_values) and images.can_open(path)


def _steps(tiff: Any) -> tuple[dict[str, float], str]:
    """The spacing of those of the axes X, Y and Z that have one, and its unit."""
    if tiff.is_ome:
        pixels = next(
            node.attrib for node in ElementTree.fromstring(tiff.ome_metadata).iter() if "SizeX" in node.attrib
        )
        steps = {axis: float(pixels[key]) for axis in "XYZ" if (key := f"PhysicalSize{axis}") in pixels}
        units = {pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in steps}
    else:
        about = tiff.imagej_metadata or {}
        is_calibrated = tiff.is_imagej and ("unit" in about or "spacing" in about)
        steps = (
            dict(zip("XY", (1 / each for each in tiff.pages.first.resolution), strict=True)) if is_calibrated else {}
        )
        steps |= {"Z": abs(float(about["spacing"]))} if "spacing" in about else {}
        units = {about.get(f"{axis}unit", about.get("unit", "pixel")) for axis in ("", "y", "z")}
    units = {"µm" if unit in _MICRONS else unit for unit in units}
    if len(units) > 1:
        raise InputError(f"The axes of {tiff.filename} have different units: {', '.join(sorted(units))}.")
    return {axis: float(f"{step:.7g}") for axis, step in steps.items()}, next(iter(units), "pixel")


@dataclass(frozen=True)
class _Layout:
    path: str
    shape: tuple[int, ...]  # of the series
    band: tuple[int, int] | None  # the axis of bands, and the one that is taken
    colour: int | None  # the axis of a picture's colours
    front: int  # which of the other axes comes first
    invert: bool

    def _page(self, tiff: Any, number: int) -> HostArray:
        page = tiff.series[0].pages[number]
        try:
            return page.asarray()
        except (ValueError, ImportError):
            if not images.can_open(self.path):
                raise
            return images.as_stored(self.path, page.index)  # tifffile needs another package for LZW and JPEG

    def _values(self, tiff: Any, index: list[slice]) -> HostArray:
        series = tiff.series[0]
        within = len(series.keyframe.shape)
        pages = self.shape[: len(self.shape) - within]
        if len(series.pages) != math.prod(pages) or self.shape[len(pages) :] != series.keyframe.shape:
            return series.asarray()[tuple(index)]  # ImageJ lists only the first page of a large stack
        numbers = np.arange(math.prod(pages)).reshape(pages)[tuple(index[: len(pages)])]
        found = np.array([self._page(tiff, int(each))[tuple(index[len(pages) :])] for each in numbers.flat])
        return found.reshape(*numbers.shape, *found.shape[1:])

    def __call__(self, rows: slice) -> HostArray:
        dropped = [axis for axis in (self.colour, self.band and self.band[0]) if axis is not None]
        kept = [axis for axis in range(len(self.shape)) if axis not in dropped]
        index = [slice(None)] * len(self.shape)
        if not self.invert:  # which may need the brightest pixel of all
            index[kept[self.front]] = rows
        if self.band:
            index[self.band[0]] = slice(self.band[1], self.band[1] + 1)
        with _opened(self.path) as tiff:
            values = self._values(tiff, index)
            no_data = tiff.pages.first.tags.valueof(_NO_DATA)
        values = values.transpose([kept.pop(self.front), *kept, *dropped])
        values = values[..., 0] if self.band else values
        masses = images.masses_of(values, self.invert, self.colour is not None)
        if no_data is not None and self.colour is None:
            with np.errstate(over="ignore"):
                masses[values == float(no_data)] = np.nan
        return masses[rows] if self.invert else masses


def _band(axes: str, shape: tuple[int, ...], is_colour: bool, reading: Reading, path: str) -> tuple[int, int] | None:
    bands = [axis for axis, letter in enumerate(axes) if letter == "C" or (letter == "S" and not is_colour)]
    if reading.along is not None:
        bands = [axis for axis in bands if axis != axis_named(reading.along, axes, len(axes), shown(path))]
    if reading.channel is not None:
        bands = bands or [axis for axis, letter in enumerate(axes) if letter == "S"]
        if not bands or not 0 <= reading.channel < shape[bands[0]]:
            count = shape[bands[0]] if bands else 0
            raise InputError(f"{shown(path)} has {count} channels, numbered from 0, so not {reading.channel}.")
        return bands[0], reading.channel
    if bands and not (bands == [0] and reading.form in ("stack", "single")):
        whether = f"one of its {shape[bands[0]]} channels is meant, or each is a measure (its axes are {axes})"
        raise Unclear(shown(path), whether, f"--channel 0 or --along {axes[bands[0]]}")
    return None


def tiff(path: str, reading: Reading) -> Source:
    with _opened(path) as opened:
        images.require_small(path, (opened.pages.first.imagelength, opened.pages.first.imagewidth))
        if reading.channel is None and reading.along is None and _is_a_picture(opened, path):
            return images.image(path, reading)
        series = opened.series[0]
        if sum(each.kind == series.kind for each in opened.series) > 1:
            raise InputError(f"{shown(path)} holds {len(opened.series)} series of pages. Save each in its own file.")
        check_header(path, series.shape, series.dtype)
        is_colour = _is_colour(opened)
        is_planes = opened.is_shaped and series.axes[0] == "S" and series.dtype != np.uint8 and reading.channel is None
        axes = "Q" + series.axes[1:] if is_planes else series.axes
        steps, unit = _steps(opened)
        is_volume = "Z" in axes and (opened.is_ome or "Z" in steps or len(axes.replace("S", "")) > 3)
    band = _band(axes, series.shape, is_colour, reading, path)
    colour = axes.index("S") if is_colour and not (band and axes[band[0]] == "S") else None
    colour = None if reading.keeps_colours else colour
    kept = [axis for axis in range(len(axes)) if axis != colour and not (band and axis == band[0])]
    first = kept[0] if reading.along is None else axis_named(reading.along, axes, len(axes), shown(path))
    if first not in kept:
        raise InputError(f"The axis {axes[first]} of {shown(path)} holds colours, so it cannot count measures.")
    read = _Layout(path, series.shape, band, colour, kept.index(first), reading.invert)
    kept = [first, *(axis for axis in kept if axis != first)]
    is_stack = reading.along is not None or (
        len(kept) > 2 + (is_colour and reading.keeps_colours) and not (axes[first] == "Z" and is_volume)
    )
    spacing = tuple(steps.get(axes[axis], 1.0) for axis in kept[is_stack:]) if steps else None
    letters = "".join(axes[axis] for axis in kept)
    orientation = Orientation(np.eye(3), letters[is_stack:], unit) if steps else None
    shape = tuple(series.shape[axis] for axis in kept)
    return Source(shape, read, f"TIFF ({letters})", is_stack, spacing, orientation=orientation, is_ordered=True)
