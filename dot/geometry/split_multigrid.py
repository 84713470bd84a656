"""The multigrid cycle on a split grid: slabs with a halo on the way down and up, and one task for the coarse levels."""

import math
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.blockwise import persisted
from dot.geometry.multigrid import Multigrid, Shape, Smoother, needs_smoothing, next_level, resampled
from dot.geometry.slabs import Slabs

_HALO = 2  # planes. The smoother is wrong on the outermost, and a residual on the next.


def _transferred(source: Slabs, given: range, target: Slabs, made: range, own: range, rows: HostArray) -> HostArray:
    rows = resampled(rows, (len(given), *source.shape[1:]), (len(made), *target.shape[1:]))
    return np.ascontiguousarray(target.cut(rows, made, own))


def _transfer(rows: Any, source: Slabs, target: Slabs) -> Any:
    """As `resampled`. A margin of one coarse plane takes the errors of the cut."""
    is_down = target.shape[0] < source.shape[0]
    fine, coarse = (source, target) if is_down else (target, source)

    def windows(own: range) -> tuple[range, range]:
        """On the source, and on the target."""
        if source.shape[0] == target.shape[0]:
            return own, own
        start, stop = (own.start, own.stop) if is_down else (own.start // 2, -(-own.stop // 2))
        few = coarse.inside(start - 1, stop + 1)
        many = fine.inside(2 * few.start, 2 * few.stop)
        return (many, few) if is_down else (few, many)

    given, made = zip(*map(windows, target.planes), strict=True)
    functions = [
        partial(_transferred, source, window, target, result, own)
        for window, result, own in zip(given, made, target.planes, strict=True)
    ]
    name = "restrict" if math.prod(target.shape) < math.prod(source.shape) else "prolong"
    return source.map_windows(name, functions, given, [rows], target.chunks)


def _residual(slabs: Slabs, window: range, own: range, sources: HostArray, smoother: Smoother) -> HostArray:
    return np.ascontiguousarray(slabs.cut(smoother.residual(smoother.jacobi * sources, sources), window, own))


def _smoothed(
    slabs: Slabs, window: range, own: range, sources: HostArray, correction: HostArray, smoother: Smoother
) -> HostArray:
    x = smoother.jacobi * sources + correction
    x += smoother.jacobi * smoother.residual(x, sources)
    return np.ascontiguousarray(slabs.cut(x, window, own))


def _cycle(sources: HostArray, multigrid: Multigrid) -> HostArray:
    return multigrid.solve(sources)


class SplitMultigrid:
    """As `Multigrid`, for Dask arrays that lie in `slabs`. Each level has as many fewer as it is smaller."""

    def __init__(self, slabs: Slabs, mass: Any, variances: HostArray) -> None:
        self.slabs = slabs
        self.windows = [slabs.inside(own.start - _HALO, own.stop + _HALO) for own in slabs.planes]
        self.below = None
        self.smoothers = None
        if len(self.windows) == 1:
            self.whole = self._set_up(Multigrid, mass, variances)
            return
        if needs_smoothing(slabs.shape, variances):
            self.smoothers = self._set_up(Smoother, mass, variances)
        shape, variances = next_level(slabs.shape, variances)
        self.coarse = Slabs(shape, _fewer(slabs, shape))
        self.below = SplitMultigrid(self.coarse, persisted(_transfer(mass, slabs, self.coarse)), variances)

    def _set_up(self, kind: type, mass: Any, variances: HostArray) -> Any:
        """An object of this kind for each window."""
        functions = [partial(kind, (len(each), *self.slabs.shape[1:]), variances=variances) for each in self.windows]
        return persisted(self.slabs.map_windows("multigrid", functions, self.windows, [mass], [1] * len(functions)))

    def _on_slabs(self, function: Any, *batches: Any) -> Any:
        slabs = self.slabs
        functions = [partial(function, slabs, *each) for each in zip(self.windows, slabs.planes, strict=True)]
        return slabs.map_windows(function.__name__, functions, self.windows, batches, slabs.chunks, self.smoothers)

    def solve(self, sources: Any) -> Any:
        slabs = self.slabs
        if self.below is None:
            return slabs.map_windows("cycle", [_cycle], self.windows, [sources], slabs.chunks, self.whole)
        residual = sources if self.smoothers is None else self._on_slabs(_residual, sources)
        correction = _transfer(self.below.solve(_transfer(residual, slabs, self.coarse)), self.coarse, slabs)
        return correction if self.smoothers is None else self._on_slabs(_smoothed, sources, correction)


def _fewer(slabs: Slabs, shape: Shape) -> int:
    return math.ceil(len(slabs.planes) * math.prod(shape) / math.prod(slabs.shape) - 0.25) or 1
