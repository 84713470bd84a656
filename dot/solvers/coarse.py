"""A start for large clouds, from clusters of their points (Schmitzer, 2019).

At a blurry stage no tile can be skipped, and a cluster serves as well as its points. So those
stages run on the clusters, which may themselves start from coarser ones.
"""

import copy
import math

import numpy as np

from dot.arrays import Array, to_host
from dot.geometry.points import PointsOperator, spatial_order
from dot.kernels import tiles
from dot.solvers.annealed import Annealed
from dot.solvers.problem import Transport
from dot.solvers.schedule import Schedule
from dot.solvers.sinkhorn import Sinkhorn
from dot.state import State, Status

_FEWEST_POINTS, _SMALLEST_CLUSTER, _MOST_CLUSTERS = 2048, 8, 8192
_MOST_ITERATIONS = 200  # about three passes over the points themselves
_SHARPEST = 0.25  # the clusters serve down to this share of their own spread


def _clustered(kind: int, points: Array, mass: Array) -> tuple[Array, Array, float]:
    """The centres (d, count) and masses of the clusters, and the mean cost from a point to its centre."""
    points, mass = points[:, mass > 0], mass[mass > 0]
    if len(mass) < _FEWEST_POINTS:
        return np.ascontiguousarray(points), mass, 0.0
    size = max(_SMALLEST_CLUSTER, math.ceil(len(mass) / _MOST_CLUSTERS))
    order = spatial_order(points, size)
    points, mass, cluster = points[:, order], mass[order], np.arange(len(mass)) // size
    totals = np.bincount(cluster, mass)
    centres = np.array([np.bincount(cluster, mass / totals[cluster] * axis) for axis in points])
    spread = tiles.costs(kind, points - centres[:, cluster], np.zeros((len(points), 1)))[:, 0]
    return centres, totals, float(mass @ spread)


class CoarseFirst(Annealed):
    """`points` is the method's cost in this process; the method's own may be in blocks elsewhere."""

    method: Sinkhorn

    def __init__(self, method: Sinkhorn, schedule: Schedule, points: PointsOperator) -> None:
        super().__init__(method, schedule)
        self.points = points

    def start(self) -> State:
        state, problem, points = super().start(), self.method.problem, self.points
        if max(points.shape) < _FEWEST_POINTS or math.prod(points.shape) < _FEWEST_POINTS**2:
            return state
        x, a, spread_a = _clustered(points.kind, points.x, to_host(problem.a)[0])
        y, b, spread_b = _clustered(points.kind, points.y, to_host(problem.b)[0])
        if not 0 < (sharpest := _SHARPEST * (spread_a + spread_b)) < state.stage.reg:
            return state
        clusters = PointsOperator(points.kind, x, y)
        coarse = Transport(clusters, a[None], b[None], problem.survey)
        stage, u = _descend(CoarseFirst(Sinkhorn(coarse, coarse, True), self.schedule, clusters), sharpest)
        sums = PointsOperator(points.kind, x, points.y).soft(u, stage.reg, axis=0)
        state.stage.reg, state.stage.target = stage.reg, stage.target
        state.inner = self.method.begin(np.array([stage.reg]), sums)
        return state


def _descend(solver: Annealed, sharpest: float) -> tuple[State, Array]:
    """The last stage that was run, and its row potential."""
    state = solver.start()
    while True:
        stage = copy.copy(state.stage)
        solver.step(state)
        if state.status != Status.UNSOLVED or state.stage.reg < sharpest or state.iterations >= _MOST_ITERATIONS:
            return stage, state.inner.rows.u
