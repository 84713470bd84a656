"""One multigrid cycle for diffusion on a grid of any number of axes, whole or in slabs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray, on_host
from dot.geometry.slabs import Slab
from dot.kernels import stencils
from dot.kernels.gpu import stencils as gpu

Shape = tuple[int, ...]

_MOST_GATHERED = 2**15  # bins that take less time to solve than to trade margins of
_DAMPING = 0.8  # of Jacobi's step
_RESOLVED = 0.3  # a blur of more than this variance, in cells, removes a level's errors by itself


def _resampled(rows: Any, shape: Shape, wanted: Shape) -> HostArray:
    """From flat rows on one grid to the next finer or coarser. The last axis is the slowest, so it sees the least."""
    if not on_host(rows):
        return gpu.transfer(rows, shape, wanted)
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


def _transfer(rows: HostArray, source: Slab, target: Slab) -> HostArray:
    """As `_resampled`, between slabs. A margin of one coarse plane takes the errors of the cut."""
    if source.count == 1:
        return _resampled(rows, source.shape, target.shape)
    if source.shape[0] == target.shape[0]:
        length = len(source.planes)
        return _resampled(rows, (length, *source.shape[1:]), (length, *target.shape[1:]))
    is_down = target.shape[0] < source.shape[0]
    fine, coarse = (source, target) if is_down else (target, source)

    def windows(number: int) -> tuple[range, range]:
        """On the source, and on the target."""
        own = replace(target, number=number).planes
        start, stop = (own.start, own.stop) if is_down else (own.start // 2, -(-own.stop // 2))
        few = coarse.inside(start - 1, stop + 1)
        many = fine.inside(2 * few.start, 2 * few.stop)
        return (many, few) if is_down else (few, many)

    given, made = windows(target.number)
    rows = source.fetch(rows, lambda number: windows(number)[0])
    rows = _resampled(rows, (len(given), *source.shape[1:]), (len(made), *target.shape[1:]))
    return np.ascontiguousarray(target.cut(rows, made, target.planes))


class _Smoother:
    """The operator on one level. It works on a slab together with the plane on either side."""

    def __init__(self, slab: Slab, mass: HostArray, variances: HostArray) -> None:
        self.slab = slab
        self.windows = [slab.inside(own.planes.start - 1, own.planes.stop + 1) for own in slab.team()]
        mass = self._widened(mass).reshape(-1, *slab.shape[1:])
        conductances = np.zeros((mass.ndim, *mass.shape))
        diagonal = np.zeros(mass.shape)
        for axis, variance in enumerate(variances):
            low = (slice(None),) * axis + (slice(-1),)
            high = (slice(None),) * axis + (slice(1, None),)
            conductances[axis][low] = joining = (mass[low] + mass[high]) * (variance / 2)
            diagonal[low] += joining
            diagonal[high] += joining
        self.conductances = conductances.reshape(mass.ndim, -1)
        self.strides = np.array([math.prod(mass.shape[axis + 1 :]) for axis in range(mass.ndim)])
        self.jacobi = _DAMPING / self._narrowed(diagonal.reshape(1, -1))

    def _widened(self, rows: HostArray) -> HostArray:
        return self.slab.fetch(rows, self.windows.__getitem__)

    def _narrowed(self, rows: HostArray) -> HostArray:
        return self.slab.cut(rows, self.windows[self.slab.number], self.slab.planes)

    def residual(self, x: HostArray, sources: HostArray) -> HostArray:
        x = self._widened(x)
        flow = np.empty(x.shape)
        stencils.inflow(self.conductances, self.strides, x, flow)
        return sources + self._narrowed(flow)


class Multigrid:
    """An approximate inverse of ``-div(mass * variance * grad)``, for the errors that are smoother than the blur.

    `mass` is flat and positive, and `variances` are the blur's along each axis, in cells. Only the axes that are
    coupled most strongly are halved at each level, so uneven spacings do no harm. A level that is too small
    to share out is gathered, and each member solves it whole.
    """

    def __init__(self, slab: Slab, mass: HostArray, variances: HostArray) -> None:
        self.given = slab
        is_small = slab.shape[0] < 2 * slab.count or math.prod(slab.shape) <= _MOST_GATHERED
        self.slab = Slab(slab.shape) if is_small else slab
        mass = self._gathered(mass.reshape(1, -1))
        coupling = np.where(np.array(slab.shape) > 1, variances, 0.0)
        is_halved = coupling > coupling.max() / 2.5
        self.smoother: _Smoother | gpu.Smoother | None = None
        if coupling.max() <= _RESOLVED:
            self.smoother = (
                _Smoother(self.slab, mass, variances)
                if on_host(mass)
                else gpu.Smoother(slab.shape, mass, variances, _DAMPING)
            )
        self.coarse = replace(
            self.slab, shape=tuple(np.where(is_halved, -(-np.array(slab.shape) // 2), slab.shape).tolist())
        )
        self.below = None
        if math.prod(self.coarse.shape) > 1:
            variances = np.where(is_halved, variances / 4, variances)
            self.below = Multigrid(self.coarse, _transfer(mass, self.slab, self.coarse), variances)

    def _gathered(self, rows: HostArray) -> HostArray:
        return rows if self.slab.count == self.given.count else self.given.fetch(rows, lambda _: self.slab.planes)

    def _correction(self, residual: HostArray) -> HostArray:
        if self.below is None:
            return np.zeros_like(residual)
        return _transfer(self.below.solve(_transfer(residual, self.slab, self.coarse)), self.coarse, self.slab)

    def solve(self, sources: HostArray) -> HostArray:
        """For rows that each sum to zero."""
        sources = self._gathered(sources)
        if (smoother := self.smoother) is None:
            x = self._correction(sources)
        else:
            x = smoother.jacobi * sources
            x += self._correction(smoother.residual(x, sources))
            x += smoother.jacobi * smoother.residual(x, sources)
        return x if self.slab.count == self.given.count else np.ascontiguousarray(x[:, self.given.bins])
