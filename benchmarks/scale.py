"""Problems that do not fit a worker, with time and peak memory beside the planner's estimate."""

import contextlib
import itertools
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
from dot.execution.workers.launch import local_client
from dot.io.samples import rings
from dot.store import ledger, matrices
from tests.chaos import small_cluster, traffic_of_a_pass


@contextlib.contextmanager
def _peaks(client):
    """Yields the resident memory in MB, at the start and at its peak: of this process, then of each worker."""
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]

    def now():
        return np.array([process.memory_info().rss / 1e6 for process in processes])

    def watch():
        try:
            while not stop.wait(0.02):
                np.maximum(memory[1], now(), out=memory[1])
        except psutil.NoSuchProcess:
            say("a worker was restarted", "the peaks are those until then")

    memory, stop = np.array([now(), now()]), threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    yield memory
    stop.set()


def _measure(job, warm_up, memory_limit, workers=2):
    with local_client(workers, 1, memory_limit) as client:
        warm_up(client=client)
        plan = job(client=client, dry_run=True)
        say("plan", str(plan).replace("\n", "; "))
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


def small_workers(side=160):
    """Two volumes of 33 MB on four workers of 500 MB, of which the process itself takes 200."""
    with tempfile.TemporaryDirectory() as folder:
        stored = zarr.create_array(f"{folder}/in", data=rings(2, (side,) * 3, SEED), chunks=(1, 8, side, side))
        job = partial(dot.barycenter, stored, tol=1e-3)
        split = _measure(partial(job, store=f"{folder}/out"), partial(dot.barycenter, rings(8), chunks=1), "500MB", 4)
        say("L1 distance from one process", f"{np.abs(split.barycenter - job().barycenter).sum():.2g}")


def many_pairs(count=100_000):
    """Five billion pairs: a minute of them, and then a resume of the store with nine tenths of its blocks filled in."""
    histograms = np.random.default_rng(SEED).random((count, 4))
    with tempfile.TemporaryDirectory() as folder, local_client(2, 1) as client:
        dot.pairwise(histograms[:8], client=client, chunks=2)
        job = partial(dot.pairwise, histograms, client=client, store=folder)
        plan = job(dry_run=True)
        blocks = plan.measure_chunks
        say(
            "plan",
            f"blocks of {plan.measures_per_chunk}: {blocks * (blocks + 1) // 2:,} tasks, {3 * blocks**2:,} files",
        )
        say("a minute", f"{job(max_time=60)._summary()['solved']:,} pairs")
        _fill(folder, blocks)
        say("filled in", f"{sum(len(names) for *_, names in os.walk(folder)):,} files")
        began = time.perf_counter()
        reports = []
        result = job(max_time=30, progress=lambda report: reports.append((time.perf_counter() - began, report["done"])))
        say("resumed", f"the first new block after {reports[0][0]:.0f} s, at {reports[0][1]:,} pairs")
        seconds, _ = timed(partial(dot.open, folder), 1)
        say("opened", f"in {seconds:.0f} s: {result._summary()['solved']:,} of {result._summary()['pairs']:,} pairs")


def _fill(folder, blocks):
    """Links to one solved block stand in for the others, which would take hours."""
    names = list(matrices.dtypes(False))
    entries = ledger.load(folder, ledger.stamps(folder, names, True))
    for place in itertools.combinations(range(blocks - 1), 2):
        if place[0] < 0.7 * blocks and not Path(folder, "cost/c", *map(str, place)).exists():
            for name, (i, j) in itertools.product(names, (place, place[::-1])):
                Path(folder, name, "c", str(i)).mkdir(exist_ok=True)
                os.link(Path(folder, name, "c/0/1"), Path(folder, name, "c", str(i), str(j)))
            entries[place] = entries[0, 1]
    stamps = ledger.stamps(folder, names, True)
    ledger.save(folder, {place: entry._replace(stamp=stamps[place]) for place, entry in entries.items()})


def many_workers():
    """What one pass of 256 measures of 32² asks of the scheduler. The workers are small, and share a process."""
    images = np.random.default_rng(SEED).random((256, 32, 32))
    for workers in (4, 16, 64):
        with small_cluster(workers) as client:
            tasks, driver, scheduler = traffic_of_a_pass(client, images, len(images) // workers)
        say(f"{workers} workers", f"{tasks} tasks; bytes through the driver {driver:,}, the scheduler {scheduler:,}")
    with local_client(2, 1) as client:
        run = dot.scaling_study(client, measures=[256], sides=[64], workers=[2], passes=5).isel(run=0)
    say("a task", f"{1e3 * float(run.task_seconds):.2f} ms")
    for count in (30_000, 10**6):
        found = dot.project_scaling(run, [1000], measures=count)
        seconds, tasks = found.projected_pass_seconds.item(), found.projected_tasks_per_pass.item()
        say(
            f"{count:,} of 64 x 64, 1,000 workers",
            f"{seconds:.1f} s, {tasks:.0f} tasks; best on {found.scheduler_limit:.0f}",
        )
