"""Lower bounds on the cost between any two measures, from a few numbers for each.

A plan moves mass along each axis at least as far as the optimal one on that line does. Quantiles that are
averaged over a few bands differ by no more than that, by Jensen's inequality.
"""

from dataclasses import dataclass

import numpy as np

from dot.arrays import HostArray
from dot.geometry.costs import Cost
from dot.geometry.grid import GridOperator, profiles
from dot.geometry.operator import Operator
from dot.geometry.points import PointsOperator
from dot.kernels.formulas import SQEUCLIDEAN
from dot.kernels.line import band_means
from dot.solvers.batch.data import Side

_NUMBERS = 128  # for each measure, or else 4 for each axis


def _of_points(points: HostArray, masses: HostArray, bands: int) -> HostArray:
    """For points (d, n) that rows of masses share: (rows, d, bands)."""
    out = np.empty((len(masses), len(points), bands))
    band_means(np.ascontiguousarray(points), np.argsort(points, axis=1), np.ascontiguousarray(masses), out)
    return out


def _sketch(operator: Operator | None, cost: Cost, measures: Side, side: int) -> HostArray:
    if isinstance(operator, GridOperator):
        bands = max(4, _NUMBERS // len(operator.axes))
        places = [np.arange(axis.length)[None] * axis.spacing for axis in operator.axes]
        along = profiles(measures.masses, operator.lengths)
        return np.hstack([_of_points(own, masses, bands) for own, masses in zip(places, along, strict=True)])
    if isinstance(operator, PointsOperator):
        points = (operator.x, operator.y)[side]
        return _of_points(points, measures.masses, max(4, _NUMBERS // len(points)))
    assert measures.clouds is not None
    clouds = [cost.columns(cloud.points) for cloud in measures.clouds]
    bands = max(4, _NUMBERS // len(clouds[0]))
    return np.concatenate(
        [_of_points(own, masses[None], bands) for own, masses in zip(clouds, measures.masses, strict=True)]
    )


@dataclass(frozen=True)
class Sketches:
    """Of the measures on the columns."""

    operator: Operator | None
    cost: Cost
    sketches: HostArray

    @classmethod
    def of(cls, operator: Operator | None, cost: Cost, measures: Side) -> "Sketches | None":
        """None unless the cost is a convex function of a norm."""
        if isinstance(operator, GridOperator | PointsOperator):
            cost = operator.cost
        elif operator is not None:
            return None
        is_convex = cost.kernel is not None and cost.power >= 1
        return cls(operator, cost, _sketch(operator, cost, measures, 1)) if is_convex else None

    def of_rows(self, measures: Side) -> HostArray:
        return _sketch(self.operator, self.cost, measures, 0)

    def bounds(self, sketch: HostArray) -> HostArray:
        steps = np.abs(self.sketches - sketch)
        steps -= 1e-12 * np.abs(sketch).max()  # their rounding
        np.maximum(steps, 0, out=steps)
        if self.cost.kernel == SQEUCLIDEAN:
            return np.einsum("mdb,mdb->m", steps, steps) * ((1 - 1e-9) / steps.shape[2])
        return self.cost.between(steps.mean(axis=2), np.zeros((1, steps.shape[1])))[:, 0] * (1 - 1e-9)
