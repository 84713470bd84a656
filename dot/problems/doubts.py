"""Arrays that could be a grid, and may as well be meant as something else. Their shapes decide, never their values."""

from dot.errors import InputError
from dot.io.collection import Collection, shape_of
from dot.io.words import axis_of, counts_measures, is_channel, is_member, is_of_an_image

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


def require_one_dimension_of_measures(measures: Collection) -> None:
    """Raise an error if the names of their axes say that some of them are not axes of the bins."""
    bins = measures._bins
    if len(bins.axes) != len(shape := shape_of(measures, 0)):
        return
    names = [name for name, length in zip(bins.axes, shape, strict=True) if length > 1]
    if len(bins.bearings) == 2:
        others = [name for name in bins.axes if name not in bins.bearings]
    else:
        is_picture = sum(map(is_of_an_image, names)) > 1 or bins.scattered is not None
        others = [name for name in names if is_member(name) or (is_picture and counts_measures(name))]
        others = others * (len(others) < len(names))
    if others:
        name = next(filter(is_member, others), others[0])
        raise InputError(
            f"The measures have the axis {name!r} beside those of their bins, and mass would move along it. Name the "
            f"dimension to reduce, and the others are kept: dot.barycenter(array, dim={name!r}), or --dim {name}; "
            "dot.pairwise takes the same. For a distance at each place, use dot.paired(a, b). To solve each layer by "
            f"itself, give channels={name!r}. If mass should move along it, give a dot.Grid, or --spacing."
        )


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
