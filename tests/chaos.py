"""A job in real processes, and the means to disturb it. Only processes that it started are signalled."""

import contextlib
import functools
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
import warnings
from collections import Counter
from unittest import mock

import dask
import numpy as np
import psutil
from dask.utils import key_split
from distributed import Client, LocalCluster, SchedulerPlugin

import dot

# Each is long in round trips and not in arithmetic, so that it lasts on a fast machine too.
COMMANDS = {
    "barycenter": (
        "barycenter sample:rings --resize 16 --method ibp --reg 2 --tol 1e-6 --chunks 2 --checkpoint-every 0.1"
    ),
    "transport": (
        "transport sample:rings sample:rings --resize 16 --method sinkhorn --reg 1 --tol 1e-6 --chunks 128 "
        "--checkpoint-every 0.1"
    ),
    "pairwise": "pairwise sample:rings --resize 12 --count 36 --chunks 2",
}
# A grid in parts, and measures that the workers of `tests.soak` must spill.
LARGE = {
    "split": "barycenter sample:rings --resize 64 --count 2 --reg 30 --tol 1e-7 --chunks bins=2",
    "spilled": "barycenter sample:rings --resize 192 --count 100 --reg 600 --tol 1e-6",
}
LARGE = {name: f"{command} --method ibp --checkpoint-every 2" for name, command in LARGE.items()}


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


class Traffic(SchedulerPlugin):
    """On the scheduler of a cluster in this process: the tasks that have ended, and the workers that ran them."""

    def __init__(self, client):
        self.scheduler = client.cluster.scheduler
        self.ended = []
        self.scheduler.add_plugin(self, name="traffic")

    def transition(self, key, start, finish, *_, worker=None, **__):
        if (start, finish) == ("processing", "memory"):
            self.ended.append((key_split(key), worker))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.scheduler.remove_plugin("traffic")

    def workers_of(self, name, since=0):
        return {worker for prefix, worker in self.ended[since:] if prefix == name}


@contextlib.contextmanager
def bytes_on_the_wire():
    """Of a `small_cluster`: all that its driver and its scheduler send and receive, heartbeats too."""
    from distributed.comm import tcp

    counts = Counter()
    real = tcp.TCP.write

    async def write(comm, *arguments, **options):
        size = await real(comm, *arguments, **options)
        counts[comm.local_address, comm.peer_address] += size
        return size

    def through(client):
        own = {comm.local_address for comm in (client.scheduler_comm.comm, *client.rpc._created)}
        ends = {"driver": own, "scheduler": {client.scheduler.address}}
        return {name: sum(size for link, size in counts.items() if ends[name] & set(link)) for name in ends}

    with mock.patch.object(tcp.TCP, "write", write):
        yield through


def traffic_of_a_pass(client, images, chunks):
    """On a `small_cluster`: the tasks, and the bytes through the driver and through the scheduler."""
    seen = []

    def look(_):
        seen.append((len(traffic.ended), *through(client).values()))

    with (
        Traffic(client) as traffic,
        bytes_on_the_wire() as through,
        warnings.catch_warnings(action="ignore"),
        mock.patch("dot.execution.workers.cluster._LOOK_SECONDS", 600),  # listing the workers goes by the clock
    ):
        dot.barycenter(images, client=client, progress=look, method="ibp", tol=1e-300, chunks=chunks, max_iter=6)
    return np.diff(seen[1:], axis=0).min(axis=0).tolist()


def wait_for_no_tasks(client):
    wait_until(lambda: not client.cluster.scheduler.tasks, 30)


@functools.cache
def undisturbed(job):
    if job in LARGE:
        side, count, reg = (64, 2, 30) if job == "split" else (192, 100, 600)
        return dot.barycenter(dot.read("sample:rings", resize=side, count=count), reg=reg, tol=1e-7)
    rings = dot.read(
        "sample:rings", resize=12 if job == "pairwise" else 16, count=36 if job == "pairwise" else 8
    ).load()
    if job == "pairwise":
        return dot.pairwise(rings)
    return (
        dot.barycenter(rings, reg=2, tol=1e-9)
        if job == "barycenter"
        else dot.transport(*rings[:2], reg=1, tol=1e-9, method="sinkhorn")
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
        command = [*prefix, sys.executable, "-m", "dot", *(COMMANDS | LARGE)[job].split(), "-o", str(store), *cluster]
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
