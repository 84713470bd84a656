"""A store belongs to one problem, and is written by one job."""

import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import dot
from dot.errors import StoreUnseen
from dot.store import fence, lock
from tests.chaos import wait_until
from tests.store.jobs import CLOUDS, FORMAT_1, MEASURES

FIXTURES = Path(__file__).with_name("format_1")
NEAR = [dot.Cloud([place, place + 0.01]) for place in (0, 10, 0.1)]


def capped_at(cap):
    return lambda x, y: np.minimum(np.abs(x - y.T), cap)


def test_a_task_of_an_earlier_job_cannot_write(client, tmp_path):
    def slow(x, y):
        """On a worker, waits in the block until the next job has ended."""
        if (tmp_path / "out" / "zarr.json").exists() and x[0, 0] == 0 and y[0, 0] == 10:
            (tmp_path / "waiting").touch()
            wait_until((tmp_path / "go").exists)
        return capped_at(3)(x, y)

    def stop(_):
        wait_until((tmp_path / "waiting").exists)
        raise KeyboardInterrupt

    clouds = NEAR[:2]
    with pytest.raises(KeyboardInterrupt):
        dot.pairwise(clouds, cost=slow, store=tmp_path / "out", client=client, chunks=1, progress=stop)
    dot.pairwise(clouds, cost=capped_at(8), store=tmp_path / "out", overwrite=True, chunks=1)
    (tmp_path / "go").touch()
    wait_until(lambda: not any(client.run(lambda dask_worker: dask_worker.active_keys).values()))
    np.testing.assert_allclose(dot.open(tmp_path / "out").cost, [[0, 8], [8, 0]])


def test_nor_can_one_that_had_already_passed_the_check(tmp_path, monkeypatch):
    held = []
    real = fence.Fence.around
    monkeypatch.setattr(fence.Fence, "around", lambda *arguments: held.append(real(*arguments)) or held[-1])
    first = dot.pairwise(NEAR, store=tmp_path).cost
    for value in (7, np.nan):  # for the second, Zarr would delete the chunk
        with pytest.raises(FileNotFoundError):
            held[0][...] = value
    np.testing.assert_array_equal(dot.open(tmp_path).cost, first)


def test_a_killed_job_leaves_no_way_to_write(tmp_path):
    (tmp_path / "checkpoint").mkdir()
    killed = fence.fenced(str(tmp_path))
    old = killed.__enter__()
    with fence.fenced(str(tmp_path)) as new, pytest.raises(StoreUnseen):
        new.check()
        old.check()
    assert not os.listdir(tmp_path / "checkpoint")


def test_a_cost_function_is_known_by_all_its_values(tmp_path):
    assert dot.pairwise(NEAR, cost=capped_at(3), store=tmp_path, chunks=2).cost[0, 1] == pytest.approx(3)
    assert dot.pairwise(NEAR, cost=capped_at(3), store=tmp_path, chunks=1, progress=pytest.fail).converged
    with pytest.raises(dot.InputError, match="differs in its costs"):
        dot.pairwise(NEAR, cost=capped_at(8), store=tmp_path)


def test_also_by_those_that_only_debiasing_uses(tmp_path):
    def with_floor(floor):
        return lambda x, y: np.maximum(np.abs(x - y.T), floor)

    job = partial(dot.transport, *NEAR[:2], reg=1, debias=True, store=tmp_path)
    job(cost=with_floor(0))
    with pytest.raises(dot.InputError, match="costs within the supports"):
        job(cost=with_floor(1))


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_a_released_store_is_checked_against_the_function(state, tmp_path):
    def other(x, y):  # the same between the clouds that format 1 looked at
        return np.minimum(np.abs(x - y.T), 3) * (2 if max(x.max(), y.max()) > 4 else 1)

    shutil.unpack_archive(FIXTURES / f"pairwise-function-{state}.zip", tmp_path)
    with pytest.raises(dot.InputError, match="differs in its costs"):
        dot.pairwise(CLOUDS, cost=other, reg=0.1, store=tmp_path)
    assert FORMAT_1["pairwise-function"](store=tmp_path).converged


@pytest.mark.parametrize("job", ["transport", "pairwise"])
def test_a_released_result_that_was_wrongly_called_converged_is_solved_again(job, tmp_path):
    shutil.unpack_archive(FIXTURES / f"{job}-too-loose.zip", tmp_path)
    x = np.random.default_rng(0).random((31, 2))
    x[0, 0] = 1e8
    clouds = dot.Cloud(x), dot.Cloud(x + np.array([0.1, 0.2]))
    assert np.max(dot.open(tmp_path).cost) > 0.1
    result = dot.transport(*clouds, store=tmp_path) if job == "transport" else dot.pairwise(clouds, store=tmp_path)
    assert np.max(result.cost) == np.max(dot.open(tmp_path).cost) == pytest.approx(0.05)


def test_a_general_problem_is_checked_at_its_solution(tmp_path):
    def huber(centre):
        """All alike near the start, where only the slope shows."""

        def function(x):
            step = x[0] - centre
            return (step**2 / 2 + 0.5 if abs(step) < 1 else abs(step)) - centre, np.clip(x - centre, -1, 1)

        return function

    solve = partial(dot.optimize.accelerated_gradient, x0=[0.0], store=tmp_path)
    assert solve(huber(5)).x == pytest.approx(5, abs=1e-5) == solve(huber(5), progress=pytest.fail).x
    with pytest.raises(dot.InputError, match="other values at the solution"):
        solve(huber(8))


class Ridge:
    """With a linear term in one column, which a probe of two columns cannot see."""

    modulus = 1.0

    def __init__(self, slope):
        self.slope = slope

    def value(self, plan):
        return np.sum(plan**2) / 2 + self.slope * plan[:1, 3:4].sum()

    def argmax(self, scores):
        scores = scores.copy()
        scores[:1, 3:4] -= self.slope
        return np.maximum(scores, 0)


@pytest.mark.parametrize("mass", [None, 7.5])
def test_so_is_a_regulariser(mass, tmp_path):
    job = partial(dot.transport, *MEASURES[:2], reg=50, mass=mass, store=tmp_path)
    assert job(regularizer=Ridge(0.0)).objective == job(regularizer=Ridge(0.0), progress=pytest.fail).objective
    with pytest.raises(dot.InputError, match="other values at the solution"):
        job(regularizer=Ridge(-5.0))


def test_a_pair_that_was_cut_short_on_a_forbidden_move_goes_on(tmp_path):
    random = np.random.default_rng(1)
    clouds = [dot.Cloud(np.linspace(0, 1, 40) + random.normal(0, 0.01, 40)) for _ in range(2)]

    def cost(x, y):
        return np.where(np.abs(x - y.T) < 0.08, np.cos(50 * x * y.T), np.inf)

    job = partial(dot.pairwise, clouds[:1], others=clouds[1:], cost=cost)
    with pytest.warns(dot.ConvergenceWarning):
        short = job(store=tmp_path, max_iter=1)
    assert short.status[0, 0] == dot.Status.MAX_ITER and short.cost[0, 0] == np.inf
    assert job(store=tmp_path).cost == pytest.approx(job().cost)


@pytest.mark.parametrize("host", ["this", "another"])
def test_the_lock_holds_where_flock_is_local_to_a_node(host, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.2)

    def second_job(_):
        with monkeypatch.context() as patch, pytest.raises(dot.InputError, match="in use by another job"):
            if host == "another":
                patch.setattr("socket.gethostname", lambda: host)
            dot.pairwise(MEASURES, store=tmp_path, overwrite=True)

    assert dot.pairwise(NEAR, store=tmp_path, progress=second_job).converged
