"""One multigrid cycle for diffusion on a grid of any number of axes."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.binwise import LONG, in_strips
from dot.arrays.functions import on_host
from dot.kernels import stencils
from dot.kernels.gpu import stencils as gpu

Shape = tuple[int, ...]

_DAMPING = 0.8  # of Jacobi's step
_RESOLVED = 0.3  # a blur of more than this variance, in cells, removes a level's errors by itself


def _transfer(kernel: Callable[..., None], lines: HostArray, moved: HostArray) -> None:
    """Threads share the cells that are made."""
    width = moved.shape[2]
    if moved.size < LONG:
        kernel(lines, moved, 0, moved.size // width)
    else:
        in_strips(lambda strip: kernel(lines, moved, strip.start // width, strip.stop // width), moved.size)


def resampled(rows: Any, shape: Shape, wanted: Shape) -> HostArray:
    """From flat rows on one grid to the next finer or coarser. The last axis is the slowest, so it sees the least."""
    if not on_host(rows):
        return gpu.transfer(rows, shape, wanted)
    is_down = math.prod(wanted) < math.prod(shape)
    lengths = list(shape)
    for axis in range(len(shape)) if is_down else reversed(range(len(shape))):
        if lengths[axis] != wanted[axis]:
            lines = rows.reshape(-1, lengths[axis], math.prod(lengths[axis + 1 :]))
            moved = np.empty((len(lines), wanted[axis], lines.shape[2]))
            _transfer(stencils.restrict if is_down else stencils.prolong, lines, moved)
            rows = moved.reshape(len(rows), -1)
            lengths[axis] = wanted[axis]
    return rows


class Smoother:
    """The operator on one level. `mass` is flat."""

    def __init__(self, shape: Shape, mass: HostArray, variances: HostArray) -> None:
        mass = mass.reshape(shape)
        conductances = np.zeros((mass.ndim, *shape))
        diagonal = np.zeros(shape)
        for axis, variance in enumerate(variances):
            low = (slice(None),) * axis + (slice(-1),)
            high = (slice(None),) * axis + (slice(1, None),)
            conductances[axis][low] = joining = (mass[low] + mass[high]) * (variance / 2)
            diagonal[low] += joining
            diagonal[high] += joining
        self.conductances = conductances.reshape(mass.ndim, -1)
        self.strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(mass.ndim)])
        self.jacobi = _DAMPING / diagonal.reshape(1, -1)

    def __sizeof__(self) -> int:
        return self.conductances.nbytes + self.jacobi.nbytes

    def residual(self, x: HostArray, sources: HostArray) -> HostArray:
        flow = np.empty(x.shape)
        stencils.inflow(self.conductances, self.strides, x, flow)
        flow += sources
        return flow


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
        self.shape = shape
        mass = mass.reshape(1, -1)
        self.smoother = Smoother(shape, mass, variances) if needs_smoothing(shape, variances) else None
        self.coarse, variances = next_level(shape, variances)
        self.below = None
        if math.prod(self.coarse) > 1:
            self.below = Multigrid(self.coarse, resampled(mass, shape, self.coarse), variances)

    def __sizeof__(self) -> int:
        return sum(part.__sizeof__() for part in (self.smoother, self.below))

    def _correction(self, residual: HostArray) -> HostArray:
        if self.below is None:
            return np.zeros_like(residual)
        return resampled(self.below.solve(resampled(residual, self.shape, self.coarse)), self.coarse, self.shape)

    def solve(self, sources: HostArray) -> HostArray:
        """For rows that each sum to zero."""
        if (smoother := self.smoother) is None:
            return self._correction(sources)
        x = smoother.jacobi * sources
        x += self._correction(smoother.residual(x, sources))
        x += smoother.jacobi * smoother.residual(x, sources)
        return x
