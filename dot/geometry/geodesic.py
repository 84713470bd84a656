"""The operator for the lengths of shortest paths, or their squares.

A small graph holds all its costs. A large one searches in each pass, and only where a path can matter.
A GPU always holds all costs.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import namespace, on_host, to_device_of
from dot.geometry.operator import Index, Pairwise
from dot.geometry.paths import Paths
from dot.kernels import cheapest, path_passes, paths
from dot.kernels.gpu import pairs as gpu
from dot.kernels.gpu.paths import all_costs
from dot.kernels.path_passes import WIDTH, Ceilings, Held, Tiles
from dot.kernels.points import MAXIMUM, MEAN_COST
from dot.parallel import limits
from dot.parallel.chunks import idle_threads, map_in_threads

ALWAYS_HELD = 3000  # vertices
MOST_HELD = 12_000
_SLACK = 42.0  # a term this far below the largest of its sum is left out
_ROWS = 8  # that share one search
_PAIRS_AT_ONCE = 2**26  # between two looks at the job's limits


def held_bytes(size: int) -> float:
    return 9.0 * size**2


class PathOperator(Pairwise):
    """Between the vertices `rows` and `columns`, by default all. No move leads from one part to another."""

    prices_slowly = True

    def __init__(self, graph: Paths, power: int, cache_bytes: float = 0) -> None:
        super().__init__((graph.size, graph.size))
        self.paths = graph
        self.power = power
        self.cache_bytes = cache_bytes
        self.sides = np.arange(graph.size), np.arange(graph.size)

    def between(self, rows: Index, columns: Index) -> "PathOperator":
        """On some of its bins."""
        part = copy.copy(self)
        part.sides = self.sides[0][rows], self.sides[1][columns]
        part.shape = len(part.sides[0]), len(part.sides[1])
        return part

    def coarser(self) -> "PathOperator":
        return PathOperator(self.paths.net.paths, self.power, self.cache_bytes)

    def _shared(self, work: Callable[[HostArray], None], tiles: HostArray) -> None:
        length = max(1, min(_PAIRS_AT_ONCE // (WIDTH * self.paths.size), 32))
        runs = [tiles[start : start + length] for start in range(0, len(tiles), length)]
        map_in_threads(work, runs, idle_threads.get() if len(tiles) > 2 * length else 1)

    @property
    def held(self) -> Held | None:
        graph = self.paths
        size = graph.size
        fits = size <= ALWAYS_HELD or (size <= MOST_HELD and held_bytes(size) <= self.cache_bytes)
        with graph.lock:
            if fits and self.power not in graph.held:
                count = len(graph.tiles.radii)
                held = Held(np.zeros(len(graph.tiles.members) * size + WIDTH), *np.full((2, count, size), np.inf))
                fill = partial(path_passes.hold, graph.arcs, graph.tiles)
                self._shared(lambda some: fill(some, self.power, graph.landmarks, held), np.arange(count))
                graph.held = {self.power: held}
            return graph.held.get(self.power)

    @property
    def searches(self) -> bool:
        return self.held is None

    def _ceilings(self, potentials: HostArray) -> Ceilings:
        """Tangents lie so close together that they lose no more than the width of a tile does."""
        graph = self.paths
        members, firsts, radii = graph.tiles
        unit = 5 * graph.step
        places = unit * (np.arange(min(math.ceil(math.sqrt(graph.diameter / unit)) + 1, 24)) + 0.5) ** 2
        slopes, offsets = (2 * places, places**2) if self.power == 2 else (np.ones(1), np.zeros(1))
        values = np.empty((*potentials.shape, len(slopes)))
        floors = np.empty((len(slopes), len(radii), len(potentials)))
        centres = members[firsts[:-1]]

        def fill(index: tuple[int, int]) -> None:
            row, tangent = index
            least, travelled = -potentials[row], np.zeros(graph.size)
            paths.spread(graph.arcs, float(slopes[tangent]), least, travelled)
            values[row, :, tangent] = -least
            way = travelled[centres]
            floors[tangent, :, row] = slopes[tangent] * way - least[centres] - (way + radii) ** self.power

        map_in_threads(fill, list(np.ndindex(len(potentials), len(slopes))), idle_threads.get())
        return Ceilings(values, slopes, offsets, floors.max(axis=0))

    def _pass(self, mode: int, h: Array, reg: float, axis: int, slack: float, table: HostArray) -> HostArray:
        graph = self.paths
        outputs = self.sides[1 - axis]
        given = np.full((len(h), graph.size), -np.inf)
        given[:, self.sides[axis]] = h
        given[:, ~graph.is_open] = -np.inf
        out = np.zeros((len(h), 2 if mode == MEAN_COST else 1, graph.size))
        out[:, 0] = -np.inf
        tiles = np.unique(graph.lanes[0][outputs[graph.is_open[outputs]]])
        if (held := self.held) is not None:
            sweep = partial(path_passes.sweep_held, mode, held, graph.tiles)
            self._shared(lambda some: sweep(some, given, float(reg), slack, out, table), tiles)
            return out[:, :, outputs]
        search = partial(path_passes.sweep_by_search, mode, graph.arcs, graph.tiles)
        for start in range(0, len(h), _ROWS):
            own = slice(start, start + _ROWS)
            rest = given[own], float(reg), slack, self.power, self._ceilings(reg * given[own]), out[own], table
            self._shared(lambda some, rest=rest: search(some, *rest), tiles)  # type: ignore[misc]
        return out[:, :, outputs]

    def _on_gpu(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        graph = self.paths
        costs = self._kept("on gpu", lambda: all_costs(graph.arcs, graph.is_open, self.power))
        if all(np.array_equal(side, np.arange(graph.size)) for side in self.sides):
            return gpu.over_matrix(mode, costs.T, h, reg)
        given = namespace(h).full((len(h), graph.size), -np.inf)
        given[:, to_device_of(self.sides[axis], h)] = h
        return gpu.over_matrix(mode, costs.T, given, reg)[:, :, to_device_of(self.sides[1 - axis], h)]

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        return {}

    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        if not on_host(h):
            return self._on_gpu(mode, h, reg, axis)
        return self._pass(mode, h, reg, axis, 0.0 if mode == MAXIMUM else _SLACK, np.empty((3, 0, 1)))

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        if self.power == 2 or not on_host(g) or not self.searches:
            return super().c_transform(g, axis)
        least = np.full((len(g), self.paths.size), np.inf)
        least[:, self.sides[axis]] = -g
        least[:, ~self.paths.is_open] = np.inf
        for row in limits.heeded(least):
            paths.spread(self.paths.arcs, 1.0, row, np.zeros(self.paths.size))
        return least[:, self.sides[1 - axis]]

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return self._logsumexp(h, reg, axis, "float64")

    def cheapest(self, g: HostArray, count: int, axis: int = 1, slack: float = 0.0) -> HostArray:
        table = cheapest.empty_table(self.paths.size, count)
        self._pass(MAXIMUM, g[None], 1.0, axis, max(slack, count * self.paths.step**self.power), table)
        table = table[:, self.sides[1 - axis]]
        numbers = np.zeros(self.paths.size)
        numbers[self.sides[axis]] = np.arange(len(g))
        table[cheapest.INPUT] = numbers[table[cheapest.INPUT].astype(int)]
        return table

    def _read(self, held: Held, sources: HostArray, goals: HostArray) -> HostArray:
        firsts = self.paths.tiles.firsts
        tiles, places = (each[sources] for each in self.paths.lanes)
        found = held.costs[(firsts[tiles] * self.paths.size + goals * np.diff(firsts)[tiles] + places) * (tiles >= 0)]
        return np.where(tiles >= 0, found, np.inf)

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        graph = self.paths
        sources, goals = self.sides[0][rows], self.sides[1][columns]
        if (held := self.held) is not None:
            return self._read(held, sources, goals)
        return self.by_way_of(graph.tiles, graph.lanes[0][sources], sources, goals)

    def by_way_of(self, tiles: Tiles, chosen: HostArray, sources: HostArray, goals: HostArray) -> HostArray:
        """The costs of moves between vertices, each of which must pass through a member of its `chosen` tile."""
        graph = self.paths
        order = np.flatnonzero((graph.parts[sources] == graph.parts[goals]) & (chosen >= 0))
        order = order[np.argsort(chosen[order], kind="stable")]
        firsts = np.searchsorted(chosen[order], np.arange(len(tiles.firsts)))
        lengths = np.full(len(order), np.inf)
        rest = graph.landmarks, firsts, sources[order], goals[order], lengths
        self._shared(
            lambda some: path_passes.lengths_of_moves(graph.arcs, tiles, some, *rest), np.unique(chosen[order])
        )
        costs = np.full(len(sources), np.inf)
        costs[order] = lengths**self.power
        return costs

    def block(self, rows: Index, columns: Index) -> HostArray:
        sources, goals = self.sides[0][rows], self.sides[1][columns]
        if (held := self.held) is not None:
            return self._read(held, sources[:, None], goals)
        few, many = sorted((sources, goals), key=len)
        costs = np.array([self.paths.distances(vertex)[many] for vertex in few]).reshape(len(few), -1) ** self.power
        costs[~self.paths.is_open[few]] = np.inf
        return costs if few is sources else np.ascontiguousarray(costs.T)

    def product_cost(self, rows: Any, columns: Any) -> Array:
        """On a large graph, an upper bound that needs no pass: the cost by way of a landmark."""
        if self.paths.size <= ALWAYS_HELD or not on_host(rows):
            return super().product_cost(rows, columns)
        there, back = (self.paths.landmarks[side] for side in self.sides)
        totals = rows.sum(axis=1, keepdims=True), columns.sum(axis=1, keepdims=True)
        costs = totals[1] * (rows @ there**self.power) + totals[0] * (columns @ back**self.power)
        return np.min(costs + (self.power == 2) * 2 * (rows @ there) * (columns @ back), axis=1)
