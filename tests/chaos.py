"""A job in real processes, and the means to disturb it. Only processes that it started are signalled."""

import contextlib
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
import warnings

import dask
import numpy as np
import psutil

import dot

# Each is long in round trips and not in arithmetic, so that it lasts on a fast machine too.
COMMANDS = {
    "barycenter": (
        "barycenter sample:rings --resize 16 --method ibp --reg 0.6 --tol 1e-6 --chunks 2 --checkpoint-every 0.1"
    ),
    "transport": (
        "transport sample:rings sample:rings --resize 16 --method sinkhorn --reg 0.3 --tol 1e-6 --chunks 128 "
        "--checkpoint-every 0.1"
    ),
    "pairwise": "pairwise sample:rings --resize 12 --count 36 --chunks 2",
}
# These limit the job's arrays, so they need a running cluster. One takes two workers for a measure.
TIGHT = {
    "split": "barycenter sample:rings --resize 160 --count 2 --reg 150 --memory-limit 9.4MB",
    "streamed": "barycenter sample:rings --resize 64 --count 40 --reg 15 --memory-limit 5.5MB",
}
TIGHT = {name: f"{command} --tol 1e-7 --method ibp --checkpoint-every 0.3" for name, command in TIGHT.items()}


def wait_until(condition, seconds=180, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def small_cluster(workers, **options):
    """Real workers with real connections, but in this process: many of them start at once."""
    from distributed import Client, LocalCluster

    settings = {"memory_limit": "20GB", "threads_per_worker": 1, "silence_logs": logging.CRITICAL} | options
    with (
        dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}),
        LocalCluster(
            n_workers=workers, processes=False, host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False}, **settings,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        yield client


def traffic_of_a_pass(client, images):
    """Through the scheduler of a `small_cluster`: the calls, their bytes both ways, and the tasks' transitions."""
    scheduler = client.cluster.scheduler
    sizes = []
    seen = []

    async def broadcast(msg, **options):
        replies = await scheduler.broadcast(msg=msg, **options)
        if msg["op"] == "dask_ot_call":
            sizes.append(len(msg["request"]) + sum(len(reply["value"]) for reply in replies.values()))
        return replies

    def look(_):
        assert all(map(groups_on, client.cluster.workers.values()))
        seen.append((len(sizes), sum(sizes), scheduler.transition_counter))

    scheduler.handlers["broadcast"] = broadcast
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        dot.barycenter(images, client=client, progress=look, method="ibp", tol=1e-300, chunks=1, max_iter=4)
    return np.subtract(seen[3], seen[2]).tolist()


def groups_on(worker):
    """The chunks that jobs keep on a worker, for each thread."""
    tenancies = worker.plugins["dask-ot"].tenancies.values() if "dask-ot" in worker.plugins else ()
    return [group for tenancy in tenancies for node in tenancy.nodes.values() for group in node.groups]


def undisturbed(job):
    if job in TIGHT:
        side, count, reg = (160, 2, 150) if job == "split" else (64, 40, 15)
        return dot.barycenter(dot.read("sample:rings", resize=side, count=count), reg=reg, tol=1e-9)
    rings = dot.read(
        "sample:rings", resize=12 if job == "pairwise" else 16, count=36 if job == "pairwise" else 8
    ).load()
    if job == "pairwise":
        return dot.pairwise(rings)
    return (
        dot.barycenter(rings, reg=0.6, tol=1e-9)
        if job == "barycenter"
        else dot.transport(*rings[:2], reg=0.3, tol=1e-9, method="sinkhorn")
    )


def assert_matches(store, expected):
    found = dot.open(store)
    assert found.converged
    np.testing.assert_allclose([found.cost, found.lower], [expected.cost, expected.lower], rtol=1e-4)
    if hasattr(found, "barycenter"):
        assert np.abs(found.barycenter - expected.barycenter).sum() < 1e-3


class Run:
    def __init__(self, job, store, workers=2, scheduler=None, prefix=()):
        self.store, self.job = store, job
        cluster = ["--scheduler", scheduler] if scheduler else ["--workers", str(workers), "--threads", "1"]
        command = [*prefix, sys.executable, "-m", "dot", *(COMMANDS | TIGHT)[job].split(), "-o", str(store), *cluster]
        self.log = store.with_suffix(".log")
        with self.log.open("a") as log:
            self.driver = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, start_new_session=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.driver.pid, signal.SIGKILL)  # the group that this run leads
        self.driver.wait()

    @property
    def is_over(self):
        return self.driver.poll() is not None

    def workers(self):
        with contextlib.suppress(psutil.Error):
            return [child for child in self.driver.children() if "--multiprocessing-fork" in child.cmdline()]
        return []

    def _committed(self):
        with contextlib.suppress(OSError):
            return json.loads((self.store / "zarr.json").read_text())["attributes"]["checkpoints"]
        return []

    def _mark(self):
        return len(list(self.store.glob("status/c/*/*"))) if self.job == "pairwise" else self._committed()

    def wait_for_progress(self):
        """Until something new is stored twice, since the first may have been under way."""
        for _ in range(2):
            before = self._mark()
            try:
                wait_until(lambda before=before: self.is_over or (self._mark() or before) != before)
            except AssertionError as error:
                error.add_note(self.log.read_text())
                raise

    def wait_for_a_write(self):
        """Until a checkpoint, or a block, is half written."""
        if self.job == "pairwise":
            wait_until(lambda: self.is_over or len(list(self.store.glob("cost/c/*/*"))) > self._mark(), pause=0)
        else:
            wait_until(
                lambda: (
                    self.is_over
                    or {path.parent.name for path in self.store.glob("checkpoint/*/state")} - set(self._committed())
                ),
                pause=0.001,
            )

    def kill(self, victim):
        """Returns whether there was anything to kill."""
        chosen = {"driver": [self.driver], "worker": self.workers()[:1], "workers": self.workers()}[victim]
        if self.is_over:
            return False
        for process in chosen:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        return bool(chosen)

    def end(self):
        """A slow machine may take long, as long as the job gets on."""
        while not self.is_over:
            self.wait_for_progress()
        return self.driver.wait()
