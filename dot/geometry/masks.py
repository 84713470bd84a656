"""The straight moves between near cells of a grid that cross no masked cell."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dot.arrays import HostArray
from dot.kernels.paths import Arcs
from dot.parallel import limits

Offset = tuple[int, ...]

_WIDEST = math.radians(14.1)  # between neighbouring directions, so that a path is at most 0.8% too long
_LONGEST = 24  # cells


def along_axes(dimensions: int) -> list[Offset]:
    return [tuple(sign * (axis == own) for axis in range(dimensions)) for own in range(dimensions) for sign in (-1, 1)]


def within(reach: int, dimensions: int) -> list[Offset]:
    """One for each direction."""
    return [each for each in itertools.product(range(-reach, reach + 1), repeat=dimensions) if math.gcd(*each) == 1]


def in_a_plane(aspect: float) -> list[Offset]:
    """For cells whose second side is `aspect` times the first. Directions are split as in the Stern-Brocot tree."""

    def between(left: Offset, right: Offset) -> list[Offset]:
        middle = left[0] + right[0], left[1] + right[1]
        gap = math.atan2(right[1] * aspect, right[0]) - math.atan2(left[1] * aspect, left[0])
        is_fine = gap <= _WIDEST or max(middle) > _LONGEST
        return [] if is_fine else [*between(left, middle), middle, *between(middle, right)]

    quadrant = between((1, 0), (0, 1))
    return along_axes(2) + [(i * down, j * right) for i, j in quadrant for down in (-1, 1) for right in (-1, 1)]


def _touched(offset: Offset) -> HostArray:
    """The cells that a move meets, even at a corner: a diagonal wall has no gaps."""
    crossings = [(np.arange(abs(step)) + 0.5) / abs(step) for step in offset if step]
    nudges = 1e-9 * np.array(list(itertools.product((-1, 1), repeat=len(offset))))
    places = np.concatenate(crossings)[:, None, None] * offset + nudges
    return np.unique(np.rint(places).astype(int).reshape(-1, len(offset)), axis=0)


def open_moves(
    mask: HostArray,
    periodic: Sequence[bool],
    offsets: Iterable[tuple[Offset, HostArray | bool]],
    length: Callable[[Offset], HostArray | float],
) -> Arcs:
    """Each offset comes with the cells that may use it. Those, and the lengths, broadcast to the grid."""
    offsets = list(offsets)
    margin = max(max(map(abs, offset)) for offset, _ in offsets)
    numbers = np.where(mask, np.arange(mask.size, dtype=np.int32).reshape(mask.shape), -1)
    for axis, wraps in enumerate(periodic):
        widths = [(margin * (own == axis),) * 2 for own in range(mask.ndim)]
        numbers = np.pad(numbers, widths, "wrap") if wraps else np.pad(numbers, widths, constant_values=-1)

    def shifted(offset: Sequence[int]) -> HostArray:
        return numbers[
            *(slice(margin + step, margin + step + size) for step, size in zip(offset, mask.shape, strict=True))
        ]

    targets = np.empty((len(offsets), *mask.shape), np.int32)
    lengths = np.empty(targets.shape)
    for number, (offset, is_allowed) in enumerate(limits.heeded(offsets)):
        is_clear = np.logical_and.reduce([shifted(cell) >= 0 for cell in _touched(offset)])
        targets[number] = np.where(is_clear & is_allowed, shifted(offset), -1)
        lengths[number] = length(offset)
    by_bin = targets.reshape(len(offsets), -1).T
    is_move = by_bin >= 0
    firsts = np.concatenate([[0], np.cumsum(is_move.sum(axis=1))])
    return Arcs(firsts, by_bin[is_move], lengths.reshape(len(offsets), -1).T[is_move])
