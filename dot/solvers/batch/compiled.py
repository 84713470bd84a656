"""Many small pairs, packed for the compiled loops of either device; and their exact solution."""

import copy
import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, GPU, Device
from dot.arrays.functions import namespace, to_device_of
from dot.geometry.build import compiled_form
from dot.geometry.cost_range import CostRange
from dot.geometry.costs import Cost
from dot.geometry.dense import MatrixOperator
from dot.geometry.geodesic import PathOperator
from dot.geometry.operator import ALL, Operator
from dot.geometry.periodic import PeriodicOperator
from dot.kernels import formulas, pair_loop, simplex
from dot.kernels.gpu import small_pairs as gpu
from dot.problems.request import Goal
from dot.solvers.batch.candidates import MOST_ENTRIES
from dot.solvers.batch.data import OUTCOME, Side
from dot.solvers.bounds.lower import ROUNDING, beside_zero, not_below
from dot.solvers.state import Status

_LOOP_ENTRIES = 2**23  # between two looks at the clock
_AXES_PER_ENTRY = 200  # a cost in so many dimensions takes as long as the rest of the work on it
_NO_VERTICES = np.zeros((0, 0, 4))
_NO_MATRIX = np.zeros((0, 0))


def ragged(side: Side, bins: HostArray | None, cost: Cost, device: Device = CPU) -> pair_loop.Ragged:
    """`bins` has the coordinates of a shared support; without them, a bin is known by its index."""
    if side.clouds is None:
        rows = device.put(side.masses)
        bins = np.arange(rows.shape[1], dtype=float)[None] if bins is None else bins
        if len(bins) == 1:
            order = np.argsort(bins[0])
            rows, bins = rows[:, to_device_of(order, rows)], bins[:, order]
        measures, places = namespace(rows).nonzero(rows)
        points, masses = device.put(bins)[:, places], rows[measures, places]
    else:
        present: list[Any] = [ALL if mass.all() else np.flatnonzero(mass) for mass in side.masses]
        if side.clouds[0].points.shape[1] == 1:
            orders = (np.argsort(cloud.points[:, 0]) for cloud in side.clouds)
            present = [order[mass[order] > 0] for order, mass in zip(orders, side.masses, strict=True)]
        joined = np.concatenate([cloud.points[own] for cloud, own in zip(side.clouds, present, strict=True)])
        points = device.put(cost.embedded(joined)).T
        masses = device.put(np.concatenate([mass[own] for mass, own in zip(side.masses, present, strict=True)]))
    padded = namespace(masses).zeros((len(points), len(masses) + gpu.PADDING * (device == GPU)))
    padded[:, : len(masses)] = points
    return pair_loop.Ragged(device.put(np.cumsum([0, *side.supports])), padded, masses)


class PackedPairs:
    """Two sides of measures as `Ragged` arrays on a device, and the cost between them: a formula, or a `matrix`."""

    on_a_line = False  # then the bins are sorted, and the closed form serves

    def __init__(self, kind: formulas.Formula, device: Device, sides: tuple[Any, Any], matrix: Any = None) -> None:
        self.kind = kind
        self.device = device
        self.sides = sides
        self.matrix = device.put(_NO_MATRIX) if matrix is None else matrix

    def holds(self, sizes: HostArray, is_exact: bool) -> HostArray:
        """Return which pairs of these sizes fit. That depends on a GPU's shared memory."""
        return sizes[:, 0] + sizes[:, 1] <= (gpu.most_bins(is_exact) if self.device == GPU else math.inf)

    def runs(self, sizes: HostArray, weight: float = 1.0) -> Iterable[HostArray]:
        """Cut pairs of these sizes into calls of a fraction of a second, if each takes `weight` times the usual."""
        weight *= 1 + len(self.sides[1].points) / _AXES_PER_ENTRY
        if self.device == GPU:
            return gpu.runs(sizes, weight)
        spent = np.cumsum(sizes.sum(axis=1) if self.on_a_line else sizes.prod(axis=1)) * weight // _LOOP_ENTRIES
        return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(spent)) + 1) if sizes.size else []

    def launch(self, numbers: HostArray, sizes: HostArray) -> gpu.Launch:
        return gpu.Launch(self.kind, self.matrix, *self.sides, numbers, sizes)

    def solve_exactly(
        self,
        numbers: HostArray,
        sizes: HostArray,
        goal: Goal,
        costs: CostRange,
        max_iter: int,
        vertices: Any = None,
    ) -> HostArray:
        """Return the outcomes. Except on a line, `vertices` is filled as by `pair_loop.solve_pairs`."""
        found = np.empty((len(numbers), 6))
        out = np.zeros(len(numbers), OUTCOME)
        if self.device == GPU:
            detour = max(costs.span, costs.size) * int(sizes.sum(axis=1).max()) if costs.forbidden else math.inf
            found = self.launch(numbers, sizes).solve_exactly(costs.size, costs.high + detour, max_iter, vertices)
        elif self.on_a_line:
            pair_loop.solve_lines(self.kind, *self.sides, numbers, found)
        else:
            vertices = _NO_VERTICES if vertices is None else vertices
            pair_loop.solve_pairs(self.kind, self.matrix, *self.sides, numbers, max_iter, found, vertices)
        cost, lower, noise, stray, passes, optimal = np.ascontiguousarray(found.T)
        is_blocked = stray > simplex.STRAY_MASS
        lower = beside_zero(cost, np.maximum(lower, costs.low), costs)
        cost = np.where(is_blocked, np.inf, not_below(cost, lower, ~is_blocked, noise / ROUNDING))
        is_infeasible = is_blocked & (optimal > 0)
        out["cost"] = out["objective"] = cost
        out["lower"] = np.where(is_infeasible, np.inf, lower)
        out["iterations"] = passes
        out["status"] = np.select(
            [goal.accepts(cost, lower), is_infeasible, (optimal == 0) & (passes >= max_iter)],
            [Status.CONVERGED, Status.INFEASIBLE, Status.MAX_ITER],
            Status.STALLED,
        )
        return out


class PairLoop(PackedPairs):
    """Packs the measures of a job, the right side once and each left side as it comes.

    `form` is a kind of cost with the points of both sides, which clouds and matrices lack.
    """

    def __init__(
        self, form: tuple[formulas.Formula, Any, Any], matrix: Any, cost: Cost, device: Device, right: Side
    ) -> None:
        self._packed = [partial(ragged, bins=bins, cost=cost, device=device) for bins in form[1:]]
        self._is_shared = form[1] is form[2]
        self._right = right
        super().__init__(form[0], device, (None, self._packed[1](right)), matrix)
        is_on_a_line = self.kind != formulas.MATRIX_ROWS and len(self.sides[1].points) == 1 and cost.keeps_order
        self.on_a_line = is_on_a_line and device == CPU

    @classmethod
    def of(cls, operator: Operator | None, cost: Cost, device: Device, right: Side) -> "PairLoop | None":
        """None for a cost that compiled code cannot evaluate. `operator` is None for clouds, which have `cost`."""
        is_small = isinstance(operator, PeriodicOperator | PathOperator) and math.prod(operator.shape) <= MOST_ENTRIES
        if isinstance(operator, MatrixOperator) or is_small:
            whole: Any = operator
            matrix = whole._kept(("costs", device), lambda: device.put(whole.block(ALL, ALL)))
            return cls((formulas.MATRIX_ROWS, None, None), matrix, cost, device, right)
        of_clouds = None if cost.kernel is None else (cost.kernel, None, None)
        form = of_clouds if operator is None else compiled_form(operator)
        return None if form is None else cls(form, None, cost, device, right)

    def with_left(self, left: Side) -> "PairLoop":
        """Return the loop for the pairs between these measures and its own."""
        loop = copy.copy(self)
        loop.sides = self.sides[1] if left is self._right and self._is_shared else self._packed[0](left), self.sides[1]
        return loop
