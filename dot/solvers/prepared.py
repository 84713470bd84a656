"""A solver with its cost at hand, to be called again and again."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dot.arrays import HostArray
from dot.arrays.devices import CPU
from dot.arrays.functions import on_host
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator
from dot.parallel import limits
from dot.problems.request import MAX_ITER, Request
from dot.problems.starts import TransportStart
from dot.solvers.bounds import unbalanced
from dot.solvers.candidate import Candidate, Instance
from dot.solvers.exact.closed_forms import Known
from dot.solvers.exact.sparse import SPARSE_SIMPLEX, ThenSimplex
from dot.solvers.network.routing import infeasibility, stuck_bin
from dot.solvers.problem import Certificate, Transport
from dot.solvers.state import Solver, Status


class Solved(NamedTuple):
    bounds: Certificate
    status: Status
    iterations: int


@dataclass(frozen=True)
class PreparedTransport:
    """All that does not depend on the masses. The operator keeps its tables and kernels between solves."""

    candidate: Candidate
    operator: Operator
    cost_range: CostRange
    request: Request
    patience: float = math.inf  # see `select.patience`

    def problem(self, a: HostArray, b: HostArray) -> Transport:
        """a and b are the request's `shares`."""
        problem = Transport(self.operator, *self.request.marginals(a[None], b[None]), self.cost_range)
        return problem if on_host(a) or self.candidate.keeps_device else problem.on(CPU)

    def infeasibility(self, a: HostArray, b: HostArray, in_any_case: bool = False) -> str | None:
        """Why no plan exists, if that is known beforehand. A simplex finds out by itself, unless `in_any_case`."""
        if not self.cost_range.forbidden:
            return None
        if self.request.unbalanced is not None:
            return unbalanced.infeasibility(self.problem(a, b))
        is_simplex = self.candidate.dense_bytes is not None and self.candidate.method == "auto"
        return (stuck_bin if is_simplex and not in_any_case else infeasibility)(self.problem(a, b).on(CPU))

    def solver(self, a: HostArray, b: HostArray, start: TransportStart | None = None) -> Solver:
        """For a driver to step."""
        request = self.request.scaled(self.cost_range)
        instance = Instance(self.problem(a, b), request, start, self.patience)
        if request.unbalanced and (found := unbalanced.standstill(instance.problem, request.goal.reg or 0.0)):
            return Known(instance, found)
        if request.unbalanced and request.goal.reg is None and (found := unbalanced.free_match(instance.problem)):
            return Known(instance, found)
        solver = self.candidate.build(instance)
        has_finish = request.may_end_on_a_vertex and self.candidate.name != SPARSE_SIMPLEX.name
        return ThenSimplex(solver, instance) if has_finish else solver

    def solve(
        self, a: HostArray, b: HostArray, start: TransportStart | None = None, is_over: Callable[[], bool] = bool
    ) -> Solved | None:
        """To the end, in this thread. None if `is_over` came first. ``bounds.warm_start()`` starts the next."""
        with limits.watching(limits.current().or_when(is_over)):
            try:
                solver = self.solver(a, b, start)
                state = solver.start()
                while state.status == Status.UNSOLVED and state.iterations < (self.request.max_iter or MAX_ITER):
                    limits.check()
                    solver.step(state)
                return Solved(solver.finish(state), state.status or Status.MAX_ITER, state.iterations)
            except limits.Stopped:
                if is_over():
                    return None
                raise
