"""Many transport problems at once. Each pair goes the fastest way that its method allows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.geometry.build import compiled_form, operator_for
from dot.geometry.dense import MatrixOperator
from dot.geometry.operator import Operator
from dot.geometry.points import KINDS, CloudPairs, embedded
from dot.geometry.spaces import Cloud, Points
from dot.geometry.survey import Survey, survey
from dot.kernels import pair_loop, pairs, simplex
from dot.solvers import catalog, network
from dot.solvers.annealed import solve_batch
from dot.solvers.catalog import Choice
from dot.solvers.problem import Certificate, Transport
from dot.state import Status

IsOver = Callable[[], bool]

OUTCOME = np.dtype(
    [
        ("cost", "f8"),
        ("lower", "f8"),
        ("objective", "f8"),
        ("status", "u1"),
        ("iterations", "i8"),
        ("error", "f8"),
        ("reg", "f8"),
    ]
)
_LARGE_CLOUD = 1024  # from here a pair is better off alone, where it can skip tiles
_LOOP_ENTRIES = 2**23  # between two looks at the clock


@dataclass
class Side:
    """A run of measures with mass one: rows of an array, or the weights of clouds."""

    masses: Any
    clouds: list[Cloud] | None = None

    @property
    def supports(self) -> Array:
        return np.array([np.count_nonzero(mass) for mass in self.masses])


def batch_size(bins: int) -> int:
    """Pairs that iterate together: enough to hide Python's overhead, few enough to stay in cache."""
    return max(1, min(256, 2**16 // bins))


def _outcome(bounds: Certificate, status: Status, iterations: int) -> tuple[Any, ...]:
    if status == Status.INFEASIBLE:
        return math.inf, math.inf, math.inf, status, iterations, 0.0, 0.0
    if not bounds.certified:  # a matrix has no room for "only an estimate"
        return (
            math.inf,
            bounds.lower,
            bounds.objective,
            max(status, Status.STALLED),
            iterations,
            bounds.error,
            bounds.reg,
        )
    return bounds.cost, bounds.lower, bounds.objective, status, iterations, bounds.error, bounds.reg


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
        out = np.array([(math.nan, math.nan, math.nan, Status.UNSOLVED, 0, 0.0, math.nan)] * len(numbers), OUTCOME)
        sizes = np.stack([left.supports[numbers[:, 0]], right.supports[numbers[:, 1]]], axis=1)
        is_named = self.operator is None and not callable(self.cost)
        can_compile = (
            is_named
            or isinstance(self.operator, MatrixOperator)
            or (self.operator is not None and compiled_form(self.operator) is not None)
        )
        compiled = can_compile & (sizes.prod(axis=1) <= self.simplex_entries)
        can_batch = self.choice.is_scaling and not self.survey.forbidden and (is_named or self.operator is not None)
        batched = ~compiled & can_batch & (sizes.prod(axis=1) > self.simplex_entries)
        if is_named:
            batched &= sizes.max(axis=1) < _LARGE_CLOUD
        if self.choice.method == "auto" and self.choice.goal.reg is None and self.operator is not None:
            batched[
                [
                    row
                    for row in np.flatnonzero(batched)
                    if np.array_equal(left.masses[numbers[row, 0]], right.masses[numbers[row, 1]])
                ]
            ] = False
        steps = (
            *((self._compiled, some) for some in self._runs(np.flatnonzero(compiled), sizes)),
            *((self._batched, some) for some in self._batches(np.flatnonzero(batched), sizes)),
            *((self._alone, np.array([row])) for row in np.flatnonzero(~compiled & ~batched)),
        )
        for solve, some in steps:
            if is_over():
                break
            for place, outcome in solve(left, right, numbers[some], is_over):
                out[some[place]] = outcome
        return out

    @staticmethod
    def _runs(rows: Array, sizes: Array) -> list[Array]:
        spent = np.cumsum(sizes[rows].prod(axis=1)) // _LOOP_ENTRIES
        return np.split(rows, np.flatnonzero(np.diff(spent)) + 1) if rows.size else []

    def _batches(self, rows: Array, sizes: Array) -> list[Array]:
        if not rows.size:
            return []
        if self.operator is None:  # clouds of like sizes go together, so little is filled up
            rows = rows[np.lexsort((sizes[rows, 1], sizes[rows, 0] // 32))]
        size = batch_size(max(self.operator.shape) if self.operator else 16 * int(sizes[rows].max()))
        return np.array_split(rows, math.ceil(len(rows) / size))

    def _ragged(self, side: Side, bins: Array | None) -> pair_loop.Ragged:
        present = [np.flatnonzero(mass) for mass in side.masses]
        if side.clouds is not None:
            points = np.hstack(
                [embedded(cloud.points[own], self.cost) for cloud, own in zip(side.clouds, present, strict=True)]
            )
        else:
            points = (
                np.concatenate(present)[None].astype(np.float64) if bins is None else bins[:, np.concatenate(present)]
            )
        masses = np.concatenate([mass[own] for mass, own in zip(side.masses, present, strict=True)])
        return pair_loop.Ragged(np.cumsum([0, *map(len, present)]), np.ascontiguousarray(points), masses)

    def _compiled(self, left: Side, right: Side, numbers: Array, is_over: IsOver) -> Iterator[tuple[Any, Any]]:
        kind, x, y, matrix = pairs.MATRIX_ROWS, None, None, np.zeros((0, 0))
        if self.operator is None:
            kind = KINDS[self.cost]
        elif isinstance(self.operator, MatrixOperator):
            matrix = self.operator.cost
        else:
            kind, x, y = compiled_form(self.operator)  # type: ignore[misc]
        found = np.empty((len(numbers), 5))
        pair_loop.solve_pairs(
            kind, matrix, self._ragged(left, x), self._ragged(right, y), numbers, self.most_iterations, found
        )
        cost, lower, passes, stray, optimal = found.T
        blocked, out = stray > simplex.STRAY_MASS, np.zeros(len(numbers), OUTCOME)
        out["lower"] = np.where(blocked & (optimal > 0), np.inf, np.maximum(lower, self.survey.low))
        out["cost"] = out["objective"] = np.where(blocked, np.inf, np.maximum(cost, out["lower"]))
        is_met = ~blocked & (cost - np.maximum(lower, self.survey.low) <= self.choice.goal.allowed_gap(cost))
        cases = [is_met, optimal == 0, blocked], [Status.CONVERGED, Status.MAX_ITER, Status.INFEASIBLE]
        out["status"], out["iterations"] = np.select(*cases, Status.STALLED), passes
        yield slice(None), out

    def _stacked(self, side: Side, numbers: Array) -> tuple[Array, Array]:
        """Clouds as (batch, d, n) points and (batch, n) masses, filled up with massless copies of a point."""
        assert side.clouds is not None
        size = max(len(side.masses[number]) for number in numbers)
        points, masses = np.empty((len(numbers), side.clouds[0].points.shape[1], size)), np.zeros((len(numbers), size))
        for row, number in enumerate(numbers):
            own = embedded(side.clouds[number].points, self.cost)
            points[row], points[row, :, : own.shape[1]], masses[row, : own.shape[1]] = (
                own[:, :1],
                own,
                side.masses[number],
            )
        return points, masses

    def _batched(self, left: Side, right: Side, numbers: Array, is_over: IsOver) -> Iterator[tuple[Any, Any]]:
        if (operator := self.operator) is None:
            (x, a), (y, b) = self._stacked(left, numbers[:, 0]), self._stacked(right, numbers[:, 1])
            operator = CloudPairs(KINDS[self.cost], x, y)
        else:
            a, b = left.masses[numbers[:, 0]], right.masses[numbers[:, 1]]
        problem = Transport(operator, self.choice.device.put(a), self.choice.device.put(b), self.survey)
        schedule = catalog.schedule_for(self.choice, self.survey, max(operator.shape))
        for row, found in solve_batch(
            catalog.sinkhorn_for(problem, self.choice), schedule, len(numbers), self.most_iterations, is_over
        ).items():
            yield row, _outcome(*found)

    def _alone(self, left: Side, right: Side, numbers: Array, is_over: IsOver) -> Iterator[tuple[Any, Any]]:
        ((i, j),), operator, found = numbers, self.operator, self.survey
        if operator is None:
            assert left.clouds is not None and right.clouds is not None
            operator = operator_for(Points(left.clouds[i].points, right.clouds[j].points, self.cost), 2**25)
            found = survey(operator)
        problem = Transport(operator, left.masses[i][None], right.masses[j][None], found)
        if network.infeasibility(problem):
            yield 0, _outcome(Certificate(math.inf, math.inf, 0, 0, 0), Status.INFEASIBLE, 0)
            return
        solver = catalog.transport_solver(problem, self.choice, self.simplex_entries, self.max_iter)
        state = solver.start()
        while state.status == Status.UNSOLVED and state.iterations < self.most_iterations:
            if is_over():
                return
            solver.step(state)
        yield 0, _outcome(solver.finish(state), state.status or Status.MAX_ITER, state.iterations)
