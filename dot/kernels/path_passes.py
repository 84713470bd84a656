"""Passes over the costs of shortest paths, a tile of outputs at a time.

One search from the tile's centre finds the region through which a path that matters can lead. The distances from
all of the tile's vertices then spread over that region together, one in each lane of a vector.
"""

import math
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.cheapest import REDUCED, enter
from dot.kernels.jit import inlined, kernel
from dot.kernels.paths import Arcs, Heap, new_heap, pop, push, relax
from dot.kernels.points import MAXIMUM, MEAN_COST
from dot.kernels.powers import LN_2, exp2

WIDTH = 32  # of a tile
_UNREACHED = 1e300


class Tiles(NamedTuple):
    members: HostArray
    firsts: HostArray
    radii: HostArray  # about the first member


class Strip(NamedTuple):
    """From a tile to each vertex of a region: a row of `stride` costs, and the least and greatest of those."""

    region: HostArray
    costs: HostArray
    lows: HostArray
    highs: HostArray
    stride: int


class Ceilings(NamedTuple):
    """For each tangent t of the cost, ``cost >= slopes[t] * distance - offsets[t]``."""

    values: HostArray  # (rows, vertices, tangents): the greatest of potential[j] - slope * distance to j
    slopes: HostArray
    offsets: HostArray
    floors: HostArray  # (tiles, rows): each output of a tile has some potential - cost that is no lower


class Work(NamedTuple):
    heap: Heap
    distances: HostArray
    places: HostArray
    is_due: HostArray
    strip: Strip


@kernel
def _new_work(arcs: Arcs) -> Work:
    size = len(arcs.firsts) - 1
    strip = Strip(np.empty(size, np.int64), np.empty(size * WIDTH), np.empty(size), np.empty(size), WIDTH)
    return Work(new_heap(arcs), np.full(size, np.inf), np.full(size, -1, np.int32), np.zeros(size, np.bool_), strip)


@inlined
def _raised(distance: float, power: int) -> float:
    return distance * distance if power == 2 else distance


@inlined
def _pass_on(arcs: Arcs, vertex: int, places: HostArray, is_due: HostArray, costs: HostArray) -> int:
    """Offer a vertex's distances to its neighbours. Returns the first place that may now be due."""
    place = np.int64(places[vertex])
    following = place + 1
    is_due[place] = False
    for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
        other = places[np.uintp(arcs.targets[np.uintp(arc)])]
        if other < 0:
            continue
        length = arcs.lengths[np.uintp(arc)]
        gain = simd.filled(simd.load(costs, 0), 0)
        for lane in range(0, WIDTH, simd.lanes(costs)):
            known = simd.load(costs, other * WIDTH + lane)
            offer = simd.load(costs, place * WIDTH + lane) + length
            gain = simd.maximum(known - offer, gain)
            simd.store(costs, other * WIDTH + lane, simd.minimum(known, offer))
        if simd.any_reaches(gain, 1e-300):
            is_due[other] = True
            following = min(following, other)
    return int(following)


@kernel
def _measure(arcs: Arcs, sources: HostArray, region: HostArray, power: int, work: Work) -> Strip:
    """By paths inside the region, which is sorted by the distance from the first source: few lead backwards."""
    places, is_due, costs = work.places, work.is_due, work.strip.costs
    lanes = simd.lanes(costs)
    count = len(region)
    costs[: count * WIDTH] = _UNREACHED
    for place in range(count):
        places[region[place]] = place
    for lane in range(WIDTH):
        place = places[sources[min(lane, len(sources) - 1)]]
        if place >= 0:
            costs[place * WIDTH + lane] = 0.0
            is_due[place] = True
    for place in range(count - 1, -1, -1):  # all lanes come inwards together, and not each by itself
        if is_due[place]:
            _pass_on(arcs, region[place], places, is_due, costs)
    place = 0
    while place < count:
        place = _pass_on(arcs, region[place], places, is_due, costs) if is_due[place] else place + 1
    for place in range(count):
        places[region[place]] = -1
        low = high = simd.load(costs, place * WIDTH)
        for lane in range(place * WIDTH, (place + 1) * WIDTH, lanes):
            distances = simd.load(costs, lane)
            low = simd.minimum(distances, low)
            high = simd.maximum(distances, high)
            simd.store(costs, lane, distances * distances if power == 2 else distances)
        work.strip.lows[place] = _raised(-simd.largest(low * -1.0), power)
        work.strip.highs[place] = _raised(simd.largest(high), power)
    return Strip(region, costs, work.strip.lows, work.strip.highs, WIDTH)


@kernel
def _search(
    arcs: Arcs, tiles: Tiles, tile: int, h: HostArray, reg: float, slack: float, power: int, ceilings: Ceilings,
    work: Work,
) -> HostArray:  # fmt: skip
    """The vertices on any shortest path to an input that comes within `slack` of the best for one of the outputs."""
    heap, distances, region = work.heap, work.distances, work.strip.region
    radius = tiles.radii[tile] * (1 + 1e-9)
    floors = ceilings.floors[tile].copy()
    centre = tiles.members[tiles.firsts[tile]]
    distances[centre] = 0.0
    size = push(heap, 0, 0.0, centre)
    count = 0
    passed = len(region)  # those that are left out wait at the other end
    while size:
        here, vertex, size = pop(heap, size)
        if here > distances[vertex]:
            continue
        is_kept = here <= radius
        for row in range(len(h)):
            floors[row] = max(floors[row], reg * h[row, vertex] - _raised(here + radius, power))
            if not is_kept and floors[row] > -np.inf:
                ceiling = np.inf
                for t in range(len(ceilings.slopes)):
                    bound = ceilings.values[row, vertex, t] - ceilings.slopes[t] * (here - radius) + ceilings.offsets[t]
                    ceiling = min(ceiling, bound)
                is_kept = ceiling >= floors[row] - reg * slack - 1e-12 * (abs(floors[row]) + _raised(here, power))
        if is_kept:
            region[count] = vertex
            count += 1
            size = relax(arcs, vertex, distances, np.inf, heap, size)
        else:
            passed -= 1
            region[passed] = vertex
    distances[region[:count]] = np.inf
    distances[region[passed:]] = np.inf
    return region[:count]


@kernel
def _contenders(strip: Strip, h: HostArray, scale: float, slack: float, chosen: HostArray) -> int:
    floor = -np.inf
    for place in range(len(strip.region)):
        floor = max(floor, h[np.uintp(strip.region[place])] - scale * strip.highs[place])
    count = 0
    if floor > -np.inf:
        for place in range(len(strip.region)):
            chosen[np.uintp(count)] = place
            count += h[np.uintp(strip.region[place])] - scale * strip.lows[place] >= floor - slack
    return count


@kernel
def _reduce(
    mode: int, strip: Strip, outputs: HostArray, h: HostArray, scale: float, slack: float, chosen: HostArray,
    out: HostArray, table: HostArray,
) -> None:  # fmt: skip
    """For one row. As `points.sweep`; and into a `table` of `cheapest`, if that has room."""
    chosen = chosen[: _contenders(strip, h, scale, slack, chosen)]
    if not len(chosen):
        return
    costs = strip.costs
    lanes = simd.lanes(costs)
    tops, totals, spent = np.full(WIDTH, -np.inf), np.zeros(WIDTH), np.zeros(WIDTH)
    useful = 0
    for place in chosen:
        is_useful = False
        for lane in range(0, len(outputs), lanes):
            level = simd.fma(simd.load(costs, place * strip.stride + lane), -scale, h[np.uintp(strip.region[place])])
            top = simd.maximum(level, simd.load(tops, lane))
            simd.store(tops, lane, top)
            is_useful |= simd.any_reaches(level + slack, top)
        chosen[np.uintp(useful)] = place
        useful += is_useful
    for place in chosen[: useful * (mode != MAXIMUM)]:
        for lane in range(0, len(outputs), lanes):
            cost = simd.load(costs, place * strip.stride + lane)
            level = simd.fma(cost, -scale, h[np.uintp(strip.region[place])]) - simd.load(tops, lane)
            if simd.any_reaches(level, -slack):
                term = simd.if_above(level, -slack, exp2(simd.maximum(level, -slack) * (1 / LN_2)), 0)
                simd.store(totals, lane, simd.load(totals, lane) + term)
                if mode == MEAN_COST:
                    simd.store(spent, lane, simd.fma(term, cost, simd.load(spent, lane)))
    for lane in range(len(outputs)):
        output = outputs[lane]
        out[0, output] = tops[lane] + (0.0 if mode == MAXIMUM else math.log(totals[lane]))
        if mode == MEAN_COST:
            out[1, output] = spent[lane] / totals[lane]
        for place in chosen[: useful * (table.size > 0)]:
            price = costs[place * strip.stride + lane]
            reduced = price - h[strip.region[place]]
            if reduced < table[REDUCED, output, -1] and reduced <= slack - tops[lane]:
                enter(table, output, reduced, price, float(strip.region[place]))


@kernel
def sweep_by_search(
    mode: int, arcs: Arcs, tiles: Tiles, some: HostArray, h: HostArray, reg: float, slack: float, power: int,
    ceilings: Ceilings, out: HostArray, table: HostArray,
) -> None:  # fmt: skip
    work = _new_work(arcs)
    chosen = np.empty(h.shape[1], np.int64)
    for tile in some:
        outputs = tiles.members[tiles.firsts[tile] : tiles.firsts[tile + 1]]
        strip = _measure(arcs, outputs, _search(arcs, tiles, tile, h, reg, slack, power, ceilings, work), power, work)
        for row in range(len(h)):
            _reduce(mode, strip, outputs, h[row], 1 / reg, slack, chosen, out[row], table)


class Held(NamedTuple):
    """The strips of all tiles over all vertices, one after the other."""

    costs: HostArray
    lows: HostArray  # (tiles, vertices)
    highs: HostArray


@kernel
def sweep_held(
    mode: int, held: Held, tiles: Tiles, some: HostArray, h: HostArray, reg: float, slack: float, out: HostArray,
    table: HostArray,
) -> None:  # fmt: skip
    everywhere = np.arange(h.shape[1])
    chosen = np.empty(h.shape[1], np.int64)
    for tile in some:
        outputs = tiles.members[tiles.firsts[tile] : tiles.firsts[tile + 1]]
        costs = held.costs[tiles.firsts[tile] * h.shape[1] :]
        strip = Strip(everywhere, costs, held.lows[tile], held.highs[tile], len(outputs))
        for row in range(len(h)):
            _reduce(mode, strip, outputs, h[row], 1 / reg, slack, chosen, out[row], table)


@inlined
def _least_way(landmarks: HostArray, vertex: int, box: HostArray) -> float:
    least = 0.0
    for mark in range(landmarks.shape[1]):
        least = max(least, box[0, mark] - landmarks[vertex, mark], landmarks[vertex, mark] - box[1, mark])
    return least


@kernel
def _search_towards(
    arcs: Arcs, tiles: Tiles, tile: int, goals: HostArray, landmarks: HostArray, work: Work
) -> HostArray:
    """The vertices on any shortest path from a tile to its goals: by A*, with landmarks (Goldberg and Harrelson, 2005).

    With no goals, all that can be reached. Goals must be within reach.
    """
    heap, distances, region, is_goal = work.heap, work.distances, work.strip.region, work.is_due
    box = np.zeros((2, landmarks.shape[1]))
    box[1] = np.inf
    left = 0
    for goal in goals:
        for mark in range(box.shape[1]):
            box[0, mark] = min(box[0, mark] if left else np.inf, landmarks[goal, mark])
            box[1, mark] = max(box[1, mark] if left else 0.0, landmarks[goal, mark])
        left += not is_goal[goal]
        is_goal[goal] = True
    centre = tiles.members[tiles.firsts[tile]]
    distances[centre] = 0.0
    size = push(heap, 0, 0.0, centre)
    count = 0
    limit = np.inf
    while size and heap.keys[0] <= limit:
        _, vertex, size = pop(heap, size)
        if work.places[vertex] >= 0:
            continue
        work.places[vertex] = count
        region[count] = vertex
        count += 1
        if is_goal[vertex]:
            is_goal[vertex] = False
            left -= 1
            limit = np.inf if left else (distances[vertex] + 2 * tiles.radii[tile]) * (1 + 1e-9)
        for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
            target = arcs.targets[arc]
            there = distances[vertex] + arcs.lengths[arc]
            if there < distances[target]:
                distances[target] = there
                size = push(heap, size, there + _least_way(landmarks, target, box), target)
    region = region[:count][np.argsort(distances[region[:count]], kind="mergesort")]
    distances[region] = np.inf
    distances[heap.vertices[:size]] = np.inf
    return region


@kernel
def hold(arcs: Arcs, tiles: Tiles, some: HostArray, power: int, landmarks: HostArray, held: Held) -> None:
    work = _new_work(arcs)
    size = len(landmarks)
    for tile in some:
        first = tiles.firsts[tile]
        outputs = tiles.members[first : tiles.firsts[tile + 1]]
        strip = _measure(arcs, outputs, _search_towards(arcs, tiles, tile, some[:0], landmarks, work), power, work)
        costs = held.costs[first * size : (first + len(outputs)) * size]
        costs[:] = np.inf
        for place, vertex in enumerate(strip.region):
            for lane in range(len(outputs)):
                costs[vertex * len(outputs) + lane] = strip.costs[place * WIDTH + lane]
            held.lows[tile, vertex] = strip.lows[place]
            held.highs[tile, vertex] = strip.highs[place]


@kernel
def _lengths_to(arcs: Arcs, tiles: Tiles, tile: int, goals: HostArray, landmarks: HostArray, work: Work) -> HostArray:
    """(goals, WIDTH): from each member of a tile."""
    region = _search_towards(arcs, tiles, tile, goals, landmarks, work)
    strip = _measure(arcs, tiles.members[tiles.firsts[tile] : tiles.firsts[tile + 1]], region, 1, work)
    for place, vertex in enumerate(region):
        work.places[vertex] = place
    lengths = np.empty((len(goals), WIDTH))
    for number, goal in enumerate(goals):
        for lane in range(WIDTH):
            lengths[number, lane] = strip.costs[work.places[goal] * WIDTH + lane]
    work.places[region] = -1
    return lengths


@kernel
def lengths_of_moves(
    arcs: Arcs, tiles: Tiles, some: HostArray, landmarks: HostArray,
    firsts: HostArray, sources: HostArray, goals: HostArray, out: HostArray,
) -> None:  # fmt: skip
    """Of the shortest paths through any member of a tile. The moves are sorted by their tiles."""
    work = _new_work(arcs)
    for tile in some:
        own = slice(firsts[tile], firsts[tile + 1])
        lengths = _lengths_to(arcs, tiles, tile, goals[own], landmarks, work)
        lengths += _lengths_to(arcs, tiles, tile, sources[own], landmarks, work)
        for move in range(len(lengths)):
            for lane in range(WIDTH):
                out[firsts[tile] + move] = min(out[firsts[tile] + move], lengths[move, lane])
