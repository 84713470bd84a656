"""Many pairs that end on a vertex, with no Python between them: by the network simplex, or along a line."""

import copy
import math
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry.build import compiled_form
from dot.geometry.cost_range import CostRange
from dot.geometry.costs import Cost
from dot.geometry.dense import MatrixOperator
from dot.geometry.geodesic import PathOperator
from dot.geometry.operator import ALL, Operator
from dot.geometry.periodic import PeriodicOperator
from dot.kernels import formulas, pair_loop, simplex
from dot.problems.request import Goal
from dot.solvers.batch.data import OUTCOME, Side
from dot.solvers.bounds.lower import ROUNDING, beside_zero, not_below
from dot.solvers.state import Status

_LOOP_ENTRIES = 2**23  # between two looks at the clock
_NONE = np.zeros(0)


def ragged(side: Side, bins: HostArray | None, cost: Cost) -> pair_loop.Ragged:
    """`bins` has the coordinates of a shared support; without them, a bin is known by its index."""
    if side.clouds is None:
        order = np.argsort(bins[0]) if bins is not None and len(bins) == 1 else np.arange(side.masses.shape[1])
        rows, places = np.nonzero(side.masses[:, order])
        points = places[None].astype(np.float64) if bins is None else bins[:, order[places]]
        masses = side.masses[rows, order[places]]
    else:
        present = [np.flatnonzero(mass) for mass in side.masses]
        if side.clouds[0].points.shape[1] == 1:
            present = [own[np.argsort(cloud.points[own, 0])] for cloud, own in zip(side.clouds, present, strict=True)]
        points = cost.columns(
            np.concatenate([cloud.points[own] for cloud, own in zip(side.clouds, present, strict=True)])
        )
        masses = np.concatenate([mass[own] for mass, own in zip(side.masses, present, strict=True)])
    return pair_loop.Ragged(np.cumsum([0, *side.supports]), np.ascontiguousarray(points), masses)


class SimplexLoop:
    """`form` is a kind of cost with the points of both sides, which clouds and matrices lack."""

    def __init__(
        self, form: tuple[formulas.Formula, Any, Any], matrix: HostArray, cost: Cost, left: Side | None, right: Side
    ) -> None:
        self.kind = form[0]
        self.matrix = matrix
        self._as_rows = partial(ragged, bins=form[1], cost=cost)
        self.sides: tuple[Any, Any] = left and self._as_rows(left), ragged(right, form[2], cost)
        self.on_a_line = self.kind != formulas.MATRIX_ROWS and len(self.sides[1].points) == 1 and cost.keeps_order

    @classmethod
    def of(cls, operator: Operator | None, cost: Cost, left: Side | None, right: Side) -> "SimplexLoop | None":
        """None for a cost that compiled code cannot evaluate. `operator` is None for clouds, which have `cost`."""
        if isinstance(operator, MatrixOperator):
            return cls((formulas.MATRIX_ROWS, None, None), operator.cost, cost, left, right)
        if isinstance(operator, PeriodicOperator | PathOperator) and math.prod(operator.shape) <= _LOOP_ENTRIES // 8:
            costs = operator._kept("costs", lambda: operator.block(ALL, ALL))
            return cls((formulas.MATRIX_ROWS, None, None), costs, cost, left, right)
        of_clouds = None if cost.kernel is None else (cost.kernel, None, None)
        form = of_clouds if operator is None else compiled_form(operator)
        return None if form is None else cls(form, np.zeros((0, 0)), cost, left, right)

    def with_left(self, left: Side) -> "SimplexLoop":
        """For a loop that was made without one."""
        loop = copy.copy(self)
        loop.sides = self._as_rows(left), self.sides[1]
        return loop

    def runs(self, rows: HostArray, sizes: HostArray) -> list[HostArray]:
        spent = np.cumsum(sizes[rows].sum(axis=1) if self.on_a_line else sizes[rows].prod(axis=1)) // _LOOP_ENTRIES
        return np.split(rows, np.flatnonzero(np.diff(spent)) + 1) if rows.size else []

    def solve(
        self, numbers: HostArray, goal: Goal, costs: CostRange, max_iter: int, prices: HostArray = _NONE
    ) -> HostArray:
        """`prices`, if given, gets the last pair's potential on its rows with mass. A line leaves it alone."""
        found = np.empty((len(numbers), 6))
        out = np.zeros(len(numbers), OUTCOME)
        if self.on_a_line:
            pair_loop.solve_lines(self.kind, *self.sides, numbers, found)
        else:
            pair_loop.solve_pairs(self.kind, self.matrix, *self.sides, numbers, max_iter, found, prices)
        cost, lower, noise, stray, passes, optimal = found.T
        is_blocked = stray > simplex.STRAY_MASS
        lower = beside_zero(cost, np.maximum(lower, costs.low), costs)
        cost = np.where(is_blocked, np.inf, not_below(cost, lower, ~is_blocked, noise / ROUNDING))
        out["cost"] = out["objective"] = cost
        out["lower"] = np.where(is_blocked & (optimal > 0), np.inf, lower)
        out["iterations"] = passes
        out["status"] = np.select(
            [goal.accepts(cost, lower), optimal == 0, is_blocked],
            [Status.CONVERGED, Status.MAX_ITER, Status.INFEASIBLE],
            Status.STALLED,
        )
        return out
