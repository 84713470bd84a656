"""Many transport problems at once. Each pair goes to the solver that `select` expects to be fastest for it."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.geometry.build import between_points, is_on_a_grid
from dot.geometry.cost_range import CostRange, range_of
from dot.geometry.costs import Cost
from dot.geometry.operator import Operator
from dot.parallel import limits
from dot.problems.request import MAX_ITER, Request
from dot.solvers.batch import lines
from dot.solvers.batch.candidates import GPU_SIMPLEX, PAIRS, PLAIN, RELAXED
from dot.solvers.batch.compiled import PairLoop
from dot.solvers.batch.data import INFEASIBLE, UNSOLVED, IsOver, Side, outcome
from dot.solvers.batch.scaling import solve_batch
from dot.solvers.batch.scaling_loop import ScalingLoop
from dot.solvers.candidate import Candidate, Outline, Placement
from dot.solvers.entropic import coarse, recipes, sinkhorn
from dot.solvers.exact import closed_forms, simplex
from dot.solvers.exact.sparse import SPARSE_SIMPLEX
from dot.solvers.prepared import PreparedTransport, Solved
from dot.solvers.problem import Transport
from dot.solvers.select import patience, select_each
from dot.solvers.shapes.pairs import ShapePairs
from dot.solvers.state import Status

IN_LOOP = (simplex.SIMPLEX, closed_forms.LINE)
_IN_BATCHES = (coarse.ANDERSON, sinkhorn.SINKHORN)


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
    _loops: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)  # for the last sides that were seen

    @cached_property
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
        cost, lower = lines.bounds(self.operator, self.cost, left.on_host, right.on_host)
        return cost, lower, cost - lower <= np.minimum(request.goal.allowed_gap(cost), 1e-9 * cost)

    def solve(self, left: Side, right: Side, pairs: HostArray, is_over: IsOver) -> HostArray:
        """The outcome for each pair of numbers. Once `is_over`, the rest stay unsolved."""
        out = np.full(len(pairs), UNSOLVED)
        sizes = np.stack([left.supports[pairs[:, 0]], right.supports[pairs[:, 1]]], axis=1)
        outline = replace(self.outline, rows=sizes[:, 0], columns=sizes[:, 1])
        if self.operator is not None and self.cost_range.vanishes and self.request.goal.reg is None:
            outline = replace(outline, stays_put=_are_equal(left.on_host, right.on_host, pairs))
        candidates, chosen = select_each(PAIRS, outline, self.placement)
        with limits.watching(limits.Watch(is_over, is_over)), contextlib.suppress(limits.Stopped):
            for number in np.flatnonzero(np.bincount(chosen)):
                self._fill(out, np.flatnonzero(chosen == number), candidates[number], (left, right), pairs, sizes)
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

    def loop(self, left: Side, right: Side, device: Device) -> PairLoop | None:
        """Return these sides as a compiled loop takes them, or None if there is none for the cost."""
        if self.request.unbalanced is not None:
            left, right = left.at_mass_one, right.at_mass_one
        known_left, known_right, loop = self._loops.get(device, (None, None, None))
        if known_right is not right:
            loop = PairLoop.of(self.operator, self.cost, device, right)
        if loop is not None and (known_left is not left or known_right is not right):
            loop = loop.with_left(left)
        self._loops[device] = left, right, loop
        found: PairLoop | None = loop
        return found

    def _fill(
        self,
        out: HostArray,
        rows: HostArray,
        candidate: Candidate,
        sides: tuple[Side, Side],
        pairs: HostArray,
        sizes: HostArray,
    ) -> None:
        """Solve the pairs of these `rows`. Those that a loop does not take or finish go on to the general solver."""
        is_over = limits.current().must_stop
        is_ordinary = not (self.cost_range.forbidden or self.cost_range.is_wide) and self.request.mass is None
        if (alpha := self.request.alpha) is not None:
            assert sides[0].clouds and sides[1].clouds
            shapes = ShapePairs(alpha, self.max_iter, int(sizes.max()))
            for row, (i, j) in limits.heeded(zip(rows.tolist(), pairs[rows].tolist(), strict=True)):
                out[row] = outcome(shapes.solve(sides[0].clouds[i], sides[1].clouds[j]))
            return
        if candidate in (*IN_LOOP, GPU_SIMPLEX) and self.request.mass is None:
            rows = self._exactly(out, rows, self.request.device if candidate.runs_on_gpu else CPU, sides, pairs, sizes)
        elif candidate in (RELAXED, PLAIN) and is_ordinary:
            rows = self._by_scaling(out, rows, sides, pairs, sizes)
        elif candidate in _IN_BATCHES and is_ordinary and self.operator and self.request.goal.reg is not None:
            size = batch_size(max(self.operator.shape), self.request.device)
            for some in limits.heeded(np.array_split(rows, math.ceil(len(rows) / size))):
                for place, solved in self._together(self.operator, *sides, pairs[some], is_over).items():
                    out[some[place]] = outcome(solved)
            return
        for row in limits.heeded(rows):
            out[row] = self._alone(candidate, *sides, pairs[row], is_over)

    def _exactly(
        self,
        out: HostArray,
        rows: HostArray,
        device: Device,
        sides: tuple[Side, Side],
        pairs: HostArray,
        sizes: HostArray,
    ) -> HostArray:
        """Return the rows that are left."""
        if (loop := self.loop(*sides, device)) is None:
            return rows
        is_held = loop.holds(sizes[rows], is_exact=True)
        solve = partial(loop.solve_exactly, goal=self.request.goal, costs=self.cost_range, max_iter=self.max_iter)
        _in_runs(out, rows[is_held], loop, solve, pairs, sizes)
        return rows[~is_held]

    def _by_scaling(
        self, out: HostArray, rows: HostArray, sides: tuple[Side, Side], pairs: HostArray, sizes: HostArray
    ) -> HostArray:
        """Return the rows that are left."""
        if (loop := self.loop(*sides, self.request.device)) is None:
            return rows
        totals = None if self.request.unbalanced is None else (sides[0].totals, sides[1].totals)
        is_grid = self.operator is not None and is_on_a_grid(self.operator)
        scaling = ScalingLoop(loop, self.request, self.cost_range, totals, is_grid)
        held = rows[loop.holds(sizes[rows], is_exact=False)]
        _in_runs(out, held, loop, partial(scaling.solve, is_over=limits.current().must_stop), pairs, sizes)
        if not self.request.may_end_on_a_vertex:  # or else the sparse simplex takes them
            out[held[out["status"][held] == Status.STALLED]] = UNSOLVED
        return rows[out["status"][rows] == Status.UNSOLVED]

    def _together(
        self, operator: Operator, left: Side, right: Side, pairs: HostArray, is_over: IsOver
    ) -> dict[int, Solved]:
        marginals = self.request.marginals(left.masses[pairs[:, 0]], right.masses[pairs[:, 1]])
        method = sinkhorn.sinkhorn_for(Transport(operator, *marginals, self.cost_range), self.request)
        schedule = recipes.schedule_for(self.request, self.cost_range, max(operator.shape))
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


def _in_runs(
    out: HostArray, rows: HostArray, loop: PairLoop, solve: Callable[..., HostArray], pairs: HostArray, sizes: HostArray
) -> None:
    """Fill these `rows` by calls of `solve`. A run for which there is no memory is halved."""
    waiting = [rows[run] for run in loop.runs(sizes[rows])][::-1]
    while waiting:
        limits.check()
        some = waiting.pop()
        try:
            out[some] = solve(pairs[some], sizes[some])
        except MemoryError:
            if len(some) == 1:
                raise
            waiting += np.array_split(some, 2)


def _are_equal(left: Side, right: Side, pairs: HostArray) -> HostArray:
    """Which pairs have the same masses on both sides."""
    numbers: dict[bytes, int] = {}
    ours, theirs = (
        np.array([numbers.setdefault(masses.tobytes(), len(numbers)) for masses in side.masses])
        for side in (left, right)
    )
    return np.asarray(ours[pairs[:, 0]] == theirs[pairs[:, 1]])
