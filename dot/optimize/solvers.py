"""The general methods with their stopping rules, as solvers for the driver.

`finish` returns the solution's arrays.
"""

from abc import ABC, abstractmethod

import numpy as np

from dot.arrays import Array
from dot.optimize.constrained import Constrained
from dot.optimize.gradient import Method, restart_if_overshot
from dot.optimize.model import ModelGradient
from dot.optimize.problem import Problem
from dot.state import State, Status, new_state


class General(ABC):
    def __init__(self, method: Method, start: Array, restart: bool = False) -> None:
        self.method, self.first, self.restart = method, start, restart

    def start(self) -> State:
        return new_state(inner=self.method.start(self.first))

    @abstractmethod
    def _measure(self, inner: State, before: Array) -> tuple[State, bool]:
        """The record of a step, and whether it meets the stopping rule."""

    def step(self, state: State) -> None:
        if self.restart:
            restart_if_overshot(self.method, state.inner)
        before = state.inner.point
        self.method.step(state.inner)
        state.iterations += 1
        state.record, done = self._measure(state.inner, before)
        if done:
            state.status = Status.CONVERGED

    def finish(self, state: State) -> dict[str, Array]:
        return {"x": state.inner.point}


def _at_point(problem: Problem, inner: State) -> State:
    evaluation: State = inner.evaluation if inner.probe is inner.point else problem.evaluate(inner.point)
    return evaluation


class Minimization(General):
    """Stops when the gradient is small; under a set-up, the projected gradient."""

    def __init__(self, problem: Problem, method: Method, start: Array, tol: float, restart: bool) -> None:
        super().__init__(method, start, restart)
        self.problem, self.tol = problem, tol

    def _measure(self, inner: State, before: Array) -> tuple[State, bool]:
        evaluation = _at_point(self.problem, inner)
        gradient = evaluation.gradient
        if (setup := getattr(self.method, "setup", None)) is not None:
            gradient = (inner.point - setup.step(inner.point, gradient / inner.lipschitz)) * inner.lipschitz
        norm = float(np.linalg.norm(gradient))
        return State(value=evaluation.value, gradient_norm=norm), norm <= self.tol


class PrimalDual(General):
    """The three-part rule of Chernov et al.: the duality gap, the equalities and the inequalities."""

    def __init__(self, problem: Constrained, method: Method, tols: tuple[float, ...], restart: bool) -> None:
        super().__init__(method, np.zeros(problem.size), restart)
        self.problem, self.tols = problem, tols

    def _measure(self, inner: State, before: Array) -> tuple[State, bool]:
        value, lower = float(self.problem.objective.value(inner.average)), -_at_point(self.problem, inner).value
        equality, inequality = self.problem.violations(inner.average)
        errors = abs(value - lower), equality, inequality
        record = State(value=value, lower=lower, equality_error=equality, inequality_error=inequality)
        return record, all(error <= tol for error, tol in zip(errors, self.tols, strict=True))

    def finish(self, state: State) -> dict[str, Array]:
        return {"x": state.inner.average, "multipliers": state.inner.point}


class ModelDescent(General):
    """Stops when L times the length of a step, the model's stand-in for a gradient, is small."""

    method: ModelGradient

    def __init__(self, method: ModelGradient, start: Array, tol: float) -> None:
        super().__init__(method, start)
        self.tol = tol

    def _measure(self, inner: State, before: Array) -> tuple[State, bool]:
        norm = inner.lipschitz * float(np.linalg.norm(inner.point - before))
        value = self.method.model.value(inner.point)
        record = State(value=value, gradient_norm=norm, lipschitz=inner.lipschitz, contraction=inner.contraction)
        return record, norm <= self.tol

    def finish(self, state: State) -> dict[str, Array]:
        return {"x": state.inner.point, "average": state.inner.average}
