"""A barycenter of clouds on free points of equal mass (Cuturi and Doucet, 2014).

It alternates exact plans to the points with moving each point to the mean of what it receives. That finds a
local optimum. Only the costs change from one iteration to the next, so each plan starts from the last.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.chunks import Chunks, in_place
from dot.geometry.build import between_points
from dot.geometry.cost_range import range_of
from dot.geometry.costs import cost_for
from dot.geometry.operator import ALL
from dot.geometry.points import spatial_order
from dot.kernels import simplex
from dot.problems.request import Goal, Request
from dot.solvers.bounds import lower
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.exact.sparse import SPARSE_SIMPLEX
from dot.solvers.prepared import PreparedTransport
from dot.solvers.problem import Certificate, Entries
from dot.state import Progress, Status, record, stored

MOST_DENSE = 2**22  # costs of one plan; a larger one goes to the sparse simplex
_STRIDE = 1.8  # times the step to the means. Below 2 the cost still falls, and it passes many local optima by.
_EXACT = Request("auto", Goal(rtol=1e-9))


def solved(x: HostArray, a: HostArray, y: HostArray, b: HostArray, start: Any = None) -> Certificate:
    """Between two clouds, under the squared cost."""
    operator = between_points(cost_for(None), x, y)
    found = PreparedTransport(SPARSE_SIMPLEX, operator, range_of(operator), _EXACT).solve(a, b, start)
    assert found is not None
    return found.bounds


@dataclass
class Member:
    """One cloud, with mass one and no empty point. It stays where it was loaded."""

    points: HostArray
    masses: HostArray
    weight: float
    state: Any = None  # the last plan

    def _plan(self, support: HostArray) -> tuple[Entries, float]:
        n = len(self.points)
        targets = np.full(len(support), 1 / len(support))
        if n * len(support) > MOST_DENSE:
            bounds = solved(self.points, self.masses, support, targets, self.state)
            assert bounds.plan is not None
            self.state = bounds.warm_start()
            return bounds.plan.entries, bounds.cost
        costs = between_points(cost_for(None), self.points, support).block(ALL, ALL)
        tree, flow, price = self.state = self.state or simplex.first_tree(costs, self.masses, targets)
        simplex.reprice(costs, tree, price)
        cost, _, noise, _ = simplex.bounds(costs, self.masses, targets, tree, flow, price, np.inf)
        simplex.optimise(costs, self.masses, tree, flow, price, cost, noise)
        nodes = np.flatnonzero(flow > 0)
        parents = tree[simplex.PARENT, nodes].astype(np.int64)
        moves = Entries(np.minimum(nodes, parents), np.maximum(nodes, parents) - n, flow[nodes])
        return moves, float(moves.masses @ costs[moves.rows, moves.columns]) * (1 + simplex.COST_ROUNDING)

    @in_place
    def pull(self, support: HostArray) -> tuple[HostArray, list[float]]:
        """Its share of each point's step to the mean of what that receives, and its cost."""
        moves, cost = self._plan(support)
        steps = np.zeros(support.shape)
        np.add.at(steps, moves.columns, moves.masses[:, None] * (self.points[moves.rows] - support[moves.columns]))
        return steps * (self.weight * len(support)), [cost]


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


@record("free support")
class FreeState(Progress):
    points: HostArray = stored("points")
    means: HostArray = stored("means")  # where the last plans pointed


class FreeSupport:
    def __init__(self, problem: FreeBarycenter) -> None:
        self.problem = problem
        self._last: tuple[HostArray, HostArray, float]

    def start(self) -> FreeState:
        return FreeState(points=self.problem.first, means=np.full_like(self.problem.first, np.inf))

    def step(self, state: FreeState) -> None:
        problem = self.problem
        steps, costs = problem.members(Member.pull, state.points)
        means = state.points + steps
        cost = float(problem.weights @ costs)
        reach = math.sqrt(cost + means.var(axis=0).sum()) or 1.0
        move = float(np.linalg.norm(steps) / math.sqrt(len(steps)) / reach)
        self._last = state.points, np.array(costs), move
        state.iterations += 1
        state.report = self.finish(state).report()
        if move <= max(problem.tol, 1e-14 * np.abs(means).max() / reach):
            state.status = Status.CONVERGED
        # Once the plans stand still, so do the means, and the points go right there.
        is_settled = np.linalg.norm(means - state.means) <= 0.1 * np.linalg.norm(steps) or state.iterations == 1
        state.points = state.points + steps * (1.0 if is_settled else _STRIDE)
        state.means = means

    def finish(self, state: FreeState) -> Certificate:
        """Of the points that the last plans were for. `barycenter` holds those."""
        points, costs, move = self._last
        bound = self.problem.bound
        cost = lower.not_below(float(self.problem.weights @ costs), bound, True, bound)
        return Certificate(cost, bound, 0.0, move, 0.0, barycenter=points, costs=costs)


def _seconds(outline: Outline) -> float:
    return 50 * 1e-8 * outline.measures * math.prod(outline.geometry.sizes)


FREE_SUPPORT = Candidate(
    name="free-support", build=FreeSupport, resumes=lambda state: isinstance(state, FreeState), seconds=_seconds
)
