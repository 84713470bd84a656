"""Clusters that are shared, that adapt, and whose workers come and go."""

import asyncio
import contextlib
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client, Event, LocalCluster, Status

import dot
from dot.execution.workers import allocator
from dot.execution.workers.cluster import Cluster, connect_to
from tests.chaos import Traffic, free_port, small_cluster, wait_for_no_tasks, wait_until

IMAGES = dot.read("sample:rings", count=6, resize=12).load()
# Over 6,000 passes. A still smaller tol would be given up at the first check.
ENDLESS = {"method": "ibp", "reg": 0.02, "tol": 1e-15, "chunks": 1}
COSTS = np.random.default_rng(0).random((800, 800))
# Its blocks fit on three workers, and not on two.
ON_THREE = partial(dot.transport, np.ones(800), np.ones(800), dot.Matrix(COSTS), reg=0.1, memory_limit=35.5e6)


class Enough(Exception):
    pass


def stop_when(condition):
    def look(report):
        if condition(report):
            raise Enough

    return look


@pytest.mark.slow
def test_a_job_waits_for_the_workers_that_it_needs(caplog):
    with small_cluster(1) as client:
        assert ON_THREE(client=client, dry_run=True).workers_missing == 2
        with pytest.raises(dot.JobError, match=r"fewer than 3 workers for 0\.3 seconds.*cannot fit"):
            ON_THREE(client=client, worker_timeout=0.3)
        with pytest.raises(dot.JobError, match="max_time ran out"):
            ON_THREE(client=client, max_time=0.3)

        def replace_one(report):
            if report["iteration"] == 1 and not replaced:
                replaced.append(client.cluster.workers[0])
                client.cluster.scale(2)
                wait_until(lambda: len(client.nthreads()) == 2)
                threading.Timer(0.5, client.cluster.scale, [3]).start()

        replaced = []
        for count in (2, 3):
            threading.Timer(0.3 * count, client.cluster.scale, [count]).start()
        assert ON_THREE(client=client, progress=replace_one).cost == pytest.approx(ON_THREE(memory_limit=None).cost)


@pytest.mark.slow
@pytest.mark.parametrize("job", [dot.barycenter, dot.pairwise])
def test_an_adaptive_cluster_is_asked_for_workers_and_keeps_them(job, monkeypatch):
    monkeypatch.setattr("dot.execution.loop._LOOK_SECONDS", 0.05)
    monkeypatch.setattr("dot.execution.loop._LOOK_SECONDS", 0.05)
    with small_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=3, interval="50ms", wait_count=2)
        seen = []

        def look(_):
            workers = list(client.cluster.workers.values())
            busy = {worker.address for worker in workers if job is dot.pairwise or worker.data}
            if len(busy) == 3 or seen:
                seen.append((time.monotonic(), busy))
            return bool(seen) and seen[-1][0] > seen[0][0] + 1

        options = ENDLESS if job is dot.barycenter else {"chunks": 1}
        with pytest.raises(Enough):
            job(
                np.tile(IMAGES, (1 if job is dot.barycenter else 40, 1, 1)),
                client=client,
                progress=stop_when(look),
                **options,
            )
        assert all(busy == seen[0][1] for _, busy in seen)
        wait_until(lambda: not client.nthreads(), 30)


def test_a_worker_that_leaves_in_good_order_loses_nothing(tmp_path):
    seen = []

    def look(report):
        seen.append(report["iteration"])
        if len(seen) in (5, 30):  # as at the end of its lifetime
            (name,) = client.cluster.workers
            worker = client.cluster.workers.pop(name)
            del client.cluster.worker_spec[name]
            worker.loop.add_callback(worker.close_gracefully)
            wait_until(lambda: not client.nthreads())
            threading.Timer(0.3, client.cluster.scale, [1]).start()

    options = ENDLESS | {"reg": 1, "tol": 1e-5, "chunks": 3}
    with small_cluster(1) as client:
        result = dot.barycenter(IMAGES, client=client, store=tmp_path, progress=look, **options)
    assert seen == list(range(1, result.iterations + 1)) and result.iterations > 30
    np.testing.assert_allclose(result.barycenter, dot.barycenter(IMAGES, **options).barycenter, atol=1e-9)


@pytest.fixture
def short_lived():
    for job in (dot.barycenter, dot.pairwise):
        job(IMAGES, reg=1)  # no worker lives long enough to compile
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "60s"}),
        LocalCluster(n_workers=1, threads_per_worker=1, lifetime="10s", lifetime_restart=True, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_barycenter_loses_no_pass_to_the_lifetime_of_a_worker(short_lived, tmp_path):
    seen = []
    workers = set()

    def stop_on_the_next_worker(report):
        seen.append(report["iteration"])
        if len(seen) % 20 == 1:  # mostly, a call should be under way when the worker retires
            workers.update(short_lived.nthreads())
        if len(workers) > 1:
            raise Enough

    options = ENDLESS | {"worker_timeout": 90}
    with pytest.raises(Enough):
        dot.barycenter(IMAGES, client=short_lived, store=tmp_path, progress=stop_on_the_next_worker, **options)
    assert seen == list(range(1, len(seen) + 1))


@pytest.mark.slow
def test_a_block_of_pairs_that_outlasts_every_worker_gets_on(short_lived, tmp_path):
    first = short_lived.nthreads()
    with pytest.warns(dot.ConvergenceWarning):
        measures = np.tile(IMAGES, (150, 1, 1))
        result = dot.pairwise(measures, client=short_lived, store=tmp_path, reg=1, chunks=900, max_time=25)
    assert short_lived.nthreads() != first
    assert 0 < result._summary()["solved"] < result._summary()["pairs"]


@pytest.mark.parametrize("chunks", [1, {"bins": 2}])
def test_workers_that_pause_retire_and_join_change_nothing(chunks, general_solver):
    options = {"reg": 4, "tol": 1e-7, "chunks": chunks}
    marks = {}

    async def pause(worker):
        """The job waits for the tasks that a paused worker already has, so the worker must wake by the clock."""
        worker.status = Status.paused
        await asyncio.sleep(1)
        worker.status = Status.running

    def disturb(report):
        first, *_ = client.cluster.workers.values()
        if report["iteration"] == 2:
            first.loop.add_callback(pause, first)
        elif report["iteration"] == 4:
            wait_until(lambda: first.status == Status.running)
            client.cluster.scale(3)
            client.wait_for_workers(3)
            time.sleep(0.6)  # until the job next looks
            marks["joined"] = len(traffic.ended)
        elif report["iteration"] == 7:
            marks["busy"] = {worker for _, worker in traffic.ended[marks["joined"] :]}
            client.retire_workers([first.address])

    with (
        dask.config.set({"distributed.worker.memory.pause": False}),  # or Dask would wake the worker at once
        small_cluster(2) as client,
        Traffic(client) as traffic,
    ):
        found = dot.barycenter(IMAGES, client=client, progress=disturb, **options)
    expected = dot.barycenter(IMAGES, **options)
    assert found.iterations == expected.iterations > 7 and len(marks["busy"]) == 3
    np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-12)


@contextlib.contextmanager
def two_workers_that_stand_still():
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        small_cluster(2) as client,
        pytest.raises(dot.JobError, match=r"Nothing has run for 0\.5 seconds.*paused the worker.*more memory"),
    ):
        yield client


def pause_for_good(worker):
    worker.loop.add_callback(setattr, worker, "status", Status.paused)
    wait_until(lambda: worker.status == Status.paused)


@pytest.mark.parametrize(("job", "chunks"), [(dot.barycenter, 1), (dot.barycenter, {"bins": 2}), (dot.pairwise, 1)])
def test_workers_that_never_wake_are_a_clear_error_and_the_store_goes_on(job, chunks, general_solver, tmp_path):
    def disturb(_):
        for worker in client.cluster.workers.values():
            pause_for_good(worker)

    job = partial(job, IMAGES, reg=4, tol=1e-5, chunks=chunks)
    with two_workers_that_stand_still() as client:
        job(client=client, store=tmp_path, progress=disturb, worker_timeout=0.5)
    assert job(store=tmp_path).cost == pytest.approx(job().cost, rel=1e-4)


def test_one_paused_worker_that_holds_a_task_is_a_clear_error():
    with two_workers_that_stand_still() as client:
        worker = client.cluster.workers[0]
        gate = Event(client=client)
        futures = client.map(lambda _, gate: gate.wait(), range(2), gate=gate, workers=[worker.address])
        wait_until(lambda: worker.state.executing and worker.state.ready)
        pause_for_good(worker)
        gate.set()
        Cluster(client, patience=0.5, until=np.inf).gather(futures)


def test_two_jobs_share_a_cluster():
    with small_cluster(2) as client, ThreadPoolExecutor(2) as pool:
        job = partial(dot.barycenter, reg=4, tol=1e-3, chunks=2)
        found = list(pool.map(partial(job, client=client), [IMAGES, IMAGES[:4]]))
    assert [each.cost for each in found] == pytest.approx([job(IMAGES).cost, job(IMAGES[:4]).cost])


@pytest.mark.parametrize(("job", "look_seconds"), [(dot.barycenter, 0), (dot.barycenter, 99), (dot.pairwise, 99)])
@pytest.mark.usefixtures("general_solver")  # which reports each iteration
def test_a_lost_cluster_is_a_clear_error_and_the_store_goes_on(job, look_seconds, tmp_path, monkeypatch):
    monkeypatch.setattr("dot.execution.loop._LOOK_SECONDS", look_seconds)
    options = {"reg": 1, "tol": 1e-4, "chunks": 1, "store": tmp_path}
    options |= {"checkpoint_every": 1e-6} if job is dot.barycenter else {}
    seen = []

    def close(report):
        seen.append(report)
        if len(seen) == 3:
            client.cluster.close()

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        small_cluster(1) as client,
        pytest.raises(dot.JobError, match="connection to the scheduler is lost"),
    ):
        job(IMAGES, client=client, progress=close, **options)
    seen.clear()
    assert job(IMAGES, progress=seen.append, **options).converged
    assert seen[0]["iteration"] == 3 if job is dot.barycenter else seen[0]["done"] > 3


def test_the_chunks_of_a_killed_client_are_freed(client):
    script = f"import dot, sys; dot.barycenter('sample:rings', client=sys.argv[1], **{ENDLESS})"
    with subprocess.Popen([sys.executable, "-c", script, client.scheduler.address]) as job:
        wait_until(lambda: all(client.has_what().values()))
        job.kill()
    wait_for_no_tasks(client)


def test_a_scheduler_that_starts_late_is_waited_for(monkeypatch):
    monkeypatch.setattr("dot.execution.workers.cluster._CONNECT_SECONDS", 0.3)
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    with pytest.raises(dot.InputError, match="Cannot reach a Dask scheduler"):
        connect_to(address)
    with ThreadPoolExecutor() as pool:
        late = pool.submit(connect_to, address, 60)
        time.sleep(1)
        with small_cluster(0, scheduler_port=port), late.result() as client:
            assert client.status == "running"


def test_a_job_puts_back_the_settings_that_it_changes(client, monkeypatch):
    before = dict(os.environ), dask.config.get("distributed.admin").copy()
    dot.pairwise(IMAGES, client=client, progress=lambda _: None)
    assert (dict(os.environ), dask.config.get("distributed.admin")) == before

    settings = {}
    glibc = type("Glibc", (), {"mallopt": staticmethod(settings.__setitem__)})
    monkeypatch.setattr(allocator, "_fixed_allocator", lambda: glibc)
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    during = []
    dot.barycenter(IMAGES, progress=lambda _: during.append(dict(settings)))
    assert during[0] == {-1: 2**26, -3: 2**25} and settings == {-1: 65536, -3: 2**17}
