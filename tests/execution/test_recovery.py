"""Clusters that change under a job that has no store."""

import os

import dask
import dask.array as da
import numpy as np
import psutil
import pytest

import dot
from dot.execution.workers.launch import local_client
from tests.chaos import wait_until

pytestmark = pytest.mark.usefixtures("general_solver")
IMAGES = dot.read("sample:rings", count=4, resize=12).load()


@pytest.fixture
def own_client():
    """One for each test, since each changes it."""
    with local_client(1, 1) as client:
        yield client


@pytest.mark.parametrize(
    "chunks", [2, *(pytest.param(each, marks=pytest.mark.slow) for each in (None, (4, 100), {"bins": 2}))]
)
def test_a_killed_worker_changes_nothing(chunks, own_client, monkeypatch):
    """Dask replays the passes since the last cut, and the driver repeats none."""
    monkeypatch.setattr("dot.execution.workers.lineage._STEPS", 7)
    monkeypatch.setattr("dot.execution.chunks.whole.TASK_SECONDS", 0)
    options = {"reg": 2, "tol": 1e-8, "chunks": chunks}
    seen = []

    def watch(report):
        seen.append(report["iteration"])
        if len(seen) == 10:
            psutil.Process(*own_client.run(os.getpid).values()).kill()

    result = dot.barycenter(IMAGES, client=own_client, progress=watch, **options)
    expected = dot.barycenter(IMAGES, **options)
    assert seen == list(range(1, expected.iterations + 1)) and len(seen) > 10
    np.testing.assert_allclose(result.barycenter, expected.barycenter, atol=1e-12)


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
    monkeypatch.setattr("dot.execution.loop._MOST_LOSSES", 2)
    deadly = da.from_delayed(dask.delayed(os._exit)(1), (2, 3), float)
    with pytest.raises(dot.JobError, match="lost 2 times in a row"):
        dot.barycenter(deadly, client=own_client)


def test_a_cluster_without_workers_ends_in_a_clear_error(own_client):
    own_client.cluster.scale(0)
    wait_until(lambda: not own_client.nthreads())
    for job in (dot.barycenter, dot.pairwise):
        with pytest.raises(dot.JobError, match=r"no workers for 0\.5 seconds"):
            job(IMAGES, client=own_client, worker_timeout=0.5)
