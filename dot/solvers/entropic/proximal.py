"""Proximal Sinkhorn and proximal IBP (Stonyakin et al., 2019).

These are the model gradient method with the exact model and the Kullback-Leibler divergence.
Without rounding between outer steps, the iterate after steps with weights L_1 ... L_k is the
entropic plan at ``reg = 1 / (1 / L_1 + ... + 1 / L_k)``. So an outer step is a stage of a
schedule, its inner solver is Sinkhorn or IBP, and no dense plan is needed.
"""

from dot.geometry.cost_range import CostRange
from dot.problems.request import Goal
from dot.problems.starts import WarmStart
from dot.solvers.entropic.schedule import Schedule, Stage
from dot.solvers.problem import Certificate
from dot.solvers.state import Status, record, stored

_HARD = 10  # Remark 2: halve L until an inner problem takes this many times the first one's work
_LEAST_WORK = 10


@record("proximal stage")
class OuterStep(Stage):
    weight: float = stored("weight")  # L
    began: int = stored("began", default=0)
    first_work: int = stored("first_work", default=0)  # the iterations of the first inner problem


class Proximal(Schedule):
    """`weight` fixes L; by default L starts at the range of the costs and adapts."""

    def __init__(
        self, goal: Goal, cost_range: CostRange, weight: float | None, prescribed: tuple[float, float] | None
    ) -> None:
        super().__init__(goal, cost_range, prescribed=prescribed)
        self.weight = weight

    def first(self, start: WarmStart | None = None) -> OuterStep:
        stage = super().first(start)
        if start is not None:  # the earlier plan is the first centre
            weight = self.weight or stage.reg
            return OuterStep(reg=stage.reg, target=stage.target, on_trial=True, weight=weight)
        weight = self.weight or self.cost_range.span
        reg = max(weight, self.goal.reg or 0)
        return OuterStep(reg=reg, target=stage.target if self.goal.reg is None else self._target_at(reg), weight=weight)

    def _next_reg(self, stage: Stage, iteration: int, factor: float) -> float:
        assert isinstance(stage, OuterStep)
        work = iteration - stage.began
        stage.began = iteration
        stage.first_work = stage.first_work or max(work, _LEAST_WORK)
        if self.weight is None and work < _HARD * stage.first_work:
            stage.weight /= 2
        return 1 / (1 / stage.reg + 1 / stage.weight)

    def needs_bounds(self, stage: Stage, iteration: int) -> bool:
        return not self._in_recipe(stage) and super().needs_bounds(stage, iteration)

    def _in_recipe(self, stage: Stage) -> bool:
        return self.prescribed is not None and stage.reg > self.prescribed[0]

    def advance(self, stage: Stage, iteration: int, error: float, bounds: Certificate | None) -> Status:
        if not self._in_recipe(stage):
            return super().advance(stage, iteration, error, bounds)
        if error <= stage.target:  # the theorem fixes the number of outer steps
            stage.reg = self._next_reg(stage, iteration, 1.0)
        return Status.UNSOLVED
