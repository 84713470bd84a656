"""Arrays that could be a grid, and may as well be meant as something else. Their shapes decide, never their values."""

from dot.errors import InputError
from dot.io.collection import Collection, shape_of
from dot.io.words import axis_of, is_channel

_SHORTEST = 8  # side of a picture, or count of samples
_THIN = 5  # times as long as wide


def may_be_samples(shape: tuple[int, ...]) -> bool:
    if len(shape) != 2:
        return False
    count, width = shape
    return count >= _SHORTEST and count >= (3 if width < _SHORTEST else _THIN) * width


def _colour_axis(measures: Collection) -> int | None:
    shape, bins = shape_of(measures, 0), measures._bins
    if named := [axis for axis, name in enumerate(bins.axes) if is_channel(name) and shape[axis] > 1]:
        return named[0] if len(shape) > 1 else None
    if len(shape) != 3 or sorted(shape)[1] < _SHORTEST or bins.is_grid or "z" in map(axis_of, bins.axes):
        return None
    return -1 if shape[-1] in (3, 4) else 0 if shape[0] in (3, 4) else None


def require_a_grid(measures: Collection) -> None:
    """Raise an error if measures that were given no space may be colours or samples."""
    shape = shape_of(measures, 0)
    if (axis := _colour_axis(measures)) is not None:
        raise InputError(
            f"It is unclear whether the axis of {shape[axis]} in an array of shape {shape} holds colours, or mass may "
            f"move along it. For colours give channels={axis}, or --channels {axis}. For a volume give its space: "
            f"dot.Grid({shape}), or --spacing 1."
        )
    if may_be_samples(shape) and not measures._bins.is_grid:
        raise InputError(
            f"It is unclear whether an array of shape {shape} is {shape[0]:,} points in {shape[1]} dimension(s), or an "
            "image. For points pass dot.Cloud(points), or --form cloud. For an image give its space: "
            f"dot.Grid({shape}), or --spacing 1."
        )
