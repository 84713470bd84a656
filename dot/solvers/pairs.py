"""Many transport problems at once. Each pair goes the fastest way that its method allows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.geometry.build import operator_for
from dot.geometry.operator import Operator
from dot.geometry.points import KINDS, CloudPairs, embedded
from dot.geometry.spaces import Points
from dot.geometry.survey import Survey, survey
from dot.solvers import catalog, network
from dot.solvers.annealed import solve_batch
from dot.solvers.catalog import Choice
from dot.solvers.pair_data import UNSOLVED, IsOver, Side, outcome
from dot.solvers.pair_simplex import SimplexLoop
from dot.solvers.problem import Certificate, Transport
from dot.state import Status

_LARGE_CLOUD = 1024  # from here a pair is better off alone, where it can skip tiles


def batch_size(bins: int) -> int:
    """Pairs that iterate together: enough to hide Python's overhead, few enough to stay in cache."""
    return max(1, min(256, 2**16 // bins))


@dataclass
class PairSolver:
    """`operator` is None for clouds, which have `cost`. `max_iter` is the user's, or None."""

    operator: Operator | None
    cost: Any
    survey: Survey
    choice: Choice
    simplex_entries: float
    max_iter: int | None
    most_iterations: int

    def solve(self, left: Side, right: Side, numbers: Array, is_over: IsOver) -> Array:
        """The outcome for each pair of `numbers`. Once `is_over`, the rest stay unsolved."""
        out = np.full(len(numbers), UNSOLVED)
        sizes = np.stack([left.supports[numbers[:, 0]], right.supports[numbers[:, 1]]], axis=1)
        is_small = sizes.prod(axis=1) <= self.simplex_entries
        loop = SimplexLoop.of(self.operator, self.cost, left, right) if is_small.any() else None
        batched = np.zeros(len(numbers), bool)
        batched[~is_small] = self._can_batch(left, right, numbers[~is_small], sizes[~is_small])
        if loop is not None:
            for some in loop.runs(np.flatnonzero(is_small), sizes):
                if not is_over():
                    out[some] = loop.solve(numbers[some], self.choice.goal, self.survey.low, self.most_iterations)
        for some in self._batches(np.flatnonzero(batched), sizes):
            if not is_over():
                for place, found in self._batched(left, right, numbers[some], is_over).items():
                    out[some[place]] = outcome(*found)
        for row in np.flatnonzero(~batched & ~(is_small & bool(loop))):
            if not is_over():
                out[row] = self._alone(left, right, numbers[row], is_over)
        return out

    def _can_batch(self, left: Side, right: Side, numbers: Array, sizes: Array) -> Array:
        if not self.choice.is_scaling or self.survey.forbidden:
            return False
        if self.operator is None:
            return not callable(self.cost) and sizes.max(axis=1) < _LARGE_CLOUD
        if self.choice.method == "auto" and self.choice.goal.reg is None:  # equal measures need no iteration
            return np.array([not np.array_equal(left.masses[i], right.masses[j]) for i, j in numbers], bool)
        return True

    def _batches(self, rows: Array, sizes: Array) -> list[Array]:
        if not rows.size:
            return []
        if self.operator is None:  # clouds of like sizes go together, so little is filled up
            rows = rows[np.lexsort((sizes[rows, 1], sizes[rows, 0] // 32))]
        size = batch_size(max(self.operator.shape) if self.operator else 16 * int(sizes[rows].max()))
        return np.array_split(rows, math.ceil(len(rows) / size))

    def _stacked(self, side: Side, numbers: Array) -> tuple[Array, Array]:
        """Clouds as (batch, d, n) points and (batch, n) masses, filled up with massless copies of a point."""
        assert side.clouds is not None
        size = max(len(side.masses[number]) for number in numbers)
        points, masses = np.empty((len(numbers), side.clouds[0].points.shape[1], size)), np.zeros((len(numbers), size))
        for row, number in enumerate(numbers):
            own = embedded(side.clouds[number].points, self.cost)
            points[row] = own[:, :1]
            points[row, :, : own.shape[1]], masses[row, : own.shape[1]] = own, side.masses[number]
        return points, masses

    def _batched(self, left: Side, right: Side, numbers: Array, is_over: IsOver) -> dict[int, Any]:
        if (operator := self.operator) is None:
            (x, a), (y, b) = self._stacked(left, numbers[:, 0]), self._stacked(right, numbers[:, 1])
            operator = CloudPairs(KINDS[self.cost], x, y)
        else:
            a, b = left.masses[numbers[:, 0]], right.masses[numbers[:, 1]]
        problem = Transport(operator, self.choice.device.put(a), self.choice.device.put(b), self.survey)
        schedule = catalog.schedule_for(self.choice, self.survey, max(operator.shape))
        method = catalog.sinkhorn_for(problem, self.choice)
        return solve_batch(method, schedule, len(numbers), self.most_iterations, is_over)

    def _alone(self, left: Side, right: Side, pair: Array, is_over: IsOver) -> Any:
        (i, j), operator, found = pair, self.operator, self.survey
        if operator is None:
            assert left.clouds is not None and right.clouds is not None
            operator = operator_for(Points(left.clouds[i].points, right.clouds[j].points, self.cost), 2**25)
            found = survey(operator)
        problem = Transport(operator, left.masses[i][None], right.masses[j][None], found)
        if network.infeasibility(problem):
            return outcome(Certificate(math.inf, math.inf, 0, 0, 0), Status.INFEASIBLE, 0)
        solver = catalog.transport_solver(problem, self.choice, self.simplex_entries, self.max_iter)
        state = solver.start()
        while state.status == Status.UNSOLVED and state.iterations < self.most_iterations:
            if is_over():
                return UNSOLVED
            solver.step(state)
        return outcome(solver.finish(state), state.status or Status.MAX_ITER, state.iterations)
