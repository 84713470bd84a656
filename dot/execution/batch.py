"""Solving many barycenters on one collection: together in one kernel, as tasks, or in turn on the whole cluster."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays.devices import CPU, GPU, Device
from dot.errors import quietly
from dot.execution import small_barycenters
from dot.execution.deadline import Deadline
from dot.execution.machines import machines_for
from dot.execution.workers.executor import Executor, Task
from dot.execution.workers.threads import Threads
from dot.geometry.spaces import Space, is_stored
from dot.io.collection import Collection, part, runs_of, shape_of, taken
from dot.problems.batch import AnyBarycenter, Entry
from dot.problems.options import Options
from dot.results.groups import Average

Solver = Callable[[Any, Options, Executor], Any]  # gives the result of any problem

_COPIES = 40  # of a problem's measures, which its job may hold
_LARGE = 2**21  # numbers in a problem that is worth more than one thread
_TASK_SECONDS = 0.25
_MOST_ENTRIES = 2048  # in one task
_MOST_TOGETHER = 2**23  # numbers of the measures in one task


class Setting(NamedTuple):
    """What a task needs to run jobs of its own."""

    solve: Solver
    options: Options
    memory: float  # for each thread

    @classmethod
    def of(cls, solve: Solver, options: Options, executor: Executor, space: Space | None) -> "Setting":
        if space is not None and space.has_paths and space.domain is not None:
            space.domain.paths  # noqa: B018  # set up here once, and not on every worker
        limit = options.resources.memory_limit or math.inf
        memory = min(min(each.memory, limit) / each.threads for each in executor.workers())
        return cls(solve, options.in_a_task(), memory)

    def result_of(self, problem: Any) -> Any:
        with quietly():
            return self.solve(problem, self.options, Threads(1, self.memory))


class _Shared(NamedTuple):
    setting: Setting
    problem: AnyBarycenter  # without the values of its measures
    together_on: Device | None  # where the entries of a task advance together, if they do


def problem_of(whole: AnyBarycenter, measures: Collection, entry: Entry) -> AnyBarycenter:
    """Return the problem of an entry, given its own measures."""
    return replace(whole.on(measures, entry.weights), **entry.changes or {})


def _solve_run(shared: _Shared, data: Any, measures: Collection, entries: list[Entry]) -> list[Average]:
    """`data` holds the values of the `measures`, which are those of each entry in turn."""
    measures = replace(measures, _data=data)
    starts = [0, *itertools.accumulate(len(entry.members) for entry in entries)]
    problems = [
        problem_of(shared.problem, part(measures, start, stop), entry)
        for entry, (start, stop) in zip(entries, itertools.pairwise(starts), strict=True)
    ]
    deadline = Deadline.of(shared.setting.options.limits)
    results: list[Any] = [None] * len(entries)
    if shared.together_on is not None:
        results = small_barycenters.solve(problems, measures, shared.together_on, deadline)
    found: list[Average] = []
    for entry, problem, result in zip(entries, problems, results, strict=True):
        if result is not None or not (found and deadline.is_over()):
            found.append(Average.of(entry.number, result or shared.setting.result_of(problem), with_frame=not found))
    return found


@dataclass(frozen=True)
class Barycenters:
    """Solves entries of a batch. `whole` is the problem on all the measures, and `space` that of its first."""

    whole: AnyBarycenter
    space: Space | None
    solve: Solver
    options: Options
    executor: Executor

    def problem(self, entry: Entry) -> AnyBarycenter:
        return problem_of(self.whole, taken(self.whole.measures, entry.members, labelled=True), entry)

    def of(self, entries: Sequence[Entry], keeps_stores: bool = False) -> Iterator[list[Average]]:
        """Yield the answers as they come, until the time is up. One is begun in any case.

        Entries that are too large for a task get the whole cluster in turn. With `keeps_stores`, so do large ones that
        are too few to fill it, and each has checkpoints of its own.
        """
        if not entries:
            return
        options = self.options
        setting = Setting.of(self.solve, options, self.executor, self.space)
        threads = sum(each.threads for each in self.executor.workers())
        largest = max(entries, key=lambda entry: len(entry.members))
        numbers = len(largest.members) * math.prod(shape_of(self.whole.measures, 0))
        is_large = 8 * _COPIES * numbers > setting.memory
        is_large |= keeps_stores and len(entries) < 2 * threads and numbers > _LARGE
        if is_large or is_stored(self.space) or options.storage.checkpoint_every:
            yield from self._in_turn(entries, keeps_stores)
        elif together := self._together(entries, largest, setting, threads):
            yield from self._as_tasks(entries, setting, *together)
        elif options.resources.device != "cpu":
            yield from self._in_turn(entries, keeps_stores)
        else:
            yield from self._as_tasks(entries, setting, None, 1)

    def _together(
        self, entries: Sequence[Entry], largest: Entry, setting: Setting, threads: int
    ) -> tuple[Device, int] | None:
        """Return where the entries can advance in the same kernel calls, and how many go in a task."""
        machines = machines_for(self.executor, self.options.resources, self.options.resources.device != "cpu")
        device = machines.device if len(entries) > threads else CPU
        if (
            largest.changes
            or (seconds := small_barycenters.seconds_together(self.problem(largest), self.options, device)) is None
        ):
            return None
        numbers = len(largest.members) * math.prod(shape_of(self.whole.measures, 0))
        if device == GPU:
            most = min(_MOST_TOGETHER, min(machines.memory, setting.memory * threads) / (8 * _COPIES)) / numbers
            return GPU, max(1, min(int(most), _MOST_ENTRIES, math.ceil(len(entries) / machines.threads)))
        most = min(_TASK_SECONDS / seconds, setting.memory / (8 * _COPIES * numbers), len(entries) / (4 * threads))
        return CPU, max(1, min(int(most), _MOST_ENTRIES // 16))

    def _in_turn(self, entries: Sequence[Entry], keeps_stores: bool) -> Iterator[list[Average]]:
        deadline = Deadline.of(self.options.limits)
        for count, entry in enumerate(entries):
            if count and deadline.is_over(self.executor):
                return
            options = self.options.inner(f"group_{entry.number}" if keeps_stores else None)
            with quietly():
                result = self.solve(self.problem(entry), options, self.executor)
            yield [Average.of(entry.number, result, with_frame=True)]

    def _as_tasks(
        self, entries: Sequence[Entry], setting: Setting, together_on: Device | None, length: int
    ) -> Iterator[list[Average]]:
        runs = [list(entries[start : start + length]) for start in range(0, len(entries), length)]
        members = (np.concatenate([entry.members for entry in run]) for run in runs)
        deadline = Deadline.of(self.options.limits)

        def tasks() -> Iterator[Task]:
            for run, (data, measures) in zip(runs, runs_of(self.whole.measures, members), strict=True):
                if run is not runs[0] and deadline.is_over(self.executor):
                    return
                yield Task(_solve_run, (data, measures, run))

        bare = self.whole.on(_stand_in(self.whole.measures), None)
        executor = Threads(1) if together_on == GPU and not self.executor.is_remote else self.executor
        yield from executor.stream(tasks(), _Shared(setting, bare, together_on))


def _stand_in(measures: Collection) -> Collection:
    """Return one measure like these, which is cheap to send and refers to no file."""
    first = part(measures, 0, 1)
    if isinstance(first._data, list):
        return first
    return replace(first, _data=np.zeros((1, *shape_of(measures, 0)), bool))
