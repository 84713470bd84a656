"""The general gradient methods on the dual of one transport problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU
from dot.geometry.on_device import OnDevice
from dot.geometry.operator import LocalOperator
from dot.problems.starts import TransportStart
from dot.solvers.bounds.lower import not_below
from dot.solvers.bounds.sparse_rounding import round_entries
from dot.solvers.candidate import Candidate, Instance, Outline
from dot.solvers.dual.regularized import RegularizedDual
from dot.solvers.dual.smooth import Dual, EntropicDual
from dot.solvers.entropic import recipes
from dot.solvers.entropic.annealed import Annealed, Method, anneals
from dot.solvers.first_order.alternating import Alternating
from dot.solvers.first_order.gradient import AdaptiveGradient, FastGradient, GradientMethod, Run, restarted_if_overshot
from dot.solvers.first_order.quasi_newton import QuasiNewton
from dot.solvers.first_order.setups import Euclidean, MaxNorm
from dot.solvers.problem import Certificate, Entries, Transport, TransportPlan
from dot.solvers.state import record, stored

METHODS: dict[str, Callable[[Dual], GradientMethod]] = {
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

    def primal(self, point: HostArray, evaluation: Any) -> HostArray:
        n, k = self.problem.operator.shape
        plan = self.dense_plan(point, evaluation).ravel() if n * k <= _DENSE_AVERAGE else np.zeros(0)
        return np.concatenate([evaluation.gradient, plan])


@record("dual")
class DualState:
    reg: float = stored("reg")
    run: Run = stored("run")


class DualMethod(Method):
    """With `restart`, momentum is dropped when it overshoots. `on_average` measures the error as the papers do."""

    def __init__(
        self, name: str, dual_at: Callable[[float], Dual], original: Transport, restart: bool, on_average: bool
    ) -> None:
        self.name = name
        self.dual_at = dual_at
        self.original = original
        self.restart = restart
        self.on_average = on_average
        self._current: Dual | None = None

    def _at(self, reg: float) -> tuple[Dual, GradientMethod]:
        if self._current is None or self._current.reg != reg:
            self._current = self.dual_at(reg)
        return self._current, METHODS[self.name](self._current)

    def begin(self, regs: HostArray, start: TransportStart | None = None) -> DualState:
        dual, method = self._at(float(regs[0]))
        return DualState(reg=dual.reg, run=method.start(dual.origin() if start is None else dual.near(start)))

    def iterate(self, state: DualState, regs: HostArray) -> HostArray:
        dual, method = self._at(float(regs[0]))
        if dual.reg != state.reg:
            state.run = method.start(dual.carried(state.run.point, state.reg))
            state.reg = dual.reg
        elif self.restart:
            state.run = restarted_if_overshot(method, state.run)
        run = state.run
        method.step(run)
        gradient = run.average[: len(dual.masses)] if self.on_average else run.evaluation.gradient
        return np.array([dual.error(run.probe, gradient)])

    def certify(self, state: DualState, problems: HostArray) -> list[Certificate]:
        dual = self._at(state.reg)[0]
        run = state.run
        last = dual.certify(self.original, run.probe, run.evaluation)
        if run.average is not None and len(run.average) > len(dual.masses) and self.on_average:
            plan = run.average[len(dual.masses) :].reshape(self.original.operator.shape)
            entries, cost, certified, repair = round_entries(self.original, Entries.of(plan))
            if certified and cost < last.cost:
                cost = not_below(cost, last.lower, True, self.original.cost_range.size)
                return [replace(last, cost=cost, repair=repair, certified=True, plan=TransportPlan(entries))]
        return [last]


def _build(name: str, instance: Instance) -> Annealed:
    original = instance.problem
    request = instance.request
    if request.device != CPU and isinstance(original.operator, LocalOperator):  # blocks see to their own device
        original = replace(original, operator=OnDevice(original.operator, request.device))
    problem = recipes.smoothed(original, request)
    dual_at: Callable[[float], Dual] = partial(AveragedDual if request.recipe else EntropicDual, problem)
    if request.regularizer is not None:
        dual_at = partial(RegularizedDual, problem, regularizer=request.regularizer, mass=request.mass or 1.0)
    method = DualMethod(name, dual_at, original, request.anneal and not request.recipe, request.recipe)
    return Annealed(method, recipes.schedule_of(instance), instance.start)


def _seconds(evaluations: float, outline: Outline) -> float:
    return evaluations * outline.passes * (outline.pass_seconds + 3e-4)


def _candidate(name: str, evaluations: float, method: str = "", **abilities: Any) -> Candidate:
    """`evaluations` is roughly how many it makes for each pass that Sinkhorn's method would."""
    return Candidate(
        name=name,
        build=partial(_build, name),
        resumes=anneals(DualState),
        seconds=partial(_seconds, evaluations),
        method=method or name,
        runs_on_gpu=True,
        **abilities,
    )


CANDIDATES = (
    _candidate("aam", 2, has_recipe=True, takes_partial=False),
    _candidate("aam-backtracking", 3, has_recipe=True, takes_partial=False),
    _candidate("fgm", 10, takes_regularizer=True),
    _candidate("apdagd", 4, has_recipe=True, takes_regularizer=True),
    _candidate("apdamd", 5, has_recipe=True, takes_regularizer=True),
    _candidate("lbfgs", 1, method="auto", takes_regularizer=True, takes_entropy=False, takes_partial=False),
    _candidate("apdagd", 4, method="auto", takes_regularizer=True, takes_entropy=False),
)
