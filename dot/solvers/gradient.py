"""The general gradient methods on the dual of one transport problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dot.arrays import Array
from dot.optimize.alternating import Alternating
from dot.optimize.gradient import AdaptiveGradient, FastGradient, Method, restart_if_overshot
from dot.optimize.quasi_newton import QuasiNewton
from dot.optimize.setups import Euclidean, MaxNorm
from dot.solvers.duals import Dual, EntropicDual
from dot.solvers.explicit import round_entries
from dot.solvers.lower import not_below
from dot.solvers.problem import Certificate, Entries, Plan, Transport
from dot.state import State

METHODS: dict[str, Callable[[Dual], Method]] = {
    "fgm": lambda dual: FastGradient(dual, dual.lipschitz),
    "apdagd": lambda dual: AdaptiveGradient(dual, Euclidean(dual.project), dual.lipschitz),
    "apdamd": lambda dual: AdaptiveGradient(dual, MaxNorm(len(dual.masses), dual.project), dual.lipschitz),
    "aam": Alternating,
    "aam-backtracking": lambda dual: Alternating(dual, backtracking=True),
    "lbfgs": lambda dual: QuasiNewton(dual, dual.lipschitz),
}
_DENSE_AVERAGE = 2**20  # entries up to which the averaged plan itself is kept


class AveragedDual(EntropicDual):
    """Tracks the papers' primal average: its marginals in O(n), and while it is small the plan itself."""

    def primal(self, point: Array, evaluation: State) -> Array:
        n, k = self.problem.operator.shape
        plan = self.dense_plan(point, evaluation).ravel() if n * k <= _DENSE_AVERAGE else []
        return np.concatenate([evaluation.gradient, plan])


class DualMethod:
    """With `restart`, momentum is dropped when it overshoots. `on_average` measures the error as the papers do."""

    def __init__(
        self, name: str, dual_at: Callable[[float], Dual], truth: Transport, restart: bool, on_average: bool
    ) -> None:
        self.name, self.dual_at, self.truth, self.restart, self.on_average = name, dual_at, truth, restart, on_average
        self._current: Dual | None = None

    def _at(self, reg: float) -> tuple[Dual, Method]:
        if self._current is None or self._current.reg != reg:
            self._current = self.dual_at(reg)
        return self._current, METHODS[self.name](self._current)

    def begin(self, regs: Array) -> State:
        dual, method = self._at(float(regs[0]))
        return State(reg=dual.reg, run=method.start(dual.origin()))

    def iterate(self, state: State, regs: Array) -> Array:
        dual, method = self._at(float(regs[0]))
        if dual.reg != state.reg:
            state.run, state.reg = method.start(dual.carried(state.run.point, state.reg)), dual.reg
        elif self.restart:
            restart_if_overshot(method, state.run)
        run = state.run
        method.step(run)
        gradient = run.average[: len(dual.masses)] if self.on_average else run.evaluation.gradient
        return np.array([dual.error(run.probe, gradient)])

    def certify(self, state: State, problems: Array) -> list[Certificate]:
        dual, run = self._at(state.reg)[0], state.run
        last = dual.certify(self.truth, run.probe, run.evaluation)
        if run.average is not None and len(run.average) > len(dual.masses) and self.on_average:
            plan = run.average[len(dual.masses) :].reshape(self.truth.operator.shape)
            entries, cost, certified, repair = round_entries(self.truth, Entries.of(plan))
            if certified and cost < last.cost:
                cost = not_below(cost, last.lower, True, self.truth.survey)
                return [replace(last, cost=cost, repair=repair, certified=True, plan=Plan(entries))]
        return [last]
