"""A search for nearest neighbours: runs of queries, streamed through workers that each hold all candidates."""

import contextlib
import itertools
import math
import time
import uuid
from collections import defaultdict
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU
from dot.errors import InputError
from dot.execution import planner
from dot.execution.deadline import Deadline
from dot.execution.pairwise.base import PairsJob
from dot.execution.pairwise.blocks import Tally
from dot.execution.pairwise.stream import held_pieces
from dot.execution.pairwise.tasks import side_of
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import Report
from dot.execution.workers.executor import RETURN_SECONDS, Executor, Task, is_dask
from dot.geometry.operator import Operator
from dot.io import collection as collections
from dot.problems.options import Options
from dot.problems.pairwise import PairwiseProblem
from dot.results.nearest import DIMENSIONS, NearestResult, read_rows, unsolved
from dot.solvers.batch.data import PAIR, Side
from dot.solvers.batch.joint_search import solved_together
from dot.solvers.batch.search import Search, SearchIndex
from dot.solvers.batch.solver import PairSolver
from dot.solvers.state import Status

if TYPE_CHECKING:
    from dot.store.root import Store

_SOLVES = 12  # for each neighbour, typically
_TASK_SECONDS = 1.0
_STORED_ROWS = 4096
_FEWEST_TASKS = 16  # for each thread, so that later ones can use what earlier ones solved
_MOST_PASSED_ON = 2**22  # solved pairs that wait for the search from their other end
_MOST_TOGETHER = 2**22  # pairs whose bounds a task on a GPU holds


@dataclass(frozen=True)
class _SearchSpec:
    first: int  # the number of the run's first query
    queries: list[int]
    k: int
    is_among_themselves: bool
    is_mirrored: bool
    known: HostArray  # of PAIR
    deadline: Deadline


class _Found(NamedTuple):
    rows: dict[int, tuple[HostArray, HostArray, int]]  # by query: its neighbours, their outcomes, and its status
    pairs: HostArray  # that were solved


def _index(operator: Operator | None, template: PairSolver, piece: Any) -> SearchIndex:
    return SearchIndex(replace(template, operator=operator), side_of(piece, template.request))


def _one_by_one(index: SearchIndex, queries: Side, spec: _SearchSpec) -> tuple[list[int], HostArray, HostArray]:
    """Return the queries that were searched for, the pairs that were solved, and those that were known."""
    search = Search(index, queries, spec.k, spec.deadline.is_over)
    known: dict[int, dict[int, Any]] = defaultdict(dict)
    for pair in spec.known:
        known[int(pair["candidate"])][int(pair["query"])] = pair["outcome"]
    done, pairs, reused = [], [], []
    began = time.monotonic()
    for query in spec.queries:
        found = search.solved(query - spec.first, query if spec.is_among_themselves else None, known[query])
        if found is None:
            break
        done.append(query)
        reused += [(query, *each) for each in known[query].items()]
        for number in found.keys() - known[query].keys():
            pairs.append((query, number, found[number]))
            if spec.is_mirrored and number in spec.queries and number > query:
                known[number][query] = found[number]
        if time.monotonic() > began + RETURN_SECONDS:
            break
    return done, np.array(pairs, PAIR), np.array(reused, PAIR)


def _together(index: SearchIndex, queries: Side, spec: _SearchSpec) -> tuple[list[int], HostArray, HostArray]:
    """As `_one_by_one`."""
    numbers = np.array(spec.queries)
    known = spec.known[np.isin(spec.known["candidate"], numbers)]
    known["query"], known["candidate"] = known["candidate"].copy(), known["query"].copy()
    costs = np.full((len(numbers), len(index.candidates.masses)), np.inf)
    is_left_out = (numbers[:, None] == np.arange(costs.shape[1])) & spec.is_among_themselves
    places = np.searchsorted(numbers, known["query"]), known["candidate"]
    costs[places], is_left_out[places] = known["outcome"]["cost"], True
    best = np.partition(costs, spec.k - 1, axis=1)[:, : spec.k]
    pairs = solved_together(index, queries, numbers - spec.first, is_left_out, best, spec.deadline.is_over)
    if pairs is None:
        return [], known[:0], known[:0]
    pairs["query"] += spec.first
    return spec.queries, pairs, known


def _search(index: SearchIndex, piece: Any, spec: _SearchSpec) -> _Found:
    search = _together if index.solver.request.device == GPU or index.shapes else _one_by_one
    done, pairs, known = search(index, side_of(piece, index.solver.request), spec)
    seen = np.concatenate([pairs, known])
    seen = seen[np.lexsort((seen["candidate"], seen["outcome"]["cost"], seen["query"]))]
    rows = {}
    for query, own in zip(done, np.split(seen, np.searchsorted(seen["query"], done[1:])), strict=False):
        nearest, outcomes = own[: spec.k], own["outcome"]
        # A pair that stopped short might be nearer than these.
        has_ended = (outcomes["status"] == Status.CONVERGED) | (outcomes["status"] == Status.INFEASIBLE)
        short = outcomes["status"][~has_ended & (outcomes["lower"] < nearest["outcome"]["cost"][-1])]
        rows[query] = nearest["candidate"].copy(), nearest["outcome"].copy(), min(short, default=Status.CONVERGED)
    return _Found(rows, pairs)


class NearestJob(PairsJob[NearestResult]):
    """The problem's first side are the queries, and its last the candidates."""

    kind = "nearest"

    def __init__(self, problem: PairwiseProblem, options: Options, executor: Executor) -> None:
        super().__init__(problem, options, executor)
        assert problem.k is not None
        self.k = problem.k
        self.total = problem.shape[0]
        self.arrays = unsolved(self.total, self.k)
        self.tally = Tally()
        self.solves = 0
        self._unsaved: set[int] = set()

    def _plan(self, edge: int | None, pair_seconds: float, dense_bytes: float) -> ExecutionPlan:
        plan = planner.for_pairwise(self.space, (1, 1), self.machines, 1, pair_seconds, dense_bytes, 0)
        if plan.cost_block is not None:
            raise InputError("A search needs the whole cost matrix on each worker. Add memory, or use pairwise.")
        count = self.problem.shape[0]
        rows = min(
            _TASK_SECONDS / (_SOLVES * self.k * pair_seconds), count / (_FEWEST_TASKS * self.machines.threads), 1024
        )
        if self.machines.device == GPU:  # it solves a tenth of the pairs, or so
            rows = min(10 * _TASK_SECONDS / pair_seconds, _MOST_TOGETHER) / self.problem.shape[1]
            rows = min(rows, math.ceil(count / self.machines.threads))
        plan.job = "nearest"
        plan.measures_per_chunk = min(edge or max(1, int(rows)), count)
        plan.measure_chunks = math.ceil(count / plan.measures_per_chunk)
        candidates = self.problem.sides[-1]
        numbers = len(candidates) * (max(self.space.sizes) + 3 * 128)
        if collections.has_clouds(candidates):
            numbers = sum(3 * 128 + sum(map(np.size, cloud._content)) for cloud in candidates._data)
        plan.require(
            8.0 * 4 * numbers, "Each worker holds all candidates: add memory, or search among fewer at a time."
        )
        return plan

    def description(self) -> dict[str, Any]:
        return super().description() | {"settings": self.problem.settings() | {"k": self.k}}

    def _layout(self) -> dict[str, Any]:
        tally = self.tally.to_format() | {"solves": self.solves}
        return {"dimensions": DIMENSIONS, "is_among_themselves": len(self.problem.sides) == 1, "tally": tally}

    def stored_result(self, store: "Store") -> NearestResult:
        return NearestResult.in_store(store)

    def take_up(self) -> None:
        store, labels = self.store, self.problem.labels()
        if store is not None and store.attributes["variables"]:
            self.arrays = read_rows(store)
            earlier = store.attributes["layout"]["tally"]
            self.tally, self.solves = Tally.from_format(earlier), earlier["solves"]
        elif store is not None:
            layout = {"shape": self.arrays["cost"].shape, "chunks": (_STORED_ROWS, self.k)}
            store.add({name: (("row", "neighbour"), array.dtype) for name, array in self.arrays.items()}, **layout)
            for name, array in self.arrays.items():
                store.write_rows(name, array, range(len(array)))
            store.add({name: ((name,), values) for name, values in labels.items()})
            store.commit(variables=[*self.arrays, *labels], layout=self._layout())
            store.consolidate()
        self.done = self.total - len(self._open_queries())
        self.per_task = self.edge

    def save(self) -> None:
        if (store := self.store) is not None:
            store.check_claim()
            for name, array in self.arrays.items():  # the status comes last
                store.write_rows(name, array, self._unsaved)
            store.commit(layout=self._layout(), finished=not self._open_queries().size)
        self._unsaved.clear()

    def so_far(self) -> NearestResult:
        return NearestResult(self.arrays | self.problem.labels(), self.description() | {"layout": self._layout()})

    def end(self) -> NearestResult:
        return self.so_far()

    def _open_queries(self) -> HostArray:
        return np.flatnonzero(np.isin(self.arrays["status"][:, 0], (Status.UNSOLVED, Status.MAX_ITER)))

    def _results(self) -> Generator[_Found, None, None]:
        """In rounds, since a task may hand back the rest of its queries."""
        import dask

        sides = self.problem.sides
        rows = self.edge
        deadline = Deadline.of(self.options.limits)
        is_mirrored = self.is_mirrored
        (everything,) = collections.pieces(sides[-1], len(sides[-1]))
        held = [
            each if is_dask(each) else dask.delayed(each, name=uuid.uuid4().hex, traverse=False)
            for each in (self.operator, self.template, everything)
        ]
        (index,) = self.executor.hold([dask.delayed(_index, pure=False)(*held)], 0)
        pieces = held_pieces(self.executor, sides[0], rows)
        waiting = set(self._open_queries().tolist())
        passed_on: dict[int, list[HostArray]] = defaultdict(list)  # by run
        room = _MOST_PASSED_ON

        def tasks() -> Iterator[Task]:
            nonlocal room
            for run, queries in itertools.groupby(sorted(waiting), lambda query: query // rows):
                if deadline.is_over(self.executor):
                    return
                known = np.concatenate([np.zeros(0, PAIR), *passed_on.pop(run, ())])
                room += len(known)
                spec = _SearchSpec(run * rows, list(queries), self.k, len(sides) == 1, is_mirrored, known, deadline)
                yield Task(_search, (pieces[run], spec))

        before = math.inf
        while 0 < len(waiting) < before:
            before = len(waiting)
            with contextlib.closing(self.executor.stream(tasks(), index)) as results:
                for found in results:
                    waiting -= found.rows.keys()
                    useful = found.pairs[[number in waiting for number in found.pairs["candidate"].tolist()]]
                    if is_mirrored and 0 < len(useful) < room:
                        room -= len(useful)
                        useful = useful[np.argsort(useful["candidate"])]
                        runs, firsts = np.unique(useful["candidate"] // rows, return_index=True)
                        for run, own in zip(runs.tolist(), np.split(useful, firsts[1:]), strict=True):
                            passed_on[run].append(own)
                    yield found

    def pieces(self) -> Generator[Report, None, None]:
        with contextlib.closing(self._results()) as results:
            for found in results:
                for query, (nearest, outcomes, status) in found.rows.items():
                    own = outcomes["status"] if status == Status.CONVERGED else status
                    row = {"indices": nearest, "cost": outcomes["cost"], "lower": outcomes["lower"], "status": own}
                    for name, values in row.items():
                        self.arrays[name][query] = values
                self._unsaved.update(found.rows)
                self.tally.add(Tally.of(found.pairs["outcome"]))
                self.solves += len(found.pairs)
                self.done += len(found.rows)
                yield {"solves": self.solves}
