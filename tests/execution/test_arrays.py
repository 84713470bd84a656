"""A barycenter's chunks as Dask arrays: what the scheduler and the workers see of a job."""

import gc
import re
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from dask.sizeof import sizeof

import dot
from dot.execution.chunks import arrays
from dot.io.samples import rings
from tests.chaos import Traffic, bytes_on_the_wire, small_cluster, traffic_of_a_pass, wait_for_no_tasks, wait_until

IMAGES = rings(6, (10, 10))
RANDOM = np.random.default_rng(0)
CLOUDS = [dot.Cloud(RANDOM.random((20 + number, 2))) for number in range(4)]
ENDLESS = {"method": "ibp", "reg": 0.02, "tol": 1e-15, "chunks": 3}
KINDS = {
    "debiased": (IMAGES, {"debias": True, "reg": 4, "tol": 1e-2, "chunks": 2}),
    "unbalanced": (IMAGES, {"unbalanced": 5.0, "reg": 4, "tol": 1e-3, "chunks": 2}),
    "line": (IMAGES[:, 4] + 1e-3, {"rtol": 1e-6, "chunks": 2}),
    "free support": (CLOUDS, {"support": 5, "chunks": 2}),
    "a cost for each": (CLOUDS, {"support": RANDOM.random((15, 2)), "reg": 0.05, "tol": 1e-3, "chunks": 1}),
    "rounds": (np.tile(IMAGES, (40, 1, 1)) + RANDOM.random((240, 10, 10)) / 99, {"chunks": 100}),
}


def endless(passes, **options):
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        return dot.barycenter(IMAGES, max_iter=passes, **ENDLESS | options)


@pytest.fixture(scope="module")
def two():
    with small_cluster(2) as client:
        yield client


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_the_same_in_pure_tasks(kind, two, monkeypatch):
    """Each task runs twice here, as after a loss. One that changed its input would then go astray."""
    real = arrays._step

    def twice(*arguments):
        real(*arguments)
        return real(*arguments)

    monkeypatch.setattr(arrays, "_step", twice)
    monkeypatch.setattr("dot.solvers.barycenter.rounds._SLOW_STAGE", 1)
    measures, options = KINDS[kind]
    found, expected = dot.barycenter(measures, client=two, **options), dot.barycenter(measures, **options)
    assert found.iterations == expected.iterations
    np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-9)
    np.testing.assert_allclose([found.cost, found.lower], [expected.cost, expected.lower], rtol=1e-7)
    wait_for_no_tasks(two)


@pytest.mark.parametrize("kind", ["grid", *KINDS])
def test_a_small_job_is_one_task_or_else_goes_on_in_bursts(kind, two, monkeypatch, general_solver):
    measures, options = KINDS.get(kind, (IMAGES, {}))
    options = options | {"chunks": None}
    expected = dot.barycenter(measures, **options)
    assert dot.barycenter(measures, client=two, dry_run=True, **options).is_one_task
    for seconds in (600, 0):
        monkeypatch.setattr("dot.execution.chunks.whole.TASK_SECONDS", seconds)
        with Traffic(two) as traffic:
            found = dot.barycenter(measures, client=two, **options)
        assert [name for name, _ in traffic.ended].count("solve") == (1 if seconds else expected.iterations)
        assert not seconds or len(traffic.ended) == 1
        np.testing.assert_array_equal(found.history["iteration"], expected.history["iteration"])
        np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-9)


@pytest.mark.parametrize("options", [{"reg": 2}, {"rtol": 1e-9}, {"reg": 9, "method": "apdagd", "tol": 1e-2}])
def test_so_does_a_transport(options, two, monkeypatch):
    monkeypatch.setattr("dot.execution.chunks.whole.TASK_SECONDS", 0)
    images = rings(2, (40, 40)) + 1e-4 if "method" not in options else IMAGES[:2]
    found, expected = dot.transport(*images, client=two, **options), dot.transport(*images, **options)
    assert (found.iterations, found.cost) == (expected.iterations, pytest.approx(expected.cost, rel=1e-12))


@pytest.mark.parametrize("persists", [False, True])
def test_a_dask_array_never_passes_through_the_driver(persists, two):
    measures = da.random.default_rng(0).random((4000, 16, 16), chunks=(1000, 16, 16))
    measures = two.persist(measures) if persists else measures
    with bytes_on_the_wire() as through:
        result = dot.barycenter(measures, client=two, reg=30, tol=1e-2, method="ibp", chunks=1000)
        assert max(through(two).values()) < measures.nbytes / 5
    assert result.potentials.shape == measures.shape


def test_passes_have_plain_names_and_their_memory_is_managed(two):
    measures = RANDOM.random((600, 16, 16))
    managed = []

    def look(_):
        managed.append(sum(worker.nbytes for worker in two.cluster.scheduler.workers.values()))

    with Traffic(two) as traffic:
        dot.barycenter(measures, client=two, reg=9, tol=1e-3, method="ibp", chunks=150, progress=look)
    assert len(traffic.workers_of("ibp-step")) == 2
    assert all(re.fullmatch("[a-z_-]+", name) for name, _ in traffic.ended)
    plan = dot.barycenter(measures, client=two, method="ibp", chunks=150, dry_run=True)
    assert 3 * measures.nbytes <= min(managed) <= max(managed) <= 2 * plan.memory_per_worker


def test_each_worker_has_one_copy_of_a_shared_cost(two):
    costs = RANDOM.random((1000, 1000))
    held = []

    def look(_):
        held.extend(sum(map(sizeof, worker.data.values())) for worker in two.cluster.workers.values())

    options = {"reg": 1, "chunks": 5, "memory_limit": 8 * costs.nbytes}
    dot.barycenter(RANDOM.random((20, 1000)), dot.Matrix(costs), client=two, progress=look, **options)
    assert costs.nbytes < max(held) < 2 * costs.nbytes


@pytest.mark.parametrize(
    ("where", "passes"),
    [(where, 100) for where in ("store", "temporary folder", "driver")]
    + [pytest.param(where, 2000, marks=pytest.mark.slow) for where in ("store", "temporary folder")],
)
def test_the_history_on_the_scheduler_is_bounded(where, passes, two, tmp_path, monkeypatch):
    steps = 64 if passes > 100 else 10
    monkeypatch.setattr("dot.execution.workers.lineage._STEPS", steps)
    (scratch := tmp_path / "scratch").mkdir()
    counts = []
    with dask.config.set(temporary_directory=str(tmp_path / "missing" if where == "driver" else scratch)):
        store = tmp_path / "out.zarr" if where == "store" else None
        found = endless(
            passes, client=two, store=store, progress=lambda _: counts.append(len(two.cluster.scheduler.tasks))
        )
    assert len(counts) == passes and max(counts) <= 2 * steps + 20
    np.testing.assert_allclose(found.barycenter, endless(passes).barycenter, atol=1e-12)
    wait_for_no_tasks(two)
    gc.collect()
    assert not list(scratch.iterdir()) and not list(tmp_path.glob("out.zarr/checkpoint/*-*"))


def test_a_state_that_cannot_be_kept_anywhere_is_lost_with_a_warning(two, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("dot.execution.workers.lineage._STEPS", 5)
    monkeypatch.setattr("dot.execution.workers.lineage._MOST_BY_VALUE", 0)
    with dask.config.set(temporary_directory=str(tmp_path / "missing")):
        found = endless(12, client=two)
    assert caplog.text.count("share no temporary folder") == 1
    np.testing.assert_allclose(found.barycenter, endless(12).barycenter, atol=1e-12)


def test_nothing_is_left_by_a_job_that_fails(two):
    def stop(report):
        if report["iteration"] == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as kept:
        endless(9, client=two, progress=stop)
    wait_for_no_tasks(two)
    assert kept.traceback


@pytest.mark.parametrize("where", ["here", "one task", "chunks", "folder", "workers", "store", "split"])
def test_the_potentials_are_a_dask_array_that_gives_the_plans(where, two, tmp_path, monkeypatch):
    options = {"reg": 3.0, "tol": 1e-7} | ({} if where in ("here", "split") else {"client": two})
    options["chunks"] = {"one task": None, "split": {"bins": 2}}.get(where, 4)
    if where in ("folder", "workers"):
        monkeypatch.setattr("dot.execution.barycenter._FEWEST_WRITTEN", 0 if where == "folder" else np.inf)
        monkeypatch.setattr("dot.execution.barycenter._MOST_GATHERED", 0)
    result = dot.barycenter(IMAGES, store=tmp_path if where == "store" else None, **options)
    potentials = (dot.open(tmp_path) if where == "store" else result).potentials
    assert isinstance(potentials, da.Array) and potentials.shape == IMAGES.shape
    again = dot.barycenter(IMAGES, init=result, **options)
    assert again.iterations <= 2
    barycenter = result.barycenter.ravel()
    del result, again
    gc.collect()
    places = np.argwhere(np.ones((10, 10)))
    costs = ((places[:, None] - places) ** 2).sum(axis=2)
    values = two.compute(potentials).result() if where == "workers" else potentials.compute(scheduler="threads")
    for image, g in zip(IMAGES, values, strict=True):
        plan = np.exp((g.ravel() - costs) / 3)
        plan *= image.reshape(-1, 1) / image.sum() / plan.sum(axis=1, keepdims=True)
        assert np.abs(plan.sum(axis=0) - barycenter).sum() < 1e-6
    del potentials
    wait_until(lambda: gc.collect() >= 0 and not two.cluster.scheduler.tasks, 30)


@pytest.mark.parametrize("workers", [4, 16, pytest.param(64, marks=pytest.mark.slow)])
def test_a_pass_has_the_projected_tasks_and_the_driver_gets_one_sum(workers):
    images = RANDOM.random((workers, 32, 32))
    with small_cluster(workers) as client:
        tasks, driver, _ = traffic_of_a_pass(client, images, 1)
    run = dot.scaling_study(measures=[4], sides=[8], passes=1).isel(run=0)
    run = run.assign(threads=1, task_seconds=0.0, message_seconds=0.0, bytes_per_second=np.inf)
    projected = dot.project_scaling(run, [workers], measures=workers).projected_tasks_per_pass.item()
    assert projected <= tasks <= projected + 1
    assert driver < 8 * images[0].nbytes + 300 * workers  # five vectors, and the names of the blocks


def test_only_the_documented_parts_of_dask_are_used():
    forbidden = (
        r"worker\.(handlers|rpc|state|plugins|loop|data|status)\b|client\.(sync|scheduler\.(?!address)|_)|WorkerPlugin"
        r"|\bsecede\b|\bActor\b|from (dask|distributed)[\w.]*(\._\w+ import| import _)"
        r"|from distributed\.\w+ import"
    )
    package = Path(dot.__file__).parent
    found = [
        f"{path.name}: {line}"
        for path in package.rglob("*.py")
        for line in path.read_text().splitlines()
        if re.search(forbidden, line)
    ]
    assert not found and not (package / "parts.py").exists()
