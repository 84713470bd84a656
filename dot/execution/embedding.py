"""The job for an embedding: a transport from one reference to each measure, and a check of the error."""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import quietly
from dot.execution import sources
from dot.execution.batch import Setting, Solver
from dot.execution.deadline import Deadline
from dot.execution.job import Pieces
from dot.execution.progress import Report
from dot.execution.record import Record, Recorded, unsolved
from dot.execution.workers.executor import Executor, Task
from dot.geometry.costs import cost_for
from dot.geometry.places import places_of
from dot.geometry.spaces import Cloud
from dot.geometry.values import masses_in
from dot.io.collection import Collection, part, runs_of, shape_of, taken
from dot.problems import fingerprints
from dot.problems.barycenter import BarycenterProblem
from dot.problems.batch import Embedding
from dot.problems.free_support import FreeSupportProblem
from dot.problems.measures import labels_of, without_dust
from dot.problems.options import Accuracy, Options
from dot.problems.pairwise import PairwiseProblem
from dot.problems.plain import Plain
from dot.problems.transport import TransportProblem
from dot.results import domains
from dot.results.barycenter import layout_of, origins_of
from dot.results.embedding import EmbeddingResult
from dot.solvers.state import Status

_AVERAGED = 500  # measures whose barycenter is the default reference
_MOST_POINTS = 1000  # of that, for clouds
_ROUGH = 1e-3  # its tolerance
_CHECKED = 20  # measures, all of whose pairs are solved to find the error
_RUN_NUMBERS = 2**15  # of the measures in one task
_CUT_SHORT = (Status.MAX_TIME, Status.INTERRUPTED)


class _Shared(NamedTuple):
    setting: Setting
    start: Plain  # whose one side is the reference
    places: HostArray | None  # of the bins, in a flat space


def _some(measures: Collection, count: int) -> HostArray:
    return np.sort(np.random.default_rng(0).permutation(len(measures))[:count])


def _vectors(shared: _Shared, data: Any, measures: Collection, numbers: HostArray) -> tuple[HostArray, Any, Any]:
    """Return those of the `numbers` that there was time for, with their vectors and their statuses.

    A vector says how far the mass of each bin of the reference moves on average, times the root of that mass.
    """
    setting, start, places = shared
    (reference,) = start.sides
    measures, request = replace(measures, _data=data), TransportProblem.request_of(setting.options)
    vectors, statuses = [], []
    for number in range(len(measures)):
        sides = [reference, part(measures, number, number + 1)]
        result = setting.result_of(TransportProblem.between(replace(start, sides=sides), request))
        if result.status in _CUT_SHORT:
            break
        masses = result._array("mass_a") / result._array("mass_a").sum()
        here, there = (
            cost_for(start.cost).embedded(each._data[0].points) if places is None else places for each in sides
        )
        # A bin whose mass is lost in rounding has no move in the plan, and none in the vector.
        moves = np.nan_to_num(result.pull(there).reshape(here.shape) - here)
        vectors.append((moves * np.sqrt(masses)[:, None])[masses > 0].ravel())
        statuses.append(result.status)
    return numbers[: len(statuses)], np.array(vectors), statuses


class EmbeddingJob(Recorded[EmbeddingResult], Pieces[EmbeddingResult]):
    kind = "embedding"

    def __init__(self, problem: Embedding, options: Options, executor: Executor, solve: Solver) -> None:
        super().__init__(options, executor)
        self.problem = problem
        self.plain = problem.plain
        self.measures = self.plain.sides[-1]
        self.total = len(self.measures)
        self._solve = solve

    def description(self) -> Mapping[str, Any]:
        own = {"rtol": self.options.accuracy.rtol, "method": "auto"}
        return {"settings": sources.settings_of(self.problem.source, self.plain) | own}

    def fingerprint(self) -> Mapping[str, Any]:
        more: list[Any] = []
        if (given := self.problem.reference) is not None:
            more.append(
                fingerprints.row_digests(given.load() if self.plain.space is None else [self._values_of(given)])
            )
            more += [] if self.plain.order is None else [self.plain.order]
        return sources.fingerprint_of(self.problem.source, self.plain, self.executor, *more)

    @staticmethod
    def _values_of(reference: Collection) -> HostArray:
        return to_host(masses_in(reference.load()[0], "the reference"))

    def result_of(self, record: Record) -> EmbeddingResult:
        return EmbeddingResult(record.variables, record.description)

    def is_finished(self) -> bool:
        return super().is_finished() and "errors" in self.record.variables

    def take_up(self) -> None:
        super().take_up()
        if not self.record.variables:
            first, space = self.plain.sides[0], self.plain.space
            shape = shape_of(first, 0)
            layout, coordinates = layout_of(first._bins.axes, shape)
            axes = layout["dimensions"]["barycenter"]
            dimensions = {name: ["measure"] for name in ("label", "status")} | {name: [name] for name in axes}
            dimensions |= {"vectors": ["measure", "feature"], "errors": ["pair"], "reference": axes}
            dimensions |= {"support": [axes[0], "coordinate"]} | domains.dimensions_of(space)
            settings = fingerprints.describe(space, self.plain.cost) | {"density": self.plain.density or None}
            variables = {"label": labels_of(self.measures), "status": np.zeros(self.total, np.uint8)}
            self.record.add(
                variables | coordinates | domains.variables_of(space),
                layout={"dimensions": dimensions, "space": settings} | origins_of(first, shape),
            )
        self.done = self.total - len(self.record.open_pieces(self.total))

    def _inner(self, problem: Any, options: Options) -> Any:
        with quietly():
            return self._solve(problem, options, self.executor)

    def _reference(self) -> Any:
        """Return the reference that was given, or else a barycenter. None if there was no time to finish that."""
        plain = self.plain
        if self.problem.reference is not None:
            (given,) = plain.sides[0].load()
            return given if plain.space is None else plain.as_given(self._values_of(plain.sides[0]))
        some = taken(self.measures, _some(self.measures, _AVERAGED))
        options = replace(self.options.inner(), accuracy=Accuracy(tol=_ROUGH))
        if plain.space is not None:
            found = self._inner(BarycenterProblem.between(replace(plain, sides=[some]), options), options)
            return None if found.status in _CUT_SHORT else without_dust(found.barycenter, plain.space)
        size = min(int(np.median([len(cloud.points) for cloud in some._data])), _MOST_POINTS)
        options = replace(options, cost="sqeuclidean")
        found = self._inner(FreeSupportProblem.of(some, None, options, support=size), options)
        return None if found.status in _CUT_SHORT else Cloud(found.support, found.barycenter)

    def _answers(self) -> Iterator[tuple[HostArray, Any, Any]]:
        space, waiting = self.plain.space, self.record.open_pieces(self.total)
        if not waiting:
            return
        self.per_task = length = max(
            1, min(_RUN_NUMBERS // math.prod(shape_of(self.measures, 0)), self.total // 16, 64)
        )
        runs = [np.array(waiting[start : start + length]) for start in range(0, len(waiting), length)]
        start = replace(
            self.plain.like([self.result_of(self.record).reference], "the reference"), labels=["the reference"]
        )
        setting = Setting.of(self._solve, self.options, self.executor, space)
        shared = _Shared(
            setting, replace(self.plain, sides=[start], order=None), None if space is None else places_of(space)
        )
        deadline = Deadline.of(self.options.limits)

        def tasks() -> Iterator[Task]:
            for run, (data, measures) in zip(runs, runs_of(self.measures, runs), strict=True):
                if run is not runs[0] and deadline.is_over(self.executor):
                    return
                yield Task(_vectors, (data, measures, run))

        yield from self.executor.stream(tasks(), shared)

    def _check_errors(self) -> None:
        """Add the relative errors of the distances between some of the measures, if there is time to solve those."""
        from scipy.spatial.distance import pdist

        some, options = _some(self.measures, _CHECKED), self.options.inner()
        plain = replace(self.plain, sides=[taken(self.measures, some)])
        matrix = self._inner(PairwiseProblem.between(plain, PairwiseProblem.request_of(options)), options)
        if not np.isnan(costs := matrix.cost[np.triu_indices(len(some), 1)]).any():
            distances = pdist(self.record.variables["vectors"][some])
            self.record.add({"errors": distances[costs > 0] / np.sqrt(costs[costs > 0]) - 1})

    def pieces(self) -> Generator[Report, None, None]:
        record = self.record
        if "reference" not in record.variables:
            if (found := self._reference()) is None:
                return
            is_a_cloud = isinstance(found, Cloud)
            record.add({"support": found.points, "reference": found.weights} if is_a_cloud else {"reference": found})
        before = self.done
        for numbers, vectors, statuses in self._answers():
            if statuses:
                if "vectors" not in record.variables:
                    record.add({"vectors": unsolved(self.total, vectors[0])})
                record.put("vectors", numbers, vectors)
                record.put("status", numbers, statuses)
                self.done += len(statuses)
                yield {"solves": self.done}
        is_whole = (record.variables["status"] != Status.UNSOLVED).all()
        if is_whole and (self.done > before or "errors" not in record.variables):
            self._check_errors()
