"""When to lower the regularisation, when to tighten the marginals, and when to stop.

A stage is a State with `reg`, the `target` for the marginal error, the iteration at which bounds
are `due` in any case, and a `status`.
"""

import math
from dataclasses import dataclass

from dot.arrays import Array
from dot.geometry.survey import Survey
from dot.solvers.problem import Certificate
from dot.state import State, Status

_FIRST_CHECK = 64
_FIRST_TARGET = 1e-2
_BLUR = 64  # the first stage blurs over this fraction of the range of the costs
_FINEST = 1e-13  # below this share of the costs, a regularisation or a target is all rounding


@dataclass(frozen=True)
class Goal:
    """With `reg`, a marginal error of `tol` at that regularisation; without, a gap."""

    reg: float | None = None
    tol: float = 0.0
    rtol: float = 0.0
    atol: float = 0.0

    def allowed_gap(self, cost: Array) -> Array:
        return self.atol + self.rtol * abs(cost)

    def is_met(self, bounds: Certificate) -> bool:
        if self.reg is not None:
            return bounds.reg == self.reg and bounds.error <= self.tol
        return math.isfinite(bounds.cost) and bounds.cost - bounds.lower <= self.allowed_gap(bounds.cost)

    def verdict(self, bounds: Certificate) -> Status:
        """The status of a solver that can do no more."""
        if self.is_met(bounds):
            return Status.CONVERGED
        return Status.STALLED if bounds.certified else Status.INFEASIBLE


class Schedule:
    """Halves the regularisation from a blurry start. Without `anneal`, starts at the goal's.

    `unit` converts a cost into the regulariser's `reg`. `first` overrides the first stage's reg and target.
    """

    def __init__(
        self,
        goal: Goal,
        survey: Survey,
        anneal: bool = True,
        unit: float = 1.0,
        first: tuple[float, float] | None = None,
    ) -> None:
        self.goal, self.survey, self.anneal, self.unit, self.given = goal, survey, anneal, unit, first

    def _first_reg(self) -> float:
        reg = self.unit * self.survey.span / _BLUR
        if self.goal.reg is None:
            return reg
        halvings = max(0, round(math.log2(reg / self.goal.reg))) if self.anneal else 0
        return float(self.goal.reg * 2.0**halvings)

    def _next_reg(self, stage: State, iteration: int, factor: float) -> float:
        return float(stage.reg * factor)

    def _target_at(self, reg: float) -> float:
        # Errors left at a blurry stage are slow to remove at a sharp one, so those stages go far too.
        return self.goal.tol if reg == self.goal.reg else min(max(4 * self.goal.tol, 1e-4), _FIRST_TARGET)

    def first(self) -> State:
        reg = self._first_reg()
        reg, target = self.given or (reg, _FIRST_TARGET if self.goal.reg is None else self._target_at(reg))
        return State(reg=reg, target=target, due=_FIRST_CHECK, status=Status.UNSOLVED)

    def needs_bounds(self, stage: State, iteration: int) -> bool:
        """For a stage that has reached its target, or is due."""
        return bool(iteration >= stage.due or self.goal.reg in (None, stage.reg))

    def advance(self, stage: State, iteration: int, error: float, bounds: Certificate | None) -> None:
        due = iteration >= stage.due
        if due:
            # With reg, bounds are only for the record. Without, they may end the job.
            wait = iteration // 4 if self.goal.reg is None else iteration
            stage.due = iteration + max(_FIRST_CHECK, min(wait, 4096))
        if bounds is not None and bounds.lower > self.survey.high + 1e-9 * (self.survey.span + self.survey.size):
            stage.status = Status.INFEASIBLE  # any plan without forbidden moves would cost less
        elif (
            bounds is not None and self.goal.is_met(bounds) and (error <= stage.target or not self._keeps_target(stage))
        ):
            stage.status = Status.CONVERGED
        elif self.goal.reg is None:
            assert bounds is not None
            if error <= stage.target or (due and not self._keeps_target(stage) and self._is_blur(bounds)):
                self._close_gap(stage, iteration, error, bounds)
        elif error <= stage.target and stage.reg == self.goal.reg:
            stage.target = error / 2  # the method's own measure of the error was too kind
        elif error <= stage.target:
            stage.reg = max(self._next_reg(stage, iteration, 0.5), self.goal.reg)
            stage.target = self._target_at(stage.reg)
        if stage.status == Status.UNSOLVED and (stage.target < 1e-16 or self._is_too_fine(stage)):
            stage.status = Status.STALLED

    def _keeps_target(self, stage: State) -> bool:
        """Whether only the target may end this stage: it is the user's, or a paper's."""
        return self.goal.reg is not None or (self.given is not None and stage.reg >= self.given[0])

    def _is_too_fine(self, stage: State) -> bool:
        return self.goal.reg is None and bool(stage.reg < _FINEST * self.unit * min(self.survey.cell, self.survey.span))

    def _is_blur(self, bounds: Certificate) -> bool:
        return bounds.repair < 0.2 * (bounds.cost - bounds.lower)

    def _close_gap(self, stage: State, iteration: int, error: float, bounds: Certificate) -> None:
        """The gap is the cost of mending the marginals plus the blur. Attack the part that is in the way."""
        allowed, blur = self.goal.allowed_gap(bounds.cost), bounds.cost - bounds.lower - bounds.repair
        error_per_cost = error / max(bounds.repair, 1e-300)
        if bounds.noise > max(allowed, (bounds.cost - bounds.lower) / 2):
            stage.status = Status.STALLED
        elif blur < 0.8 * allowed or bounds.repair > blur:
            wanted = 0.7 * max(allowed - blur, 0.3 * blur) * error_per_cost
            stage.target = min(max(wanted, error / 30), 0.7 * error)
        else:
            stage.reg = self._next_reg(
                stage, iteration, 0.25 if blur > 4 * allowed else 0.5 if blur > 1.1 * allowed else math.sqrt(0.5)
            )
            stage.target = min(max(0.4 * max(allowed, blur / 16) * error_per_cost, 1e-14), _FIRST_TARGET)
