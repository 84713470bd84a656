"""Greenkhorn, as analysed by Lin, Ho and Jordan (2019)."""

import math
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or
from dot.geometry.build import Compiled, compiled_form
from dot.geometry.operator import ALL
from dot.kernels import greenkhorn
from dot.kernels.formulas import MATRIX_ROWS
from dot.problems.starts import TransportStart
from dot.solvers.bounds import rounding
from dot.solvers.candidate import Candidate, Instance, Outline
from dot.solvers.entropic import recipes
from dot.solvers.entropic.annealed import Annealed, Method, anneals
from dot.solvers.problem import Certificate, Transport
from dot.solvers.state import record, stored


@record("greenkhorn")
class GreenkhornState:
    u: Any = stored("u")
    v: Any = stored("v")
    reg: float = stored("reg")
    rows: Any = None  # the sums of the plan
    columns: Any = None


class Greenkhorn(Method):
    """An iteration is n + k greedy updates, the work of one Sinkhorn pass, and then fresh sums against drift."""

    def __init__(self, problem: Transport, original: Transport) -> None:
        self.problem = problem
        self.original = original
        form = compiled_form(problem.operator)
        if form is None:
            cost = np.ascontiguousarray(problem.operator.block(ALL, ALL))
            form = Compiled(MATRIX_ROWS, cost, np.ascontiguousarray(cost.T))
        self.form = form

    def _refresh(self, state: GreenkhornState) -> None:
        operator = self.problem.operator
        state.rows = np.exp(state.u + operator.logsumexp(state.v, state.reg))
        state.columns = np.exp(state.v + operator.logsumexp(state.u, state.reg, axis=0))

    def begin(self, regs: HostArray, start: TransportStart | None = None) -> GreenkhornState:
        problem = self.problem
        reg = float(regs[0])
        if start is not None:
            v = problem.columns.fit(problem.operator.logsumexp(start.f[None] / reg, reg, axis=0), regs)
            return GreenkhornState(u=problem.rows.fit(problem.operator.logsumexp(v, reg), regs), v=v, reg=reg)
        u, v = (np.where(mass > 0, 0.0, -np.inf) for mass in (problem.a, problem.b))
        return GreenkhornState(u=u + problem.cost_range.low / reg, v=v, reg=reg)  # no entry above 1

    def iterate(self, state: GreenkhornState, regs: HostArray) -> HostArray:
        problem = self.problem
        if regs[0] != state.reg:
            ratio = state.reg / regs[0]
            for potential, side in ((state.u, problem.rows), (state.v, problem.columns)):
                potential[:] = potential * ratio + (1 - ratio) * finite_or(side.log_mass, 0.0) / 2
            state.reg = float(regs[0])
            state.rows = None
        if state.rows is None:
            self._refresh(state)
        greenkhorn.update(
            *self.form, problem.a[0], problem.b[0], state.u[0], state.v[0], state.rows[0], state.columns[0], state.reg
        )
        self._refresh(state)
        return np.asarray(problem.rows.error(state.rows) + problem.columns.error(state.columns))

    def certify(self, state: GreenkhornState, problems: HostArray) -> list[Certificate]:
        return rounding.certify(self.original, state.u, state.v, state.reg)


def _build(instance: Instance) -> Annealed:
    method = Greenkhorn(recipes.smoothed(instance.problem, instance.request), instance.problem)
    return Annealed(method, recipes.schedule_of(instance), instance.start)


def _dense_bytes(outline: Outline) -> float:
    return 0.0 if outline.geometry.is_compiled else 24.0 * math.prod(outline.geometry.sizes)


GREENKHORN = Candidate(
    name="greenkhorn",
    method="greenkhorn",
    build=_build,
    resumes=anneals(GreenkhornState),
    seconds=lambda outline: outline.passes * (1e-8 * math.prod(outline.geometry.sizes) + 3e-4),
    dense_bytes=_dense_bytes,
    takes_partial=False,
    has_recipe=True,
)
