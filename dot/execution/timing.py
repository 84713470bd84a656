"""Timing the iterations of a barycenter, and the scheduler's overheads."""

import math
import time
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np

from dot.arrays.devices import GPU
from dot.arrays.functions import on_gpu, on_host
from dot.errors import InputError
from dot.execution import sources
from dot.execution.barycenter import BarycenterJob
from dot.execution.chunks.packing import taken_apart
from dot.execution.progress import Report, counted
from dot.execution.record import Record, Recorded
from dot.execution.workers.executor import Executor, Task
from dot.geometry.spaces import Grid
from dot.io.collection import Collection, Lazy
from dot.io.samples import rings
from dot.parallel.chunks import Combine, add, idle_threads, in_place, with_idle_threads
from dot.parallel.pending import Pending
from dot.problems.barycenter import BarycenterProblem
from dot.problems.batch import Source
from dot.problems.options import Accuracy, Options
from dot.solvers.barycenter.relaxed import RELAXED

_FREE: Any = {"thread_seconds": 0.0, "round_trip_seconds": 0.0, "task_seconds": 0.0, "bytes_per_second": math.inf}
_IDLE_TASKS = 64
_PROBE_BYTES = 2**23


@in_place
def _timed(chunk: Any, function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Return a call's result, and the seconds of all threads that it may have used."""
    began = time.thread_time()
    return function(chunk, *args), (time.thread_time() - began) * idle_threads.get()


def _nothing(*_: Any) -> None:
    return None


@dataclass
class _Meter:
    """Chunks that count their time, and their bytes through the driver."""

    chunks: Any
    counts: Any = field(default_factory=Counter)

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        began = time.perf_counter()
        result, seconds = self.chunks(_timed, function, *args, combine=combine)
        _, arrays = taken_apart(
            (args, result), lambda value: on_host(value) or on_gpu(value) or isinstance(value, Pending)
        )
        size = sum(getattr(each, "nbytes", 0) for each in arrays)
        tasks = getattr(self.chunks, "tasks_per_call", 0)
        self.counts.update(seconds=seconds, waited=time.perf_counter() - began, bytes=size, calls=1, tasks=tasks)
        return result

    def __getattr__(self, name: str) -> Any:
        return getattr(self.chunks, name)


class Case(NamedTuple):
    """One run of a study."""

    problem: BarycenterProblem
    options: Options
    workers: int
    threads: int | None  # of each worker, if not all


class _Metered(BarycenterJob):
    """A job whose measures are spread over all the workers and threads of its case, whether or not that pays."""

    meter: _Meter

    def __init__(self, case: Case, executor: Executor) -> None:
        super().__init__(case.problem, case.options, executor)
        self.table = [each for each in self.table if each is not RELAXED]
        self.case = case

    def find_machines(self) -> None:
        super().find_machines()
        machines = replace(self.machines, workers=self.machines.workers[: self.case.workers], is_studied=True, **_FREE)
        self.machines = machines.with_threads(self.case.threads or machines.threads)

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


def rings_problem(count: int, side: int, options: Options) -> tuple[BarycenterProblem, Options]:
    """Return a barycenter of generated rings, whose iterations all take the same time and never end."""
    images = Lazy((count, side, side), lambda start, stop: partial(rings, stop - start, (side, side), start))
    options = replace(options, accuracy=Accuracy(reg=2e-3, tol=1e-300, anneal=False))
    return BarycenterProblem.of(Collection(images), Grid((side, side), 1 / side), options), options


def _step_seconds(job: _Metered, passes: int) -> list[float]:
    """Return the times of so many iterations on the whole space, or of as many as the solver needs there."""
    solver, times = job.solver, list[float]()
    state = solver.start()
    while len(times) <= passes and not state.status:
        if len(times) <= 1:  # the first on the whole space loads the kernels, so it counts only if it is the last
            job.meter.counts.clear()
        before, began = state.iterations, time.perf_counter()
        solver.step(state)
        made = max(state.iterations - before, 1)
        if state.status or not getattr(getattr(solver, "method", None), "is_coarse", False):
            times += [(time.perf_counter() - began) / made] * (made if times else 1)
    return times[1:] or times


def time_passes(case: Case, executor: Executor, passes: int) -> dict[str, float]:
    job = _Metered(case, executor)
    with with_idle_threads(1 if executor.is_remote else case.threads or idle_threads.get()):
        job.place()
        times = _step_seconds(job, passes)
    counts = {name: job.meter.counts[name] / len(times) for name in ("seconds", "waited", "bytes", "calls", "tasks")}
    return {
        "measures": job.shape[0],
        "bins": job.shape[1],
        "workers": case.workers,
        "threads": job.machines.threads,
        "on_gpu": job.request.device == GPU,
        "pass_seconds": float(np.median(times)),
        "compute_seconds": counts["seconds"],
        "estimated_seconds": job.estimated_seconds,
        "driver_seconds": max(float(np.mean(times)) - counts["waited"], 0.0),
        "bytes_per_pass": counts["bytes"],
        "calls_per_pass": counts["calls"],
        "tasks_per_pass": counts["tasks"],
    }


class StudyJob(Recorded[dict[str, Any]]):
    """Times iterations in each of the `cases`. Its result has an array for each thing that it measures."""

    kind = "scaling"

    def __init__(
        self, cases: list[Case], settings: dict[str, Any], source: Source | None, options: Options, executor: Executor
    ) -> None:
        super().__init__(options, executor)
        self.cases = cases
        self.settings = settings
        self.source = source

    def description(self) -> Mapping[str, Any]:
        return {"settings": self.settings}

    def fingerprint(self) -> Mapping[str, Any]:
        if self.source is None:
            return {}
        placed = sources.placement_of(self.source, self.options)
        return sources.fingerprint_of(self.source, placed, self.executor, self.cases[-1].problem.weights)

    def take_up(self) -> None:
        workers = self.executor.workers(at_least=(most := max(case.workers for case in self.cases)))
        if len(workers) < most:
            raise InputError(f"The sweep needs {most} workers, but there is only this process. Give a client.")
        if (most := max(case.threads or 1 for case in self.cases)) > (fewest := min(each.threads for each in workers)):
            raise InputError(f"The sweep needs {most} threads on each worker, but one has only {fewest}.")
        super().take_up()

    def steps(self) -> Generator[Report, None, None]:
        shared, runs, began = overheads(self.executor), [], time.monotonic()
        for case in self.cases:
            runs.append(time_passes(case, self.executor, self.settings["passes"]) | shared)
            yield counted(len(runs), len(self.cases), len(runs), time.monotonic() - began) | {"runs": len(runs)}
        variables = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        self.record.add(variables, layout={"dimensions": {name: ["run"] for name in variables}})

    def is_finished(self) -> bool:
        return True

    def result_of(self, record: Record) -> dict[str, Any]:
        return record.variables
