"""The same answers on threads and on two worker processes, however the work is cut."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import dot
from dot.solvers.select import BARYCENTER_METHODS, TRANSPORT_METHODS
from tests.chaos import wait_for_no_tasks
from tests.oracles import assert_brackets, dense, histograms, lp_transport, spaces

IMAGES = dot.read("sample:rings", count=6, resize=10).load()


@pytest.mark.parametrize("method", BARYCENTER_METHODS)
def test_a_barycenter_is_the_same_everywhere(method, client):
    options = {"method": method, "reg": 4, "tol": 1e-3, "weights": np.arange(6)}
    expected = dot.barycenter(IMAGES, **options)
    for where in ({"chunks": 1}, {"chunks": 2, "client": client}):
        found = dot.barycenter(da.from_array(IMAGES, (4, 5, 10)), **options, **where)
        assert np.abs(found.barycenter - expected.barycenter).sum() < 1e-8
    wait_for_no_tasks(client)


def solve_inside_a_task():
    from distributed import worker_client

    with worker_client():  # which leaves the worker with a default client
        pass
    return dot.barycenter(IMAGES, dry_run=True).addresses, dot.barycenter(IMAGES).converged


def test_a_job_inside_a_task_runs_where_it_is(client):
    assert client.submit(solve_inside_a_task).result(timeout=120) == (["this process"], True)


def test_an_address_or_the_current_client_serves_too(client):
    assert dot.barycenter(IMAGES, client=client.scheduler.address, dry_run=True).workers == 2
    with client.as_current():
        assert dot.barycenter(IMAGES, dry_run=True).workers == 2


def test_workers_read_each_file_once_and_the_client_none(client, tmp_path):
    def load(number):
        with (tmp_path / "reads").open("a") as file:
            file.write(f"{os.getpid()}\n")
        return IMAGES[number : number + 1]

    lazy = da.concatenate([da.from_delayed(dask.delayed(load)(number), (1, 10, 10), float) for number in range(6)])
    dot.barycenter(lazy, client=client, tol=0.01, store=tmp_path / "out.zarr")
    readers = list(map(int, (tmp_path / "reads").read_text().split()))
    assert len(readers) == 6 and set(readers) <= set(client.run(os.getpid).values())


@pytest.mark.parametrize("name", spaces())
def test_a_cost_in_blocks_gives_the_same_on_every_geometry(name):
    space, random = spaces()[name], np.random.default_rng(0)
    left, right = (histograms(random, 3, size, 0.3 * (name != "forbidden")) for size in dense(space).shape)
    for job, arguments, chunks in ((dot.transport, (left[0], right[0]), (4, 5)), (dot.barycenter, (left,), (2, 5))):
        whole, split = (job(*arguments, space, reg=0.1, tol=1e-9, chunks=each) for each in (None, chunks))
        assert (split.cost, split.lower) == pytest.approx((whole.cost, whole.lower), abs=1e-6)


@pytest.mark.parametrize("method", [method for method in TRANSPORT_METHODS if method not in ("exact", "greenkhorn")])
def test_every_method_runs_on_blocks(method):
    space = spaces()["matrix"]
    result = dot.transport(
        np.ones(11), np.ones(14), dot.Matrix(da.from_array(space.cost, 6)), method=method, chunks=6, rtol=0.05
    )
    assert_brackets(result, lp_transport(np.ones(11), np.ones(14), space.cost))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "greenkhorn"},
        {"reg": 0.1, "debias": True},
        {"regularizer": "l2", "reg": 5, "tol": 1e-2, "chunks": 7},
    ],
)
def test_transport_is_the_same_on_a_cluster(options, client):
    space = spaces()["function"]
    arguments = np.arange(1, 14), np.ones(9), space
    here, there = dot.transport(*arguments, **options), dot.transport(*arguments, **options, client=client)
    assert (there.cost, there.lower, there.divergence) == pytest.approx((here.cost, here.lower, here.divergence))
    np.testing.assert_array_equal(there.history["iteration"], here.history["iteration"])


def test_a_stored_cost_too_large_to_hold_is_read_again(client, tmp_path):
    random = np.random.default_rng(0)
    costs, measures = random.random((1500, 1400)), random.random((2, 1500))
    stored = dot.Matrix(zarr.create_array(tmp_path / "cost.zarr", data=costs, chunks=(500, 350)))
    options, tight = {"reg": 0.5, "tol": 1e-3}, {"memory_limit": "45MB", "chunks": (500, 350), "client": client}
    layout = dot.transport(measures[0], np.ones(1400), stored, dry_run=True, **options, **tight)
    assert 0 < layout.blocks_held < layout.cost_blocks == 12
    result = dot.transport(measures[0], np.ones(1400), stored, **options, **tight)
    expected = dot.transport(measures[0], np.ones(1400), dot.Matrix(costs), **options)
    assert (result.cost, result.lower) == pytest.approx((expected.cost, expected.lower))
    np.testing.assert_allclose(result.apply(np.arange(1400)), expected.apply(np.arange(1400)))
    result.plan.to_zarr(tmp_path / "plan.zarr")
    np.testing.assert_allclose(zarr.open_array(tmp_path / "plan.zarr")[:].sum(axis=0), 1 / 1400)

    expected = dot.barycenter(measures, dot.Matrix(costs), **options)
    found = dot.barycenter(measures, stored, **options, **tight | {"chunks": (1, 700), "memory_limit": "70MB"})
    np.testing.assert_allclose(found.barycenter, expected.barycenter, rtol=1e-6)


def test_pairwise_reads_a_stored_cost_whole_or_in_blocks(client):
    random = np.random.default_rng(1)
    costs, measures = random.random((2100, 2100)), histograms(random, 2, 2100, empty=0.99)
    expected = dot.pairwise(measures[:1], dot.Matrix(costs), others=measures[1:]).cost
    lazy = dot.Matrix(da.from_array(costs, 525))
    assert dot.pairwise(measures[:1], lazy, others=measures[1:], client=client).cost == pytest.approx(expected)
    with dask.config.set(num_workers=1):
        assert dot.pairwise(measures[:1], lazy, others=measures[1:], memory_limit="90MB", dry_run=True).blocks_held == 0
        assert dot.pairwise(measures[:1], lazy, others=measures[1:], memory_limit="90MB").cost == pytest.approx(
            expected
        )


def test_bad_input_on_a_worker_is_still_an_input_error(client):
    for job in (dot.barycenter, dot.pairwise):
        with pytest.raises(dot.InputError, match="no mass in measure 1"):
            job(da.from_array(IMAGES * (np.arange(6) != 1)[:, None, None], 2), client=client)


def test_a_task_that_always_fails_ends_in_a_clear_error(client):
    broken = da.from_delayed(dask.delayed(lambda: 1 / 0)(), (2, 3), float)
    for job in (dot.barycenter, dot.pairwise):
        with pytest.raises(dot.JobError, match="ZeroDivisionError"):
            job(broken, client=client)


def test_nothing_listens_beyond_loopback(client):
    import psutil

    pids = [os.getpid(), *client.run(os.getpid).values()]
    listening = [
        link.laddr.ip for pid in pids for link in psutil.Process(pid).net_connections() if link.status == "LISTEN"
    ]
    assert listening and set(listening) == {"127.0.0.1"}


def test_blocks_are_not_timed_by_shorter_tasks_or_by_another_job(client):
    """They would all wait on the worker that has the cost, since Dask steals no task that seems short."""
    prefixes = client.cluster.scheduler.task_prefixes
    for _ in range(2):
        earlier = set(prefixes)
        dot.pairwise(IMAGES, client=client, chunks=3)
        (name,) = (name for name in set(prefixes) - earlier if name.startswith("solve-block"))
        assert prefixes[name].state_counts["memory"] == 3
