"""Multigrid on the GPU. A large level takes a launch for each step, and all small levels take one together."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dot.kernels.gpu.launch import blocks_for, launch

_FACTOR, _FIRST_RESIDUAL, _RESTRICTED, _CORRECTED, _LAST_STEP = range(5)
_SMALL = 1200  # cells of a level that a block takes alone
_SMALL_THREADS = 256


class Level(NamedTuple):
    shape: tuple[int, ...]
    coarse: tuple[int, ...]  # the shape of the next level
    is_smoothed: bool = False
    variances: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@lru_cache(maxsize=256)
def _table(levels: tuple[Level, ...], _device: int) -> tuple[Any, list[int]]:
    """Return the levels as cycle.cu takes them, and where each begins in the buffer."""
    import cupy

    axes = len(levels[0].shape)
    offsets = np.cumsum([0, *(level.size * (1 + level.is_smoothed) for level in levels)]).tolist()
    table = np.zeros(len(levels), [("whole", "i4", (2 * axes + 4,)), ("variances", "f8", (axes,))])
    for number, (shape, coarse, is_smoothed, variances) in enumerate(levels):
        whole = *shape, *coarse, math.prod(shape), math.prod(coarse), offsets[number], is_smoothed
        table[number] = whole, variances or 0
    return cupy.asarray(table.view(np.uint8)), offsets


def _step(table: Any, number: int, axes: int, step: int, buffer: Any, sources: Any, x: Any, out: Any) -> Any:
    blocks = len(out) * blocks_for(out.shape[1])
    launch("stencils.cu", "one_step", blocks, table, number, step, buffer, sources, x, out, AXES=axes)
    return out


def transfer(rows: Any, shape: tuple[int, ...], wanted: tuple[int, ...]) -> Any:
    """Move flat rows to the next finer or coarser grid."""
    import cupy

    out = cupy.empty((len(rows), math.prod(wanted)))
    is_down = out.size < rows.size
    table, _ = _table((Level(shape, wanted) if is_down else Level(wanted, shape),), rows.device.id)
    return _step(table, 0, len(shape), _RESTRICTED if is_down else _CORRECTED, None, rows, rows, out)


class Cycle:
    """As `geometry.multigrid.Multigrid`, for these levels."""

    def __init__(self, levels: Sequence[Level], mass: Any) -> None:
        import cupy

        self.levels = tuple(levels)
        self.axes = len(levels[0].shape)
        self.table, offsets = _table(self.levels, mass.device.id)
        self.buffer = cupy.empty(offsets[-1])
        self.buffer[: mass.size] = mass
        self._first_small = next(number for number, level in enumerate(levels) if level.size <= _SMALL)
        for number, level in enumerate(levels[: self._first_small]):
            own, factors = self.buffer[None, offsets[number] :], offsets[number] + level.size
            if level.is_smoothed:
                self._step(number, _FACTOR, own, None, self.buffer[None, factors : factors + level.size])
            coarse = self.buffer[None, offsets[number + 1] : offsets[number + 1] + levels[number + 1].size]
            self._step(number, _RESTRICTED, own, None, coarse)
        arguments = self.table, self._first_small, len(levels), self.buffer
        launch("stencils.cu", "set_up", 1, *arguments, threads=_SMALL_THREADS, AXES=self.axes)

    def room(self, first: int = 0) -> tuple[int, int]:
        """Return the numbers that `cycle` in cycle.cu needs from this level on: for its values, and to spare."""
        levels = self.levels[first:]
        return sum(level.size for level in levels), max(level.size * level.is_smoothed for level in levels)

    def _step(self, number: int, step: int, sources: Any, x: Any, out: Any) -> Any:
        return _step(self.table, number, self.axes, step, self.buffer, sources, x, out)

    def solve(self, sources: Any, number: int = 0) -> Any:
        """For rows that each sum to zero, on the level of this `number`."""
        import cupy

        out = cupy.empty(sources.shape)
        if number == self._first_small:
            cells, spare = self.room(number)
            launch(
                "stencils.cu", "small_levels", len(sources),
                self.table, number, len(self.levels), cells, self.buffer, sources, out,
                threads=_SMALL_THREADS, shared=8 * (cells + spare), AXES=self.axes,
            )  # fmt: skip
            return out
        is_smoothed = self.levels[number].is_smoothed
        residual = self._step(number, _FIRST_RESIDUAL, sources, None, out) if is_smoothed else sources
        coarse = self._step(number, _RESTRICTED, residual, None, cupy.empty((len(out), self.levels[number + 1].size)))
        self._step(number, _CORRECTED, sources, self.solve(coarse, number + 1), out)
        return self._step(number, _LAST_STEP, sources, out, cupy.empty(out.shape)) if is_smoothed else out
