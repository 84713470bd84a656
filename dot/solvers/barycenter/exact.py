"""The exact barycenter by column generation, as the finish of an entropic solver.

A rough entropic barycenter tells which few moves matter. The linear program is solved on those; a c-transform of its
prices then bounds the optimum from below, and shows the moves that would gain.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU
from dot.arrays.functions import finite_or, to_host
from dot.geometry.build import restricted
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator
from dot.kernels import cheapest
from dot.parallel import limits
from dot.parallel.chunks import read_only
from dot.problems.request import MAX_ITER, Goal, Request
from dot.problems.starts import TransportStart
from dot.solvers.barycenter import program
from dot.solvers.barycenter.chunk import BoundTerms, MeasureChunk, RowsOf
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.barycenter.program import Moves
from dot.solvers.candidate import Candidate
from dot.solvers.exact.simplex import SIMPLEX
from dot.solvers.exact.sparse import SPARSE_SIMPLEX
from dot.solvers.prepared import PreparedTransport
from dot.solvers.problem import Certificate
from dot.solvers.state import Progress, Status, record, stored

_ROUGH_GAP = 0.03  # from which the potentials tell the moves
_FLOWS_GAP = 2e-3  # down to which the flows of a median are quicker
_LEAST = 1e-3  # of a typical bin of the rough barycenter: lighter ones are left out at first
_FIRST_MOVES = 4  # for each bin
_LATER_MOVES = 2
_SHARP = 0.3  # cells; at a lower reg, passes are slow to mend the marginals
_NEAR = 6.0  # times the gap that is allowed: from this reg on, exact plans may meet it
_MOST_DENSE = 2**17  # costs of a plan that goes to the dense simplex
_BIN_SECONDS = 2e-5  # of an exact plan, for each bin with mass
_LEAST_SECONDS = 5e-4  # that a pass spends in Python, however small it is
_PASSES_TIMES_GAP = 5.0  # what the entropic solvers typically need


def can_finish(request: Request) -> bool:
    is_plain = not request.debias and request.unbalanced is None
    return is_plain and request.method == "auto" and request.goal.reg is None


def out_of_reach(request: Request, candidate: Candidate, filled_bins: Callable[[], float]) -> str | None:
    """What to tell a user who asks for a gap that only the linear program could close, if that is too large."""
    reach = _PASSES_TIMES_GAP / MAX_ITER
    is_tight = can_finish(request) and not request.goal.atol and request.goal.rtol < reach
    if not is_tight or candidate.name == "line" or (bins := filled_bins()) <= program.MOST_ROWS / 2:
        return None
    size = f"have {bins:,.0f} bins with mass" if bins < math.inf else "are split"
    return (
        f"rtol={request.goal.rtol:g} needs the exact solver, which takes up to about {program.MOST_ROWS // 2:,} bins "
        f"with mass in all, but the measures {size}. Passes alone reach rtol=1e-3 in some thousands, and about "
        f"{reach:g} in {MAX_ITER:,}. Ask for less, or use fewer measures or bins."
    )


# In the chunks


def _between(chunk: MeasureChunk, row: int, targets: HostArray) -> tuple[HostArray, Operator]:
    """The bins of a measure that have mass, and the cost from them to `targets`."""
    sources = np.flatnonzero(chunk.log_mass[row] > -np.inf)
    return sources, restricted(chunk.operator.unsplit, sources, targets)


def _moves(chunk: MeasureChunk, row: int, operator: Operator, bins: tuple[Any, ...], pairs: tuple[Any, Any]) -> Moves:
    """`pairs` are places among the `bins` that the operator is between."""
    costs = operator.at(*pairs)
    sources, targets = (own[places] for own, places in zip(bins, pairs, strict=True))
    moves = Moves(np.full(len(costs), chunk.first + row), sources, targets, costs, np.exp(chunk.log_mass[row, sources]))
    return moves.take(np.isfinite(costs))


def _cheapest(operator: Operator, potential: HostArray, count: int, axis: int) -> tuple[HostArray, HostArray]:
    """The rows and columns of the `count` best moves of each bin."""
    table = operator.cheapest(potential, count, axis, math.inf)
    outputs, ranks = np.nonzero(np.isfinite(table[cheapest.REDUCED]))
    inputs = table[cheapest.INPUT, outputs, ranks].astype(int)
    return (outputs, inputs) if axis else (inputs, outputs)


@read_only
def _exact_plans(
    chunk: MeasureChunk, barycenter: HostArray, cost_range: CostRange, rtol: float = 1e-13, reg: float = 0.0
) -> tuple[list[float], list[Moves]]:
    """The cost from each measure to a barycenter, and the moves of those that have weight."""
    operator = chunk.operator.unsplit
    f = reg * to_host(chunk.project(reg)[0]) if reg else None
    chunk = chunk.on_host()
    bins = tuple(map(np.arange, operator.shape))
    costs = []
    moves = []
    for row, masses in enumerate(chunk.mass):
        is_small = np.count_nonzero(masses) * np.count_nonzero(barycenter) <= _MOST_DENSE
        request = Request("auto", Goal(rtol=rtol))
        start = None if f is None else TransportStart(reg, 0.0, 0.0, f[row], chunk.v[row])
        solved = PreparedTransport(SIMPLEX if is_small else SPARSE_SIMPLEX, operator, cost_range, request).solve(
            masses, barycenter, start
        )
        assert solved is not None and solved.bounds.plan is not None
        costs.append(solved.bounds.cost)
        if chunk.has_weight[row]:
            moves.append(_moves(chunk, row, operator, bins, solved.bounds.plan.entries[:2]))
    return costs, moves


@read_only
def _likely_moves(chunk: MeasureChunk, targets: HostArray, reg: float) -> list[Moves]:
    """The best of each row and each column, by the potentials at hand."""
    f = to_host(reg * chunk.project(reg)[0] if reg else chunk.operator.c_transform(chunk.v))
    chunk = chunk.on_host()
    g = (reg or 1.0) * chunk.v
    moves = []
    for row in limits.heeded(np.flatnonzero(chunk.has_weight).tolist()):
        sources, operator = _between(chunk, row, targets)
        for axis, potential in enumerate((f[row, sources], g[row, targets])):
            moves.append(
                _moves(chunk, row, operator, (sources, targets), _cheapest(operator, potential, _FIRST_MOVES, axis))
            )
    return moves


def _price(
    chunk: MeasureChunk, bins: tuple[HostArray, HostArray], prices: HostArray, barycenter: HostArray
) -> BoundTerms:
    """From the potentials of the `bins` of all measures. The chunk keeps those of its own."""
    f = np.where(to_host(chunk.log_mass) > -np.inf, 0.0, -np.inf)
    is_own = (chunk.rows.start <= bins[0]) & (bins[0] < chunk.rows.stop)
    f[bins[0][is_own] - chunk.first, bins[1][is_own]] = prices[is_own]
    g = chunk.operator.c_transform(chunk.on_device(f), axis=0)
    chunk.kept = chunk.kept | {"exact": (f, g)}
    return chunk.bound_terms(finite_or(g, -np.inf), barycenter, np.zeros(0))


@read_only
def _gainful_moves(chunk: MeasureChunk, targets: HostArray) -> list[Moves]:
    chunk = chunk.on_host()
    moves = []
    for row in limits.heeded(np.flatnonzero(chunk.has_weight).tolist()):
        sources, operator = _between(chunk, row, targets)
        pairs = _cheapest(operator, chunk.kept["exact"][0][row, sources], _LATER_MOVES, 0)
        moves.append(_moves(chunk, row, operator, (sources, targets), pairs))
    return moves


def _potentials(chunk: MeasureChunk) -> Any:
    return finite_or(chunk.kept["exact"][1], -np.inf)


# On the driver


@record("column generation")
class ProgramState:
    moves: list[HostArray] = stored("moves")  # the fields of `Moves`


class ThenProgram:
    """An iterative solver, until the linear program should be the quicker way to the gap."""

    saves_rows = True

    def __init__(self, first: Any, problem: Barycenter) -> None:
        self.first = first
        self.problem = problem
        self.save = first.save
        self.load = first.load
        self.start = first.start
        self._bounds: Certificate | None = None
        self._replanned_at = 0
        self._to_a_vertex = False
        self._program_failed = False

    @property
    def last_bounds(self) -> Certificate | None:
        return self._bounds or self.first.last_bounds

    def _targets(self, barycenter: HostArray) -> HostArray:
        return np.flatnonzero(barycenter > _LEAST * (barycenter @ barycenter))

    def _is_time(self, state: Progress, bounds: Certificate) -> bool:
        problem = self.problem
        is_stuck = state.status == Status.STALLED
        is_rough = bounds.cost - bounds.lower > max(_ROUGH_GAP * abs(bounds.cost), 1e-3 * problem.cost_range.cell)
        if is_rough and not is_stuck and state.iterations < 2000:
            return False
        rows = problem.filled_bins + np.count_nonzero(problem.weights) * len(self._targets(bounds.barycenter))
        gap = problem.request.goal.allowed_gap(bounds.cost) / max(abs(bounds.cost), 1e-300)
        if not bounds.reg and gap >= _FLOWS_GAP and not is_stuck:
            return False
        passes = (
            math.inf if is_stuck or not gap else max(_PASSES_TIMES_GAP / gap * min(1.0, 1e-3 / gap), state.iterations)
        )
        expected = passes * problem.pass_seconds + state.iterations * _LEAST_SECONDS
        return bool(rows <= program.MOST_ROWS and program.seconds(rows) < expected)

    def _first_moves(self, state: Progress, bounds: Certificate) -> Moves:
        """The exact plans to the rough barycenter make the program feasible."""
        problem = self.problem
        targets = self._targets(bounds.barycenter)
        if problem.cost_range.forbidden:  # they may need even its lightest bins
            targets = np.flatnonzero(bounds.barycenter)
        barycenter = np.bincount(targets, bounds.barycenter[targets], problem.size)
        _, moves = problem.chunks(_exact_plans, barycenter / barycenter.sum(), problem.cost_range)
        return Moves.joined(moves + problem.chunks(_likely_moves, targets, bounds.reg))

    def step(self, state: Progress) -> None:
        if state.sequel is not None:
            self._improve(state)
            return
        self.first.step(state)
        if state.status in (Status.UNSOLVED, Status.STALLED) and math.isfinite(state.report["lower"]):
            bounds = self.first.finish(state)
            if bounds.certified and not self._program_failed and self._is_time(state, bounds):
                state.sequel = ProgramState(moves=list(self._first_moves(state, bounds)))
                state.status = Status.UNSOLVED
            elif bounds.certified and self._may_be_near(state, bounds):
                self._replan(state, bounds)

    def _may_be_near(self, state: Progress, bounds: Certificate) -> bool:
        """Whether the barycenter and the lower bound may be good enough, and only the plans be in the way."""
        problem = self.problem
        allowed = problem.request.goal.allowed_gap(bounds.lower)
        is_sharp = 0 < bounds.reg < _SHARP * problem.cost_range.cell and bounds.reg <= _NEAR * allowed
        # One of the host's threads would make a GPU wait for longer than all its passes took.
        is_quick = (
            problem.request.device == CPU
            or _BIN_SECONDS * problem.filled_bins < state.iterations * problem.pass_seconds
        )
        return is_sharp and is_quick and bounds.error < 0.01 and state.iterations >= 2 * self._replanned_at

    def _replan(self, state: Progress, bounds: Certificate) -> None:
        """With exact plans, which have no blur and need no repair."""
        problem = self.problem
        goal = problem.request.goal
        self._replanned_at = state.iterations
        rtol = 0.1 * goal.allowed_gap(bounds.lower) / max(abs(bounds.lower), 1e-300)
        costs = np.array(problem.chunks(_exact_plans, bounds.barycenter, problem.cost_range, rtol, bounds.reg)[0])
        found = replace(bounds, cost=max(float(problem.weights @ costs), bounds.lower), costs=costs, repair=0.0)
        state.report |= {"cost": min(found.cost, bounds.cost)}
        if found.meets(goal):
            self._bounds = found
            state.status = Status.CONVERGED

    def _improve(self, state: Progress) -> None:
        problem = self.problem
        moves = Moves(*state.sequel.moves)
        state.iterations += 1
        state.report = {"reg": 0.0, "marginal_error": 0.0, "cost": math.nan, "lower": math.nan}
        if (found := program.solve(moves, problem.weights, problem.size, self._to_a_vertex)) is None:
            return
        barycenter = np.where(found.barycenter > 1e-11 * found.barycenter.max(), found.barycenter, 0.0)
        barycenter /= barycenter.sum()
        costs, _ = problem.chunks(_exact_plans, barycenter, problem.cost_range)
        terms = problem.chunks(_price, moves[:2], found.prices, barycenter)
        terms = terms._replace(costs=[np.array(costs)], uncertified=float(np.isinf(costs).any()))
        self._bounds = replace(problem.bounds(terms, barycenter, 0.0), was_finished=True)
        state.report = self._bounds.report()
        if self._bounds.meets(problem.request.goal):
            state.status = Status.CONVERGED
            return
        # A bin gains if the measures' potentials there add up to less than where the barycenter has mass.
        level = self._bounds.cost - terms.rows
        gains = level - to_host(terms.columns)
        least = max(1e-12 * terms.size, 1e-3 * problem.request.goal.allowed_gap(self._bounds.cost))
        targets = np.flatnonzero(gains > least)
        more = Moves.joined([moves, *(problem.chunks(_gainful_moves, targets) if targets.size else ())])
        state.sequel.moves = list(more)
        if len(more.costs) == len(moves.costs):
            self._recover(state, self._bounds)

    def _recover(self, state: Progress, bounds: Certificate) -> None:
        """Choose what to do when no move gains and the gap is still open.

        The rounding of an interior point may need a forbidden or huge move, which a vertex often avoids. If that fails
        too, and the iterative solver had the narrower bounds, it takes over again.
        """
        before = self.first.last_bounds
        if not self._to_a_vertex:
            self._to_a_vertex = True
        elif before is not None and before.cost - before.lower < bounds.cost - bounds.lower:
            self._program_failed = True
            state.sequel = self._bounds = None
            state.report = before.report()
        else:
            state.status = Status.STALLED

    def finish(self, state: Progress) -> Certificate:
        if self._bounds is None:
            return self.first.finish(state)
        state.report = self._bounds.report()
        return self._bounds

    def potentials(self) -> RowsOf:
        return self.first.potentials() if self._bounds is None or self._bounds.reg else _potentials
