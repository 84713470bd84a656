"""The clusters of a graph's vertices that the sparse simplex works down from."""

from functools import cached_property

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or
from dot.geometry.clusters import Clusters
from dot.geometry.geodesic import PathOperator
from dot.geometry.path_bounds import transform_below
from dot.kernels.path_passes import Tiles
from dot.kernels.paths import part_way
from dot.solvers.network.levels import COARSEST, Level, Levels
from dot.solvers.problem import Entries

_SEARCHED = 0.4  # of a tile's radius. The members that this leaves out lie far from the paths.
_LIGHT = 1e-9  # of the heaviest move: the bound need not be close for lighter ones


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


class PathLevels(Levels):
    """The clusters are those of the graph's nets, each of which has a graph of its own."""

    _operator: PathOperator

    def __init__(self, operator: PathOperator, a: HostArray, b: HostArray) -> None:
        self.power = operator.power
        self._graphs = graphs = [PathOperator(operator.paths, operator.power, operator.cache_bytes)]
        while graphs[-1].shape[0] > COARSEST:
            coarse = graphs[-1].coarser()
            if coarse.shape[0] > 0.5 * graphs[-1].shape[0]:  # about one vertex is left for each part
                break
            graphs.append(coarse)
        trees = PathTree(graphs, operator.sides[0], a), PathTree(graphs, operator.sides[1], b)
        super().__init__(operator, a, b, trees)
        self._coarsen(len(graphs) - 1)

    def _finer(self, vertices: HostArray, level: int, finer: int) -> HostArray:
        """Some vertices of one level's graph, as those of a finer one."""
        for graph in reversed(self._graphs[finer:level]):
            vertices = graph.paths.net.centres[vertices]
        return vertices

    def _between_centres(self, row_level: int, column_level: int) -> PathOperator:
        level = min(row_level, column_level)
        rows = self._finer(self.clusters(row_level)[0].centres, row_level, level)
        columns = self._finer(self.clusters(column_level)[1].centres, column_level, level)
        return self._graphs[level].between(rows, columns)

    @cached_property
    def finest(self) -> Level:
        return Level(self._operator.between(self.rows, self.columns), *self._masses)

    def costs_at_most(self, level: int, plan: Entries) -> HostArray:
        """Of the moves of a plan that was found on this level.

        Each is led through a tile of the next finer level, at the middle of its coarse path. One search from there
        serves all moves that pass, and the detour costs about a fifth of what the level's clusters hide.
        """
        sources = self._operator.sides[0][self.rows[plan.rows]]
        goals = self._operator.sides[1][self.columns[plan.columns]]
        homes = np.array([sources, goals])
        for graph in self._graphs[:level]:
            homes = graph.paths.net.homes[homes]
        coarse, finer = self._graphs[level], self._graphs[level - 1].paths
        keys, which = np.unique(homes[0] * coarse.shape[0] + homes[1], return_inverse=True)
        starts, ends = np.divmod(keys, coarse.shape[0])
        lengths = coarse.at(starts, ends) ** (1 / self.power)
        ends = np.where(lengths < np.inf, ends, starts)
        edges, further = part_way(coarse.paths.arcs, starts, ends, finite_or(lengths, 0.0), 0.5)
        middles = self._finer(np.where(further < 0.5, edges[0], edges[1]), level, level - 1)
        members, firsts, radii = finer.tiles
        gates = Tiles(self._finer(members, level - 1, 0), firsts, _SEARCHED * radii)
        return self._operator.by_way_of(gates, finer.lanes[0][middles][which], sources, goals)

    def feasible_pair(self, level: int, f: HostArray, costs: HostArray, masses: HostArray) -> tuple[HostArray, ...]:
        """Potentials for the operator's rows and columns, from a level's own `f` and the costs of its plan."""
        whole = self._graphs[0]
        lengths = costs ** (1 / self.power)
        step = self._graphs[level].paths.step
        typical = float(lengths @ masses) + step
        longest = lengths.max(initial=0, where=masses > _LIGHT * masses.max()) + 2 * step

        def transform(potential: HostArray, vertices: HostArray) -> HostArray:
            spread = np.full(whole.shape[0], -np.inf)
            spread[vertices] = potential
            if self.power == 1:
                return finite_or(whole.c_transform(spread[None])[0], 0.0)
            return finite_or(transform_below(whole.paths, spread, typical, longest), 0.0)

        rows, columns = self._operator.sides
        g = transform(f, self._finer(self.clusters(level)[0].centres, level, 0))[columns[self.columns]]
        return transform(g, columns[self.columns])[rows], g
