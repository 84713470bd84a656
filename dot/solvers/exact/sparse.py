"""The network simplex on a few arcs for each bin, as a solver; and as the finish of one that has stalled."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays.devices import CPU, GPU
from dot.geometry.on_device import OnDevice
from dot.solvers.candidate import GPU_SPEED, Candidate, Instance, Outline
from dot.solvers.exact import sampled
from dot.solvers.exact.metric import Surplus
from dot.solvers.exact.vertex import certify_vertex
from dot.solvers.network.levels import FEWEST_ON_GPU, MOST_DIMENSIONS, MOST_HELD, pricing_device
from dot.solvers.network.sparse import Basis, SparseNetwork
from dot.solvers.problem import Certificate, Transport
from dot.solvers.state import Progress, Solver, Status, record, stored

_ROUNDS = 4  # as many passes take as long as all pricing, where the costs are not held
_FORMULA_SECONDS = 3e-8
_ACROSS = 0.1  # under a metric, most of what a cluster hides lies across the moves, or cancels along them
_ALWAYS_EXACT = 2**25  # pairs of bins up to which the last digits cost too little to stop before them


@record("sparse simplex")
class SparseState(Progress):
    basis: Basis = stored("basis")
    is_ripe: bool = stored("is_ripe", default=False)  # its level has nothing more to give
    is_plain: bool = stored("is_plain", default=False)  # its prices owe nothing to clusters or an earlier solve


class SparseSimplex:
    """An iteration solves the problem on a pool of arcs, and prices all the others."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self._surplus = Surplus.of(instance.problem)
        self._bounds: tuple[int, Certificate] | None = None

    @cached_property
    def network(self) -> SparseNetwork:
        return SparseNetwork((self._surplus or self.instance).problem, pricing=self.instance.request.pricing)

    def start(self) -> SparseState:
        start = self.instance.start or sampled.start_for(self.network.problem, self.instance.request.pricing)
        basis = self.network.first(start)
        return SparseState(basis=basis, is_plain=start is None and not basis.level)

    def step(self, state: SparseState) -> None:
        network = self.network
        goal = self.instance.request.goal
        if state.is_ripe and state.basis.level:
            state.basis = network.refined(state.basis)
        elif state.is_ripe:  # inherited prices can be so large that their rounding hides the optimum
            state.basis = network.first(is_coarse=False)
            state.is_plain = True
        found = network.improve(state.basis)
        state.iterations += 1
        state.report = {"reg": 0.0, "marginal_error": 0.0, "cost": math.nan, "lower": math.nan}
        share = self._surplus.share if self._surplus else 1.0
        cost = share * found.cost
        lower = share * found.lower

        if state.basis.level:
            state.is_ripe = network.serves_as_start(state.basis, found)
            hidden = share * network.levels.spread(state.basis.level) * (_ACROSS if self._surplus else 1.0)
            if state.is_ripe and hidden <= goal.allowed_gap(cost) and self._may_stop(state):
                state.status = Status.CONVERGED
            return
        state.report |= {"cost": cost if cost < math.inf else math.nan, "lower": min(lower, cost)}
        state.is_ripe = False
        if found.is_final:
            status = self.finish(state).verdict(goal)
            state.is_ripe = status == Status.STALLED and not state.is_plain and not self._is_all_rounding(state)
            state.status = Status.UNSOLVED if state.is_ripe else status
        elif goal.accepts(cost, lower) and self._may_stop(state):
            state.status = Status.CONVERGED

    def _may_stop(self, state: SparseState) -> bool:
        """Before the optimum."""
        problem = self.instance.problem
        is_large = np.count_nonzero(problem.a) * np.count_nonzero(problem.b) > _ALWAYS_EXACT
        return bool(is_large) and self.finish(state).meets(self.instance.request.goal)

    def _is_all_rounding(self, state: SparseState) -> bool:
        bounds = self.finish(state)
        return bounds.cost - bounds.lower <= 1e-11 * abs(bounds.cost)

    def _priced_problem(self) -> Transport:
        """Return the problem, with its passes on the device that prices its arcs."""
        problem = self.instance.problem
        device = pricing_device(problem.operator, self.instance.request.pricing)
        return problem if device == CPU else replace(problem, operator=OnDevice(problem.operator, device))

    def finish(self, state: SparseState) -> Certificate:
        if self._bounds is None or self._bounds[0] != state.iterations:
            answer = self.network.answer(state.basis)
            if self._surplus:
                self._bounds = state.iterations, self._surplus.certify(answer.entries, answer.cost, answer.g)
            else:
                self._bounds = state.iterations, certify_vertex(self._priced_problem(), *answer)
        bounds = self._bounds[1]
        state.report |= {name: bounds.report()[name] for name in ("cost", "lower")}
        return bounds


class ThenSimplex:
    """A solver for a gap, followed by the sparse simplex if it stalls.

    Huge costs beside small ones, or an optimum of nearly zero, are beyond the rounding of the others.
    """

    def __init__(self, first: Solver, instance: Instance) -> None:
        self.first = first
        self._instance = instance
        self._first_bounds: Certificate | None = None

    @cached_property
    def sequel(self) -> SparseSimplex:
        return SparseSimplex(replace(self._instance, problem=self._instance.problem.on(CPU), start=None))

    @property
    def last_bounds(self) -> Certificate | None:
        return getattr(self.first, "last_bounds", None)

    def start(self) -> Progress:
        return self.first.start()

    def step(self, state: Progress) -> None:
        if state.sequel is None:
            self.first.step(state)
            if state.status == Status.STALLED:
                self._first_bounds = self.first.finish(state)
                state.sequel = self.sequel.start()
                state.status = Status.UNSOLVED
            return
        self.sequel.step(state.sequel)
        state.iterations += 1
        state.status = state.sequel.status
        state.report = dict(state.sequel.report)

    def finish(self, state: Progress) -> Certificate:
        if state.sequel is None:
            return self.first.finish(state)
        found = [replace(self.sequel.finish(state.sequel), was_finished=True)]
        if self._first_bounds is not None and self._first_bounds.certified and state.status != Status.CONVERGED:
            found.append(self._first_bounds)
        bounds = min(found, key=lambda each: each.cost - each.lower)
        state.report = bounds.report()
        return bounds


def prices_on_gpu(outline: Outline) -> bool:
    """Whether a GPU would price the arcs of this problem sooner than the host."""
    geometry = outline.geometry
    return (
        outline.request.may_end_on_a_vertex and geometry.is_compiled and bool(np.any(outline.entries >= FEWEST_ON_GPU))
    )


def seconds(outline: Outline) -> Any:
    geometry = outline.geometry
    bins = np.add(outline.rows, outline.columns, dtype=float)
    pivots = 8e-6 * bins * (1 + np.sqrt(bins / 1e4))
    if geometry.has_paths or (geometry.is_compiled and geometry.dimensions <= 3):
        return 5e-3 + 1.5 * pivots
    share = 1.0 if geometry.stored_entries is not None else outline.entries / math.prod(geometry.sizes)
    passes = np.where(outline.entries <= MOST_HELD, 1, _ROUNDS)
    if geometry.separable_shape is not None:  # periodic: its passes are quick, but it is priced entry by entry
        return 5e-3 + pivots + passes * _FORMULA_SECONDS * outline.entries
    speed = GPU_SPEED if outline.request.device == GPU and geometry.is_compiled else 1
    return 5e-3 + pivots + passes * share * geometry.pass_work()[1] / speed


SPARSE_SIMPLEX = Candidate(
    name="sparse-simplex",
    build=SparseSimplex,
    resumes=lambda state: isinstance(state, SparseState),
    seconds=seconds,
    dense_bytes=lambda outline: 800.0 * np.add(outline.rows, outline.columns) + _held_bytes(outline),
    takes_reg=False,
)


def _held_bytes(outline: Outline) -> Any:
    """Costs that are read entry by entry are kept, up to a limit."""
    geometry = outline.geometry
    is_near = geometry.has_paths or (geometry.is_compiled and geometry.dimensions <= MOST_DIMENSIONS)
    is_cheap = is_near or geometry.stored_entries is not None
    return 0.0 if is_cheap else 8 * np.minimum(outline.entries, MOST_HELD)
