"""A globe without a mask, whose shortest paths have a formula: its bins are points that know their neighbours."""

from dot.geometry.costs import cost_for
from dot.geometry.globe import Globe
from dot.geometry.points import PointsOperator


class SphereOperator(PointsOperator):
    def __init__(self, globe: Globe, cache_bytes: float = 0, threads: int = 1) -> None:
        cost = cost_for(globe.cost)
        points = cost.columns(globe.points)
        super().__init__(cost, points, points, cache_bytes, threads)
        self.globe = globe
