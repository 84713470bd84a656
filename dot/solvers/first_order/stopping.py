"""The general methods with their stopping rules, as solvers for the driver.

`finish` returns the solution's arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.solvers.first_order.constrained import Constrained
from dot.solvers.first_order.gradient import GradientMethod, Run, restarted_if_overshot
from dot.solvers.first_order.model import ModelGradient
from dot.solvers.first_order.problem import Evaluation, Problem
from dot.solvers.state import Progress, Status, record, stored


@record("descent")
class DescentState(Progress):
    run: Run = stored("run")


class Descent(ABC):
    """A method under a stopping rule, which each subclass gives."""

    def __init__(self, method: GradientMethod, start: HostArray, restart: bool = False) -> None:
        self.method = method
        self.first = start
        self.restart = restart

    def start(self) -> DescentState:
        return DescentState(run=self.method.start(self.first))

    @abstractmethod
    def _measure(self, run: Any, before: HostArray) -> tuple[dict[str, float], bool]:
        """The report of a step, and whether it meets the stopping rule."""

    @abstractmethod
    def report_at(self, solution: Mapping[str, Any]) -> dict[str, float]:
        """Those numbers of the last report that follow from what `finish` returned."""

    def step(self, state: DescentState) -> None:
        if self.restart:
            state.run = restarted_if_overshot(self.method, state.run)
        before = state.run.point
        self.method.step(state.run)
        state.iterations += 1
        state.report, done = self._measure(state.run, before)
        if done:
            state.status = Status.CONVERGED

    def finish(self, state: DescentState) -> dict[str, HostArray]:
        return {"x": state.run.point}


def _at_point(problem: Problem, run: Run) -> Evaluation:
    evaluation: Evaluation = run.evaluation if run.probe is run.point else problem.evaluate(run.point)
    return evaluation


class Minimization(Descent):
    """Stops when the gradient is small; under a set-up, the projected gradient."""

    def __init__(self, problem: Problem, method: GradientMethod, start: HostArray, tol: float, restart: bool) -> None:
        super().__init__(method, start, restart)
        self.problem = problem
        self.tol = tol

    def _measure(self, run: Any, before: HostArray) -> tuple[dict[str, float], bool]:
        evaluation = _at_point(self.problem, run)
        gradient = evaluation.gradient
        if (setup := getattr(self.method, "setup", None)) is not None:
            gradient = (run.point - setup.step(run.point, gradient / run.lipschitz)) * run.lipschitz
        norm = float(np.linalg.norm(gradient))
        return {"value": evaluation.value, "gradient_norm": norm}, norm <= self.tol

    def report_at(self, solution: Mapping[str, Any]) -> dict[str, float]:
        evaluation = self.problem.evaluate(solution["x"])
        report = {"value": evaluation.value}
        setup = getattr(self.method, "setup", None)
        plain = solution["x"] - evaluation.gradient
        if setup is None or np.array_equal(setup.step(solution["x"], evaluation.gradient), plain):
            report["gradient_norm"] = float(np.linalg.norm(evaluation.gradient))
        return report


class PrimalDual(Descent):
    """The three-part rule of Chernov et al.: the duality gap, the equalities and the inequalities."""

    def __init__(self, problem: Constrained, method: GradientMethod, tols: tuple[float, ...], restart: bool) -> None:
        super().__init__(method, np.zeros(problem.size), restart)
        self.problem = problem
        self.tols = tols

    def _measure(self, run: Any, before: HostArray) -> tuple[dict[str, float], bool]:
        value = float(self.problem.objective.value(run.average))
        lower = -_at_point(self.problem, run).value
        equality, inequality = self.problem.violations(run.average)
        errors = abs(value - lower), equality, inequality
        report = {"value": value, "lower": lower, "equality_error": equality, "inequality_error": inequality}
        return report, all(error <= tol for error, tol in zip(errors, self.tols, strict=True))

    def finish(self, state: DescentState) -> dict[str, HostArray]:
        return {"x": state.run.average, "multipliers": state.run.point}

    def report_at(self, solution: Mapping[str, Any]) -> dict[str, float]:
        return self._measure(Run(point=solution["multipliers"], average=solution["x"]), solution["multipliers"])[0]


class ModelDescent(Descent):
    """Stops when L times the length of a step, the model's stand-in for a gradient, is small."""

    method: ModelGradient

    def __init__(self, method: ModelGradient, start: HostArray, tol: float) -> None:
        super().__init__(method, start)
        self.tol = tol

    def _measure(self, run: Any, before: HostArray) -> tuple[dict[str, float], bool]:
        norm = run.lipschitz * float(np.linalg.norm(run.point - before))
        value = self.method.model.value(run.point)
        report = {"value": value, "gradient_norm": norm, "lipschitz": run.lipschitz, "contraction": run.contraction}
        return report, norm <= self.tol

    def finish(self, state: DescentState) -> dict[str, HostArray]:
        return {"x": state.run.point, "average": state.run.average}

    def report_at(self, solution: Mapping[str, Any]) -> dict[str, float]:
        return {"value": self.method.model.value(solution["x"])}
