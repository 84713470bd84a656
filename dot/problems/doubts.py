"""Arrays that would be taken as a grid, and may well be meant as something else. Each gets one warning."""

import math
from typing import Any

import numpy as np

from dot.errors import warn
from dot.io.collection import Collection, Lazy, has_clouds, part, shape_of
from dot.io.words import axis_of, is_channel

_SHORTEST = 8  # side of a picture, or count of samples
_THIN = 30  # times as long as wide: beyond three columns, only such an image is unusual
_MOST_LOOKED_AT = 2**25  # bins


def _first_measure(measures: Collection) -> Any:
    """None where that would take a job of its own."""
    is_near = isinstance(measures._data, np.ndarray | list | Lazy)
    return part(measures, 0, 1).load()[0] if is_near and math.prod(shape_of(measures, 0)) <= _MOST_LOOKED_AT else None


def _has_no_order(rows: Any) -> bool:
    """Neighbouring rows of an image are alike, and those of samples are not."""
    if rows is None or not np.isfinite(rows).all():
        return False
    rows = np.asarray(rows, dtype=float)
    rows = rows / (np.abs(rows).max() or 1.0)
    return bool(
        np.median(np.abs(np.diff(rows, axis=0))) > 0.4 * np.median(np.abs(rows - np.roll(rows, len(rows) // 2, 0)))
    )


def may_be_samples(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] >= max(_SHORTEST, 3 * shape[1])


def _as_samples(measures: Collection) -> str | None:
    shape = shape_of(measures, 0)
    if not may_be_samples(shape) or measures.spacing or measures._orientation:
        return None
    count, width = shape
    if width not in (2, 3) and not (count >= _THIN * width and _has_no_order(_first_measure(measures))):
        return None
    return (
        f"An array of shape {shape} is taken as an image of {count:,} x {width} masses. If it is {count:,} points in "
        f"{width} dimension(s), pass dot.Cloud(points), or --form cloud. If it is an image, give its space: "
        f"dot.Grid({shape}), or --spacing 1."
    )


def _colour_axis(measures: Collection) -> int | None:
    shape = shape_of(measures, 0)
    named = [axis for axis, name in enumerate(measures._axes) if is_channel(name) and shape[axis] > 1]
    if named or len(shape) != 3 or sorted(shape)[1] < _SHORTEST or measures._orientation:
        return named[0] if named and len(shape) > 1 else None
    if measures._axes and any(axis_of(name) == "z" for name in measures._axes):
        return None
    if shape[-1] == 3:
        return -1
    axis = -1 if shape[-1] == 4 else 0 if shape[0] in (3, 4) else None
    if axis is None:
        return None
    if (first := _first_measure(measures)) is None:
        return axis if getattr(measures._data, "dtype", None) == np.uint8 else None
    is_opaque = shape[axis] == 4 and np.all(np.take(first, 3, axis) == 1)
    are_bytes = 1 < first.max() <= 255 and not (first % 1).any()
    return axis if is_opaque or are_bytes else None


def _as_colours(measures: Collection) -> str | None:
    if (axis := _colour_axis(measures)) is None:
        return None
    shape = shape_of(measures, 0)
    return (
        f"An array of shape {shape} is taken as a grid of {len(shape)} axes, so mass can move along its axis of "
        f"{shape[axis]}. If those are colours, give channels={axis}, or --channels {axis}. If it is a volume, give its "
        f"space: dot.Grid({shape}), or --spacing 1."
    )


def warn_if_doubtful(*sides: Collection) -> None:
    """For measures that were given no space."""
    for measures in sides:
        if not has_clouds(measures) and (doubt := _as_colours(measures) or _as_samples(measures)):
            warn(doubt)
            return
