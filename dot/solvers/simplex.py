"""Solvers that end on a vertex: our network simplex, POT's for ``method="exact"``, and two closed forms."""

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from dot.arrays import Array, to_host
from dot.errors import InputError, JobError
from dot.kernels.line import staircase
from dot.solvers import lower
from dot.solvers.explicit import round_entries
from dot.solvers.network import Network
from dot.solvers.problem import Certificate, Entries, Plan, Transport
from dot.solvers.schedule import Goal
from dot.state import State, Status, new_state


def _vertex(problem: Transport, entries: Entries, cost: float, potential: Array, is_whole: bool = True) -> Certificate:
    (bound,), (f,), (g,) = lower.transport_bound(problem, potential)
    cost = lower.not_below(cost, bound, is_whole, problem.survey)
    rows, columns = (
        np.bincount(bins, entries.masses, size) for bins, size in zip(entries, problem.operator.shape, strict=False)
    )
    error = (
        abs(rows.sum() - 1) if problem.partial else np.abs(rows - problem.a).sum() + np.abs(columns - problem.b).sum()
    )
    return Certificate(
        cost, float(bound), 0.0, float(error), 0.0, cost < np.inf, cost, plan=Plan(entries), feasible_potentials=(f, g)
    )


def _certificate(
    problem: Transport, network: Network, arcs: Entries, prices: Array, is_whole: bool = True
) -> Certificate:
    entries, cost, stray = network.plan(arcs)
    cost = cost if network.is_rounding(stray) else np.inf
    return _vertex(problem, entries, cost, network.column_potential(prices), is_whole)


class Simplex:
    """An iteration is one pass over the costs."""

    def __init__(self, problem: Transport, goal: Goal) -> None:
        self.problem, self.goal = problem, goal

    @cached_property
    def network(self) -> Network:
        return Network.of(self.problem)

    def start(self) -> State:
        return new_state(basis=list(self.network.first_tree()))

    def step(self, state: State) -> None:
        cost, bound, final = self.network.improve(state.basis)
        state.iterations += 1
        state.record = State(reg=0.0, marginal_error=0.0, cost=cost, lower=bound)
        if final:
            state.status = self.goal.verdict(self.finish(state))

    def finish(self, state: State) -> Certificate:
        network = self.network
        return _certificate(self.problem, network, network.tree_arcs(state.basis), -state.basis[2][len(network.a) :])


class OneStep:
    """A solver that has its answer after a single step."""

    def __init__(self, problem: Transport, goal: Goal) -> None:
        self.problem, self.goal = problem, goal

    answer: Certificate

    def start(self) -> State:
        return new_state()

    def step(self, state: State) -> None:
        state.iterations += 1
        state.record = State(reg=0.0, marginal_error=self.answer.error, cost=self.answer.cost, lower=self.answer.lower)
        state.status = self.goal.verdict(self.answer)

    def finish(self, state: State) -> Certificate:
        return self.answer


class StayPut(OneStep):
    """Between equal measures, under a cost that vanishes on its diagonal."""

    @cached_property
    def answer(self) -> Certificate:  # type: ignore[override]
        a = to_host(self.problem.a)[0]
        bins, zero = np.flatnonzero(a), np.zeros(len(a))
        plan = Plan(Entries(bins, bins, a[bins]))
        return Certificate(0.0, 0.0, 0.0, 0.0, 0.0, objective=0.0, plan=plan, feasible_potentials=(zero, zero))


class InOrder(OneStep):
    """On a line. `form` has the kind of cost and the places of both sides."""

    def __init__(self, problem: Transport, goal: Goal, form: tuple[int, Array, Array]) -> None:
        super().__init__(problem, goal)
        self.form = form

    @cached_property
    def answer(self) -> Certificate:  # type: ignore[override]
        (kind, (x,), (y,)), (a,), (b,) = self.form, self.problem.a, self.problem.b
        rows, columns = (order[mass[order] > 0] for order, mass in ((np.argsort(x), a), (np.argsort(y), b)))
        steps, prices = np.empty((3, len(rows) + len(columns) - 1)), np.empty(len(columns))
        cost, _ = staircase(kind, x[rows], a[rows], y[columns], b[columns], steps, prices)
        g = np.full((1, len(b)), -np.inf)
        g[0, columns] = prices
        i, j, masses = steps[:, steps[2] > 0]
        return _vertex(self.problem, Entries(rows[i.astype(int)], columns[j.astype(int)], masses), cost, g)


class Exact(OneStep):
    """POT's network simplex. `most_pivots` is the user's max_iter."""

    def __init__(self, problem: Transport, goal: Goal, most_pivots: int | None) -> None:
        super().__init__(problem, goal)
        self.most_pivots, self.finished = min(most_pivots or 2**62, 2**62), False

    @cached_property
    def answer(self) -> Certificate:  # type: ignore[override]
        try:
            import ot
        except ImportError:
            raise InputError('method="exact" needs POT: install dask-ot with the extra [exact].') from None

        network = Network.of(self.problem)
        # POT's tolerances are absolute, and it takes no negative costs well.
        low, unit = network.cost.min(), np.ptp(network.cost) or 1.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status is checked below
            plan, log = ot.emd(network.a, network.b, (network.cost - low) / unit, self.most_pivots, log=True)
        optimal, out_of_pivots = 1, 3
        if log["result_code"] not in (optimal, out_of_pivots):
            raise JobError(f"POT's network simplex failed: {log['warning']}")
        self.finished = log["result_code"] == optimal
        found = _certificate(self.problem, network, Entries.of(plan), log["v"] * unit, self.finished)
        if self.finished:
            return found
        assert found.plan is not None
        entries, cost, certified, _ = round_entries(self.problem, found.plan.entries)  # it may lack mass
        return replace(found, cost=cost, objective=cost, certified=certified, plan=Plan(entries))

    def step(self, state: State) -> None:
        super().step(state)
        if not self.finished and state.status != Status.CONVERGED:
            state.status = Status.MAX_ITER
