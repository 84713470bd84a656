"""The operator on one slab of a grid that is split over a team."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.chunks import in_threads
from dot.geometry.costs import Cost
from dot.geometry.grid import GridOperator
from dot.geometry.slabs import Slab
from dot.parts import current_team, over_parts

Pass = Callable[[HostArray], Any]


class SlabOperator(GridOperator):
    """It takes and gives this slab's bins alone. `axes` are those of the whole grid.

    The cost separates, so a pass first goes within each plane. The members then trade, so that each has
    some lines across all planes, pass along those, and trade back.
    """

    def __init__(self, cost: Cost, slab: Slab, spacing: tuple[float, ...], threads: int = 1) -> None:
        super().__init__(cost, slab.shape, spacing, threads)
        self.slab = slab
        self.shape = slab.size, slab.size
        self._across = GridOperator(cost, slab.shape[:1], spacing[:1])
        self._within = GridOperator(cost, slab.shape[1:], spacing[1:])

    def resized(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> GridOperator:
        return SlabOperator(self.cost, Slab(shape, self.slab.number, self.slab.count), spacing, self.threads)

    def _on_threads(self, action: Pass, rows: HostArray) -> HostArray:
        shares = np.array_split(rows, min(self.threads, len(rows)))
        results = in_threads(lambda number: action(shares[number]), len(shares))
        return results[0] if len(results) == 1 else np.concatenate(results)

    def _in_two_steps(self, h: Any, within: Pass, across: Pass) -> HostArray:
        slab = self.slab
        team = slab.team()
        exchange = partial(current_team().exchange, incoming=range(slab.count))
        shape = len(h), len(slab.planes), slab.plane
        lines = [slice(own.start, own.stop) for own in (member.share_of(slab.plane) for member in team)]

        h = self._on_threads(within, h.reshape(-1, slab.plane)).reshape(shape)
        h = np.concatenate(exchange({number: h[:, :, own].swapaxes(0, 1) for number, own in enumerate(lines)}))
        h = self._on_threads(across, h.reshape(slab.shape[0], -1).T).reshape(shape[0], -1, slab.shape[0])
        h = exchange({member.number: h[:, :, member.planes.start : member.planes.stop] for member in team})
        out = np.empty(shape, h[0].dtype)
        for own, part in zip(lines, h, strict=True):
            out[:, :, own] = part.swapaxes(1, 2)
        return out.reshape(shape[0], -1)

    def _logsumexp(self, h: Array, reg: float, weighted_axis: int = -1) -> Array:
        within = partial(self._within._logsumexp, reg=reg, weighted_axis=max(weighted_axis - 1, -1))
        across = partial(self._across._logsumexp, reg=reg, weighted_axis=0 if weighted_axis == 0 else -1)
        return self._in_two_steps(h, within, across)

    def _peak(self, h: Array) -> Any:
        return over_parts(super()._peak(h), np.maximum)

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        return self._in_two_steps(g, lambda planes: -self._within.c_transform(planes), self._across.c_transform)

    def _along(self, mass: Array, number: int) -> Any:
        sums = super()._along(mass, number)
        if number == 0:
            planes = self.slab.planes
            sums = np.pad(sums, ((0, 0), (planes.start, self.slab.shape[0] - planes.stop)))
        return over_parts(sums)
