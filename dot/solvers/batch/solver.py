"""Many transport problems at once. Each pair goes to the solver that `select` expects to be fastest for it."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.geometry.build import between_points
from dot.geometry.cost_range import CostRange, range_of
from dot.geometry.costs import Cost
from dot.geometry.operator import Operator
from dot.geometry.points import CloudPairs
from dot.parallel import limits
from dot.problems.request import MAX_ITER, Request
from dot.solvers.batch import lines
from dot.solvers.batch.compiled import SimplexLoop
from dot.solvers.batch.data import INFEASIBLE, UNSOLVED, IsOver, Side, outcome
from dot.solvers.batch.scaling import solve_batch
from dot.solvers.candidate import Candidate, Outline, Placement
from dot.solvers.entropic import coarse, recipes, sinkhorn
from dot.solvers.exact import closed_forms, simplex
from dot.solvers.exact.sparse import SPARSE_SIMPLEX
from dot.solvers.prepared import PreparedTransport, Solved
from dot.solvers.problem import Transport
from dot.solvers.select import patience, select_each
from dot.solvers.state import Status

_LARGE_CLOUD = 1024  # from here a pair is better off alone, where it can skip tiles
IN_LOOP = (simplex.SIMPLEX, closed_forms.LINE)
_IN_BATCHES = (coarse.ANDERSON, sinkhorn.SINKHORN, sinkhorn.PROXIMAL)


def batch_size(bins: int, device: Device) -> int:
    """Pairs that iterate together: enough to hide Python's overhead, few enough to stay in cache."""
    return max(1, min(256, 2**16 // bins) if device == CPU else min(1024, 2**22 // bins))


@dataclass(frozen=True)
class PairSolver:
    """`operator` is None for clouds, which have `cost`."""

    operator: Operator | None
    cost: Cost
    cost_range: CostRange
    outline: Outline
    placement: Placement

    @property
    def request(self) -> Request:
        return self.outline.request.scaled(self.cost_range)

    @property
    def max_iter(self) -> int:
        return self.outline.request.max_iter or MAX_ITER

    def at_once(self, left: Side, right: Side) -> tuple[HostArray, HostArray, HostArray] | None:
        """For all pairs, if a closed form serves: both bounds, and where those are as close as a plan's would be."""
        request = self.request
        if not (
            self.outline.geometry.is_a_line
            and request.method == "auto"
            and closed_forms.LINE.objection(request) is None
        ):
            return None
        cost, lower = lines.bounds(self.operator, self.cost, left, right)
        return cost, lower, cost - lower <= np.minimum(request.goal.allowed_gap(cost), 1e-9 * cost)

    def solve(self, left: Side, right: Side, pairs: HostArray, is_over: IsOver) -> HostArray:
        """The outcome for each pair of numbers. Once `is_over`, the rest stay unsolved."""
        out = np.full(len(pairs), UNSOLVED)
        sizes = np.stack([left.supports[pairs[:, 0]], right.supports[pairs[:, 1]]], axis=1)
        outline = replace(self.outline, rows=sizes[:, 0], columns=sizes[:, 1])
        if self.operator is not None and self.cost_range.vanishes and self.request.device == CPU:
            outline = replace(outline, stays_put=_are_equal(left, right, pairs))
        candidates, seconds = select_each(outline, self.placement)
        chosen = seconds.argmin(axis=0)
        for number in np.unique(chosen):
            some = chosen == number
            out[some] = self._solve_by(candidates[number], left, right, pairs[some], sizes[some], is_over)
        if self.request.may_end_on_a_vertex:
            for row in np.flatnonzero((out["status"] == Status.STALLED) & ~out["was_finished"]):
                out[row] = UNSOLVED if is_over() else self._alone(SPARSE_SIMPLEX, left, right, pairs[row], is_over)
                out["was_finished"][row] = True
        if (mass := self.request.mass) is not None:
            for name in ("cost", "lower", "objective"):
                out[name] *= mass
        return out

    def _patience(self, sizes: HostArray) -> float:
        return patience(replace(self.outline, rows=sizes[..., 0], columns=sizes[..., 1]), self.placement)

    def _solve_by(
        self, candidate: Candidate, left: Side, right: Side, pairs: HostArray, sizes: HostArray, is_over: IsOver
    ) -> HostArray:
        out = np.full(len(pairs), UNSOLVED)
        with limits.watching(limits.Watch(is_over, is_over)), contextlib.suppress(limits.Stopped):
            self._fill(out, candidate, (left, right), pairs, sizes, is_over)
        return out

    def _fill(
        self,
        out: HostArray,
        candidate: Candidate,
        sides: tuple[Side, Side],
        pairs: HostArray,
        sizes: HostArray,
        is_over: IsOver,
    ) -> None:
        left, right = sides
        if (
            candidate in IN_LOOP
            and self.request.mass is None
            and (loop := SimplexLoop.of(self.operator, self.cost, left, right))
        ):
            for some in loop.runs(np.arange(len(pairs)), sizes):
                if not is_over():
                    out[some] = loop.solve(pairs[some], self.request.goal, self.cost_range, self.max_iter)
            return
        batched = np.broadcast_to(candidate in _IN_BATCHES and self._can_batch(sizes), len(pairs))
        for some in self._batches(np.flatnonzero(batched), sizes):
            if not is_over():
                for place, solved in self._batched(left, right, pairs[some], sizes[some], is_over).items():
                    out[some[place]] = outcome(solved)
        for row in np.flatnonzero(~batched):
            if not is_over():
                out[row] = self._alone(candidate, left, right, pairs[row], is_over)

    def _can_batch(self, sizes: HostArray) -> Any:
        if self.cost_range.forbidden or self.request.mass is not None:
            return False
        return self.operator is not None or (self.cost.kernel is not None and sizes.max(axis=1) < _LARGE_CLOUD)

    def _batches(self, rows: HostArray, sizes: HostArray) -> list[HostArray]:
        if not rows.size:
            return []
        if self.operator is None:  # clouds of like sizes go together, so little is filled up
            rows = rows[np.lexsort((sizes[rows, 1], sizes[rows, 0] // 32))]
        size = batch_size(
            max(self.operator.shape) if self.operator else 16 * int(sizes[rows].max()), self.request.device
        )
        return np.array_split(rows, math.ceil(len(rows) / size))

    def _stacked(self, side: Side, numbers: HostArray) -> tuple[HostArray, HostArray]:
        """Clouds as (batch, d, n) points and (batch, n) masses, filled up with massless copies of a point."""
        assert side.clouds is not None
        size = max(len(side.masses[number]) for number in numbers)
        clouds = [self.cost.columns(side.clouds[number].points) for number in numbers]
        points = np.empty((len(numbers), len(clouds[0]), size))
        masses = np.zeros((len(numbers), size))
        for row, (number, cloud) in enumerate(zip(numbers, clouds, strict=True)):
            points[row] = cloud[:, :1]
            points[row, :, : cloud.shape[1]] = cloud
            masses[row, : cloud.shape[1]] = side.masses[number]
        return points, masses

    def _batched(
        self, left: Side, right: Side, pairs: HostArray, sizes: HostArray, is_over: IsOver
    ) -> dict[int, Solved]:
        if (operator := self.operator) is None:
            x, a = self._stacked(left, pairs[:, 0])
            y, b = self._stacked(right, pairs[:, 1])
            operator = CloudPairs(self.cost, x, y)
        else:
            a = left.masses[pairs[:, 0]]
            b = right.masses[pairs[:, 1]]
        method = sinkhorn.sinkhorn_for(
            Transport(operator, *self.request.marginals(a, b), self.cost_range), self.request
        )
        schedule = recipes.schedule_for(
            self.request, self.cost_range, max(operator.shape), patience=self._patience(sizes)
        )
        return solve_batch(method, schedule, len(pairs), self.max_iter, is_over)

    def _alone(self, candidate: Candidate, left: Side, right: Side, pair: HostArray, is_over: IsOver) -> Any:
        return self.with_potential(candidate, left, right, pair, is_over)[0]

    def with_potential(
        self, candidate: Candidate, left: Side, right: Side, pair: HostArray, is_over: IsOver
    ) -> tuple[Any, HostArray | None]:
        """The outcome of one pair, and its row potential if it has one."""
        i, j = pair
        if self.operator is None:
            assert left.clouds is not None and right.clouds is not None
            operator = between_points(self.cost, left.clouds[i].points, right.clouds[j].points, 2**25)
            prepared = PreparedTransport(candidate, operator, range_of(operator), self.outline.request)
        else:
            prepared = PreparedTransport(candidate, self.operator, self.cost_range, self.outline.request)
        prepared = replace(prepared, patience=self._patience(np.array([left.supports[i], right.supports[j]])))
        if prepared.infeasibility(left.masses[i], right.masses[j]):
            return INFEASIBLE, None
        solved = prepared.solve(left.masses[i], right.masses[j], is_over=is_over)
        potentials = solved and solved.bounds.feasible_potentials
        return outcome(solved), potentials[0] if potentials else None


def _are_equal(left: Side, right: Side, pairs: HostArray) -> HostArray:
    """Which pairs have the same masses on both sides."""
    numbers: dict[bytes, int] = {}
    ours, theirs = (
        np.array([numbers.setdefault(masses.tobytes(), len(numbers)) for masses in side.masses])
        for side in (left, right)
    )
    return np.asarray(ours[pairs[:, 0]] == theirs[pairs[:, 1]])
