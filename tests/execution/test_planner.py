import logging
import tracemalloc

import dask.array as da
import numpy as np
import pytest

import dot
from dot.execution.machines import Machines
from dot.execution.planner import Demand, for_barycenter, for_pairwise
from dot.execution.workers.executor import Worker
from tests.chaos import small_cluster

RANDOM = np.random.default_rng(0)


def test_a_job_that_cannot_fit_is_refused_with_figures_and_a_remedy():
    with pytest.raises(dot.InputError, match=r"needs about [\d.]+ TiB of scratch disk.* is available\. Point"):
        dot.barycenter(da.ones((10**6, 512, 512), chunks=(10**4, 512, 512)))
    with pytest.raises(dot.InputError, match=r"needs about [\d.]+ TiB of memory.* is available\. Add memory"):
        dot.barycenter(da.ones((2, 2048, 2048, 2048), chunks=(1, 256, 2048, 2048)))
    with pytest.raises(dot.InputError, match="Give a store"):
        dot.pairwise(da.ones((10**6, 4)))


@pytest.mark.parametrize(("count", "side"), [(10, 8), (1000, 28), (10**6, 28), (4, 2048), (500, 512)])
def test_more_workers_never_make_the_plan_slower(count, side):
    grid = dot.Grid((side, side))
    whole = []
    for workers in (1, 2, 3, 5, 6, 16, 21, 22, 64, 200, 1000):
        machines = Machines([Worker(f"{number:04}", 1, 5e9) for number in range(workers)], is_remote=True)
        whole.append(for_barycenter(Demand([grid], count, 6), machines).pass_seconds)
    assert whole == sorted(whole, reverse=True)


def test_a_matrix_of_100_000_squared_has_few_files_and_enough_blocks():
    machines = Machines([Worker(str(number), 10, 2e10) for number in range(1000)], is_remote=True)
    for matrices in (3, 4):
        blocks = for_pairwise(dot.Grid((28, 28)), (10**5, 10**5), machines, None, 1e-3, 0, matrices).measure_chunks
        assert matrices * blocks**2 < 99_000 and blocks * (blocks + 1) / 2 > 10_000


def test_the_choice_is_logged_and_can_be_overridden(caplog):
    with caplog.at_level(logging.INFO, "dot"):
        layout = dot.barycenter(np.ones((10, 30)), chunks=(4, 16), dry_run=True)
    assert (layout.measure_chunks, layout.cost_blocks) == (3, 4)
    assert "3 chunk(s) of up to 4" in caplog.text and "memory per worker" in caplog.text


@pytest.mark.filterwarnings("ignore::dot.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("job", "arguments", "options"),
    [
        (dot.barycenter, (RANDOM.random((2000, 28, 28)),), {}),
        (dot.barycenter, (RANDOM.random((300, 28, 28)),), {"method": "aam"}),
        (dot.barycenter, (RANDOM.random((3, 64, 64, 64)),), {"debias": True}),
        (dot.barycenter, (RANDOM.random((50, 2000)), dot.Points(RANDOM.random((2000, 2)))), {}),
        (dot.transport, tuple(RANDOM.random((2, 512, 512))), {}),
        (dot.transport, (dot.Cloud(RANDOM.random((2000, 2))), dot.Cloud(RANDOM.random((2000, 2)))), {}),
        (dot.pairwise, (RANDOM.random((8, 64, 64)),), {"reg": 10}),
    ],
)
def test_peak_memory_is_within_the_estimate(job, arguments, options):
    job(*arguments, **options, max_iter=1)  # compiling takes memory of its own
    tracemalloc.start()
    job(*arguments, **options, max_iter=12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= job(*arguments, **options, dry_run=True).memory_per_worker


def test_a_simplex_that_fits_no_worker_runs_in_the_driver():
    a, b = map(dot.Cloud, np.random.default_rng(0).random((2, 100_000, 3)))
    with small_cluster(1, memory_limit="600MB") as client:
        plan = dot.transport(a, b, client=client, dry_run=True)
    assert plan.solver == "sparse-simplex" and "runs in the driver" in plan.reason
