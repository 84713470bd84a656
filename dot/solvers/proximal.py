"""Proximal Sinkhorn and proximal IBP (Stonyakin et al., 2019).

These are the model gradient method with the exact model and the Kullback-Leibler divergence.
Without rounding between outer steps, the iterate after steps with weights L_1 ... L_k is the
entropic plan at ``reg = 1 / (1 / L_1 + ... + 1 / L_k)``. So an outer step is a stage of a
schedule, its inner solver is Sinkhorn or IBP, and no dense plan is needed.
"""

from dot.geometry.survey import Survey
from dot.solvers.problem import Certificate
from dot.solvers.schedule import Goal, Schedule
from dot.state import State

_HARD = 10  # Remark 2: halve L until an inner problem takes this many times the first one's work
_LEAST_WORK = 10


class Proximal(Schedule):
    """`weight` fixes L; by default L starts at the range of the costs and adapts."""

    def __init__(self, goal: Goal, survey: Survey, weight: float | None, last: tuple[float, float] | None) -> None:
        super().__init__(goal, survey, first=last)
        self.weight = weight

    def first(self) -> State:
        stage = super().first()
        stage.weight = self.weight or self.survey.span
        stage.reg, stage.began, stage.first_work = max(stage.weight, self.goal.reg or 0), 0, 0
        if self.goal.reg is not None:
            stage.target = self._target_at(stage.reg)
        return stage

    def _next_reg(self, stage: State, iteration: int, factor: float) -> float:
        work, stage.began = iteration - stage.began, iteration
        stage.first_work = stage.first_work or max(work, _LEAST_WORK)
        if self.weight is None and work < _HARD * stage.first_work:
            stage.weight /= 2
        return float(1 / (1 / stage.reg + 1 / stage.weight))

    def needs_bounds(self, stage: State, iteration: int) -> bool:
        return not self._in_recipe(stage) and super().needs_bounds(stage, iteration)

    def _in_recipe(self, stage: State) -> bool:
        return self.given is not None and bool(stage.reg > self.given[0])

    def advance(self, stage: State, iteration: int, error: float, bounds: Certificate | None) -> None:
        if not self._in_recipe(stage):
            super().advance(stage, iteration, error, bounds)
        elif error <= stage.target:  # the theorem fixes the number of outer steps
            stage.reg = self._next_reg(stage, iteration, 1.0)
