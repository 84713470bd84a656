"""One multigrid cycle for diffusion on a grid of any number of axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dot.arrays import HostArray
from dot.kernels import stencils

Shape = tuple[int, ...]

_DAMPING = 0.8  # of Jacobi's step
_RESOLVED = 0.3  # a blur of more than this variance, in cells, removes a level's errors by itself


def halved(shape: Shape, axes: Sequence[int]) -> Shape:
    return tuple(-(-length // 2) if axis in axes else length for axis, length in enumerate(shape))


def _transfer(rows: HostArray, shape: Shape, wanted: Shape) -> HostArray:
    """From flat rows on one grid to the next finer or coarser. The last axis is the slowest, so it sees the least."""
    is_down = math.prod(wanted) < math.prod(shape)
    lengths = list(shape)
    for axis in range(len(shape)) if is_down else reversed(range(len(shape))):
        if lengths[axis] != wanted[axis]:
            lines = rows.reshape(-1, lengths[axis], math.prod(lengths[axis + 1 :]))
            moved = np.empty((len(lines), wanted[axis], lines.shape[2]))
            (stencils.restrict if is_down else stencils.prolong)(lines, moved)
            rows = moved.reshape(len(rows), -1)
            lengths[axis] = wanted[axis]
    return rows


@dataclass(frozen=True)
class _Level:
    conductances: HostArray
    strides: HostArray
    jacobi: HostArray

    @classmethod
    def of(cls, mass: HostArray, variances: HostArray) -> "_Level":
        conductances = np.zeros((mass.ndim, *mass.shape))
        diagonal = np.zeros(mass.shape)
        for axis, variance in enumerate(variances):
            low = (slice(None),) * axis + (slice(-1),)
            high = (slice(None),) * axis + (slice(1, None),)
            conductances[axis][low] = joining = (mass[low] + mass[high]) * (variance / 2)
            diagonal[low] += joining
            diagonal[high] += joining
        strides = np.array([math.prod(mass.shape[axis + 1 :]) for axis in range(mass.ndim)])
        return cls(conductances.reshape(mass.ndim, -1), strides, _DAMPING / diagonal.ravel())

    def residual(self, x: HostArray, sources: HostArray) -> HostArray:
        out = np.empty_like(x)
        stencils.residual(self.conductances, self.strides, x, sources, out)
        return out


class Multigrid:
    """An approximate inverse of ``-div(mass * variance * grad)``, for the errors that are smoother than the blur.

    `mass` is positive, and `variances` are the blur's along each axis, in cells. Only the axes that are
    coupled most strongly are halved at each level, so uneven spacings do no harm.
    """

    def __init__(self, mass: HostArray, variances: HostArray) -> None:
        self.shapes: list[Shape] = [mass.shape]
        self.levels: list[_Level | None] = []
        while mass.size > 1:
            coupling = np.where(np.array(mass.shape) > 1, variances, 0.0)
            self.levels.append(None if coupling.max() > _RESOLVED else _Level.of(mass, variances))
            is_halved = coupling > coupling.max() / 2.5
            self.shapes.append(halved(mass.shape, np.flatnonzero(is_halved).tolist()))
            mass = _transfer(mass.reshape(1, -1), *self.shapes[-2:]).reshape(self.shapes[-1])
            variances = np.where(is_halved, variances / 4, variances)

    def solve(self, sources: HostArray, depth: int = 0) -> HostArray:
        """For rows that each sum to zero."""
        if depth == len(self.levels):
            return np.zeros_like(sources)
        fine, coarse = self.shapes[depth : depth + 2]
        if (level := self.levels[depth]) is None:
            return _transfer(self.solve(_transfer(sources, fine, coarse), depth + 1), coarse, fine)
        x = level.jacobi * sources
        x += _transfer(self.solve(_transfer(level.residual(x, sources), fine, coarse), depth + 1), coarse, fine)
        x += level.jacobi * level.residual(x, sources)
        return x
