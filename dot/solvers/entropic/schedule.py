"""When to lower the regularisation, when to tighten the marginals, and when to stop."""

import math
from typing import Any

import numpy as np

from dot.geometry.cost_range import CostRange
from dot.problems.request import MAX_ITER, Goal
from dot.problems.starts import WarmStart
from dot.solvers.problem import Certificate
from dot.solvers.state import Status, record, stored

_FIRST_CHECK = 64
FIRST_TARGET = 1e-2
_ROUGH_TARGET = 3e-3
BLUR = 64  # the first stage blurs over this fraction of the range of the costs
FINEST = 1e-13  # below this share of the costs, a regularisation or a target is all rounding
_TOO_FAR = 0.3  # a warm start with a larger marginal error is no start at this regularisation
_FLAT_PASSES = 3  # a kernel that is flat wherever it carries mass is solved within these
_FLAT_ERROR = 1e-9
_LEAP = 64
_SHARP_GAP = 0.03  # of the smallest move; a gap below it needs a plan that is nearly a tree, where scaling crawls


@record("stage")
class Stage:
    reg: float = stored("reg")
    target: float = stored("target")  # for the marginal error
    due: int = stored("due", default=_FIRST_CHECK)  # the iteration at which bounds are wanted in any case
    on_trial: bool = stored("on_trial", default=False)  # it is not yet known whether a warm start fits
    cold_passes: int | None = stored("cold_passes", default=None)  # counted until a stage proves not to be flat
    is_new: bool = stored("is_new", default=False)  # the method must begin again


class Schedule:
    """Halves the regularisation from a blurry start. Without `anneal`, starts at the goal's.

    `unit` converts a cost into the regulariser's `reg`. `prescribed` is a paper's reg and target.
    """

    last_iteration = MAX_ITER
    may_be_infeasible = True
    keeps_record = True  # of the bounds on the way, even where they cannot end the job
    patience: float | None = None  # where an exact solver stands ready: the iterations after which to stall

    def __init__(
        self,
        goal: Goal,
        cost_range: CostRange,
        anneal: bool = True,
        unit: float = 1.0,
        prescribed: tuple[float, float] | None = None,
    ) -> None:
        self.goal = goal
        self.cost_range = cost_range
        self.anneal = anneal
        self.unit = unit
        self.prescribed = prescribed
        self.ratio = 2.0  # of the regularisations of two stages
        self.last_target = goal.tol
        # Errors left at a blurry stage are slow to remove at a sharp one, so those stages go far too.
        self.early_target = min(max(4 * goal.tol, 1e-4), FIRST_TARGET)

    def hurry(self) -> None:
        """Longer strides, and no polish on the way."""
        self.ratio = 4.0
        self.early_target = max(self.goal.tol, _ROUGH_TARGET)

    def _first_reg(self) -> float:
        reg = self.unit * self.cost_range.span / BLUR
        if self.goal.reg is None:
            return reg
        stages = max(0, round(math.log(reg / self.goal.reg, self.ratio))) if self.anneal else 0
        return float(self.goal.reg * self.ratio**stages)

    def _next_reg(self, stage: Stage, iteration: int, factor: float) -> float:
        return stage.reg * factor

    def _target_at(self, reg: float) -> float:
        if self.goal.reg is None:
            return FIRST_TARGET
        return self.last_target if reg == self.goal.reg else self.early_target

    def first(self, start: WarmStart | None = None) -> Stage:
        if self.prescribed is not None:
            return Stage(reg=self.prescribed[0], target=self.prescribed[1])
        reg = self._first_reg()
        if start is None:
            is_cold = self.cost_range.is_wide and self._may_leap(reg)
            return Stage(reg=reg, target=self._target_at(reg), cold_passes=0 if is_cold else None)
        if self.goal.reg is not None:
            reg = max(min(start.reg, reg), self.goal.reg)
            return Stage(reg=reg, target=self._target_at(reg), on_trial=True)
        # After a vertex, the regularisation whose blur is about the gap that is allowed.
        wanted = start.reg or self.unit * self.goal.allowed_gap(start.cost)
        target = min(max(1.5 * start.error, 1e-9), FIRST_TARGET) if start.reg else FIRST_TARGET
        return Stage(reg=min(wanted or reg, reg), target=target, on_trial=True)

    def judge_start(self, stage: Stage, error: float) -> None:
        """A start that is far off would crawl, so it moves to blurrier stages until it is near."""
        stage.on_trial = error > _TOO_FAR and stage.reg < self._first_reg()
        if stage.on_trial:
            stage.reg = min(8 * stage.reg, self._first_reg())
            stage.target = self._target_at(stage.reg)

    def _may_leap(self, reg: float) -> bool:
        return reg / _LEAP > (self.goal.reg or self.unit * self.cost_range.cell)

    def leaps(self, stage: Stage, error: float) -> bool:
        """For a cold stage: whether it has moved far down, where the method must begin again.

        Between groups of bins that exchange no mass, the blurry stages have nothing to teach. But they leave
        offsets of their own size in the potentials, which later swamp the digits that matter.
        """
        assert stage.cold_passes is not None
        if error > _FLAT_ERROR:
            stage.cold_passes = stage.cold_passes + 1 if stage.cold_passes + 1 < _FLAT_PASSES else None
            return False
        stage.reg /= _LEAP
        stage.cold_passes = 0 if self._may_leap(stage.reg) else None
        return True

    def needs_bounds(self, stage: Stage, iteration: int) -> bool:
        """For a stage that has reached its target, or is due."""
        if not self.keeps_record and self.goal.reg is not None:
            return stage.reg == self.goal.reg and iteration < stage.due
        return iteration >= stage.due or self.goal.reg in (None, stage.reg)

    def advance(self, stage: Stage, iteration: int, error: float, bounds: Certificate | None) -> Status:
        """For a stage that has reached its target, or is due. Changes it, and returns UNSOLVED to go on."""
        goal = self.goal
        is_due = iteration >= stage.due
        is_reached = error <= stage.target
        if is_due:
            # With reg, bounds are only for the record. Without, they may end the job.
            wait = iteration // 4 if goal.reg is None else iteration
            stage.due = iteration + max(_FIRST_CHECK, min(wait, 4096))
        if bounds is not None and self._is_infeasible(bounds):
            return Status.INFEASIBLE
        if bounds is not None and bounds.meets(goal) and (is_reached or not self._keeps_target(stage)):
            return Status.CONVERGED
        if goal.reg is None and bounds is not None:
            if self._is_better_left(iteration, bounds):
                return Status.STALLED
            is_blurred = is_mostly_blur(bounds.cost - bounds.lower, bounds.repair)
            if is_reached or (is_due and not self._keeps_target(stage) and is_blurred):
                if bounds.noise > max(goal.allowed_gap(bounds.cost), (bounds.cost - bounds.lower) / 2):
                    return Status.STALLED
                self._close_gap(stage, iteration, error, bounds)
        elif is_reached and stage.reg == goal.reg and bounds is not None:
            stage.target = error / 2  # the method's own measure of the error was too kind
        elif is_reached and stage.reg != goal.reg:
            stage.reg = max(self._next_reg(stage, iteration, 1 / self.ratio), goal.reg or 0.0)
            stage.target = self._target_at(stage.reg)
        return Status.STALLED if stage.target < 1e-16 or self._is_too_fine(stage) else Status.UNSOLVED

    def _is_better_left(self, iteration: int, bounds: Certificate) -> bool:
        """To the exact solver. No blurred plan comes within a share of an optimum of zero."""
        if self.patience is None:
            return False
        cell = self.cost_range.cell
        is_sharp = math.isfinite(self.patience) and self.goal.allowed_gap(bounds.cost) < _SHARP_GAP * cell
        return iteration >= self.patience or is_sharp or abs(bounds.cost) <= 1e-6 * cell

    def _is_infeasible(self, bounds: Certificate) -> bool:
        """Any plan without forbidden moves would cost less than this lower bound."""
        costs = self.cost_range
        return self.may_be_infeasible and bounds.lower > costs.high + 1e-9 * (costs.span + costs.size)

    def _keeps_target(self, stage: Stage) -> bool:
        """Whether only the target may end this stage: it is the user's, or a paper's."""
        return self.goal.reg is not None or (self.prescribed is not None and stage.reg >= self.prescribed[0])

    def _is_too_fine(self, stage: Stage) -> bool:
        costs = self.cost_range
        return self.goal.reg is None and stage.reg < FINEST * self.unit * min(costs.cell, costs.span)

    def _close_gap(self, stage: Stage, iteration: int, error: float, bounds: Certificate) -> None:
        allowed = self.goal.allowed_gap(bounds.cost)
        factor, stage.target = map(float, closing_step(bounds.cost - bounds.lower, allowed, bounds.repair, error))
        if factor < 1:
            stage.reg = self._next_reg(stage, iteration, factor)


def closing_step(gap: Any, allowed: Any, repair: Any, error: Any) -> tuple[Any, Any]:
    """Return the factor for the regularisation, and the next target for the error. Each may be an array.

    The gap is the cost of mending the marginals plus the blur. This attacks the part that is in the way.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        blur = gap - repair
        error_per_cost = error / np.maximum(repair, 1e-300)
        mends = (blur < 0.8 * allowed) | (repair > blur)
        tighter = np.clip(0.7 * np.maximum(allowed - blur, 0.3 * blur) * error_per_cost, error / 30, 0.7 * error)
        factor = np.where(blur > 4 * allowed, 0.25, np.where(blur > 1.1 * allowed, 0.5, math.sqrt(0.5)))
        sharper = np.clip(0.4 * np.maximum(allowed, blur / 16) * error_per_cost, 1e-14, FIRST_TARGET)
    return np.where(mends, 1.0, factor), np.where(mends, tighter, sharper)


def is_mostly_blur(gap: Any, repair: Any) -> Any:
    return repair < 0.2 * gap
