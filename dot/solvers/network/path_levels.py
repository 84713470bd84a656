"""The clusters of a graph's vertices that the sparse simplex works down from."""

import numpy as np

from dot.arrays import HostArray
from dot.geometry.clusters import Clusters
from dot.geometry.geodesic import PathOperator


class PathTree:
    """The bins that have mass, in an order in which every cluster is a run. A cluster's centre is a vertex."""

    def __init__(self, levels: list[PathOperator], vertices: HostArray, mass: HostArray) -> None:
        present = np.flatnonzero(mass)
        homes = [vertices[present]]
        spreads = [0.0]
        for operator in levels[:-1]:
            net = operator.paths.net
            spreads.append(spreads[-1] + float(mass[present] @ net.ranges[homes[-1], 0] ** operator.power))
            homes.append(net.homes[homes[-1]])
        order = np.lexsort(homes)
        self.bins = present[order]
        self._levels = []
        for own, spread in zip(homes, spreads, strict=True):
            firsts = np.append(np.flatnonzero(np.diff(own[order], prepend=-1)), len(own))
            masses = np.add.reduceat(mass[self.bins], firsts[:-1])
            self._levels.append(Clusters(own[order][firsts[:-1]], masses, firsts, spread))

    def level(self, number: int) -> Clusters:
        return self._levels[min(number, len(self._levels) - 1)]


def copies_of(operator: PathOperator, fewest: int) -> list[PathOperator]:
    """On all vertices, and then ever coarser, down to `fewest` vertices, or to about one for each part."""
    levels = [PathOperator(operator.paths, operator.power, operator.cache_bytes, operator.threads)]
    while levels[-1].shape[0] > fewest:
        coarse = levels[-1].coarser()
        if coarse.shape[0] > 0.5 * levels[-1].shape[0]:
            break
        levels.append(coarse)
    return levels


def operator_between(levels: list[PathOperator], *sides: tuple[int, HostArray]) -> PathOperator:
    """Each side has a level and vertices of that. The finer of the two graphs serves both."""
    finest = min(level for level, _ in sides)
    found = []
    for level, vertices in sides:
        for operator in reversed(levels[finest:level]):
            vertices = operator.paths.net.centres[vertices]
        found.append(vertices)
    return levels[finest].between(*found)
