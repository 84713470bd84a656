"""The c-transform for squared path lengths, from below, with no search from any single vertex.

With d the distance from j to v, and r a way that is still to go,

    psi(v, r) = min over j of (d + r)^2 - r^2 - g[j]
              = min(-g[v], min over arcs to u of psi(u, r + length) + 2 r length + length^2).

So psi is found in layers of falling r, down to the c-transform psi(v, 0). As a least of lines it is concave in r,
and interpolating between two layers errs only downwards.
"""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import inlined, kernel
from dot.kernels.paths import Arcs


class Layers(NamedTuple):
    values: HostArray  # (vertices, a power of two): a ring of the latest layers
    spacing: float
    wakes: HostArray  # the r above which a vertex is its own best j
    has_woken: HostArray  # whether it has a better j, and has told its neighbours


@inlined
def _offer(layers: Layers, vertex: int, layer: int, length: float) -> float:
    depth = layers.values.shape[1]
    ahead = min(length * (1 / layers.spacing), depth - 2.0)  # psi rises with r, so a nearer layer is a bound too
    whole = int(ahead)
    near = layers.values[np.uintp(vertex), np.uintp((layer + whole) & (depth - 1))]
    far = layers.values[np.uintp(vertex), np.uintp((layer + whole + 1) & (depth - 1))]
    return near + (ahead - whole) * (far - near) + length * (2 * layer * layers.spacing + length)


@kernel
def waking(arcs: Arcs, values: HostArray) -> HostArray:
    """For each vertex, the greatest r at which a neighbour could undercut its value."""
    wakes = np.full(len(values), -1.0)
    for vertex in range(len(values)):
        for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
            length = arcs.lengths[arc]
            gain = values[vertex] - values[arcs.targets[arc]] - length * length
            if gain > 0:
                wakes[vertex] = max(wakes[vertex], gain / (2 * length))
    return wakes


@kernel
def along_long_arcs(arcs: Arcs, layers: Layers, layer: int, first: int, stop: int) -> None:
    """Fill a layer for some vertices, from the arcs that reach the layers before it."""
    last = layers.values.shape[1] - 1
    for vertex in range(first, stop):
        if layers.wakes[vertex] < layer * layers.spacing:
            continue
        least = layers.values[vertex, (layer + 1) & last]
        for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
            least = min(least, _offer(layers, arcs.targets[np.uintp(arc)], layer, arcs.lengths[np.uintp(arc)]))
        layers.values[vertex, layer & last] = least


@kernel
def along_short_arcs(arcs: Arcs, layers: Layers, layer: int, queue: HostArray) -> None:
    """Lower a layer until no arc within it gains. The queue has the vertices with such arcs, and room for one more."""
    place = layer & (layers.values.shape[1] - 1)
    is_due = np.ones(len(layers.wakes), np.bool_)
    head, tail = 0, len(queue) - 1
    while head != tail:
        vertex = queue[head]
        head = (head + 1) % len(queue)
        is_due[vertex] = False
        for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
            target = arcs.targets[arc]
            offer = _offer(layers, vertex, layer, arcs.lengths[arc])
            if offer < layers.values[target, place]:
                layers.values[target, place] = offer
                if not is_due[target]:
                    is_due[target] = True
                    queue[tail] = target
                    tail = (tail + 1) % len(queue)


@kernel
def wake_neighbours(arcs: Arcs, layers: Layers, layer: int, own: HostArray) -> None:
    """Of the vertices that have just fallen below their `own` values."""
    place = layer & (layers.values.shape[1] - 1)
    for vertex in range(len(own)):
        if not layers.has_woken[vertex] and layers.values[vertex, place] < own[vertex]:
            layers.has_woken[vertex] = True
            layers.wakes[vertex] = np.inf
            for arc in range(arcs.firsts[vertex], arcs.firsts[vertex + 1]):
                layers.wakes[arcs.targets[arc]] = np.inf
