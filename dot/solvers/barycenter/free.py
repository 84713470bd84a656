"""A barycenter of clouds on free points (Cuturi and Doucet, 2014).

It alternates exact plans to the points with moving each point to the mean of what it receives. That finds a
local optimum. Only the costs change from one iteration to the next, so each plan starts from the last.
With free masses it goes on from that optimum, and changes the masses too in each iteration.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.geometry.build import between_points
from dot.geometry.cost_range import range_of
from dot.geometry.costs import cost_for
from dot.geometry.operator import ALL
from dot.geometry.points import spatial_order
from dot.kernels import cheapest, simplex
from dot.parallel.chunks import Chunks, in_place, read_only
from dot.problems.request import Goal, Request
from dot.solvers.barycenter import program
from dot.solvers.barycenter.program import Moves
from dot.solvers.bounds import lower
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.exact.sparse import SPARSE_SIMPLEX
from dot.solvers.prepared import PreparedTransport
from dot.solvers.problem import Certificate, Entries
from dot.solvers.state import Progress, Status, record, stored

MOST_DENSE = 2**22  # costs of one plan; a larger one goes to the sparse simplex
_STRIDE = 1.8  # times the step to the means. Below 2 the cost still falls, and it passes many local optima by.
_MOST_ROWS = 5000  # of a linear program that is solved in each iteration
_OFFERS = 4  # moves of each point that such a program may choose
_EXACT = Request("auto", Goal(rtol=1e-9))


def solved(x: HostArray, a: HostArray, y: HostArray, b: HostArray, start: Any = None) -> Certificate:
    """Between two clouds, under the squared cost."""
    operator = between_points(cost_for(None), x, y)
    found = PreparedTransport(SPARSE_SIMPLEX, operator, range_of(operator), _EXACT).solve(a, b, start)
    assert found is not None
    return found.bounds


class Pulls(NamedTuple):
    """Weighted sums over the clouds, for each free point; and each cloud's cost."""

    steps: HostArray  # to what it receives, times that mass
    scatter: HostArray  # of what it receives from one cloud, about the mean of that
    prices: HostArray  # what more mass would cost there
    costs: list[float]


@dataclass
class Member:
    """One cloud, with mass one and no empty point. It stays where it was loaded."""

    points: HostArray
    masses: HostArray
    weight: float
    state: Any = None  # the last plan: its `start` for the next, its `targets`, `moves` and `prices`

    def _plan(self, support: HostArray, targets: HostArray) -> float:
        n = len(self.points)
        last = self.state or {"start": None, "targets": None}
        if n * len(support) > MOST_DENSE:
            bounds = solved(self.points, self.masses, support, targets, last["start"])
            assert bounds.plan is not None
            start: Any = bounds.warm_start()
            self.state = {"start": start, "targets": targets, "moves": bounds.plan.entries, "prices": start.g}
            return bounds.cost
        costs = between_points(cost_for(None), self.points, support).block(ALL, ALL)
        is_feasible = np.array_equal(last["targets"], targets)
        tree, flow, price = start = last["start"] if is_feasible else simplex.first_tree(costs, self.masses, targets)
        simplex.reprice(costs, tree, price)
        cost, _, noise, _ = simplex.bounds(costs, self.masses, targets, tree, flow, price, np.inf)
        simplex.optimise(costs, self.masses, tree, flow, price, cost, noise)
        nodes = np.flatnonzero(flow > 0)
        parents = tree[simplex.PARENT, nodes].astype(np.int64)
        moves = Entries(np.minimum(nodes, parents), np.maximum(nodes, parents) - n, flow[nodes])
        self.state = {"start": start, "targets": targets, "moves": moves, "prices": -price[n:]}
        return float(moves.masses @ costs[moves.rows, moves.columns]) * (1 + simplex.COST_ROUNDING)

    @in_place
    def pull(self, support: HostArray, targets: HostArray) -> Pulls:
        cost = self._plan(support, targets)
        rows, columns, masses = self.state["moves"]
        ways = self.points[rows] - support[columns]
        steps = np.zeros(support.shape)
        np.add.at(steps, columns, masses[:, None] * ways)
        scatter = (
            np.bincount(columns, masses * np.sum(ways**2, axis=1), len(support)) - np.sum(steps**2, axis=1) / targets
        )
        return Pulls(self.weight * steps, self.weight * scatter, self.weight * self.state["prices"], [cost])

    @read_only
    def offers(self, support: HostArray) -> list[Moves]:
        """The moves of its last plan and the next best, to these new places."""
        operator = between_points(cost_for(None), self.points, support)
        pairs = [self.state["moves"][:2]]
        for prices in (self.state["prices"], np.zeros(len(support))):
            best = operator.cheapest(prices, min(_OFFERS, len(support)), 1, math.inf)[cheapest.INPUT].astype(int)
            pairs.append((np.arange(len(best)).repeat(best.shape[1]), best.ravel()))
        rows, columns = map(np.concatenate, zip(*pairs, strict=True))
        return [Moves(np.zeros_like(rows), rows, columns, operator.at(rows, columns), self.masses[rows])]


def first_support(members: list[Member], count: int) -> HostArray:
    """Points that are evenly spread over the mass of the weightiest cloud, about the common mean."""
    model = max(members, key=lambda member: (member.weight, len(member.points)))
    order = spatial_order(model.points.T)
    picked = np.searchsorted(np.cumsum(model.masses[order]), (np.arange(count) + 0.5) / count)
    points = model.points[order[np.minimum(picked, len(order) - 1)]]
    return points - points.mean(axis=0) + sum(member.weight * (member.masses @ member.points) for member in members)


@dataclass(frozen=True)
class FreeBarycenter:
    members: Chunks
    weights: HostArray
    first: HostArray
    bound: float  # on the barycenter of any support
    tol: float
    masses: HostArray | None = None  # to start from, if they are free; equal ones first find their optimum
    filled_bins: int = 0  # the points of all clouds


@record("free support")
class FreeState(Progress):
    points: HostArray = stored("points")
    means: HostArray = stored("means")  # where the last plans pointed
    masses: HostArray | None = stored("masses", default=None)  # once they have left the equal ones
    best: list[Any] | None = stored("best", default=None)  # since then: the cost, the points and their masses
    stride: float = stored("stride", default=0.3)  # of the masses, where they follow the prices


class FreeSupport:
    def __init__(self, problem: FreeBarycenter) -> None:
        self.problem = problem
        self.last_bounds: Certificate | None = None

    def start(self) -> FreeState:
        masses = self.problem.masses
        masses = None if masses is None or np.ptp(masses) == 0 else masses
        return FreeState(points=self.problem.first, means=np.full_like(self.problem.first, np.inf), masses=masses)

    def step(self, state: FreeState) -> None:
        problem = self.problem
        count = len(state.points)
        masses = np.full(count, 1 / count) if state.masses is None else state.masses
        pulls: Pulls = problem.members(Member.pull, state.points, masses)
        steps = pulls.steps / masses[:, None]
        means = state.points + steps
        cost = float(problem.weights @ pulls.costs)
        reach = math.sqrt(cost + means.var(axis=0).sum()) or 1.0
        move = math.sqrt(masses @ np.sum(steps**2, axis=1)) / reach
        is_still = move <= max(problem.tol, 1e-14 * np.abs(means).max() / reach)
        state.iterations += 1
        if state.best is None or cost <= state.best[0] or self.last_bounds is None:
            upper = lower.not_below(cost, problem.bound, True, problem.bound)
            found: Any = {"barycenter": masses, "support": state.points, "costs": np.array(pulls.costs)}
            self.last_bounds = Certificate(upper, problem.bound, 0.0, move, 0.0, **found)
        state.report = self.last_bounds.report()
        if problem.masses is not None and (is_still or state.masses is not None):
            self._reweigh(state, pulls, [cost, means, masses], 1e-15 * reach**2)
            return
        if is_still:
            state.status = Status.CONVERGED
        # Once the plans stand still, so do the means, and the points go right there.
        is_settled = np.linalg.norm(means - state.means) <= 0.1 * np.linalg.norm(steps) or state.iterations == 1
        state.points = state.points + steps * (1.0 if is_settled else _STRIDE)
        state.means = means

    def _reweigh(self, state: FreeState, pulls: Pulls, found: list[Any], rounding: float) -> None:
        """Move the points to their means, and then change their masses. `found` is as `FreeState.best`."""
        problem = self.problem
        cost, means, masses = found
        fall = math.inf if state.best is None else state.best[0] - cost
        is_small = problem.filled_bins + len(problem.weights) * len(masses) <= _MOST_ROWS
        least = max(problem.tol * cost, rounding)
        if cost <= rounding or (fall <= least and (is_small or fall >= 0 or state.stride < 1e-3)):
            state.status = Status.CONVERGED
        elif fall < 0:  # the prices held only for a shorter step
            assert state.best is not None
            state.stride /= 3
            state.points = state.best[1]
            state.masses = np.sqrt(masses * state.best[2] * (state.best[2] / masses) ** (1 / 3))
            state.masses /= state.masses.sum()
        else:
            state.best = found
            state.points = means
            state.masses = (
                self._best_masses(means, masses) if is_small else _downhill(masses, pulls.prices, state.stride)
            )
            state.stride *= 1.2
            state.points, state.masses = _revived(state.points, state.masses, pulls.scatter)

    def _best_masses(self, points: HostArray, masses: HostArray) -> HostArray:
        weights = self.problem.weights
        offers = enumerate(self.problem.members(Member.offers, points))
        moves = Moves.joined(
            [own._replace(measures=own.measures + number) for number, own in offers if weights[number]]
        )
        found = program.solve(moves, weights, len(points), to_a_vertex=True)
        return masses if found is None else found.barycenter

    def finish(self, state: FreeState) -> Certificate:
        """Of the points that the best plans were for."""
        assert self.last_bounds is not None
        return self.last_bounds


def _downhill(masses: HostArray, prices: HostArray, stride: float) -> HostArray:
    """A step of mirror descent."""
    excess = prices - masses @ prices
    masses = masses * np.exp(-stride * np.clip(excess / (math.sqrt(masses @ excess**2) or 1.0), -3, 3))
    return masses / masses.sum()


def _revived(points: HostArray, masses: HostArray, scatter: HostArray) -> tuple[HostArray, HostArray]:
    """A point that has lost its mass takes half of one that has too wide a field. That costs nothing."""
    points, masses, scatter = points.copy(), masses.copy(), np.where(masses > 1e-12, np.maximum(scatter, 0), -1.0)
    for empty in np.flatnonzero(masses <= 1e-12):
        widest = scatter.argmax()
        points[empty] = points[widest]
        masses[[empty, widest]] = masses[widest] / 2
        scatter[[empty, widest]] = scatter[widest] / 4
    return points, masses / masses.sum()


def _seconds(outline: Outline) -> float:
    return 50 * 1e-8 * outline.measures * math.prod(outline.geometry.sizes)


FREE_SUPPORT = Candidate(
    name="free-support", build=FreeSupport, resumes=lambda state: isinstance(state, FreeState), seconds=_seconds
)
