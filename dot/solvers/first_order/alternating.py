"""Accelerated alternating minimisation (Guminov, Dvurechensky, Tupitsa and Gasnikov, 2021)."""

import math
from typing import Any

from dot.solvers.first_order.gradient import AdaptiveRun, doubled, halved, step_size
from dot.solvers.first_order.problem import Problem, averaged, rounding
from dot.solvers.state import record, stored

_MOST_TRIALS = 20


@record("alternating")
class AlternatingRun(AdaptiveRun):
    value: float = stored("value", default=math.inf)  # at the point
    share: float = stored("share", default=0.5)  # where the next line search begins


class Alternating:
    """Algorithms 1 and 2 of the paper. With `backtracking`, a search for L replaces the line search."""

    def __init__(self, problem: Problem, backtracking: bool = False) -> None:
        self.problem = problem
        self.backtracking = backtracking

    def start(self, point: Any) -> AlternatingRun:
        anchor = self.problem.mix("anchor", 1, point, 0, point)
        return AlternatingRun(point=point, anchor=anchor, lipschitz=1.0)

    def _probe(self, state: AlternatingRun, share: float) -> None:
        state.probe = self.problem.mix("probe", 1 - share, state.point, share, state.anchor)
        state.evaluation = self.problem.evaluate(state.probe)

    def _greedy_step(self, state: AlternatingRun) -> tuple[Any, float, float]:
        norms = self.problem.block_norms(state.evaluation)
        block = max(range(len(norms)), key=norms.__getitem__)
        moved, decrease = self.problem.block_step(state.probe, state.evaluation, block)
        return moved, max(decrease, 0.0), sum(norms)

    def _search_line(self, state: AlternatingRun) -> None:
        """Find a probe that is no higher than the point, and where the anchor lies uphill.

        That is all the proof uses of the exact minimum on the segment.
        """
        direction = self.problem.mix("direction", 1, state.anchor, -1, state.point)
        low = 0.0
        high = 1.0
        share = state.share
        low_slope = high_slope = first_slope = math.nan
        for _ in range(_MOST_TRIALS):
            self._probe(state, share)
            slope = self.problem.inner(state.evaluation.gradient, direction)
            rise = state.evaluation.value - state.value
            if share == 0:
                first_slope = slope
                rise = 0.0
            elif abs(rise) <= rounding(state.value):
                rise = slope if slope < 0 else first_slope + slope  # the trapezoid rule
            if rise <= 0 and (slope >= 0 or share == 1):
                state.share = min(max(1.2 * share or state.share / 2, 1e-4), 1.0)
                return
            if rise <= 0:
                low = share
                low_slope = slope
            else:
                high = share
                high_slope = slope
            if high - low < 1e-3 * high:  # what is left is rounding
                break
            if math.isnan(low_slope):
                share = 0.0
            elif math.isnan(high_slope):
                share = min(1.0, 2 * low)
            else:
                root = low_slope / (low_slope - high_slope) if high_slope > 0 else 0.4
                share = low + (high - low) * min(max(1.3 * root, 0.02), 0.9)  # aim just past the minimum
        self._probe(state, low)

    def _backtracked(self, state: AlternatingRun) -> tuple[Any, float, float]:
        """The point after a block's step, how much lower that is, and the step size."""
        lipschitz = halved(state.lipschitz)
        while True:
            size = step_size(lipschitz, state.weight)
            self._probe(state, size / (state.weight + size))
            moved, decrease, norm = self._greedy_step(state)
            state.lipschitz = lipschitz
            if decrease >= norm / (2 * lipschitz):
                return moved, decrease, size
            if decrease == 0:  # at the optimum, up to rounding
                return moved, decrease, 0.0
            lipschitz = doubled(lipschitz)

    def _searched(self, state: AlternatingRun) -> tuple[Any, float, float]:
        """The same, by the line search."""
        if state.weight:
            self._search_line(state)
        else:
            self._probe(state, 0.0)
        moved, decrease, norm = self._greedy_step(state)
        return moved, decrease, step_size(norm / (2 * decrease), state.weight) if decrease and norm else 0.0

    def step(self, state: AlternatingRun) -> None:
        problem = self.problem
        moved, decrease, size = self._backtracked(state) if self.backtracking else self._searched(state)
        value = state.evaluation.value - decrease
        state.overshot = value > state.value + rounding(value)
        state.weight += size
        if size or state.average is None:
            primal = problem.primal(state.probe, state.evaluation)
            state.average = averaged(state.average, primal, size / (state.weight or 1))
        state.anchor = problem.mix("anchor", 1, state.anchor, -size, state.evaluation.gradient)
        state.point = problem.mix("point", 1, moved, 0, moved)
        state.value = value
