"""What the solvers that end on a vertex share."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dot.arrays import HostArray
from dot.solvers.bounds import lower
from dot.solvers.candidate import Instance
from dot.solvers.network.dense import Network
from dot.solvers.problem import Certificate, Entries, Transport, TransportPlan
from dot.solvers.state import Progress


def certify_vertex(
    problem: Transport, entries: Entries, cost: float, g: HostArray, f: HostArray | None = None, is_whole: bool = True
) -> Certificate:
    """For a sparse plan and potentials. A plan that is not whole may cost less than the bound."""
    found = lower.one_pass_bound(problem, g, f) if problem.operator.searches else lower.transport_bound(problem, g)
    bound = lower.Bound(*(part[0] for part in found))
    return bounded_vertex(problem, entries, cost, bound, is_whole)


def bounded_vertex(
    problem: Transport, entries: Entries, cost: float, found: lower.Bound, is_whole: bool = True
) -> Certificate:
    """For a sparse plan, and the bound of this one problem."""
    bound, size, f, g = found
    bound = bound if cost else float(lower.beside_zero(cost, bound, problem.cost_range))
    cost = lower.not_below(cost, bound, is_whole, size)
    moves = 0.0
    if problem.cost_range.low < 0:  # only then can costs cancel
        moves = float(entries.masses @ np.abs(problem.operator.at(entries.rows, entries.columns)))
    n, k = problem.operator.shape
    row_error = problem.rows.error(np.bincount(entries.rows, entries.masses, n)[None])
    column_error = problem.columns.error(np.bincount(entries.columns, entries.masses, k)[None])
    return Certificate(
        cost=cost,
        lower=float(bound),
        repair=0.0,
        error=float(row_error[0] + column_error[0]),
        reg=0.0,
        certified=cost < np.inf,
        objective=cost,
        moves=moves,
        plan=TransportPlan(entries),
        feasible_potentials=(f, g),
    )


def certify_arcs(
    problem: Transport, network: Network, arcs: Entries, prices: HostArray, is_whole: bool = True
) -> Certificate:
    entries, cost, stray = network.plan(arcs)
    cost = cost if network.is_rounding(stray) else np.inf
    if (
        is_whole and network.has_all_bins and problem.is_balanced and not problem.cost_range.forbidden
    ):  # its own costs serve
        f = (network.cost - prices).min(axis=1)
        size = np.abs(f) @ network.a + np.abs(prices) @ network.b
        bound = max(f @ network.a + prices @ network.b - lower.ROUNDING * size, problem.cost_range.low)
        return bounded_vertex(problem, entries, cost, lower.Bound(bound, size, f, prices), is_whole)
    return certify_vertex(problem, entries, cost, network.column_potential(prices), is_whole=is_whole)


class OneStep(ABC):
    """A solver that has its answer after a single step."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.problem = instance.problem

    @abstractmethod
    def solve(self) -> Certificate: ...

    @cached_property
    def answer(self) -> Certificate:
        return self.solve()

    def start(self) -> Progress:
        return Progress()

    def step(self, state: Progress) -> None:
        state.iterations += 1
        state.report = self.answer.report()
        state.status = self.answer.verdict(self.instance.request.goal)

    def finish(self, state: Progress) -> Certificate:
        return self.answer

    @staticmethod
    def resumes(state: Progress) -> bool:
        return type(state) is Progress
