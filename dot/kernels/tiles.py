"""Tile kernels in the array API: the same code on NumPy and on a GPU.

Nothing here reads a value back or branches on one, so a pass never waits for the device.
"""

import math
from collections.abc import Callable

from dot.arrays import Array, finite_or, log, logsumexp, namespace
from dot.kernels.grid_tables import Tiles
from dot.kernels.points import LOGSUMEXP, MAXIMUM
from dot.kernels.powers import LN_2

TILE_ENTRIES = 2**19


def reduce_strips(mode: int, strip: Callable[[slice], Array], size: int, values: Array, reg: float) -> Array:
    """As `point_kernels.sweep`, where `strip(outputs)` gives the costs of some outputs to all inputs."""
    xp = namespace(values)
    height = max(1, TILE_ENTRIES // math.prod(values.shape))
    results = []
    for start in range(0, size, height):
        cost = strip(slice(start, min(start + height, size)))
        level = values[:, None, :] - cost / reg
        result = [xp.max(level, axis=2) if mode == MAXIMUM else logsumexp(level)]
        if mode not in (MAXIMUM, LOGSUMEXP):
            weights = xp.exp(level - finite_or(result[0], 0.0)[:, :, None])
            result.append(xp.sum(weights * finite_or(cost, 0.0), axis=2))
        results.append(xp.stack(result, axis=1))
    return xp.concat(results, axis=2)


def logsumexp_axis(lines: Array, tiles: Tiles) -> Array:
    """The log of the Gibbs kernel times exp(lines), along the last axis of a 2-D array."""
    xp = namespace(lines)
    (number, length), width = lines.shape, tiles.small.shape[1]
    count = -(-length // width)
    padding = xp.full((number, count * width - length), -math.inf, dtype=lines.dtype, device=lines.device)
    inputs = xp.permute_dims(xp.reshape(xp.concat([lines, padding], axis=1), (number, count, width)), (1, 0, 2))
    results = []
    for tile in range(count):
        row_tilt, column_tilt, small = (xp.flip(part[tile : tile + count, ...], axis=0) for part in tiles)
        level = inputs + LN_2 * column_tilt[:, None, :]
        top = finite_or(xp.max(level, axis=2, keepdims=True), 0.0)
        parts = log(xp.exp(level - top) @ small) + top + LN_2 * row_tilt[:, None, :]
        results.append(logsumexp(parts, axis=0))
    return xp.concat(results, axis=1)[:, :length]
