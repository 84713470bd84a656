"""The job for k-means: rounds that move each centre to a barycenter, and then assign each measure to the nearest."""

import math
import time
from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import JobError
from dot.execution import signals, sources
from dot.execution.batch import Barycenters, Solver
from dot.execution.deadline import Deadline
from dot.execution.progress import Report
from dot.execution.record import Record, Recorded
from dot.execution.workers.executor import Executor
from dot.geometry.spaces import Cloud
from dot.io.collection import Collection, taken
from dot.problems.barycenter import BarycenterProblem
from dot.problems.batch import AnyBarycenter, Clustering, Entry
from dot.problems.free_support import FreeSupportProblem
from dot.problems.measures import labels_of, without_dust
from dot.problems.options import Accuracy, Options
from dot.problems.pairwise import PairwiseProblem
from dot.problems.request import Goal
from dot.results import domains
from dot.results.kmeans import KMeansResult
from dot.solvers.state import Status

_ROUNDS = 100
_BLUR = 0.15  # of a cluster's mean cost: the regularisation of its barycenter
_MOST_PASSES = 300
_ROUGH = 3e-3  # its marginal error. The next assignment measures what the centre is worth.


class _Unfinished(Exception):
    pass


class _Round(NamedTuple):
    centres: list[Any]  # Clouds, or arrays in the units of the input
    assignment: HostArray
    costs: HostArray
    lowers: HostArray


def _as_a_start(centre: Cloud, size: int) -> HostArray:
    """Return so many points of equal mass near a centre. On bins, a warm start saves no passes."""
    shares = np.cumsum(centre.weights) / centre.weights.sum()
    return centre.points[np.searchsorted(shares, (np.arange(size) + 0.5) / size)]


class KMeansJob(Recorded[KMeansResult]):
    kind = "kmeans"

    def __init__(self, problem: Clustering, options: Options, executor: Executor, solve: Solver) -> None:
        super().__init__(options, executor)
        self.problem = problem
        self.plain = problem.plain
        (self.measures,) = self.plain.sides
        self._solve = solve
        self._inner = replace(options.inner(), limits=replace(options.limits, max_iter=None))
        self._deadline = Deadline.of(options.limits)
        self._solves = 0  # since the last round was kept

    def description(self) -> Mapping[str, Any]:
        own = {"k": self.problem.k, "seed": self.problem.seed, "rtol": self.options.accuracy.rtol, "method": "auto"}
        return {"settings": sources.settings_of(self.problem.source, self.plain) | own}

    def fingerprint(self) -> Mapping[str, Any]:
        return sources.fingerprint_of(self.problem.source, self.plain, self.executor)

    def result_of(self, record: Record) -> KMeansResult:
        return KMeansResult.of(record.variables, record.description)

    def _against(self, measures: Collection, centres: list[Any], k: int | None = None) -> Any:
        """Return the costs from the measures to all these centres, or to the k nearest."""
        plain = replace(self.plain, sides=[measures, self.plain.like(centres, "centre {}")])
        problem = PairwiseProblem.between(plain, PairwiseProblem.request_of(self._inner))
        result = self._solve(replace(problem, k=k), self._inner, self.executor)
        if np.isnan(result.cost).any() or (not result.converged and self._deadline.is_over()):
            raise _Unfinished
        return result

    def _measure(self, number: int) -> Any:
        """Return a measure in the form and scale of a barycenter."""
        (found,) = taken(self.measures, np.array([number])).load()
        if isinstance(found, Cloud):
            return Cloud(found.points, found.weights / found.weights.sum())
        masses = np.ma.filled(found, 0) if np.ma.isMaskedArray(found) else to_host(found)
        with np.errstate(all="ignore"):  # a measure that has no mass is refused by the first assignment
            return self.plain.as_given(masses / masses.sum(dtype=float))

    def _seeded(self) -> _Round:
        """Choose the first centres by k-means++ (Arthur and Vassilvitskii, 2007)."""
        random = np.random.default_rng(self.problem.seed)
        count = len(self.measures)
        chosen: list[int] = []
        found = _Round([], np.zeros(count, np.int64), np.full(count, np.inf), np.full(count, np.inf))
        for number in range(self.problem.k):
            odds = np.isinf(found.costs) * 1.0 if np.isinf(found.costs).any() else np.maximum(found.costs, 1e-300)
            odds[chosen] = 0
            chosen.append(int(random.choice(count, p=odds / odds.sum())))
            found.centres.append(self._measure(chosen[-1]))
            column = self._against(self.measures, found.centres[-1:])
            is_nearer = column.cost[:, 0] < found.costs
            is_nearer[chosen] = False
            is_nearer[chosen[-1]] = True
            found.assignment[is_nearer] = number
            found.costs[is_nearer] = column.cost[is_nearer, 0]
            found.lowers[is_nearer] = column.lower[is_nearer, 0]
        self._solves += self.problem.k * count
        return found

    def _centres(self, last: _Round, moved: list[int]) -> list[Any]:
        """Return the centres, with the barycenters of the clusters that have `moved`."""
        space, centres, entries = self.plain.space, list(last.centres), []
        options = replace(self._inner, accuracy=Accuracy())
        whole: AnyBarycenter
        if space is None:  # free supports are the host's
            options = replace(options, resources=replace(options.resources, device="cpu"))
            whole = FreeSupportProblem.of(self.measures, None, options, support=1)
        else:
            whole = BarycenterProblem.between(self.plain, options)
        for number in moved:
            members = np.flatnonzero(last.assignment == number)
            if len(members) == 1:
                centres[number] = self._measure(members[0])
            elif space is None:
                size = int(np.median([len(self.measures._data[member].points) for member in members]))
                entries.append(
                    Entry(number, members, None, {"count": size, "first": _as_a_start(centres[number], size)})
                )
            elif 0 < (cost := last.lowers[members].mean()) < math.inf:
                request = replace(whole.request, goal=Goal(_BLUR * float(cost), _ROUGH), max_iter=_MOST_PASSES)
                entries.append(Entry(number, members, None, {"request": request}))
        options = replace(options, limits=replace(options.limits, max_iter=None if space is None else _MOST_PASSES))
        entries.sort(key=lambda entry: -len(entry.members))
        for averages in Barycenters(whole, space, self._solve, options, self.executor).of(entries):
            for number, rows, *_ in averages:
                centre = rows["barycenter"]
                centres[number] = Cloud(rows["support"], centre) if space is None else without_dust(centre, space)
        if self._deadline.is_over():
            raise _Unfinished
        return centres

    def _improved(self, last: _Round, moved: list[int]) -> _Round:
        centres = self._centres(last, moved)
        search = self._against(self.measures, centres, k=1)
        self._solves += search.solves
        found = _Round(centres, *(table[:, 0].copy() for table in (search.indices, search.cost, search.lower)))
        for number in np.setdiff1d(np.arange(len(centres)), found.assignment):
            # An empty cluster takes the most expensive measure that another can spare.
            can_leave = np.bincount(found.assignment)[found.assignment] > 1
            taker = int(np.argmax(np.where(can_leave, found.costs, -np.inf)))
            centres[number] = self._measure(taker)
            itself = self._against(taken(self.measures, np.array([taker])), [centres[number]])
            found.assignment[taker] = number
            found.costs[taker], found.lowers[taker] = itself.cost[0, 0], itself.lower[0, 0]
        return found

    def _variables(self, found: _Round) -> dict[str, HostArray]:
        variables = {"assignment": found.assignment, "costs": found.costs, "lowers": found.lowers}
        if self.plain.space is not None:
            return variables | {"barycenter": np.array(found.centres)}
        size = max(len(cloud.points) for cloud in self.measures._data)
        masses = [np.pad(each.weights, (0, size - len(each.weights))) for each in found.centres]
        points = [np.resize(each.points, (size, each.points.shape[1])) for each in found.centres]
        return variables | {"barycenter": np.array(masses), "support": np.array(points)}

    def _keep(self, found: _Round, moved: list[int]) -> None:
        """Two copies take turns, so that a kill leaves the last round whole."""
        record, space = self.record, self.plain.space
        layout = record.description.get("layout", {"costs": [], "seconds": [], "solves": 0})
        variables = self._variables(found)
        if not record.variables:
            axes = [f"axis_{axis}" for axis in range(variables["barycenter"].ndim - 1)]
            dimensions = {name: ["copy", "measure"] for name in ("assignment", "costs", "lowers")}
            dimensions |= {"barycenter": ["copy", "cluster", *axes], "label": ["measure"], "status": ["job"]}
            dimensions |= {"support": ["copy", "cluster", "axis_0", "coordinate"]} | domains.dimensions_of(space)
            layout = layout | {"dimensions": dimensions}
            own = {"label": labels_of(self.measures), "status": np.zeros(1, np.uint8)} | domains.variables_of(space)
            record.add({name: np.array([values] * 2) for name, values in variables.items()} | own, layout=layout)
        for name, values in variables.items():
            record.put(name, len(layout["costs"]) % 2, values)
        more = {
            "costs": [*layout["costs"], float(found.costs.mean())],
            "seconds": [*layout["seconds"], time.time() - self.options.limits.began],
        }
        record.save(layout=layout | more | {"moved": moved, "solves": layout["solves"] + self._solves})
        self._solves = 0

    def _rounds(self) -> Generator[Report, None, Status]:
        limits = self.options.limits
        if not self.record.description.get("layout", {}).get("costs"):
            self._keep(self._seeded(), list(range(self.problem.k)))
        while True:
            result = self.result_of(self.record)
            last = _Round(result.centres, result.assignment.copy(), result.costs.copy(), result._array("lowers"))
            yield {"iteration": result.iterations, "seconds": time.time() - limits.began, "cost": result.cost}
            if not (moved := self.record.description["layout"]["moved"]):
                return Status.CONVERGED
            if result.iterations >= (limits.max_iter or _ROUNDS):
                return Status.MAX_ITER
            found = self._improved(last, moved)
            if not (gain := result.cost - found.costs.mean()) > 0:
                return Status.CONVERGED
            has_moved = (found.assignment != last.assignment) & (gain > (self.options.accuracy.rtol or 0) * result.cost)
            self._keep(found, np.union1d(found.assignment[has_moved], last.assignment[has_moved]).tolist())

    def steps(self) -> Generator[Report, None, None]:
        try:
            status = yield from self._rounds()
        except _Unfinished:
            signals.raise_if_requested()
            status = Status.MAX_TIME
        if not self.record.variables:
            raise JobError("The max_time ran out before every measure had a cluster. Raise it.")
        self.record.put("status", 0, status)
