"""Greenkhorn, as analysed by Lin, Ho and Jordan (2019)."""

import numpy as np

from dot.arrays import Array, finite_or, log
from dot.geometry.build import compiled_form
from dot.geometry.operator import ALL
from dot.kernels import greenkhorn, pairs
from dot.solvers import rounding
from dot.solvers.problem import Certificate, Transport
from dot.state import State


class Greenkhorn:
    """An iteration is n + k greedy updates, the work of one Sinkhorn pass, and then fresh sums against drift."""

    def __init__(self, problem: Transport, truth: Transport) -> None:
        self.problem, self.truth = problem, truth
        form = compiled_form(problem.operator)
        if form is None:
            cost = np.ascontiguousarray(problem.operator.block(ALL, ALL))
            form = pairs.MATRIX_ROWS, cost, np.ascontiguousarray(cost.T)
        self.form = form

    def _refresh(self, state: State) -> None:
        operator = self.problem.operator
        state.rows = np.exp(state.u + operator.soft(state.v, state.reg))
        state.columns = np.exp(state.v + operator.soft(state.u, state.reg, axis=0))

    def begin(self, regs: Array) -> State:
        reg = float(regs[0])
        u, v = (np.where(mass > 0, 0.0, -np.inf) for mass in (self.problem.a, self.problem.b))
        state = State(u=u + self.problem.survey.low / reg, v=v, reg=reg)  # no entry above 1
        self._refresh(state)
        return state

    def iterate(self, state: State, regs: Array) -> Array:
        a, b = self.problem.a, self.problem.b
        if regs[0] != state.reg:
            ratio, state.reg = state.reg / regs[0], float(regs[0])
            for potential, mass in ((state.u, a), (state.v, b)):
                potential[:] = potential * ratio + (1 - ratio) * finite_or(log(mass), 0.0) / 2
            self._refresh(state)
        vectors = (part[0] for part in (a, b, state.u, state.v, state.rows, state.columns))
        greenkhorn.update(*self.form, *vectors, state.reg)  # type: ignore[call-arg]
        self._refresh(state)
        return np.abs(state.rows - a).sum(axis=1) + np.abs(state.columns - b).sum(axis=1)

    def certify(self, state: State, problems: Array) -> list[Certificate]:
        return rounding.certify(self.truth, state.u, state.v, state.reg)
