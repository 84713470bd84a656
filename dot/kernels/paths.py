"""Dijkstra's search, and the ways in which it divides a graph."""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import inlined, kernel


class Arcs(NamedTuple):
    """An undirected graph, as a CSR array that has each edge both ways. A length may be zero."""

    firsts: HostArray
    targets: HostArray
    lengths: HostArray


class Heap(NamedTuple):
    keys: HostArray
    vertices: HostArray


@kernel
def new_heap(arcs: Arcs) -> Heap:
    """With room for any search. Only the pages that are used take memory."""
    room = len(arcs.targets) + len(arcs.firsts)
    return Heap(np.empty(room), np.empty(room, np.int32))


@inlined
def push(heap: Heap, size: int, key: float, vertex: int) -> int:
    place = size
    while place > 0:
        parent = (place - 1) >> 1
        if heap.keys[parent] <= key:
            break
        heap.keys[place] = heap.keys[parent]
        heap.vertices[place] = heap.vertices[parent]
        place = parent
    heap.keys[place] = key
    heap.vertices[place] = vertex
    return size + 1


@inlined
def pop(heap: Heap, size: int) -> tuple[float, int, int]:
    """The least key, its vertex, and the size that is left."""
    least = heap.keys[0]
    vertex = heap.vertices[0]
    size -= 1
    key = heap.keys[size]
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += heap.keys[child + 1] < heap.keys[child]
        if heap.keys[child] >= key:
            break
        heap.keys[place] = heap.keys[child]
        heap.vertices[place] = heap.vertices[child]
        place = child
    heap.keys[place] = key
    heap.vertices[place] = heap.vertices[size]
    return least, vertex, size


@inlined
def relax(arcs: Arcs, vertex: int, distances: HostArray, limit: float, heap: Heap, size: int) -> int:
    """Offer the neighbours of a vertex their way through it, if that is no longer than `limit`."""
    here = distances[vertex]
    for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
        target = np.uintp(arcs.targets[np.uintp(arc)])
        there = here + arcs.lengths[np.uintp(arc)]
        if there < distances[target] and there <= limit:
            distances[target] = there
            size = push(heap, size, there, arcs.targets[np.uintp(arc)])
    return size


@kernel
def spread(arcs: Arcs, slope: float, values: HostArray, travelled: HostArray) -> None:
    """In place, the least of ``values[j] + slope * distance`` over all j. `travelled` gains the distance to that j."""
    heap = new_heap(arcs)
    size = 0
    for vertex in range(len(values)):
        if values[vertex] < np.inf:
            for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
                if values[vertex] + slope * arcs.lengths[np.uintp(arc)] < values[np.uintp(arcs.targets[np.uintp(arc)])]:
                    size = push(heap, size, values[vertex], vertex)
                    break
    while size:
        here, vertex, size = pop(heap, size)
        if here > values[vertex]:
            continue
        for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
            target = arcs.targets[np.uintp(arc)]
            there = here + slope * arcs.lengths[np.uintp(arc)]
            if there < values[np.uintp(target)]:
                values[target] = there
                travelled[target] = travelled[vertex] + arcs.lengths[arc]
                size = push(heap, size, there, target)


@kernel
def ball(arcs: Arcs, centre: int, radius: float, most: int, distances: HostArray, heap: Heap, found: HostArray) -> int:
    """Up to `most` vertices within `radius`, nearest first. Only those are reached that get a lesser distance.

    The caller resets `distances`, which are left set for exactly those that were found.
    """
    distances[centre] = 0.0
    size = push(heap, 0, 0.0, centre)
    count = 0
    while size:
        here, vertex, size = pop(heap, size)
        if here == distances[vertex] and count == most:
            distances[vertex] = np.inf
        elif here == distances[vertex]:
            found[count] = vertex
            count += 1
            size = relax(arcs, vertex, distances, radius, heap, size)
    return count


@kernel
def grow_tiles(
    arcs: Arcs, order: HostArray, width: int, is_taken: HostArray, distances: HostArray
) -> tuple[HostArray, HostArray, HostArray]:
    """Group up to `width` near vertices around each of `order` that is not taken. `distances` is scratch, all inf.

    Returns the members of the groups, the size of each, and its radius about its first member.
    """
    heap = new_heap(arcs)
    found = np.empty(3 * width, np.int64)
    members = np.empty(min(width * len(order), len(is_taken)), np.int64)
    firsts = np.zeros(len(order) + 1, np.int64)
    radii = np.zeros(len(order))
    tiles = used = 0
    for seed in order:
        if is_taken[seed]:
            continue
        for vertex in found[: ball(arcs, seed, np.inf, len(found), distances, heap, found)]:
            if not is_taken[vertex] and used - firsts[tiles] < width:
                is_taken[vertex] = True
                members[used] = vertex
                radii[tiles] = distances[vertex]
                used += 1
            distances[vertex] = np.inf
        tiles += 1
        firsts[tiles] = used
    return members[:used], firsts[1 : tiles + 1] - firsts[:tiles], radii[:tiles]


@kernel
def cover(arcs: Arcs, order: HostArray, radius: float, homes: HostArray, distances: HostArray) -> HostArray:
    """Centres that are over `radius` apart. Each vertex of `order` gets its nearest as its home."""
    heap = new_heap(arcs)
    found = np.empty(len(homes), np.int64)
    centres = np.empty(len(order), np.int64)
    count = 0
    for seed in order:
        if distances[seed] > radius:
            for vertex in found[: ball(arcs, seed, radius, len(found), distances, heap, found)]:
                homes[vertex] = count
            centres[count] = seed
            count += 1
    return centres[:count]


@kernel
def link(
    arcs: Arcs, centres: HostArray, first: int, stop: int, homes: HostArray, radius: float,
    nearest: HostArray, ranges: HostArray, links: HostArray,
) -> None:  # fmt: skip
    """For some centres, rows of `links` (centres, room, 2) get the nearest others, with their distances.

    Each vertex keeps its `nearest` centres, with their `ranges`.
    """
    distances = np.full(len(homes), np.inf)
    heap = new_heap(arcs)
    found = np.empty(min(len(homes), 4096), np.int64)
    for centre in range(first, stop):
        used = 0
        for vertex in found[: ball(arcs, centres[centre], radius, len(found), distances, heap, found)]:
            distance = distances[vertex]
            distances[vertex] = np.inf
            if centres[homes[vertex]] == vertex and homes[vertex] != centre and used < links.shape[1]:
                links[centre, used, 0] = homes[vertex]
                links[centre, used, 1] = distance
                used += 1
            place = ranges.shape[1] - 1
            if distance < ranges[vertex, place]:
                while place and ranges[vertex, place - 1] > distance:
                    ranges[vertex, place] = ranges[vertex, place - 1]
                    nearest[vertex, place] = nearest[vertex, place - 1]
                    place -= 1
                ranges[vertex, place] = distance
                nearest[vertex, place] = centre


@kernel
def lengths_between(arcs: Arcs, sources: HostArray, targets: HostArray, out: HostArray) -> None:
    """`out` is lowered to the length of the edge between each pair, where there is one."""
    for pair in range(len(out)):
        for arc in range(arcs.firsts[sources[pair]], arcs.firsts[sources[pair] + 1]):
            if arcs.targets[np.uintp(arc)] == targets[pair]:
                out[pair] = min(out[pair], arcs.lengths[arc])


@kernel
def has_detour(arcs: Arcs, stretch: float) -> HostArray:
    """For each arc, whether two shorter ones lead the same way within `stretch` times its length."""
    direct = np.full(len(arcs.firsts) - 1, -1)
    found = np.zeros(len(arcs.targets), np.bool_)
    for vertex in range(len(direct)):
        own = range(arcs.firsts[vertex], arcs.firsts[vertex + 1])
        for arc in own:
            direct[arcs.targets[arc]] = arc
        for first in own:
            for second in range(arcs.firsts[arcs.targets[first]], arcs.firsts[arcs.targets[first] + 1]):
                arc = direct[np.uintp(arcs.targets[np.uintp(second)])]
                if arc >= 0:
                    one, two, whole = arcs.lengths[first], arcs.lengths[second], arcs.lengths[arc]
                    found[arc] |= (one + two <= stretch * whole) & (max(one, two) < whole)
        for arc in own:
            direct[arcs.targets[arc]] = -1
    return found


@kernel
def part_way(
    arcs: Arcs, sources: HostArray, goals: HostArray, lengths: HostArray, share: float
) -> tuple[HostArray, HostArray]:
    """After a `share` of shortest paths of these lengths: the two ends of the edge, and how far along it that is.

    The sources are sorted.
    """
    distances = np.full(len(arcs.firsts) - 1, np.inf)
    ranks = np.zeros(len(distances), np.int64)
    heap = new_heap(arcs)
    found = np.empty(len(distances), np.int64)
    edges = np.empty((2, len(sources)), np.int64)
    further = np.empty(len(sources))
    first = 0
    while first < len(sources):
        stop = np.searchsorted(sources, sources[first], "right")
        count = ball(arcs, sources[first], lengths[first:stop].max() * (1 + 1e-9), len(found), distances, heap, found)
        for rank in range(count):
            ranks[found[rank]] = rank
        for move in range(first, stop):
            wanted = share * distances[goals[move]]
            here = beyond = goals[move]
            while distances[here] > wanted:
                beyond, least = here, np.inf
                for arc in range(arcs.firsts[beyond], arcs.firsts[beyond + 1]):
                    target = arcs.targets[arc]
                    # Of paths that are equally short, the one of short steps keeps nearest to a line.
                    way = distances[target] + arcs.lengths[arc] * (1 + 1e-9 * arcs.lengths[arc] / distances[beyond])
                    if way < least and ranks[target] < ranks[beyond]:
                        here, least = target, way
            edges[0, move] = here
            edges[1, move] = beyond
            further[move] = (wanted - distances[here]) / max(distances[beyond] - distances[here], 1e-300)
        distances[found[:count]] = np.inf
        first = stop
    return edges, further
