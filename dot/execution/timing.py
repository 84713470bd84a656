"""Timing a barycenter pass, and the scheduler's overheads."""

import itertools
import math
import pickle
import time
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from dot.errors import InputError
from dot.execution.barycenter import BarycenterJob
from dot.execution.machines import Machines
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import Report
from dot.execution.record import Record, Recorded
from dot.execution.workers.executor import Executor, Task
from dot.geometry.spaces import Grid
from dot.io.collection import Collection, Lazy
from dot.io.samples import rings
from dot.parallel.chunks import Combine, add, in_place
from dot.problems.barycenter import BarycenterProblem
from dot.problems.options import Accuracy, Options

_FREE: Any = {"thread_seconds": 0.0, "round_trip_seconds": 0.0, "task_seconds": 0.0, "bytes_per_second": math.inf}
_IDLE_TASKS = 64
_PROBE_BYTES = 2**23


@in_place
def _timed(chunk: Any, function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    began = time.thread_time()
    return function(chunk, *args), time.thread_time() - began


def _nothing(*_: Any) -> None:
    return None


@dataclass
class _Meter:
    """Chunks that count their processor time, and their bytes through the driver."""

    chunks: Any
    counts: Counter[str] = field(default_factory=Counter)

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        result, seconds = self.chunks(_timed, function, *args, combine=combine)
        tasks = getattr(self.chunks, "tasks_per_call", 0)
        self.counts.update(seconds=seconds, bytes=len(pickle.dumps((args, result))), calls=1, tasks=tasks)
        return result


class _Metered(BarycenterJob):
    """On the first `count` workers, with all their threads."""

    count = 1
    meter: _Meter

    def best_plan(self, machines: Machines) -> ExecutionPlan:
        return self._plan(replace(machines, workers=machines.workers[: self.count], **_FREE))

    def _chunks(self, name: str, tasks: Sequence[Task], *args: Any, **more: Any) -> Any:
        vars(self.executor)["only_on"] = sorted(set(self.plan.addresses))
        self.meter = _Meter(super()._chunks(name, tasks, *args, **more))
        return self.meter


def _median_seconds(action: Callable[[], object], repeats: int) -> float:
    times = [time.perf_counter()]
    for _ in range(repeats):
        action()
        times.append(time.perf_counter())
    return float(np.median(np.diff(times)))


def overheads(executor: Executor) -> dict[str, float]:
    """A task and its result; what waiting for another adds; one among many; and the rate at which vectors travel."""

    def run(count: int, *arguments: Any, shared: Any = None) -> None:
        list(executor.stream([Task(_nothing, arguments)] * count, shared))

    idle = [dask.delayed(_nothing, pure=False)() for _ in range(_IDLE_TASKS)]
    trip = _median_seconds(partial(run, 1), 9)
    sending = _median_seconds(partial(run, 1, np.random.default_rng(0).bytes(_PROBE_BYTES)), 3)
    return {
        "round_trip_seconds": trip,
        "message_seconds": max(_median_seconds(partial(run, 1, shared=0), 9) - trip, trip / 10),
        "task_seconds": _median_seconds(partial(executor.compute, *idle), 1) / _IDLE_TASKS,
        "bytes_per_second": _PROBE_BYTES / max(sending - trip, 1e-9),
    }


def time_passes(executor: Executor, measures: int, side: int, workers: int, passes: int) -> dict[str, float]:
    images = Lazy((measures, side, side), lambda start, stop: partial(rings, stop - start, (side, side), start))
    options = Options(Accuracy(reg=2e-3, tol=1e-300, anneal=False))
    job = _Metered(BarycenterProblem.of(Collection(images), Grid((side, side), 1 / side), options), options, executor)
    job.count = workers
    job.place()
    solver: Any = job.solver
    one_pass = partial(solver.method.iterate, solver.start().inner, np.array([options.accuracy.reg]))
    one_pass()  # loads the kernels
    job.meter.counts.clear()
    seconds = _median_seconds(one_pass, passes)
    counts = job.meter.counts
    return {
        "measures": measures,
        "bins": side**2,
        "workers": workers,
        "threads": len(job.plan.addresses),
        "pass_seconds": seconds,
        "compute_seconds": counts["seconds"] / passes,
        "bytes_per_pass": counts["bytes"] / passes,
        "calls_per_pass": counts["calls"] / passes,
        "tasks_per_pass": counts["tasks"] / passes,
    }


class StudyJob(Recorded[dict[str, Any]]):
    """Times passes for each combination of the `sweep`. Its result has an array for each thing that it measures."""

    kind = "scaling"

    def __init__(self, sweep: dict[str, list[int]], passes: int, options: Options, executor: Executor) -> None:
        super().__init__(options, executor)
        self.sweep = sweep
        self.passes = passes

    def description(self) -> Mapping[str, Any]:
        return {"settings": self.sweep | {"passes": self.passes}}

    def fingerprint(self) -> Mapping[str, Any]:
        return {}

    def take_up(self) -> None:
        if len(self.executor.workers(at_least=(most := max(self.sweep["workers"])))) < most:
            raise InputError(f"The sweep needs {most} workers, but there is only this process. Give a client.")
        super().take_up()

    def steps(self) -> Generator[Report, None, None]:
        shared = overheads(self.executor)
        cases = itertools.product(*self.sweep.values())
        runs = [time_passes(self.executor, count, side, used, self.passes) | shared for count, side, used in cases]
        variables = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        self.record.add(variables, layout={"dimensions": {name: ["run"] for name in variables}})
        yield from ()

    def result_of(self, record: Record) -> dict[str, Any]:
        return record.variables
