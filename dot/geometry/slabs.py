"""A grid cut across its first axis into slabs, one for each member of a team. A whole grid is one slab."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dot.arrays import HostArray
from dot.parts import current_team


def _shared(left: range, right: range) -> range:
    return range(max(left.start, right.start), min(left.stop, right.stop))


@dataclass(frozen=True)
class Slab:
    """Slab `number` of `count` of a grid of this `shape`. A plane is the bins with one index on the first axis."""

    shape: tuple[int, ...]
    number: int = 0
    count: int = 1

    @property
    def plane(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def planes(self) -> range:
        return self.share_of(self.shape[0])

    @property
    def bins(self) -> slice:
        return slice(self.planes.start * self.plane, self.planes.stop * self.plane)

    @property
    def size(self) -> int:
        return len(self.planes) * self.plane

    def share_of(self, length: int) -> range:
        return range(length * self.number // self.count, length * (self.number + 1) // self.count)

    def team(self) -> list["Slab"]:
        return [replace(self, number=number) for number in range(self.count)]

    def inside(self, start: int, stop: int) -> range:
        """Those of these planes that the grid has."""
        return range(max(start, 0), min(stop, self.shape[0]))

    def cut(self, rows: HostArray, held: range, wanted: range) -> HostArray:
        """Some planes of flat rows that have the planes `held`."""
        return rows[:, (wanted.start - held.start) * self.plane : (wanted.stop - held.start) * self.plane]

    def fetch(self, rows: HostArray, wanted: Callable[[int], range]) -> HostArray:
        """From this slab's flat rows to those of other planes. Member number k gets the planes `wanted(k)`."""
        if self.count == 1:
            return self.cut(rows, self.planes, wanted(0))
        outgoing = {
            number: self.cut(rows, self.planes, planes)
            for number in range(self.count)
            if (planes := _shared(self.planes, wanted(number)))
        }
        own = wanted(self.number)
        incoming = [other.number for other in self.team() if _shared(other.planes, own)]
        return np.concatenate(current_team().exchange(outgoing, incoming), axis=1)

    def index_in(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Where it lies in an array of the grid's bins, which is flat or may have further axes of length 1."""
        if len(shape) == 1:
            return (self.bins,)
        axis = next(axis for axis, length in enumerate(shape) if length > 1)
        return (*[slice(None)] * axis, slice(self.planes.start, self.planes.stop))

    def shape_in(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return np.broadcast_to(0, shape)[self.index_in(shape)].shape
