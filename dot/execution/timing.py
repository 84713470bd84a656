"""Timing a barycenter pass, and the scheduler's overheads."""

import math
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
from dot.execution.workers.executor import Executor, Task
from dot.geometry.spaces import Grid
from dot.io.collection import Collection, Lazy
from dot.io.samples import rings
from dot.problems.barycenter import BarycenterProblem
from dot.problems.options import Options

_FREE: Any = {"thread_seconds": 0.0, "message_seconds": 0.0, "bytes_per_second": math.inf}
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
    compute_seconds = 0.0
    sent_bytes = 0.0
    calls = 0.0

    def best_plan(self, machines: Machines) -> ExecutionPlan:
        return self._plan(replace(machines, workers=machines.workers[: self.count], **_FREE))

    def _metered(self, chunks: Chunks) -> Chunks:
        def call(function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
            result, seconds = chunks(_timed, function, *args, combine=combine)
            self.compute_seconds += seconds
            self.sent_bytes += len(pickle.dumps((args, result)))
            self.calls += 1
            return result

        return call


def _median_seconds(action: Callable[[], object], repeats: int) -> float:
    times = [time.perf_counter()]
    for _ in range(repeats):
        action()
        times.append(time.perf_counter())
    return float(np.median(np.diff(times)))


def _busy_seconds(executor: Executor) -> float:
    """For one task among many."""
    began = time.perf_counter()
    list(executor.stream([Task(_nothing, ())] * _IDLE_TASKS, None))
    return (time.perf_counter() - began) / _IDLE_TASKS


def overheads(executor: Executor) -> dict[str, float]:
    """A call to one worker; a message from that to another; a task; and the rate at which vectors travel."""
    addresses = [worker.address for worker in executor.workers()][:2]
    one, two = (executor.place([Task(_nothing, ())] * count, None, addresses[:count]) for count in (1, 2))
    payload = np.random.default_rng(0).bytes(_PROBE_BYTES)
    trip = _median_seconds(partial(one, _nothing), 19)
    # With one worker there is none to measure, but a call is two messages: to the scheduler, and on from there.
    message = _median_seconds(partial(two, _nothing), 19) - trip if len(addresses) > 1 else trip / 2
    return {
        "round_trip_seconds": trip,
        "message_seconds": max(message, trip / 10),
        "task_seconds": _busy_seconds(executor),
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
    job.compute_seconds = job.sent_bytes = job.calls = 0.0
    seconds = _median_seconds(one_pass, passes)
    return {
        "measures": measures,
        "bins": side**2,
        "workers": workers,
        "threads": len(job.plan.addresses),
        "pass_seconds": seconds,
        "compute_seconds": job.compute_seconds / passes,
        "bytes_per_pass": job.sent_bytes / passes,
        "calls_per_pass": job.calls / passes,
    }
