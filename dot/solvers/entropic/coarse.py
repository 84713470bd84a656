"""A start for large clouds, from clusters of their points (Schmitzer, 2019).

At a blurry stage no tile can be skipped, and a cluster serves as well as its points. So those
stages run on the clusters, which may themselves start from coarser ones.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.arrays.devices import GPU
from dot.arrays.functions import on_host
from dot.geometry.build import is_on_a_grid
from dot.geometry.clusters import Clusters, PointTree, runs_of
from dot.geometry.operator import Operator
from dot.geometry.points import PointsOperator
from dot.parallel import limits
from dot.problems.marginals import Equal
from dot.solvers.candidate import Instance, Outline
from dot.solvers.entropic import recipes
from dot.solvers.entropic.annealed import Annealed, AnnealedState
from dot.solvers.entropic.precision import Precision
from dot.solvers.entropic.schedule import Schedule, Stage
from dot.solvers.entropic.sinkhorn import DEPTH, SINKHORN, MixedSinkhorn, sinkhorn_for
from dot.solvers.problem import Transport
from dot.solvers.state import Status

_DEEP = 32  # passes to mix where each visits all pairs. Every cluster of points has a slow mode of its own.
_DEEP_SIZES = 2**10, 2**16  # bins, for which that history is small beside a pass, and beside the job's memory
_FEWEST_POINTS = 2048
_FEWEST_ON_GPU = 2**15
_CLUSTER_ON_GPU = 16  # points
_POINT_SECONDS = 2.5e-5  # of a whole solve on a GPU in few dimensions, where most tiles are skipped
_SMALLEST_CLUSTER = 12
_MOST_CLUSTERS = 6000
_MOST_ITERATIONS = 200  # about three passes over the points themselves
_SHARPEST = 0.25  # the clusters serve down to this share of their own spread


def _clustered(points: PointsOperator, side: int, mass: Array) -> Clusters:
    """On the device of `mass`."""
    if not on_host(mass):
        device = points.on_gpu
        return runs_of(points.cost, device.in_order(side), mass[device.orders[side]], _CLUSTER_ON_GPU)
    tree = PointTree(points.cost, (points.x, points.y)[side], mass)
    count = len(tree.masses)
    return tree.clusters(1 if count < _FEWEST_POINTS else max(_SMALLEST_CLUSTER, math.ceil(count / _MOST_CLUSTERS)))


class CoarseFirst(Annealed):
    """`points` is the method's cost in this process; the method's own may be in blocks elsewhere."""

    method: MixedSinkhorn

    def __init__(self, method: MixedSinkhorn, schedule: Schedule, points: PointsOperator) -> None:
        super().__init__(method, schedule)
        self.points = points

    def start(self) -> AnnealedState:
        problem = self.method.problem
        points = self.points
        fewest = _FEWEST_POINTS if on_host(problem.a) else _FEWEST_ON_GPU
        has_clusters = on_host(problem.a) or points.on_gpu.is_sorted
        if max(points.shape) < fewest or math.prod(points.shape) < fewest**2 or not has_clusters:
            return super().start()
        x, a, _, spread_a = _clustered(points, 0, problem.a[0])
        y, b, _, spread_b = _clustered(points, 1, problem.b[0])
        sharpest = _SHARPEST * (spread_a + spread_b)
        if not 0 < sharpest < self.schedule.first().reg:
            return super().start()
        clusters = PointsOperator(points.cost, x, y)
        coarse = Transport(clusters, Equal(a[None]), Equal(b[None]), problem.cost_range)
        precision = Precision() if on_host(a) else self.method.precision
        method = MixedSinkhorn(coarse, coarse, self.method.depth, precision)
        stage, u = descend(CoarseFirst(method, self.schedule, clusters), sharpest)
        log_sums = PointsOperator(points.cost, x, points.y).logsumexp(u, stage.reg, axis=0)
        inner = self.method.begin_at(np.array([stage.reg]), log_sums)
        return AnnealedState(stage=Stage(reg=stage.reg, target=stage.target), inner=inner)


def descend(solver: Annealed, sharpest: float) -> tuple[Stage, Array]:
    """The last stage that was run, and its row potential."""
    state = solver.start()
    while True:
        limits.check()
        stage = copy.copy(state.stage)
        solver.step(state)
        if state.status != Status.UNSOLVED or state.stage.reg < sharpest or state.iterations >= _MOST_ITERATIONS:
            return stage, state.inner.fitted.u


def _depth_for(operator: Operator) -> int:
    is_deep = _DEEP_SIZES[0] <= min(operator.shape) and max(operator.shape) <= _DEEP_SIZES[1]
    return _DEEP if is_deep and not is_on_a_grid(operator) else DEPTH


def _build(instance: Instance) -> Annealed:
    points = instance.problem.operator.unsplit
    method = sinkhorn_for(instance.problem, instance.request, _depth_for(points))
    schedule = recipes.schedule_of(instance)
    is_cold = instance.start is None and instance.request.anneal
    if is_cold and instance.problem.is_balanced and isinstance(points, PointsOperator):
        return CoarseFirst(method, schedule, points)
    return Annealed(method, schedule, instance.start)


def _seconds(outline: Outline) -> Any:
    geometry = outline.geometry
    if outline.request.device == GPU and geometry.diffuses and geometry.separable_shape is None:
        return np.minimum(SINKHORN.seconds(outline), 0.2 + _POINT_SECONDS * np.add(outline.rows, outline.columns))
    return SINKHORN.seconds(outline)


ANDERSON = replace(SINKHORN, name="sinkhorn-anderson", method="auto", build=_build, seconds=_seconds, has_recipe=False)
