"""TIFF files as tifffile sees them: with axes of time, depth and bands, a spacing, and values as they are stored."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, shown
from dot.io import images
from dot.io.arrays import Source, check_header
from dot.io.locations import filesystem, open_file
from dot.io.objects import axis_named
from dot.io.options import Reading, Unclear, parsing
from dot.io.tiff_places import bins_in, is_a_map, steps_of

_NO_DATA = 42113  # GDAL's tag
_GREY = 1
_PALETTE = 3
_OPACITY = ((1,), (2,))  # of the extra samples
_ORIENTATION = 274


def is_tiff(path: str) -> bool:
    """By its first bytes, since a picture may have the ending of another format."""
    if not path.lower().endswith((".tif", ".tiff")):
        return False
    files, name = filesystem(path)
    with parsing(path):
        return files.cat_file(name, 0, 2) in (b"II", b"MM")


@contextlib.contextmanager
def _opened(path: str, is_paged: bool = False) -> Iterator[Any]:
    """If it `is_paged`, pages that were written one by one make one series."""
    import tifffile

    flags: Any = {"is_shaped": False} if is_paged else {}
    with parsing(path), open_file(path) as file, tifffile.TiffFile(file, **flags) as tiff:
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


def _full_series(tiff: Any) -> list[Any]:
    """Return the series that are neither a mask nor an overview."""
    return [each for each in tiff.series if not (each.keyframe.is_mask or each.keyframe.is_reduced)] or tiff.series


def _is_plain(tiff: Any) -> bool:
    """Whether it has no more than pages of pixels."""
    page = tiff.pages.first
    has_axes = tiff.is_imagej or tiff.is_ome or (tiff.is_shaped and len(tiff.series[0].axes.replace("S", "")) > 3)
    has_values = page.photometric == _PALETTE or _NO_DATA in page.tags or (page.samplesperpixel > 1) != _is_colour(tiff)
    has_more = len(_full_series(tiff)) < len(tiff.series) or len(tiff.series[0].levels) > 1
    return not (has_axes or has_values or has_more or is_a_map(tiff))


def _mask_of(tiff: Any, series: Any) -> HostArray | None:
    """Return where the pixels of a series are valid, in its shape, if the file has a mask of that size."""
    size = series.keyframe.imagelength, series.keyframe.imagewidth
    for other in tiff.series:
        if other.keyframe.is_mask and other.keyframe.shape == size:
            shape = [length if letter in "YX" else 1 for letter, length in zip(series.axes, series.shape, strict=True)]
            return np.broadcast_to(other.keyframe.asarray().reshape(shape) != 0, series.shape)
    return None


def _upright(values: HostArray, orientation: int) -> HostArray:
    """Turn the last two axes as TIFF's tag for the orientation says."""
    values = values.swapaxes(-1, -2) if orientation > 4 else values
    return values[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


@dataclass(frozen=True)
class _Layout:
    path: str
    shape: tuple[int, ...]  # of the series
    band: tuple[int, int] | None  # the axis of bands, and the one that is taken
    colour: int | None  # the axis of a picture's colours
    front: int  # which of the other axes comes first
    invert: bool
    is_paged: bool
    orientation: int

    def _values(self, series: Any, index: list[slice]) -> HostArray:
        within = len(series.keyframe.shape)
        pages = self.shape[: len(self.shape) - within]
        if len(series.pages) != math.prod(pages) or self.shape[len(pages) :] != series.keyframe.shape:
            return series.asarray()[tuple(index)]  # ImageJ lists only the first page of a large stack
        numbers = np.arange(math.prod(pages)).reshape(pages)[tuple(index[: len(pages)])]
        found = np.array([series.pages[int(each)].asarray()[tuple(index[len(pages) :])] for each in numbers.flat])
        return found.reshape(*numbers.shape, *found.shape[1:])

    def __call__(self, rows: slice) -> HostArray:
        dropped = [axis for axis in (self.colour, self.band and self.band[0]) if axis is not None]
        kept = [axis for axis in range(len(self.shape)) if axis not in dropped]
        index = [slice(None)] * len(self.shape)
        is_whole = self.invert or self.orientation != 1  # inverting may need the brightest pixel of all
        if not is_whole:
            index[kept[self.front]] = rows
        if self.band:
            index[self.band[0]] = slice(self.band[1], self.band[1] + 1)
        with _opened(self.path, self.is_paged) as tiff:
            series = _full_series(tiff)[0]
            values = self._values(series, index)
            mask = _mask_of(tiff, series)
            no_data = series.keyframe.tags.valueof(_NO_DATA)
        order = [kept.pop(self.front), *kept, *dropped]
        values = values.transpose(order)
        values = values[..., 0] if self.band else values
        masses = images.masses_of(values, self.invert, self.colour is not None)
        if no_data is not None and self.colour is None:
            with np.errstate(over="ignore"):
                masses[values == float(no_data)] = np.nan
        if mask is not None:
            masses[~mask[tuple(index)].transpose(order).reshape(*masses.shape, -1)[..., 0]] = 0
        return _upright(masses, self.orientation)[rows] if is_whole else masses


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
        is_plain = _is_plain(opened)
        is_picture = is_plain and (_is_colour(opened) or reading.keeps_colours)
        if is_picture and reading.channel is None and reading.along is None and images.can_open(path):
            return images.image(path, reading)  # Pillow knows the colour spaces
        is_paged = is_plain and len(opened.series) > 1
    with _opened(path, is_paged) as opened:
        series, *others = _full_series(opened)
        if count := sum(each.kind == series.kind for each in others):
            raise InputError(f"{shown(path)} holds {count + 1} series of pages. Save each in its own file.")
        check_header(path, series.shape, series.dtype)
        is_colour = _is_colour(opened)
        is_planes = opened.is_shaped and series.axes[0] == "S" and series.dtype != np.uint8 and reading.channel is None
        axes = "Q" + series.axes[1:] if is_planes else series.axes
        is_volume = "Z" in axes and (opened.is_ome or "Z" in steps_of(opened)[0] or len(axes.replace("S", "")) > 3)
        band = _band(axes, series.shape, is_colour, reading, path)
        colour = axes.index("S") if is_colour and not (band and axes[band[0]] == "S") else None
        colour = None if reading.keeps_colours else colour
        kept = [axis for axis in range(len(axes)) if axis != colour and not (band and axis == band[0])]
        first = kept[0] if reading.along is None else axis_named(reading.along, axes, len(axes), shown(path))
        if first not in kept:
            raise InputError(f"The axis {axes[first]} of {shown(path)} holds colours, so it cannot count measures.")
        front = kept.index(first)
        kept = [first, *(axis for axis in kept if axis != first)]
        letters = "".join(axes[axis] for axis in kept)
        is_stack = reading.along is not None or (
            len(kept) > 2 + (is_colour and reading.keeps_colours) and not (axes[first] == "Z" and is_volume)
        )
        bins = bins_in(opened, letters[is_stack or (reading.form == "stack" and len(kept) > 2) :])
        orientation = int(series.keyframe.tags.valueof(_ORIENTATION, 1)) if is_plain and letters.endswith("YX") else 1
    shape = _upright(np.broadcast_to(0, [series.shape[axis] for axis in kept]), orientation).shape
    read = _Layout(path, series.shape, band, colour, front, reading.invert, is_paged, orientation)
    return Source(shape, read, f"TIFF ({letters})", is_stack, bins, is_ordered=True)
