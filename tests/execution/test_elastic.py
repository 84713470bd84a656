"""Clusters that are shared, that adapt, and whose workers come and go."""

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
from distributed import Client, LocalCluster

import dot
from dot.execution.workers import allocator
from dot.execution.workers.cluster import connect_to
from tests.chaos import free_port, groups_on, small_cluster, traffic_of_a_pass, wait_until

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


@pytest.mark.parametrize("workers", [4, 16, pytest.param(64, marks=pytest.mark.slow)])
def test_a_pass_sends_the_same_through_the_scheduler_on_any_number_of_workers(workers):
    images = np.random.default_rng(0).random((64, 16, 16))
    with small_cluster(workers) as client:
        calls, size, transitions = traffic_of_a_pass(client, images)
    assert (calls, transitions) == (1, 0)
    assert 5 * 8 * 256 < size < 5 * 8 * 256 + 2000  # five vectors


@pytest.mark.slow
def test_a_job_waits_for_the_workers_that_it_needs(caplog):
    with small_cluster(1) as client:
        assert ON_THREE(client=client, dry_run=True).workers_missing == 2
        with pytest.raises(dot.InputError, match=r"fewer than 3 workers for 0\.3 seconds.*cannot fit"):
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
    monkeypatch.setattr("dot.execution.driver._LOOK_SECONDS", 0.05)
    monkeypatch.setattr("dot.execution.pairwise.stream._ASK_SECONDS", 0.05)
    with small_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=3, interval="50ms", wait_count=2)
        seen = []

        def look(_):
            workers = list(client.cluster.workers.values())
            busy = {worker.address for worker in workers if job is dot.pairwise or groups_on(worker)}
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

    options = ENDLESS | {"reg": 1, "tol": 1e-5}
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


def test_a_reply_that_is_lost_costs_no_work_and_no_pass_runs_twice(caplog):
    """As when Dask cuts its connections to a worker that retires."""
    options = {"reg": 1, "tol": 1e-4, "chunks": 1}
    lost = {}

    async def broadcast(msg, **more):
        replies = await scheduler.broadcast(msg=msg, **more)
        return {} if msg["op"] == "dask_ot_call" and lost.setdefault(msg["key"], replies) is replies else replies

    with small_cluster(2) as client:
        scheduler = client.cluster.scheduler
        scheduler.handlers["broadcast"] = broadcast
        result = dot.barycenter(IMAGES, client=client, **options)
    expected = dot.barycenter(IMAGES, **options)
    assert len(lost) > result.iterations == expected.iterations and "Recovering" not in caplog.text
    np.testing.assert_allclose(result.barycenter, expected.barycenter, atol=1e-8)


def test_of_two_jobs_that_do_not_fit_together_one_waits():
    with small_cluster(1) as client:
        one = partial(dot.barycenter, IMAGES, client=client, method="ibp", reg=1, tol=1e-3)
        (worker,) = client.cluster.scheduler.workers.values()
        worker.memory_limit = (1.5 * one(dry_run=True).memory_per_worker + 3e8) / 0.7
        order = []

        def inside(report):
            with pytest.raises(dot.JobError, match="Other jobs held"):
                one(worker_timeout=0.1)
            raise Enough

        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(lambda name: one(progress=lambda _, name=name: order.append(name)), "ab"))
        assert all(result.converged for result in results) and "".join(order).count(order[0] + order[-1]) == 1
        assert order[-1] + order[0] not in "".join(order)
        with pytest.raises(Enough):
            one(progress=inside)


def test_the_chunks_of_a_killed_client_are_freed(client):
    script = f"import dot, sys; dot.barycenter('sample:rings', client=sys.argv[1], **{ENDLESS})"
    with subprocess.Popen([sys.executable, "-c", script, client.scheduler.address]) as job:
        wait_until(lambda: all(client.run(lambda dask_worker: bool(groups_on(dask_worker))).values()))
        job.kill()
    wait_until(lambda: not any(client.run(lambda dask_worker: bool(groups_on(dask_worker))).values()), 30)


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
