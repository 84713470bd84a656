"""Clusters that change under a job that has no store."""

import os

import dask
import dask.array as da
import numpy as np
import psutil
import pytest

import dot
from dot.execution.workers.launch import local_client
from tests.chaos import groups_on, wait_until

IMAGES = dot.read("sample:rings", count=4, resize=12).load()
OPTIONS = {"method": "ibp", "reg": 1, "tol": 1e-6, "chunks": 1}


@pytest.fixture
def own_client():
    """One for each test, since each changes it."""
    with local_client(1, 1) as client:
        yield client


def test_a_lost_worker_costs_only_the_work_since_the_last_checkpoint(own_client):
    seen = []

    def watch(report):
        seen.append(report["iteration"])
        if len(seen) == 10:
            psutil.Process(*own_client.run(os.getpid).values()).kill()

    result = dot.barycenter(IMAGES, client=own_client, checkpoint_every=1e-3, progress=watch, **OPTIONS)
    assert seen.count(1) == 1 and len(seen) <= result.iterations + 1
    np.testing.assert_allclose(result.barycenter, dot.barycenter(IMAGES, **OPTIONS).barycenter, atol=1e-7)


@pytest.mark.slow
def test_a_new_worker_gets_work(own_client, monkeypatch):
    monkeypatch.setattr("dot.execution.driver._LOOK_SECONDS", 0.01)
    busy = []

    def watch(report):
        if report["iteration"] == 3:
            own_client.cluster.scale(2)
            own_client.wait_for_workers(2)
        busy.append(sum(own_client.run(lambda dask_worker: bool(groups_on(dask_worker))).values()))

    result = dot.barycenter(IMAGES, client=own_client, progress=watch, **OPTIONS)
    assert (busy[0], busy[-1], len(busy)) == (1, 2, result.iterations)


@pytest.mark.slow
def test_a_slow_restart_does_not_lose_the_worker_for_good():
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"}), local_client(1, 1) as client:
        psutil.Process(*client.run(os.getpid).values()).kill()
        assert dot.barycenter(IMAGES, client=client, tol=0.1).converged


def test_a_cluster_closes_whole_right_after_a_loss():
    before = set(psutil.Process().children())
    with local_client(1, 1) as client:
        psutil.Process(*client.run(os.getpid).values()).kill()
        wait_until(lambda: not client.nthreads(), pause=0)
    assert not [
        child for child in set(psutil.Process().children()) - before if "--multiprocessing-fork" in child.cmdline()
    ]


@pytest.mark.slow
def test_a_task_that_kills_every_worker_ends_in_a_clear_error(own_client, monkeypatch):
    monkeypatch.setattr("dot.execution.driver._MOST_LOSSES", 2)
    deadly = da.from_delayed(dask.delayed(os._exit)(1), (2, 3), float)
    with pytest.raises(dot.JobError, match="lost 2 times in a row"):
        dot.barycenter(deadly, client=own_client)


def test_a_cluster_without_workers_ends_in_a_clear_error(own_client):
    own_client.cluster.scale(0)
    wait_until(lambda: not own_client.nthreads())
    for job in (dot.barycenter, dot.pairwise):
        with pytest.raises(dot.JobError, match=r"no workers for 0\.5 seconds"):
            job(IMAGES, client=own_client, worker_timeout=0.5)
