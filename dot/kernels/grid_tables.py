"""The small kernels that a separable cost needs along each axis of a grid.

An axis is cut into tiles. Between an output tile and an input tile, the Gibbs kernel is
``2**(row_tilt[i] + column_tilt[j]) * small[i - j]``. The tilts are whole numbers that carry its
huge range, and the tiles are narrow enough that `small` cannot underflow. All of it depends only
on how many tiles apart the two are, so the tables stay in the processor's nearest cache.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels.powers import LOG2_E

ROW_BLOCK = 8  # outputs that the compiled product keeps in registers
_SHARP_TILE = 32  # narrow, so that a pass can skip most tiles
_BLURRY_TILE = 256  # where nearly all matter; a tile of inputs still fits the nearest cache
# Binary orders of magnitude that `small` may span: the format's range, less its precision.
_RANGE = {"float64": 900.0, "float32": 80.0}


class Axis(NamedTuple):
    """One axis of a grid, with the cost ``(spacing * steps) ** power``."""

    length: int
    spacing: float
    power: int  # 1 or 2
    period: int = 0  # if not 0, the axis is a circle of so many bins, unrolled: only the shorter way round counts

    def cost(self, steps: HostArray | int) -> Any:
        return (self.spacing * np.abs(steps)) ** self.power


class Tiles(NamedTuple):
    """Row d of each array serves an output tile that lies d - (count - 1) tiles after the input."""

    row_tilt: HostArray
    column_tilt: HostArray
    small: HostArray  # for i - j from 1 - width to width - 1


def _tile_width(axis: Axis, reg: float, dtype: str) -> int:
    scale = LOG2_E / reg
    is_blurry = scale * axis.cost(axis.length) <= _RANGE["float64"]
    steps = np.arange(min(_BLURRY_TILE if is_blurry else _SHARP_TILE, axis.length))
    # A tilt's slope is rounded, which leaves up to half an order for each step, either way.
    leftover = min(0.5, scale * (axis.cost(axis.length + 1) - axis.cost(axis.length)))
    width = int(np.count_nonzero(scale * axis.cost(steps) + 2 * leftover * steps <= _RANGE[dtype]))
    return width - width % ROW_BLOCK if ROW_BLOCK < width < axis.length else width


def tiles(axis: Axis, reg: float, dtype: str, weighted: bool) -> Tiles:
    """Tile one axis. With `weighted`, the kernel is multiplied by the cost."""
    width = _tile_width(axis, reg, dtype)
    count = math.ceil(axis.length / width)
    offsets = np.arange(1 - width, width)
    steps = width * np.arange(1 - count, count)[:, None] + offsets
    cost = axis.cost(steps)
    level = cost * (-LOG2_E / reg)
    slope = np.rint((level[:, -1:] - level[:, :1]) / max(2 * width - 2, 1))
    level -= slope * offsets
    top = np.ceil(level.max(axis=1, keepdims=True))
    small = np.exp2(level - top)
    if axis.period:
        small *= (2 * steps <= axis.period) & (-2 * steps < axis.period)
    if weighted:
        unit = round(math.log2(axis.cost(1)))
        small *= np.ldexp(cost, -unit)
        top += unit
    tilt = slope * np.arange(width)
    return Tiles(top + tilt, -tilt, small)


class Packed(NamedTuple):
    """All axes in one array. A row of `layout` is: length, tile width, start in `table`.

    An axis starts with its ramp, the log2 kernel for each step from 1 - length to length - 1.
    One record per distance between tiles follows: row tilts, column tilts, `small`, and zeros to fill a block of rows.
    """

    layout: HostArray
    table: HostArray


def _pack(parts: list[tuple[int, int, HostArray]], dtype: str) -> Packed:
    starts = np.cumsum([0] + [numbers.size for *_, numbers in parts])
    layout = [(length, width, start) for (length, width, _), start in zip(parts, starts, strict=False)]
    table = np.concatenate([numbers for *_, numbers in parts] + [np.zeros(ROW_BLOCK)])
    return Packed(np.array(layout, dtype=np.int64), table.astype(dtype))


def _ramp(axis: Axis) -> HostArray:
    return -axis.cost(np.arange(1 - axis.length, axis.length))


@lru_cache(maxsize=64)
def gibbs_tables(axes: tuple[Axis, ...], reg: float, dtype: str, weighted_axis: int = -1) -> Packed:
    parts = []
    for number, axis in enumerate(axes):
        tiled = tiles(axis, reg, dtype, number == weighted_axis)
        records = np.hstack([*tiled, np.zeros((len(tiled.small), ROW_BLOCK))])
        numbers = np.concatenate([_ramp(axis) * (LOG2_E / reg), records.ravel()])
        parts.append((axis.length, tiled.row_tilt.shape[1], numbers))
    return _pack(parts, dtype)


@lru_cache(maxsize=8)
def cost_tables(axes: tuple[Axis, ...]) -> Packed:
    """Ramps alone, in units of the cost."""
    return _pack([(axis.length, 2 * ROW_BLOCK, _ramp(axis)) for axis in axes], "float64")
