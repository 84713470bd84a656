"""One transport problem on its workers: whole on one of them, or with its cost in blocks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU
from dot.arrays.functions import off_device, to_host
from dot.errors import InputError
from dot.execution import costs, planner
from dot.execution.chunks.whole import InOneTask, LoadedSolver, finished
from dot.execution.driver import Output, drive
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob
from dot.execution.plan import ExecutionPlan
from dot.execution.solve import Variables
from dot.execution.workers.executor import Executor
from dot.geometry import single_kernel
from dot.geometry.build import operator_for, stays_for_free
from dot.geometry.cost_range import CostRange, range_of
from dot.geometry.costs import cost_for
from dot.geometry.operator import Operator
from dot.geometry.products import is_by_products
from dot.geometry.spaces import is_stored, stored_entries
from dot.problems import fingerprints
from dot.problems.options import Options
from dot.problems.regularizers import GroupLasso, SquaredNorm
from dot.problems.request import Request
from dot.problems.starts import TransportStart
from dot.problems.transport import TransportProblem
from dot.results import domains
from dot.results.base import bound_variables, described
from dot.results.transport import DIMENSIONS, SELF_TERM, TransportResult, origins_of, plan_variables
from dot.solvers.bounds.divergence import divergence, term_name
from dot.solvers.candidate import Candidate, Outline, Placement, SpaceTraits
from dot.solvers.dual.regularized import RegularizedDual
from dot.solvers.prepared import PreparedTransport
from dot.solvers.problem import Certificate, Transport
from dot.solvers.select import TRANSPORT, eligible, patience
from dot.solvers.state import Progress, Status

_MOST_IN_DOUBLE = 2**25  # entries of a Gibbs kernel
_MOST_READ_WHOLE = 2**22  # entries of a stored cost that are worth bringing to one place


@dataclass(frozen=True)
class _TransportSpec:
    """What a worker needs to build the solver."""

    candidate: Candidate
    request: Request
    a: HostArray
    b: HostArray
    start: TransportStart | None
    overwrites: bool  # a store, which an infeasible problem must leave as it is
    patience: float


class TransportFacts(NamedTuple):
    cost_range: CostRange


def _built(operator: Operator, spec: _TransportSpec) -> LoadedSolver:
    cost_range = range_of(operator.unsplit)
    prepared = PreparedTransport(spec.candidate, operator, cost_range, spec.request, spec.patience)
    if reason := prepared.infeasibility(spec.a, spec.b, spec.overwrites):
        raise InputError(f"The problem is infeasible: {reason}.")
    return LoadedSolver(prepared.solver(spec.a, spec.b, spec.start), TransportFacts(cost_range))


def variables_of(bounds: Certificate, request: Request) -> Variables:
    mass = request.mass or 1.0
    has_reg = request.goal.reg is not None
    potentials = bounds.potentials if has_reg else bounds.feasible_potentials
    assert potentials is not None and bounds.plan is not None
    f, g = potentials
    objective = mass * bounds.objective
    if request.regularizer is None:  # entropy was taken of the plan at mass one
        objective += bounds.reg * mass * math.log(mass)
        f = f + bounds.reg * math.log(mass) if has_reg else f
    return {
        **bound_variables(bounds, mass),
        "potential_a": off_device(f),
        "potential_b": off_device(g),
        "objective": objective,
        **plan_variables(bounds.plan),
    }


def labelled(problem: TransportProblem, variables: Variables) -> Variables:
    space = problem.space
    variables["label"] = np.array(problem.labels, dtype=np.dtypes.StringDType())
    if problem.order_of_b is not None:
        variables["position_b"] = problem.order_of_b
    if space.supports and not callable(space.cost):
        variables |= zip(("points_a", "points_b"), space.supports, strict=True)
    return variables | domains.variables_of(space)


def solved_variables(problem: TransportProblem, bounds: Certificate) -> Variables:
    """Return the variables of a result, but for its status and its history."""
    a, b = problem.given
    masses = {"mass_a": to_host(a).ravel(), "mass_b": to_host(b).ravel()}
    return labelled(problem, variables_of(bounds, problem.request) | masses)


def described_transport(problem: TransportProblem) -> dict[str, Any]:
    """Return the description of a result, but for its solver."""
    layout = {
        "dimensions": DIMENSIONS | domains.dimensions_of(problem.space),
        "shapes": list(map(list, problem.shapes)),
    }
    return {"settings": problem.settings(), "layout": layout | origins_of(problem.sides)}


class TransportJob(PlacedJob):
    kind = "transport"
    wants_vectors = True  # or only numbers

    def __init__(self, problem: TransportProblem, options: Options, executor: Executor) -> None:
        eligible(TRANSPORT, problem.request)
        super().__init__(TRANSPORT, problem.request, options, executor)
        self.problem = problem
        self.space = problem.space
        self._was_finished = False
        self._operator: Operator | None = None  # a cost in blocks
        self.has_sequel = problem.request.debias
        rows, columns = options.resources.chunk_sizes(
            "the side of a block of the cost, or its rows and columns", 2, True
        )
        if rows is not None and options.resources.parts is not None:
            raise InputError("A transport has one measure on each side, so its chunks take only the key 'bins'.")
        self._block = None if rows is None else (rows, columns or rows)

    @cached_property
    def _shares(self) -> tuple[HostArray, HostArray]:
        self.problem = self.problem.loaded()
        return self.problem.shares()

    @property
    def a(self) -> HostArray:
        return self._shares[0]

    @property
    def b(self) -> HostArray:
        return self._shares[1]

    def result_of(self, output: Output) -> TransportResult:
        result = TransportResult(output.variables, output.description, self.space)
        result._used_gpu = self.request.device == GPU
        return result

    def description(self) -> dict[str, Any]:
        solver = described(self.selection.solver.name, self.selection.reason, self._was_finished)
        return described_transport(self.problem) | solver

    def fingerprint(self) -> Mapping[str, Any]:
        from dot.store.released import with_old_arcs

        found = self.problem.fingerprint(fingerprints.digest(*self.problem.given), self.cost_range)
        return with_old_arcs(self.options.storage, found, [self.space], [self.space])

    def confirms(self, variables: Variables) -> bool:
        regularizer = self.request.regularizer
        if regularizer is None or type(regularizer) in (SquaredNorm, GroupLasso) or self.request.goal.reg is None:
            return True  # these are hashed; and bounds on the unregularised optimum hold under any regulariser
        operator = self._operator or operator_for(self.space)
        problem = Transport(operator, *self.request.marginals(self.a[None], self.b[None]), self.cost_range)
        mass = self.request.mass or 1.0
        dual = RegularizedDual(problem, float(variables["reg"]), regularizer, mass)
        value = dual.value_at(variables["potential_a"], variables["potential_b"])
        # Format 1 took a partial problem's value at a looser dual point.
        slack = 1e-12 + (0.0 if problem.is_balanced else float(variables["marginal_error"]) * mass)
        return math.isclose(mass * value, variables["objective"], rel_tol=1e-9, abs_tol=slack * self.cost_range.size)

    def _outline(self) -> Outline:
        return replace(self._first_outline, request=self.request)

    @cached_property
    def _first_outline(self) -> Outline:
        return Outline(
            self.request,
            SpaceTraits.of(self.space),
            has_start=self.problem.start is not None,
            rows=int(np.count_nonzero(self.a)),
            columns=int(np.count_nonzero(self.b)),
            stays_put=stays_for_free(self.space) and bool(np.array_equal(self.a, self.b)),
        )

    def _placement(self, machines: Machines) -> Placement:
        entries = stored_entries(self.space) or math.prod(self.space.sizes)
        in_blocks = self._block is not None or (is_stored(self.space) and entries > _MOST_READ_WHOLE)
        return Placement(planner.room_for_dense(self.space, machines), in_blocks)

    def _plan(self, machines: Machines) -> ExecutionPlan:
        solver = self.selection.solver
        if solver.dense_bytes is None:
            regularizer = self.request.regularizer
            couples_rows = regularizer is not None and type(regularizer) is not SquaredNorm
            return planner.for_transport(
                self.space, machines, self._block, None, couples_rows, self._suits_single_kernel()
            )
        if self._block is not None:
            raise InputError(
                f"Cannot use method={solver.method!r} with chunks: each of its steps needs all costs in one place."
            )
        return planner.for_transport(self.space, machines, None, solver.dense_bytes(self._outline()), False)

    def _suits_single_kernel(self) -> bool:
        space = self.space
        goal = self.request.goal
        if not space.supports or self.request.device == GPU or self.request.dtype == "float64":
            return False
        is_large = math.prod(space.sizes) > _MOST_IN_DOUBLE
        is_rough = self.selection.solver.takes_float32 and (goal.reg is None or goal.tol > 2 * single_kernel.ERROR)
        return is_large and is_rough and is_by_products(cost_for(space.cost), space.coordinate_count)

    def _build(self) -> LoadedSolver | InOneTask:
        is_exact = not self.selection.solver.takes_reg
        spec = _TransportSpec(
            candidate=self.selection.solver,
            request=replace(self.request, dtype="mixed")
            if self.plan.has_single_kernel and self.plan.cache_bytes
            else self.request,
            a=self.a if self.request.device == GPU else to_host(self.a),
            b=self.b if self.request.device == GPU else to_host(self.b),
            start=self.problem.start,
            overwrites=self.options.storage.overwrite,
            patience=math.inf if is_exact else patience(self._outline(), self._placement(self.machines)),
        )
        if self.plan.cost_block is None:
            return self._whole(finished, _built, costs.whole(self.space, self.plan.cache_bytes), spec)
        self._operator = self._split_cost(self.space)
        return _built(self._operator, spec)

    def result(self, state: Progress) -> Variables:
        bounds, state.report = self.built.ask(finished, state)
        self._was_finished = bounds.was_finished
        return solved_variables(self.problem, bounds)

    def so_far(self, state: Progress | None) -> Variables:
        bounds = self._bounds_so_far()
        found = variables_of(bounds, self.request) if bounds.plan else bound_variables(bounds, self.request.mass or 1.0)
        return labelled(self.problem, found)

    def completed(self, variables: Variables) -> Variables:
        """With the divergence OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2. It is NaN unless all three converged."""
        if not self.request.debias:
            return variables
        options = self.options.inner()
        solves = [variables]
        for side in range(2):
            if solves[-1]["status"] == Status.CONVERGED:
                self_term = type(self)(self.problem.self_term(side), options, self.executor)
                self_term.wants_vectors = False
                solves.append(drive(self_term, options).variables)
        if (status := solves[-1]["status"]) != Status.CONVERGED:
            return variables | {"status": status, "divergence": math.nan}
        goal = self._goal()
        between, within_a, within_b = (solve[term_name(goal)] for solve in solves)
        kept = {
            f"self_{side}_{name}": solve[name]
            for side, solve in zip("ab", solves[1:], strict=True)
            for name in SELF_TERM
            if name in solve and not self.is_split
        }
        return variables | kept | {"divergence": float(divergence(between, within_a, within_b, goal))}
