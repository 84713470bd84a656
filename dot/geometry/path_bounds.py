"""A bound on the c-transform of a large graph, whose searches for the exact one would take minutes."""

import itertools
import math
from functools import partial

import numpy as np

from dot.arrays import HostArray
from dot.geometry.paths import Paths, arcs_among
from dot.kernels import path_bounds, paths
from dot.parallel.chunks import idle_threads, map_in_threads

_LOSS = 0.01  # interpolation loses about a sixth of this share of a typical cost
_MOST_LAYERS = 2000
_DEEPEST = 32


def _fill(arcs: paths.Arcs, layers: path_bounds.Layers, layer: int, run: tuple[int, int]) -> None:
    path_bounds.along_long_arcs(arcs, layers, layer, *run)


def transform_below(graph: Paths, g: HostArray, typical: float, longest: float) -> HostArray:
    """At most ``min over j of distance^2 - g[j]``, and close to that where the best moves have such lengths."""
    own = -g
    paths.spread(graph.arcs, 2 * longest, own, np.zeros(graph.size))
    is_reached = own < np.inf
    own[~is_reached] = 0.0
    spacing = max(min(graph.step, math.sqrt(_LOSS * typical * graph.step)), longest / _MOST_LAYERS)
    depth = min(2 ** math.ceil(math.log2(graph.arcs.lengths.max() / spacing + 2)), _DEEPEST)
    is_short = graph.arcs.lengths * (1 / spacing) < 1
    short, long = arcs_among(graph.arcs, is_short), arcs_among(graph.arcs, ~is_short)
    queue = np.append(np.flatnonzero(np.diff(short.firsts)), 0)
    layers = path_bounds.Layers(
        own[:, None].repeat(depth, axis=1), spacing, path_bounds.waking(graph.arcs, own), np.zeros(graph.size, bool)
    )
    threads = idle_threads.get()
    runs = list(itertools.pairwise(np.linspace(0, graph.size, 4 * threads + 1).astype(int).tolist()))
    for layer in range(int(longest / spacing), -1, -1):
        map_in_threads(partial(_fill, long, layers, layer), runs, threads)
        path_bounds.along_short_arcs(short, layers, layer, queue.copy())
        path_bounds.wake_neighbours(graph.arcs, layers, layer, own)
    found = layers.values[:, 0]
    return np.where(is_reached, found - 1e-15 * longest / spacing * (np.abs(found) + longest**2), np.inf)
