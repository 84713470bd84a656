"""Many small pairs by Sinkhorn's method in a compiled loop. Their schedule is a few arrays, with an entry for each."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU
from dot.arrays.functions import namespace
from dot.geometry.cost_range import CostRange
from dot.kernels import pair_scaling
from dot.kernels.pair_scaling import BUDGET, IS_ROUGH, LAST_REG, REG, RELAXATION, TARGET
from dot.problems.request import MAX_ITER, Request
from dot.solvers.batch.compiled import PackedPairs
from dot.solvers.batch.data import UNSOLVED, IsOver
from dot.solvers.bounds import lower, rounding, unbalanced
from dot.solvers.entropic import schedule
from dot.solvers.state import Status

_FIRST_BUDGET = 256  # iterations of one call; each later call may make twice as many
_MOST_WORK = 2**29  # entries times iterations, of one pair in one call
_PATIENCE = 8000  # iterations after which a pair goes on to the general solver
_FIRST_RELAXATION = 0.6
_MOST_RELAXED = 0.99
_STIFF = 20  # times reg: with a smaller rho the plain method is quick, so relaxation starts from nothing


class _Bounds(NamedTuple):
    """For each pair, as the fields of a `Certificate`."""

    cost: HostArray
    lower: HostArray
    objective: HostArray
    repair: HostArray
    noise: HostArray
    error: HostArray
    is_far: HostArray  # mending its marginals takes moves that the general solver would avoid
    mass: Any = 1.0


@dataclass(frozen=True)
class ScalingLoop:
    """`totals` are those of the measures on both sides, if the problem is unbalanced."""

    loop: PackedPairs
    request: Request
    costs: CostRange
    totals: tuple[HostArray, HostArray] | None
    is_on_a_grid: bool

    @property
    def _rules(self) -> pair_scaling.Rules:
        rho = self.request.unbalanced or (math.inf, math.inf)
        return pair_scaling.Rules(*rho, float(self.costs.span), _MOST_RELAXED * (self.request.method == "auto"))

    def _first_states(self, count: int) -> HostArray:
        goal = self.request.goal
        first = last = self.costs.span / schedule.BLUR
        if goal.reg is not None:
            stages = max(0, int(math.log(first / goal.reg, pair_scaling.STAGE_RATIO))) if self.request.anneal else 0
            first, last = goal.reg * pair_scaling.STAGE_RATIO**stages, goal.reg
        states = np.zeros((count, IS_ROUGH + 1))
        states[:, [REG, LAST_REG, TARGET]] = first, last, goal.tol or schedule.FIRST_TARGET
        if min(self._rules[:2]) > _STIFF * last:
            states[:, RELAXATION] = min(_FIRST_RELAXATION, self._rules.most_relaxed)
        states[:, IS_ROUGH] = self._may_be_rough
        return states

    @property
    def _may_be_rough(self) -> bool:
        return self.request.dtype != "float64"

    def _advance(self, pairs: HostArray, sizes: HostArray, states: HostArray, potentials: Any, rows: HostArray) -> Any:
        loop = self.loop
        if loop.device == GPU:
            return loop.launch(pairs, sizes).advance(self._rules, states, potentials, rows)
        out = np.empty((len(pairs), len(pair_scaling.REPORTED)))
        pair_scaling.advance_pairs(
            loop.kind, loop.matrix, *loop.sides, pairs, self._rules, states, potentials, rows, out
        )
        return out

    def _bounds(self, pairs: HostArray, regs: HostArray, found: HostArray) -> _Bounds:
        costs = self.costs
        kept, patch, missing, penalties, potential_size, error, objective, least, size = np.ascontiguousarray(found.T)
        is_far = rounding.is_far(kept, patch, missing, regs, costs) & (not self.is_on_a_grid)
        cost, repair, noise = rounding.totalled(
            kept, patch, missing, lower.ROUNDING * (1 + potential_size), regs, costs
        )
        least = np.maximum(least - 4 * lower.ROUNDING * size, costs.low)
        if (rho := self.request.unbalanced) is None or self.totals is None:
            return _Bounds(lower.not_below(cost, least, True, size), least, objective, repair, noise, error, is_far)
        totals = self.totals[0][pairs[:, 0]], self.totals[1][pairs[:, 1]]
        value = cost + penalties
        own = unbalanced.Scaled.of(rho, totals, value, least, objective, regs, self.request.goal.reg is not None)
        mass = np.exp(own.chosen.log_mass)
        repair = mass * np.maximum(repair, unbalanced.cost_of_error(error, value, rho, costs.span))
        cost = lower.not_below(own.cost, own.lower, True, mass * size)
        return _Bounds(cost, own.lower, own.objective, repair, mass * noise, error, is_far, mass)

    def _judged(self, states: HostArray, bounds: _Bounds, has_reached: HostArray, iterations: HostArray) -> HostArray:
        """Return the statuses, and change the states of the pairs that go on. STALLED asks for the general solver."""
        goal = self.request.goal
        error = bounds.error
        states[:, IS_ROUGH] *= ~has_reached | (error <= 2 * states[:, TARGET])  # else rounding has hidden the error
        if goal.reg is not None:
            is_met = (states[:, REG] == goal.reg) & (error <= goal.tol)
            states[:, TARGET] /= np.where(has_reached, 2, 1)  # the loop's own measure of the error was too kind
            is_stuck = is_met & bounds.is_far
            is_met &= ~is_stuck
        else:
            is_met = goal.accepts(bounds.cost, bounds.lower, mass=bounds.mass)
            gap, allowed = bounds.cost - bounds.lower, goal.allowed_gap(bounds.cost)
            factors, targets = schedule.closing_step(gap, allowed, bounds.repair, error)
            moves_on = has_reached | schedule.is_mostly_blur(gap, bounds.repair)
            states[moves_on, TARGET] = targets[moves_on]
            states[moves_on, REG] = states[moves_on, LAST_REG] = (states[:, REG] * factors)[moves_on]
            states[moves_on & (factors < 1), IS_ROUGH] = self._may_be_rough
            is_too_fine = states[:, REG] < schedule.FINEST * min(self.costs.cell, self.costs.span)
            is_stuck = is_too_fine | (bounds.noise > np.maximum(allowed, gap / 2))
        is_stuck |= ~(states[:, TARGET] > 1e-15) | ~np.isfinite(bounds.cost + bounds.lower + error)
        if self.request.method == "auto" or self.request.may_end_on_a_vertex:  # then the general solver is a better one
            is_stuck |= iterations >= _PATIENCE
        is_late = iterations >= (self.request.max_iter or MAX_ITER)
        return np.select([is_met, is_stuck, is_late], [Status.CONVERGED, Status.STALLED, Status.MAX_ITER])

    def solve(self, pairs: HostArray, sizes: HostArray, is_over: IsOver, potentials: Any = None) -> HostArray:
        """Return the outcome of each pair. Once `is_over`, those that are not done stay unsolved.

        If `potentials` are given, as `pair_scaling.advance_pairs` takes them, they are the start and are updated.
        """
        out = np.full(len(pairs), UNSOLVED)
        states = self._first_states(len(pairs))
        if potentials is None:
            potentials = namespace(self.loop.sides[1].masses).zeros((len(pairs), int(sizes[:, 1].max())))
        iterations = np.zeros(len(pairs), np.int64)
        waiting = np.arange(len(pairs))
        budget = _FIRST_BUDGET
        while waiting.size:
            for run in self.loop.runs(sizes[waiting], budget / _FIRST_BUDGET):
                if is_over():
                    return out
                rows = waiting[run]
                own = states[rows]
                allowed = np.minimum(budget, min(self.request.max_iter or MAX_ITER, 2**62) - iterations[rows])
                own[:, BUDGET] = allowed
                found = self._advance(pairs[rows], sizes[rows], own, potentials, rows)
                iterations[rows] += own[:, BUDGET].astype(np.int64)
                regs = own[:, REG].copy()
                with np.errstate(all="ignore"):  # a pair whose numbers have failed goes on to the general solver
                    bounds = self._bounds(pairs[rows], regs, found)
                    status = self._judged(own, bounds, own[:, BUDGET] < allowed, iterations[rows])
                states[rows] = own
                outcomes = np.zeros(len(rows), out.dtype)
                for name in ("cost", "lower", "objective", "error"):
                    outcomes[name] = getattr(bounds, name)
                outcomes["status"], outcomes["iterations"], outcomes["reg"] = status, iterations[rows], regs
                outcomes[status == Status.UNSOLVED] = UNSOLVED
                out[rows] = outcomes
            waiting = waiting[out["status"][waiting] == Status.UNSOLVED]
            budget = max(
                _FIRST_BUDGET, min(2 * budget, 4096, _MOST_WORK // int(sizes[waiting].prod(axis=1).max(initial=1)))
            )
        return out
