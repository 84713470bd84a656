"""Timing a barycenter pass, and the scheduler's overheads."""

import pickle
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.chunks import Chunks, Combine, add
from dot.execution.barycenter import BarycenterJob
from dot.execution.machines import Machines
from dot.execution.plan import ExecutionPlan
from dot.execution.workers.executor import FAN_IN, Executor, Task
from dot.geometry.spaces import Grid
from dot.io.collection import Collection, Lazy
from dot.io.samples import rings
from dot.problems.barycenter import BarycenterProblem
from dot.problems.options import Options

_IDLE_TASKS = 64
_PROBE_BYTES = 2**23


def _timed(chunk: Any, function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    began = time.thread_time()
    return function(chunk, *args), time.thread_time() - began


def _nothing(*_: Any) -> None:
    return None


class _Metered(BarycenterJob):
    """On the first `count` workers, with all their threads, counting processor time and bytes."""

    count = 1
    compute_seconds = sent_bytes = 0.0

    def _plan(self, machines: Machines) -> ExecutionPlan:
        return super()._plan(replace(machines, workers=machines.workers[: self.count], task_seconds=1e-12))

    def _metered(self, chunks: Chunks) -> Chunks:
        def call(function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
            result, seconds = chunks(_timed, function, *args, combine=combine)
            self.compute_seconds += seconds
            self.sent_bytes += len(pickle.dumps((args, result))) * len(self.plan.addresses)
            return result

        return call


def _median_seconds(action: Callable[[], object], repeats: int) -> float:
    times = [time.perf_counter()]
    for _ in range(repeats):
        action()
        times.append(time.perf_counter())
    return float(np.median(np.diff(times)))


def overheads(executor: Executor) -> dict[str, float]:
    """Of the scheduler: a round trip, one more task, and the rate at which vectors pass through it."""
    addresses = [worker.address for worker in executor.workers()]
    one = executor.place([Task(_nothing, ())], None, addresses[:1])
    many = executor.place([Task(_nothing, ())] * _IDLE_TASKS, None, (addresses * _IDLE_TASKS)[:_IDLE_TASKS])
    payload = np.random.default_rng(0).bytes(_PROBE_BYTES)
    trip = _median_seconds(partial(one, _nothing), 9)
    return {
        "round_trip_seconds": trip,
        "task_seconds": max(_median_seconds(partial(many, _nothing), 3) - trip, 1e-9)
        / (_IDLE_TASKS * (1 + 1 / FAN_IN)),
        "bytes_per_second": _PROBE_BYTES / max(_median_seconds(partial(one, _nothing, payload), 3) - trip, 1e-9),
    }


def time_passes(executor: Executor, measures: int, side: int, workers: int, passes: int) -> dict[str, float]:
    images = Lazy((measures, side, side), lambda start, stop: partial(rings, stop - start, (side, side), start))
    options = Options(reg=2e-3, tol=1e-300, anneal=False)
    job = _Metered(BarycenterProblem.of(Collection(images), Grid((side, side), 1 / side), options), options, executor)
    job.count = workers
    job.place()
    one_pass = partial(job.solver.method.iterate, job.solver.start().inner, np.array([options.reg]))
    one_pass()  # loads the kernels
    job.compute_seconds = job.sent_bytes = 0.0
    seconds = _median_seconds(one_pass, passes)
    return {
        "measures": measures,
        "bins": side**2,
        "workers": workers,
        "threads": len(job.plan.addresses),
        "pass_seconds": seconds,
        "compute_seconds": job.compute_seconds / passes,
        "bytes_per_pass": job.sent_bytes / passes,
    }
