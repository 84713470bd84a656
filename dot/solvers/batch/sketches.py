"""Lower bounds on the cost between any two measures, from a few numbers for each.

A plan moves mass along each axis at least as far as the optimal one on that line does. Quantiles that are
averaged over a few bands differ by no more than that, by Jensen's inequality.
"""

from dataclasses import dataclass

import numpy as np

from dot.arrays import HostArray
from dot.geometry.costs import Cost, kernel_of
from dot.geometry.grid import GridOperator, profiles
from dot.geometry.operator import Operator
from dot.geometry.points import PointsOperator
from dot.kernels.line import band_means
from dot.kernels.sketches import sketch_bounds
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
    sketches: HostArray  # (axes, bands, measures)

    @classmethod
    def of(cls, operator: Operator | None, cost: Cost, measures: Side) -> "Sketches | None":
        """None unless the cost is a convex function of a norm."""
        if isinstance(operator, GridOperator | PointsOperator):
            cost = operator.cost
        elif operator is not None:
            return None
        if cost.kernel is None or cost.power < 1:
            return None
        return cls(operator, cost, np.ascontiguousarray(_sketch(operator, cost, measures, 1).transpose(1, 2, 0)))

    def of_rows(self, measures: Side) -> HostArray:
        return _sketch(self.operator, self.cost, measures, 0)

    def bounds(self, sketches: HostArray) -> HostArray:
        """Return the bounds between measures with these sketches and all of its own."""
        out = np.empty((len(sketches), self.sketches.shape[2]))
        sketch_bounds(kernel_of(self.cost), np.ascontiguousarray(sketches), self.sketches, out)
        return out * (1 - 1e-9)
