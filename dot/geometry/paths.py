"""A graph under the distance of its shortest paths, with what searching it needs, and its coarse copies."""

import hashlib
import threading
import weakref
from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import paths
from dot.kernels.path_passes import WIDTH, Held, Tiles
from dot.kernels.paths import Arcs
from dot.parallel import limits

_LANDMARKS = 8
_ARCS_AT_ONCE = 2**21  # that one compiled call may have to look at
_REACH = 5.0  # radii of a net, within which its centres are linked
_MOST_LINKS = 100
_FITTED = 6  # centres from which a value is interpolated
_DETOUR = 1.002  # an edge is dropped if two shorter ones are no more than so many times as long

_known: "weakref.WeakValueDictionary[str, Paths]" = weakref.WeakValueDictionary()
_latest: "deque[Paths]" = deque(maxlen=1)  # so that a second job on a space finds it set up


def arcs_of(size: int, sources: HostArray, targets: HostArray, lengths: HostArray) -> Arcs:
    """From edges in either direction. Of several between two vertices, the shortest counts."""
    low, high = np.minimum(sources, targets).astype(np.int64), np.maximum(sources, targets)
    is_edge = low != high
    keys, which = np.unique((low * size + high)[is_edge], return_inverse=True)
    shortest = np.full(len(keys), np.inf)
    np.minimum.at(shortest, which, lengths[is_edge])
    low, high = np.divmod(keys, size)
    order = np.argsort(starts := np.concatenate([high, low]), kind="stable")
    firsts = np.concatenate([[0], np.cumsum(np.bincount(starts, minlength=size))])
    return Arcs(firsts, np.concatenate([low, high])[order].astype(np.int32), np.tile(shortest, 2)[order])


def sources_of(arcs: Arcs) -> HostArray:
    return np.arange(len(arcs.firsts) - 1).repeat(np.diff(arcs.firsts))


def arcs_among(arcs: Arcs, is_kept: HostArray) -> Arcs:
    if is_kept.all():
        return arcs
    kept = np.flatnonzero(is_kept)
    return Arcs(np.searchsorted(kept, arcs.firsts), arcs.targets[kept], arcs.lengths[kept])


def without_detours(arcs: Arcs) -> Arcs:
    return arcs_among(arcs, ~paths.has_detour(arcs, _DETOUR))


def parts_of(arcs: Arcs) -> HostArray:
    """For each vertex, the number of its connected part."""
    from scipy.sparse import csgraph, csr_array

    links = csr_array((np.ones(len(arcs.targets)), arcs.targets, arcs.firsts), shape=(len(arcs.firsts) - 1,) * 2)
    return csgraph.connected_components(links, directed=False)[1]


class Net(NamedTuple):
    """Some vertices of a graph, which stand for those around them."""

    paths: "Paths"  # between the centres. Their distances are within a few percent of the graph's own.
    centres: HostArray
    homes: HostArray  # for each vertex, its nearest centre
    nearest: HostArray  # and a few more, with
    ranges: HostArray  # their distances


class Paths:
    """`near` has only the edges between neighbours, for diffusion. A vertex that is not open takes no part."""

    def __init__(self, arcs: Arcs, near: Arcs, is_open: HostArray, dimensions: int, step: float, name: str) -> None:
        self.arcs = arcs
        self.near = near
        self.is_open = is_open
        self.dimensions = dimensions
        self.step = step  # a typical distance between neighbours
        self.name = name
        self.held: dict[int, Held] = {}  # all costs, by their power
        self.lock = threading.Lock()

    @classmethod
    def named(cls, name: str, *parts: Any) -> "Paths":
        """The one that this process already has under that name, with all that it has set up; or a new one."""
        found = _known.setdefault(name, cls(*parts, name))  # type: ignore[call-arg]
        if "/" not in name:
            _latest.append(found)
        return found

    @staticmethod
    def known(name: str) -> "Paths | None":
        return _known.get(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Paths.named, (self.name, self.arcs, self.near, self.is_open, self.dimensions, self.step)

    @property
    def size(self) -> int:
        return len(self.is_open)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (*self.arcs, *self.near))

    @cached_property
    def parts(self) -> HostArray:
        return parts_of(self.near)

    def distances(self, sources: Any) -> HostArray:
        """To the nearest of these."""
        limits.check()
        found = np.full(self.size, np.inf)
        found[sources] = 0.0
        paths.spread(self.arcs, 1.0, found, np.zeros(self.size))
        return found

    @cached_property
    def landmarks(self) -> HostArray:
        """(vertices, landmarks): the distances from vertices that lie far apart. Each part has one in each column."""
        roots = np.unique(self.parts, return_index=True)[1]
        columns = [self.distances(roots)]
        while len(columns) < _LANDMARKS:
            farthest = np.argmax(np.min(columns, axis=0))
            roots[self.parts[farthest]] = farthest
            columns.append(self.distances(roots))
        return np.column_stack(columns)

    @property
    def diameter(self) -> float:
        """No distance is greater."""
        return 2 * float(self.landmarks.max(axis=0).min())

    @cached_property
    def tiles(self) -> Tiles:
        order = np.argsort(self.landmarks[:, 1], kind="stable")
        order = order[self.is_open[order]]
        scratch = np.zeros(self.size, bool), np.full(self.size, np.inf)
        length = max(1, _ARCS_AT_ONCE // int(np.diff(self.arcs.firsts).max(initial=1)))  # a hub makes each seed slow
        runs = limits.heeded(order[start : start + length] for start in range(0, len(order), length))
        grown = [paths.grow_tiles(self.arcs, seeds, WIDTH, *scratch) for seeds in runs]
        members, sizes, radii = map(np.concatenate, zip(*grown, strict=True))
        return Tiles(members, np.concatenate([[0], np.cumsum(sizes)]), radii)

    @cached_property
    def lanes(self) -> tuple[HostArray, HostArray]:
        """For each vertex, its tile and its place in that; -1 and 0 if it is not open."""
        members, firsts, _ = self.tiles
        tiles = np.full(self.size, -1)
        tiles[members] = np.arange(len(firsts) - 1).repeat(np.diff(firsts))
        places = np.zeros(self.size, np.int64)
        places[members] = np.arange(len(members)) - firsts[tiles[members]]
        return tiles, places

    def _centres(self) -> tuple[HostArray, HostArray, HostArray, float]:
        radius = 1.9 * self.step
        while True:
            homes, ranges = np.zeros(self.size, np.int64), np.full(self.size, np.inf)
            centres = paths.cover(self.arcs, np.flatnonzero(self.is_open), radius, homes, ranges)
            if len(centres) <= 0.4 * self.is_open.sum() or radius > self.diameter:
                return centres, homes, np.where(self.is_open, ranges, 0.0), radius
            radius *= 1.3

    @cached_property
    def net(self) -> Net:
        """With about a quarter of the vertices."""
        centres, homes, to_home, radius = self._centres()
        count = len(centres)
        nearest, ranges = homes[:, None].repeat(_FITTED, axis=1), np.full((self.size, _FITTED), np.inf)
        links = np.full((count, _MOST_LINKS, 2), np.inf)
        for first in limits.heeded(range(0, count, 8192)):
            stop = min(first + 8192, count)
            paths.link(self.arcs, centres, first, stop, homes, _REACH * radius, nearest, ranges, links)
        ranges[:, 0] = to_home
        is_link = links[..., 1] < np.inf
        sources, targets = sources_of(self.near), self.near.targets
        borders = arcs_of(
            count, homes[sources], homes[targets], to_home[sources] + self.near.lengths + to_home[targets]
        )
        linked = np.nonzero(is_link)[0], links[is_link, 0].astype(int), links[is_link, 1]
        arcs = arcs_of(count, *map(np.concatenate, zip(linked, (sources_of(borders), *borders[1:]), strict=True)))
        paths.lengths_between(arcs, sources_of(borders), borders.targets.astype(np.int64), borders.lengths)

        # Paths through few vertices zigzag. Taking that out of the lengths keeps potentials to one scale.
        own = self.distances(centres[np.unique(self.parts[centres], return_index=True)[1]])[centres]
        coarse = Paths(without_detours(arcs), borders, np.ones(count, bool), self.dimensions, radius / 0.95, "")
        longer = coarse.distances(own == 0).sum()
        shrunk = coarse.arcs._replace(lengths=coarse.arcs.lengths * (own.sum() / longer if longer else 1.0))
        coarse = Paths.named(f"{self.name}/", shrunk, borders, coarse.is_open, self.dimensions, coarse.step)
        self._links = arcs
        return Net(coarse, centres, homes, nearest, ranges)

    @cached_property
    def interpolation(self) -> HostArray:
        """Weights on the net's nearest centres, whose mean is the vertex itself, as far as distances can tell.

        For weights w that sum to one, the squared distance from their mean is w . ranges^2 - w . between^2 . w / 2.
        """
        net = self.net
        is_known = net.ranges < np.inf
        ranges = np.where(is_known, net.ranges, net.ranges[:, :1]) / net.paths.step
        nearest = np.where(is_known, net.nearest, net.nearest[:, :1])
        between = (ranges[:, :, None] + ranges[:, None]) * (nearest[:, :, None] != nearest[:, None]) * net.paths.step
        sources, targets = (each.ravel() for each in np.broadcast_arrays(nearest[:, :, None], nearest[:, None]))
        paths.lengths_between(self._links, sources, targets, between.ravel())
        # Graphs are not flat, so the form need not be positive. The ridge makes it so, and favours near centres.
        form = -((between / net.paths.step) ** 2)
        ridge = 0.02 + 0.1 * ranges**2
        system = np.ones((self.size, _FITTED + 1, _FITTED + 1))
        system[:, :-1, :-1] = form + ridge[:, None] * np.eye(_FITTED)
        system[:, -1, -1] = 0
        sides = np.column_stack([-(ranges**2), np.ones(self.size)])
        weights = np.linalg.solve(system, sides[:, :, None])[:, :-1, 0]
        weights[~(np.abs(weights).sum(axis=1) < 4)] = np.eye(_FITTED)[0]
        net.nearest[:] = nearest
        return weights


def digest_of(*parts: Any) -> str:
    return hashlib.sha256(b"|".join(np.ascontiguousarray(part).tobytes() for part in parts)).hexdigest()[:32]
