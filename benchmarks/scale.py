"""Problems that do not fit a worker, with time and peak memory beside the planner's estimate."""

import contextlib
import os
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import zarr

import dot
from benchmarks.common import SEED, digits, say, timed
from benchmarks.inputs import samples
from dot.execution.workers.launch import local_client
from dot.io.samples import rings


@contextlib.contextmanager
def _peaks(client):
    """Yields the resident memory in MB, at the start and at its peak: of this process, then of each worker."""
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]

    def now():
        return np.array([process.memory_info().rss / 1e6 for process in processes])

    def watch():
        while not stop.wait(0.02):
            np.maximum(memory[1], now(), out=memory[1])

    memory, stop = np.array([now(), now()]), threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    yield memory
    stop.set()


def _measure(job, warm_up, memory_limit):
    with local_client(2, 1, memory_limit) as client:
        warm_up(client=client)
        plan = job(client=client, dry_run=True)
        with _peaks(client) as memory:
            seconds, result = timed(partial(job, client=client), 1)
    say("result", f"{seconds:.0f} s, {result}")
    say("client and scheduler", f"peak {memory[1, 0]:.0f} MB")
    say(
        "worker",
        f"peak {memory[1, 1:].max():.0f} MB, of which the job {(memory[1] - memory[0])[1:].max():.0f} MB; planned "
        f"{plan.memory_per_worker / 1e6:.0f} MB",
    )
    return result


def big_clouds():
    x, y = samples(100_000, 3)
    small = dot.Cloud(x[:3000]), dot.Cloud(y[:3000])
    job = partial(dot.transport, dot.Cloud(x), dot.Cloud(y), rtol=0.01)
    result = _measure(job, partial(dot.transport, *small), "1GB")
    assert result.converged
    say("bounds", f"{result.lower:.6g} to {result.cost:.6g}")


def big_matrix(size=20_000):
    x, y = np.random.default_rng(SEED).random((2, size, 2))
    with tempfile.TemporaryDirectory() as folder:
        cost = zarr.create_array(folder, shape=(size, size), chunks=(1000, 1000), dtype="float64", compressors=None)
        for start in range(0, size, 1000):
            cost[start : start + 1000] = sum(
                (x[start : start + 1000, axis, None] - y[:, axis]) ** 2 for axis in range(2)
            )
        warm_up = partial(dot.transport, np.ones(99), np.ones(99), dot.Matrix(cost[:99, :99]), reg=1, chunks=50)
        result = _measure(
            partial(dot.transport, np.ones(size), np.ones(size), dot.Matrix(cost), reg=0.1, tol=1e-3), warm_up, "1GB"
        )
    assert result.converged


def volumes():
    with tempfile.TemporaryDirectory() as folder:
        for number in range(8):
            np.save(Path(folder, f"{number}.npy"), rings(1, (128,) * 3, SEED + number)[0].astype("float32"))
        assert _measure(
            partial(dot.barycenter, folder, reg=4.0, tol=1e-2), partial(dot.barycenter, rings(4), chunks=1), "8GB"
        ).converged


def many_measures():
    with tempfile.TemporaryDirectory() as folder:
        stored = zarr.create_array(folder, shape=(50_000, 28, 28), chunks=(1000, 28, 28), dtype="float32")
        some = digits(5000).astype("float32")
        for turn in range(10):  # the 5,000 digits that there are, in ten places
            stored[turn * 5000 : (turn + 1) * 5000] = np.roll(some, (turn // 3 - 1, turn % 3 - 1), axis=(1, 2))
        large = _measure(
            partial(dot.barycenter, stored, reg=1.5, tol=1e-2), partial(dot.barycenter, some[:4], chunks=1), "8GB"
        )
    with local_client(2, 1) as client:
        small = dot.barycenter(some, reg=1.5, tol=1e-2, client=client)
    passes = [np.median(np.diff(result.history["seconds"])) for result in (small, large)]
    assert large.converged
    say("a pass", f"{passes[0]:.3f} s for 5,000 and {passes[1]:.2f} s for 50,000: {passes[1] / passes[0]:.1f} times")


def many_pairs():
    """The first half minute of 200 million pairs."""
    histograms, reports = np.random.default_rng(SEED).random((20_000, 6, 6)), []
    with tempfile.TemporaryDirectory() as folder, local_client(2, 1) as client:
        dot.pairwise(histograms[:8], client=client, chunks=2)
        began = time.perf_counter()

        def note(report):
            reports.append(
                (
                    time.perf_counter() - began,
                    report["done"],
                    psutil.Process().memory_info().rss / 1e6,
                    len(client.cluster.scheduler.tasks),
                )
            )

        dot.pairwise(histograms, client=client, store=Path(folder, "out.zarr"), max_time=30, progress=note)
    for name, (seconds, done, memory, tasks) in (
        ("first block", reports[0]),
        ("halfway", reports[len(reports) // 2]),
        ("last", reports[-1]),
    ):
        say(name, f"at {seconds:.1f} s: {done:,} pairs, client and scheduler {memory:.0f} MB, {tasks} tasks")
