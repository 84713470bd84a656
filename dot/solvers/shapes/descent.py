"""The solver for a pair of shapes. It starts from the plan of the lower bound, and descends to a local optimum."""

import math
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import gromov, simplex
from dot.parallel import limits
from dot.solvers.candidate import Candidate, Outline
from dot.solvers.problem import Certificate, Entries, TransportPlan
from dot.solvers.shapes.profiles import MOST_IN_CACHE, Inner, multiply, profile_costs, strips
from dot.solvers.state import Progress, Status, record, stored

_ROUNDING = 1e-13  # of the objective, as a share of the mean squared distances
_ALIKE = 1e-10  # the same share, below which two shapes may be copies of each other
_ENTRIES_AT_ONCE = 2**24  # that the simplex looks at between two looks at the clock
_STEPS_PER_POINT = 10  # of the search for an isometry
_SEARCH_ENTRIES = 2**31  # of the costs, over all its steps


class _Choice(NamedTuple):
    row: int
    column: int
    is_matched: bool  # or else that match is ruled out


@record("shapes")
class DescentState(Progress):
    tree: HostArray = stored("tree")
    flow: HostArray = stored("flow")
    entries: list[HostArray] = stored("entries")  # of the plan, between the points that have mass
    value: float = stored("value")
    lower: float = stored("lower")


class GromovDescent:
    """`alpha` weighs the distances against the features. A `step` makes up to `stride` iterations."""

    def __init__(self, first: Inner, second: Inner, alpha: float, stride: int = 1) -> None:
        # The local optimum must not depend on which shape was named first.
        self._is_swapped = (len(first.masses), first.size) > (len(second.masses), second.size)
        self.left, self.right = (second, first) if self._is_swapped else (first, second)
        self.alpha = alpha
        self.stride = stride
        self.last_bounds: Certificate | None = None
        self._own: gromov.Descent | None = None
        self._scale = alpha * (first.size + second.size)

    def _feature_costs(self, rows: Any) -> Any:
        from scipy.spatial.distance import cdist

        assert self.left.features is not None
        return (1 - self.alpha) * cdist(self.left.features[rows], self.right.features, "sqeuclidean")

    def _linear_term(self) -> HostArray:
        costs = np.zeros((len(self.left.masses), len(self.right.masses)))
        for rows in strips(len(costs)) if self.left.features is not None else ():
            costs[rows] = self._feature_costs(rows)
        return costs

    def _descent(self, linear: HostArray, change: HostArray, *basis: HostArray) -> gromov.Descent:
        """Return the arrays of a descent that has no plan yet."""
        left, right = self.left, self.right
        noise = _ROUNDING * (self._scale + float(left.masses @ linear @ right.masses))
        plan = np.zeros(linear.shape)
        return gromov.Descent(
            left.distances, right.distances, left.masses, self.alpha, noise, plan, linear, change, *basis
        )

    def _optimise(self, costs: HostArray, own: gromov.Descent) -> None:
        passes = max(1, min(_ENTRIES_AT_ONCE // costs.size, len(own.price)))
        for _ in limits.heeded(range(0, 100 * len(own.price), passes)):
            if gromov.pivot(costs, own, passes):
                return

    def _move(self, own: gromov.Descent, is_first: bool) -> float:
        step = gromov.direction(own)
        multiply(*gromov.factors(own, step), own.change)
        return gromov.move(own, step, is_first)

    def _arcs(self, own: gromov.Descent) -> list[HostArray]:
        """Return the entries of the tree's vertex."""
        nodes = np.flatnonzero(own.flow)
        parents = own.tree[simplex.PARENT, nodes].astype(np.int64)
        return [np.minimum(nodes, parents), np.maximum(nodes, parents) - len(own.a), own.flow[nodes]]

    def _distortions(self, entries: list[HostArray]) -> HostArray:
        return gromov.distortions(self.left.distances, self.right.distances, *entries)

    def _value(self, entries: list[HostArray]) -> float:
        """Return the objective from differences, so that nothing cancels."""
        rows, columns, masses = entries
        costs = self.alpha * self._distortions(entries)
        if self.left.features is not None and self.right.features is not None:
            costs += (1 - self.alpha) * ((self.left.features[rows] - self.right.features[columns]) ** 2).sum(axis=1)
        return float(costs @ masses)

    def _decide(self, costs: HostArray, choice: _Choice, sign: float) -> None:
        """Add to the costs what follows from a choice, or with a negative `sign` take it off again."""
        if not choice.is_matched:
            costs[choice.row, choice.column] += sign * self._scale
            return
        from_row, from_column = self.left.distances[choice.row], self.right.distances[choice.column]
        for some in strips(len(costs)):
            costs[some] += sign * np.subtract.outer(from_row[some], from_column) ** 2

    def _seek_isometry(self, costs: HostArray, own: gromov.Descent) -> None:
        """For shapes whose profiles all match. If some points have equal profiles, the vertex may confuse them.

        So fix its most distorted match, let the distances to that pair tell the points apart, and solve again. If the
        points can then no longer be matched for free, rule the last match out instead. This is a depth-first search.
        """
        enough = _ALIKE * self._scale
        choices: list[_Choice] = []
        for _ in range(min(_STEPS_PER_POINT * len(own.a), _SEARCH_ENTRIES // costs.size)):
            rows, columns, masses = entries = self._arcs(own)
            if masses @ costs[rows, columns] <= enough:
                distortions = self._distortions(entries) * (masses > 1e-9 * masses.max())
                if distortions[worst := distortions.argmax()] <= enough:
                    return
                choice = _Choice(rows[worst], columns[worst], True)
            else:
                if not any(each.is_matched for each in choices):
                    return
                while not (last := choices.pop()).is_matched:
                    self._decide(costs, last, -1)
                self._decide(costs, last, -1)
                choice = last._replace(is_matched=False)
            choices.append(choice)
            self._decide(costs, choice, 1)
            self._optimise(costs, own)

    def start(self) -> DescentState:
        a, b = self.left.masses, self.right.masses
        costs = np.empty((len(a), len(b)))
        profile_costs(self.left, self.right, costs)
        linear = self._linear_term()
        if self.left.features is not None:
            costs *= self.alpha
            costs += linear
        own = self._own = self._descent(linear, costs, *simplex.first_tree(costs, a, b))
        self._optimise(costs, own)
        lower = max(simplex.bounds(costs, a, b, own.tree, own.flow, own.price, math.inf)[1] - own.noise, 0.0)
        if lower < _ALIKE * self._scale:
            self._seek_isometry(costs, own)
        entries = self._arcs(own)
        self._move(own, is_first=True)
        state = DescentState(tree=own.tree, flow=own.flow, entries=entries, value=self._value(entries), lower=lower)
        self._keep_bounds(state)
        return state

    def _resumed(self, state: DescentState) -> gromov.Descent:
        """Return the arrays that go with a state. Those of a checkpoint are made anew."""
        if self._own is None or self._own.tree is not state.tree:
            self._own = None
            linear = self._linear_term()
            own = self._descent(linear, np.empty(linear.shape), state.tree, state.flow, np.zeros(len(state.flow)))
            rows, columns, masses = state.entries
            own.plan[rows, columns] = masses
            order = np.argsort(rows)
            multiply(*gromov.factors(own, gromov.Direction(rows[order], columns[order], masses[order])), own.change)
            linear += own.change
            self._own = own
        return self._own

    def step(self, state: DescentState) -> None:
        own = self._resumed(state)
        if own.plan.size <= MOST_IN_CACHE:
            state.value, made, has_ended = gromov.descend(own, state.value, self.stride)
        else:
            self._optimise(own.gradient, own)
            gain = self._move(own, is_first=False)
            state.value -= gain
            made, has_ended = 1, not gain > gromov.LEAST_GAIN * state.value + own.noise
        rows, columns = np.divmod(np.flatnonzero(own.plan), own.plan.shape[1])
        state.entries = [rows, columns, own.plan[rows, columns]]
        state.iterations += made
        state.status = Status.CONVERGED if has_ended else Status.UNSOLVED
        state.report = self._keep_bounds(state, own.noise).report()

    def _keep_bounds(self, state: DescentState, noise: float = 0.0) -> Certificate:
        rows, columns, masses = state.entries
        ends = self.left.bins[rows], self.right.bins[columns]
        plan = TransportPlan(Entries(*(ends[::-1] if self._is_swapped else ends), masses))
        cost = state.value + noise
        self.last_bounds = Certificate(cost, min(state.lower, cost), 0.0, 0.0, 0.0, objective=cost, plan=plan)
        return self.last_bounds

    def finish(self, state: DescentState) -> Certificate:
        state.value = self._value(state.entries) * (1 + simplex.COST_ROUNDING)
        bounds = self._keep_bounds(state)
        state.report = bounds.report()
        return bounds


def _seconds(outline: Outline) -> Any:
    entries = outline.entries
    return 2e-4 + entries * (1.5e-7 + 8e-10 * np.sqrt(entries))


GROMOV = Candidate(
    name="conditional-gradient",
    build=lambda pair: GromovDescent(*pair),
    resumes=lambda state: isinstance(state, DescentState),
    seconds=_seconds,
    takes_shapes=True,
    takes_start=False,
)
