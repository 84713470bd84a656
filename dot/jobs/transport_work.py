"""One transport problem on its workers: whole on one of them, or with its cost in blocks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.errors import InputError
from dot.geometry.build import is_separable, operator_for
from dot.geometry.operator import Operator
from dot.geometry.spaces import Matrix, Space, is_stored, sizes
from dot.geometry.survey import Survey, survey
from dot.jobs.options import Options, scaled
from dot.jobs.results import bound_variables
from dot.jobs.transport_result import plan_variables
from dot.jobs.work import Spread
from dot.runtime import costs, planner
from dot.runtime.executor import Executor, Task
from dot.runtime.layout import Layout, Machines
from dot.runtime.remote import Remote, Resident
from dot.solvers import catalog, network
from dot.solvers.catalog import Choice
from dot.solvers.problem import Transport
from dot.solvers.regularizers import SquaredNorm
from dot.state import State


@dataclass(frozen=True)
class _Spec:
    a: Array
    b: Array
    choice: Choice
    simplex_entries: float
    max_iter: int | None
    survey: Survey | None
    is_new: bool


class _Whole(Resident):
    def __init__(self, operator: Operator, spec: _Spec, unsplit: Operator | None = None) -> None:
        self.survey = spec.survey or survey(operator)
        problem = Transport(operator, spec.a[None], spec.b[None], self.survey, spec.choice.mass is not None)
        if spec.is_new and (reason := network.infeasibility(problem)):
            raise InputError(f"The problem is infeasible: {reason}.")
        choice = scaled(spec.choice, self.survey)
        super().__init__(catalog.transport_solver(problem, choice, spec.simplex_entries, spec.max_iter, unsplit))

    def surveyed(self) -> Survey:
        return self.survey


class TransportWork(Spread):
    """a and b are scaled so that the plan has mass one."""

    def __init__(self, a: Array, b: Array, space: Space, options: Options, choice: Choice, executor: Executor) -> None:
        super().__init__(options, choice, executor)
        self.a, self.b, self.space, self.constants = a, b, space, dict[str, Any]()
        self.survey: Survey | None = None
        self.by_simplex: bool | None = None  # once chosen it stays, since a checkpoint fits one solver

    def _plan(self, machines: Machines) -> Layout:
        rows, columns = self.options.chunk_sizes("the side of a block of the cost, or its rows and columns", 2)
        block = None if rows is None else (rows, columns or rows)
        choice, entries, whole = self.choice, network.entries(self.a, self.b), math.prod(sizes(self.space))
        if choice.method in ("exact", "greenkhorn"):
            if block is not None:
                raise InputError(
                    f"Cannot use method={choice.method!r} with chunks: each of its steps needs all costs in one place."
                )
            is_named = not (isinstance(self.space, Matrix) or callable(self.space.cost))
            dense = 2 * entries if choice.method == "exact" else 0 if is_named else whole
            return planner.for_transport(self.space, machines, None, dense, False)
        if self.by_simplex is None:
            held = 16 * whole if isinstance(self.space, Matrix) else 0
            is_small = (
                entries <= catalog.simplex_limit(choice, self.space) and 24 * entries + held < machines.memory / 2
            )
            self.by_simplex = is_small and block is None and not (is_stored(self.space) and whole > 2**22)
        couples_rows = choice.regularizer is not None and type(choice.regularizer) is not SquaredNorm
        return planner.for_transport(self.space, machines, block, entries if self.by_simplex else None, couples_rows)

    def _load(self, layout: Layout) -> None:
        def spec(known: Survey | None) -> _Spec:
            return _Spec(
                self.a,
                self.b,
                self.choice,
                math.inf if self.by_simplex else 0,
                self.options.max_iter,
                known,
                self.survey is None,
            )

        if layout.cost_block is None:
            operator = costs.whole(self.space, layout.cache_bytes, self.lone_threads if is_separable(self.space) else 1)
            resident = self.executor.seat([Task(_Whole, (spec(self.survey),))], operator, layout.seats)
            self.survey = resident(_Whole.surveyed)
            self.solver = (
                Remote(resident, self.options.limits.max_iter)
                if self.executor.is_remote
                else resident(lambda whole: whole.solver)
            )
            return
        blocks = self.split_cost(self.space, layout)
        unsplit = None if isinstance(self.space, Matrix) else operator_for(self.space)
        whole = _Whole(blocks, spec(self.survey or self.survey_of(self.space, blocks)), unsplit)
        self.solver, self.survey = whole.solver, whole.survey

    def result(self, state: State) -> dict[str, Any]:
        bounds, mass = self.solver.finish(state), self.choice.mass or 1.0
        f, g = bounds.feasible_potentials if self.choice.goal.reg is None else bounds.potentials
        objective = mass * bounds.objective
        if self.choice.regularizer is None:  # entropy was taken of the plan at mass one
            objective += bounds.reg * mass * math.log(mass)
            f = f if self.choice.goal.reg is None else f + bounds.reg * math.log(mass)
        potentials = {"potential_a": np.asarray(f), "potential_b": np.asarray(g), "objective": objective}
        return bound_variables(bounds, mass) | potentials | plan_variables(bounds.plan) | self.constants

    def save(self, state: State, slot: Any) -> State:
        return self.solver.whole_state() if isinstance(self.solver, Remote) else state

    def load(self, saved: State, slot: Any) -> State:
        if hasattr(saved, "basis" if not self.by_simplex else "stage") and self.choice.method == "auto":
            return self.solver.start()  # other chunks or memory have led to the other solver
        return self.solver.start(saved) if isinstance(self.solver, Remote) else saved
