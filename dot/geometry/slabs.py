"""How a grid lies in a Dask array: as flat rows, chunked into slabs of whole planes."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.blockwise import from_graph, unique


def _in_shape(function: Callable[[HostArray], Any], shape: tuple[int, ...], block: HostArray) -> HostArray:
    return np.reshape(function(block), shape)


def reshaped(array: Any, chunks: Sequence[Sequence[int]], function: Any = None) -> Any:
    """With the same blocks in the same order, each put through `function` and into the shape that `chunks` gives."""
    name = unique("reshape" if function is None else function.func.__name__)
    sources = np.ndindex(array.numblocks)
    targets = np.ndindex(tuple(map(len, chunks)))
    graph = {
        (name, *target): (partial(_in_shape, function or np.asarray, shape), (array.name, *source))
        for source, target, shape in zip(sources, targets, itertools.product(*chunks), strict=True)
    }
    return from_graph(name, graph, tuple(map(tuple, chunks)), [array], array.dtype)


def _columns(block: HostArray, start: int, stop: int) -> HostArray:
    return block[:, start:stop].copy()


def _on_window(function: Callable[..., Any], windows: list[list[HostArray]], *more: Any) -> Any:
    joined = (np.ascontiguousarray(own[0]) if len(own) == 1 else np.concatenate(own, axis=1) for own in windows)
    return function(*joined, *more)


@dataclass(frozen=True)
class Slabs:
    """A grid of this `shape`, cut across its first axis. A plane is the bins with one index on that axis."""

    shape: tuple[int, ...]
    count: int

    @property
    def plane(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def planes(self) -> list[range]:
        """Those of each slab."""
        count = min(self.count, self.shape[0])
        return [range(*ends) for ends in itertools.pairwise(self.shape[0] * each // count for each in range(count + 1))]

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(map(len, self.planes))

    @property
    def chunks(self) -> tuple[int, ...]:
        """Of the flat bins."""
        return tuple(length * self.plane for length in self.lengths)

    def inside(self, start: int, stop: int) -> range:
        """Those of these planes that the grid has."""
        return range(max(start, 0), min(stop, self.shape[0]))

    def cut(self, rows: HostArray, held: range, wanted: range) -> HostArray:
        """Some planes of flat rows that have the planes `held`."""
        return rows[:, (wanted.start - held.start) * self.plane : (wanted.stop - held.start) * self.plane]

    def flat(self, array: Any) -> Any:
        """From (rows, *shape), in any chunks."""
        slabs = array.rechunk((array.chunks[0], self.lengths, *self.shape[1:]), method="tasks")
        return reshaped(slabs, (array.chunks[0], self.chunks))

    def shaped(self, rows: Any) -> Any:
        return reshaped(rows, (rows.chunks[0], self.lengths, *((length,) for length in self.shape[1:])))

    def map_windows(
        self,
        name: str,
        functions: Sequence[Callable[..., Any]],
        windows: Sequence[range],
        batches: Sequence[Any],
        chunks: Sequence[int],
        shared: Any = None,
    ) -> Any:
        """As `dask.array.map_overlap`, for slabs that may grow, shrink, join or part.

        Block k is ``functions[k]`` of the planes ``windows[k]`` of each batch, and of block k of `shared`.
        """
        name = unique(name)
        halo = unique("halo")
        slabs = self.planes
        graph: dict[Any, Any] = {}

        def piece(batch: int, row: int, slab: int, window: range) -> Any:
            key = batches[batch].name, row, slab
            own = slabs[slab]
            start, stop = max(window.start - own.start, 0), min(window.stop, own.stop) - own.start
            if stop - start == len(own):
                return key
            graph[halo, batch, start, stop, row, slab] = _columns, key, start * self.plane, stop * self.plane
            return halo, batch, start, stop, row, slab

        for number, (function, window) in enumerate(zip(functions, windows, strict=True)):
            met = [slab for slab, own in enumerate(slabs) if own.start < window.stop and window.start < own.stop]
            more = [] if shared is None else [(shared.name, 0, number)]
            for row in range(batches[0].numblocks[0]):
                pieces = [[piece(batch, row, slab, window) for slab in met] for batch in range(len(batches))]
                graph[name, row, number] = partial(_on_window, function), pieces, *more
        needs = [*batches, *([] if shared is None else [shared])]
        return from_graph(name, graph, (batches[0].chunks[0], tuple(chunks)), needs)
