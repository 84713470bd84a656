"""Measuring how a barycenter pass scales, and projecting it to larger clusters."""

import itertools
import math
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.chunks import Chunks, Combine, add
from dot.errors import InputError
from dot.geometry.spaces import Grid
from dot.io.collection import Collection, Lazy
from dot.io.samples import rings
from dot.jobs import keeping
from dot.jobs.barycenter_work import BarycenterWork
from dot.jobs.options import Options, Running, check_number
from dot.runtime.executor import FAN_IN, Executor, Task, connect
from dot.runtime.layout import Layout, Machines

_IDLE_TASKS, _PROBE_BYTES = 64, 2**23


def _timed(chunk: Any, function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    began = time.thread_time()
    return function(chunk, *args), time.thread_time() - began


def _nothing(*_: Any) -> None:
    return None


class _Metered(BarycenterWork):
    """On the first `count` workers, with all their threads, counting processor time and bytes."""

    count = 1
    compute_seconds = sent_bytes = 0.0

    def _plan(self, machines: Machines) -> Layout:
        return super()._plan(replace(machines, workers=machines.workers[: self.count], task_seconds=1e-12))

    def _seated(self, chunks: Chunks) -> Chunks:
        def call(function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
            result, seconds = chunks(_timed, function, *args, combine=combine)
            self.compute_seconds += seconds
            self.sent_bytes += len(pickle.dumps((args, result))) * len(self.layout.seats)
            return result

        return call


def _median_seconds(action: Callable[[], object], repeats: int) -> float:
    times = [time.perf_counter()]
    for _ in range(repeats):
        action()
        times.append(time.perf_counter())
    return float(np.median(np.diff(times)))


def _overheads(executor: Executor) -> dict[str, float]:
    """Of the scheduler: a round trip, one more task, and the rate at which vectors pass through it."""
    addresses = [worker.address for worker in executor.workers()]
    one = executor.seat([Task(_nothing, ())], None, addresses[:1])
    many = executor.seat([Task(_nothing, ())] * _IDLE_TASKS, None, (addresses * _IDLE_TASKS)[:_IDLE_TASKS])
    payload = np.random.default_rng(0).bytes(_PROBE_BYTES)
    trip = _median_seconds(partial(one, _nothing), 9)
    return {
        "round_trip_seconds": trip,
        "task_seconds": max(_median_seconds(partial(many, _nothing), 3) - trip, 1e-9)
        / (_IDLE_TASKS * (1 + 1 / FAN_IN)),
        "bytes_per_second": _PROBE_BYTES / max(_median_seconds(partial(one, _nothing, payload), 3) - trip, 1e-9),
    }


def _measure(executor: Executor, measures: int, side: int, workers: int, passes: int) -> dict[str, float]:
    images = Lazy((measures, side, side), lambda start, stop: partial(rings, stop - start, (side, side), start))
    options = Options(reg=2e-3, tol=1e-300, anneal=False)
    work = _Metered(
        Collection(images),
        [Grid((side, side), 1 / side)],
        np.full(measures, 1 / measures),
        False,
        options,
        options.choice("barycenter"),
        executor,
    )
    work.count = workers
    work.seat()
    state, regs = work.solver.start().inner, np.array([options.reg])
    work.method.iterate(state, regs)  # loads the kernels
    work.compute_seconds = work.sent_bytes = 0.0
    seconds = _median_seconds(lambda: work.method.iterate(state, regs), passes)
    return {
        "measures": measures,
        "bins": side**2,
        "workers": workers,
        "threads": len(work.layout.seats),
        "pass_seconds": seconds,
        "compute_seconds": work.compute_seconds / passes,
        "bytes_per_pass": work.sent_bytes / passes,
    }


def as_dataset(variables: dict[str, Array]) -> Any:
    import xarray

    return xarray.Dataset({name: ("run", values) for name, values in variables.items()})


def scaling_study(
    client: Any = None,
    *,
    measures: Sequence[int] = (256,),
    sides: Sequence[int] = (64,),
    workers: Sequence[int] = (1,),
    passes: int = 10,
    store: Any = None,
    overwrite: bool = False,
) -> Any:
    """Time a barycenter pass on generated rings, for every combination of `measures`, `sides` and `workers`.

    Each run uses the first `workers` of the client's workers. A store that holds the same sweep is returned as it is.

    Returns
    -------
    xarray.Dataset
        One entry per run: measures, bins, workers, threads, pass_seconds (the median), compute_seconds (summed
        over threads), bytes_per_pass; and the scheduler's round_trip_seconds, task_seconds and bytes_per_second.
    """
    sweep = {
        name: [check_number(name, value, whole=True) for value in values]
        for name, values in {"measures": measures, "sides": sides, "workers": workers}.items()
    }
    given, passes = Running(store=store, overwrite=overwrite), check_number("passes", passes, whole=True)
    job = {"kind": "scaling", "settings": sweep | {"passes": passes}, "fingerprint": {}}
    keeping.check_store(given)
    if store is not None and (done := keeping.finished_store(given, job)) is not None:
        return as_dataset(keeping.stored_variables(done))
    with connect(client, None) as executor:
        if len(executor.workers(at_least=max(workers))) < max(workers):
            raise InputError(f"The sweep needs {max(workers)} workers, but there is only this process. Give a client.")
        overheads = _overheads(executor)
        runs = [
            _measure(executor, count, side, number, passes) | overheads
            for count, side, number in itertools.product(*sweep.values())
        ]
    variables = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    if store is not None:
        from dot.store.root import claim

        with claim(given.store, job, overwrite) as opened:
            opened.add({name: (("run",), values) for name, values in variables.items()})
            opened.commit(finished=True, variables=list(variables))
            opened.consolidate()
    return as_dataset(variables)


def project_scaling(run: Any, workers: Sequence[int], *, measures: int | None = None) -> Any:
    """A projection, not a measurement: the time of a pass on more workers like those of one `run` of a study.

    The model is compute / threads, plus a round trip for each level of the tree, plus the time that the one
    scheduler spends on each task and its vectors. It assumes equal workers and a network as fast as the measured one.

    Returns
    -------
    xarray.Dataset
        projected_pass_seconds by workers. Its attribute `scheduler_limit` is the number of workers at which
        the scheduler takes as long as the computing; beyond it, more workers make a pass slower.
    """
    import xarray

    per_worker, count = float(run.threads / run.workers), measures or int(run.measures)
    compute = float(run.compute_seconds / run.measures) * count
    per_thread = float(
        run.task_seconds * (1 + 1 / (FAN_IN - 1)) + run.bytes_per_pass / run.threads / run.bytes_per_second
    )
    threads = np.minimum(np.array(workers) * per_worker, count)
    levels = np.maximum(1, np.ceil(np.log(threads) / math.log(FAN_IN) - 1e-9))
    seconds = compute / threads + levels * float(run.round_trip_seconds) + threads * per_thread
    limit = math.sqrt(compute / per_thread) / per_worker
    return xarray.Dataset(
        {"projected_pass_seconds": ("workers", seconds)}, {"workers": list(workers)}, {"scheduler_limit": limit}
    )
