"""One multigrid cycle for diffusion on a grid of any number of axes."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import copied, on_host
from dot.kernels import stencils
from dot.kernels.gpu import stencils as gpu
from dot.kernels.team import alone, together

Shape = tuple[int, ...]

_RESOLVED = 0.3  # a blur of more than this variance, in cells, removes a level's errors by itself


def resampled(rows: Any, shape: Shape, wanted: Shape) -> HostArray:
    """Return flat rows on the next finer or coarser grid."""
    if not on_host(rows):
        return gpu.transfer(rows, shape, wanted)
    out = np.empty((len(rows), math.prod(wanted)))
    size = max(rows.shape[1], out.shape[1])
    together(stencils.transfer, size, np.ascontiguousarray(rows), np.array(shape), np.array(wanted), out)
    return out


class Smoother:
    """The operator on one level, by itself. `mass` is flat."""

    def __init__(self, shape: Shape, mass: HostArray, variances: HostArray) -> None:
        self._shape = np.array(shape)
        self._operator = np.empty((len(shape) + 1) * mass.size)
        stencils.fill_operator(alone(), np.array(mass).ravel(), self._shape, np.array(variances), self._operator)

    def __sizeof__(self) -> int:
        return self._operator.nbytes

    @property
    def jacobi(self) -> HostArray:
        return self._operator.reshape(len(self._shape) + 1, -1)[-1:]

    def residual(self, x: HostArray, sources: HostArray) -> HostArray:
        stencils.residuals(self._operator, self._shape, x, np.ascontiguousarray(sources), out := np.empty(x.shape))
        return out


def needs_smoothing(shape: Shape, variances: HostArray) -> bool:
    return bool(np.where(np.array(shape) > 1, variances, 0.0).max() <= _RESOLVED)


def next_level(shape: Shape, variances: HostArray) -> tuple[Shape, HostArray]:
    """Only the axes that are coupled most strongly are halved, so uneven spacings do no harm."""
    coupling = np.where(np.array(shape) > 1, variances, 0.0)
    is_halved = coupling > coupling.max() / 2.5
    coarse = np.where(is_halved, -(-np.array(shape) // 2), shape)
    return tuple(coarse.tolist()), np.where(is_halved, variances / 4, variances)


@lru_cache(maxsize=64)
def _levels(shape: Shape, variances: tuple[float, ...]) -> tuple[gpu.Level, ...]:
    coarse, later = next_level(shape, np.array(variances))
    own = gpu.Level(shape, coarse, needs_smoothing(shape, np.array(variances)), variances)
    return own, *(_levels(coarse, tuple(later.tolist())) if math.prod(coarse) > 1 else ())


@lru_cache(maxsize=64)
def _layout(shape: Shape, variances: tuple[float, ...]) -> tuple[HostArray, HostArray, HostArray, int, int]:
    """Return the shapes, places and variances of the levels, and the sizes of their scratch and their operators."""
    levels = _levels(shape, variances)
    places, room, numbers = [], 0, 0
    for level in levels:
        size = math.prod(level.shape)
        sources, room = room, room + size * (level is not levels[0])
        places.append((size, sources, *((room, numbers) if level.is_smoothed else (-1, -1))))
        room, numbers = room + 2 * size * level.is_smoothed, numbers + (len(shape) + 1) * size * level.is_smoothed
    shapes = np.array([*(level.shape for level in levels), levels[-1].coarse])
    each = np.array([level.variances for level in (*levels, levels[-1])])
    return shapes, np.array([*places, (1, room, -1, -1)]), each, room + 1, numbers


def multigrid_for(shape: Shape, mass: Any, variances: HostArray) -> "Multigrid | gpu.Cycle":
    """Return the cycle for the device of `mass`."""
    if on_host(mass):
        return Multigrid(shape, mass, variances)
    return gpu.Cycle(_levels(shape, tuple(variances.tolist())), mass)


class Multigrid:
    """An approximate inverse of ``-div(mass * variance * grad)``, for the errors that are smoother than the blur.

    `mass` is flat and positive, and `variances` are the blur's along each axis, in cells.
    """

    def __init__(self, shape: Shape, mass: HostArray, variances: HostArray) -> None:
        shapes, places, each, self._room, numbers = _layout(shape, tuple(variances.tolist()))
        self.levels = stencils.Levels(shapes, places, np.empty(numbers))
        mass = np.require(mass, float, ("C", "W")).ravel()
        together(stencils.set_up, mass.size, mass, self.levels, each, self.scratch())

    def __sizeof__(self) -> int:
        return self.levels.operators.nbytes

    def scratch(self) -> HostArray:
        """Return the room that a cycle needs, which no two calls may share."""
        work = np.empty(self._room)
        work[-1] = 0  # the answer on the last level
        return work

    def solve(self, sources: HostArray) -> HostArray:
        """For rows that each sum to zero."""
        rows = copied(sources)
        together(stencils.cycles, rows.shape[1], self.levels, rows, self.scratch(), effort=2)
        return rows
