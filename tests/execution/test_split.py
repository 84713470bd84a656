"""A grid in slabs, as a Dask array, gives what the whole grid gives."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import dot
from dot.arrays import blockwise
from dot.execution.split import vectors
from dot.execution.workers.threads import Threads
from dot.geometry import resampling
from dot.geometry.costs import cost_for
from dot.geometry.grid import GridOperator
from dot.geometry.multigrid import Multigrid
from dot.geometry.split_grid import SplitGrid
from dot.geometry.split_multigrid import SplitMultigrid
from dot.io.samples import rings
from tests.chaos import bytes_on_the_wire, small_cluster, wait_for_no_tasks

IMAGES = rings(3, (37, 26)) + 1e-3
VOLUMES = (rings(2, (9, 19, 12)) > 0.3 * rings(2, (9, 19, 12)).max()) * 1.0
THREE = {"chunks": {"bins": 3}}


@pytest.mark.parametrize("seed", range(8))
def test_each_operation_equals_that_on_the_whole_grid(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(2, (40, 24, 12, 6)[seed % 3], 2 + seed % 3).tolist())
    spacing = tuple(random.choice([0.5, 1, 3], len(shape)).tolist())
    cost = cost_for("cityblock" if seed == 3 else "sqeuclidean")
    size = np.prod(shape)
    whole = GridOperator(cost, shape, spacing)
    split = SplitGrid(cost, shape, spacing, size / random.integers(2, max(shape) + 1))
    h = random.normal(size=(2, size))
    mass = np.exp(h)

    def put(rows, side, grid=split):
        return vectors.in_slabs(grid, rows, side)

    def check(found, side, expected, grid=split):
        np.testing.assert_allclose(blockwise.compute(vectors.in_usual_order(grid, found, side)), expected, atol=1e-9)

    with blockwise.scheduled_on(Threads()):
        for axis in (0, 1):
            check(split.logsumexp(put(h, axis), 0.7, axis), 1 - axis, whole.logsumexp(h, 0.7))
            check(split.c_transform(put(h, axis), axis), 1 - axis, whole.c_transform(h))
        np.testing.assert_allclose(split.plan_cost(put(h, 0), put(-h, 1), 0.7), whole.plan_cost(h, -h, 0.7))
        np.testing.assert_allclose(
            split.product_cost(put(mass, 0), put(1 / mass, 1)), whole.product_cost(mass, 1 / mass)
        )
        small, few = (resampling.coarsened(grid, 4.0) for grid in (whole, split))
        coarse = resampling.summed(whole, mass, small)
        for side in (0, 1):
            check(resampling.summed(split, put(mass, side), few, side), side, coarse, few)
        check(
            resampling.interpolated(few, put(coarse, 1, few), split), 1, resampling.interpolated(small, coarse, whole)
        )
        for reg in (0.1, 4.0):
            variances = reg / np.square(spacing)
            cycle = SplitMultigrid(split.slabs[1], put(mass[:1], 1), variances[split.orders[1]])
            check(cycle.solve(put(h, 1)), 1, Multigrid(shape, mass[0], variances).solve(h))


@pytest.mark.parametrize(
    ("measures", "options"),
    [
        (IMAGES, {"tol": 1e-3}),
        (IMAGES, {"rtol": 0.2, "weights": [1, 0, 3]}),
        (IMAGES, {"debias": True, "reg": 6, "tol": 1e-2}),
        (IMAGES, {"cost": "cityblock", "reg": 3, "dtype": "float32", "tol": 1e-3}),
        (IMAGES, {"method": "aam", "reg": 90, "tol": 0.1}),
        (IMAGES.reshape(3, -1), {"space": dot.Grid((1, 37, 26), (9, 1, 3)), "tol": 1e-2}),
        (VOLUMES, {"tol": 1e-2}),
    ],
)
def test_a_barycenter_in_slabs_equals_the_whole_one(general_solver, measures, options):
    whole = dot.barycenter(measures, **options)
    split = dot.barycenter(measures, **options, chunks={"bins": 3, "measures": 1 + len(options) % 2})
    tolerance = 1e-4 if "dtype" in options else 1e-7
    assert (split.solver, split.iterations) == (whole.solver, whole.iterations)
    assert np.abs(split.barycenter - whole.barycenter).sum() < tolerance
    assert (split.cost, split.lower) == pytest.approx((whole.cost, whole.lower), rel=10 * tolerance)


@pytest.mark.parametrize("options", [{"rtol": 0.05}, {"reg": 9, "tol": 1e-5, "debias": True}])
def test_a_transport_in_slabs_equals_the_whole_one(options):
    a, b = IMAGES[:2]
    split = dot.transport(a, b, **options, chunks={"bins": 2})
    exact = dot.transport(a, b, rtol=1e-8).cost
    assert split.converged and split.lower <= exact <= split.cost
    plan = split.plan.compute()
    np.testing.assert_allclose([plan.sum(1), plan.sum(0)], [a.ravel() / a.sum(), b.ravel() / b.sum()], atol=1e-12)
    if "reg" in options:
        whole = dot.transport(a, b, **options)
        assert (split.objective, split.divergence) == pytest.approx((whole.objective, whole.divergence), rel=1e-6)
        assert dot.transport(a, b, init=split, **options | {"debias": False}, **THREE).iterations <= 3


@pytest.mark.slow
@pytest.mark.parametrize("job", [dot.barycenter, dot.transport])
def test_a_store_goes_on_with_any_number_of_slabs(job, client, tmp_path):
    images = np.ascontiguousarray(IMAGES.swapaxes(1, 2))
    arguments = (da.from_array(images, (1, 10, 26)),) if job is dot.barycenter else images[:2]
    options = {"reg": 2, "tol": 1e-6, "store": tmp_path / "out.zarr"}
    firsts = []
    for parts, max_iter, where in ((3, 3, None), (2, 6, client), (1, 9, None), (2, None, None)):
        reports = []
        with pytest.warns(dot.ConvergenceWarning) if max_iter else np.errstate():
            result = job(
                *arguments, max_iter=max_iter, progress=reports.append, chunks={"bins": parts}, client=where, **options
            )
        firsts.append(reports[0]["iteration"])
    assert firsts == [1, 4, 7, 10]
    whole = job(*arguments, reg=2, tol=1e-6)
    assert result.cost == dot.open(options["store"]).cost == pytest.approx(whole.cost, rel=1e-4)
    stored = xr.open_zarr(options["store"])
    if job is dot.transport:
        np.testing.assert_array_equal(stored.potential_b, result.potentials[1].ravel())
        return
    assert np.abs(stored.barycenter.values - whole.barycenter).sum() < 1e-5
    result.plot(tmp_path / "out.png")
    assert job(*arguments, init=result, reg=2, tol=1e-6, **THREE).iterations <= 2
    unread = dot.open(options["store"])
    job(images[::-1], overwrite=True, **options)
    with pytest.raises(dot.InputError, match="has changed the store"):
        unread.plot()


@pytest.mark.parametrize("source", ["zarr", "persisted"])
def test_the_driver_holds_only_numbers(source, tmp_path):
    stored = zarr.create_array(tmp_path / "in", data=rings(2, (4, 400, 640)) + 1e-6, chunks=(1, 2, 100, 640))
    options = {"reg": 1e4, "tol": 0.5, "method": "ibp", "store": tmp_path / "out"}
    options["space"] = dot.Grid(stored.shape[1:])
    with small_cluster(2) as client:
        measures = stored if source == "zarr" else client.persist(da.from_zarr(stored))
        with bytes_on_the_wire() as through:
            result = dot.barycenter(measures, client=client, chunks={"bins": 2}, **options)
            assert through(client)["driver"] < stored.nbytes / 20
        del measures
        wait_for_no_tasks(client)
    assert dot.barycenter(stored, progress=pytest.fail, **options).cost == result.cost  # the same fingerprint
    np.testing.assert_allclose(result.barycenter, dot.barycenter(stored, **options | {"store": None}).barycenter)


def test_files_are_cut_by_tasks_and_bad_ones_are_named(tmp_path, cli, general_solver):
    (folder := tmp_path / "in").mkdir()
    for number, image in enumerate(IMAGES):
        np.save(folder / f"{number}.npy", image)
    assert cli("barycenter", folder, "--chunks", "bins=2", "--reg", 99, "--tol", 1e-2, "-o", "out.zarr")[0] == 0
    np.testing.assert_allclose(dot.open("out.zarr").barycenter, dot.barycenter(IMAGES, reg=99, tol=1e-2).barycenter)
    (tmp_path / "job.toml").write_text('job = "barycenter"\n[input]\nmeasures = "in"\n[solver]\nchunks = {bins = 4}')
    assert "grid: 4 slabs" in cli("run", "job.toml", "--dry-run")[1]
    np.save(folder / "1.npy", IMAGES[1] * 0)
    with pytest.raises(dot.InputError, match=r"no mass in measure 1 \('1'\)"):
        dot.barycenter(folder, **THREE)
    np.save(folder / "1.npy", np.where(np.arange(37)[:, None] == 20, np.nan, IMAGES[1]))
    for source in (folder, dot.read(folder).load()):
        with pytest.raises(dot.InputError, match=r"NaN in measure 1.* at index \(20, 0\)"):
            dot.barycenter(source, **THREE)


@pytest.mark.parametrize(
    ("job", "options", "cause"),
    [
        (dot.barycenter, {"chunks": {"bins": 38}}, "longest axis has only 37"),
        (dot.barycenter, {"chunks": {"bins": 0}}, "whole number above 0"),
        (dot.barycenter, {"chunks": {"bin": 2}}, "Did you mean 'bins'"),
        (dot.barycenter, {"cost": "euclidean"}, "squared or the cityblock"),
        (dot.barycenter, {"unbalanced": 1.0}, "balanced problems"),
        (dot.pairwise, {}, "Only a transport or a barycenter"),
        (lambda images, **options: dot.transport(*images[:2], **options), {"method": "fgm"}, "needs whole measures"),
    ],
)
def test_what_cannot_be_split_says_why(job, options, cause):
    with pytest.raises(dot.InputError, match=cause):
        job(IMAGES, **THREE | options)


def test_plans_for_small_workers_and_large_grids(monkeypatch, tmp_path):
    monkeypatch.setattr("dot.execution.plan.process_memory", lambda: 0.8 * 2e9)
    volumes = da.ones((64, 512, 512, 512), chunks=(1, 32, 512, 512))
    thin = da.ones((2, 64, 4096, 4096), chunks=(1, 8, 512, 4096))
    with small_cluster(2, memory_limit="8GB") as client:
        options = {"client": client, "store": tmp_path, "dry_run": True}
        for job, arguments in ((dot.barycenter, [volumes]), (dot.transport, volumes[:2]), (dot.barycenter, [thin])):
            plan = job(*arguments, **options)
            assert plan.memory_per_worker <= 0.7 * 8e9 and plan.memory_of_driver < 0.5e9
            assert plan.parts > 1 and not plan.workers_missing and "spilled" in str(plan)
        assert dot.barycenter(thin, memory_limit="50MB", **options).parts > 64
        with pytest.raises(dot.InputError, match="cannot fit"):
            dot.barycenter(volumes, memory_limit="9MB", **options)
        with pytest.raises(dot.InputError, match=r"process that drives it.*Give a store"):
            dot.transport(*volumes[:2], client=client, dry_run=True)
