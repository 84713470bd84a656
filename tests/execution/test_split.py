"""A grid in slabs over several workers gives what the whole grid gives."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dot
from dot.execution.split import planner
from dot.io.samples import rings
from tests.chaos import small_cluster

IMAGES = rings(3, (37, 26)) + 1e-3
VOLUMES = (rings(2, (19, 12, 9)) > 0.3 * rings(2, (19, 12, 9)).max()) * 1.0


@pytest.fixture(scope="module")
def six():
    with small_cluster(6) as client:
        yield client


@pytest.fixture
def cut(six, monkeypatch):
    """Makes jobs on the cluster use so many slabs and teams, and returns the option for that."""

    def hand_over(team, outgoing):
        """A connection takes longer than a pass on these grids. The test of small workers uses real ones."""
        for number, values in outgoing.items():
            key = team._channel, team._exchanges, team.number
            hosts[team._addresses[number]].plugins["dask-ot"].post(team._tenant, key, values.copy())

    hosts = {worker.address: worker for worker in six.cluster.workers.values()}

    def into(parts, teams=1):
        monkeypatch.setattr("dot.execution.workers.team.WorkerTeam._send", hand_over)
        monkeypatch.setattr("dot.geometry.multigrid._MOST_GATHERED", 0)
        monkeypatch.setattr("dot.execution.jobs._MOST_SENT", 0)
        monkeypatch.setattr("dot.execution.jobs.driver_has_room", lambda _: False)
        monkeypatch.setattr("dot.execution.split.job.quickest_plan", partial(planner._plan, parts=parts, teams=teams))
        return {"client": six}

    return into


@pytest.mark.parametrize(
    ("measures", "options"),
    [
        (IMAGES, {}),
        (IMAGES, {"rtol": 0.2, "weights": [1, 0, 3]}),
        (IMAGES, {"debias": True, "reg": 6, "tol": 1e-2}),
        (IMAGES, {"cost": "cityblock", "reg": 3, "dtype": "float32", "tol": 1e-3}),
        (IMAGES, {"method": "aam", "reg": 30, "tol": 1e-2}),
        (IMAGES.reshape(3, -1), {"space": dot.Grid((1, 37, 26), (9, 1, 3)), "tol": 1e-3}),
        (VOLUMES, {"tol": 1e-3}),
    ],
)
def test_a_barycenter_in_slabs_equals_the_whole_one(measures, options, cut):
    whole = dot.barycenter(measures, **options)
    split = dot.barycenter(measures, **options, **cut(3, 1 + (len(options) % 2 == 0)))
    tolerance = 1e-2 if "rtol" in options else 2 * options.get("tol", 1e-5)
    assert split.solver == whole.solver and split.iterations <= whole.iterations + 5
    assert np.abs(split.barycenter - whole.barycenter).sum() < tolerance
    assert (split.cost, split.lower) == pytest.approx((whole.cost, whole.lower), rel=10 * tolerance)


@pytest.mark.parametrize("options", [{"rtol": 0.05}, {"reg": 4, "tol": 1e-5, "debias": True}])
def test_a_transport_in_slabs_equals_the_whole_one(options, cut):
    a, b = IMAGES[:2]
    split = dot.transport(a, b, **options, **cut(2))
    exact = dot.transport(a, b, rtol=1e-8).cost
    assert split.converged and split.lower <= exact <= split.cost
    plan = split.plan.compute()
    np.testing.assert_allclose([plan.sum(1), plan.sum(0)], [a.ravel() / a.sum(), b.ravel() / b.sum()], atol=1e-12)
    if "reg" in options:
        whole = dot.transport(a, b, **options)
        assert (split.objective, split.divergence) == pytest.approx((whole.objective, whole.divergence), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("job", [dot.barycenter, dot.transport])
def test_a_store_goes_on_with_any_number_of_slabs(job, cut, tmp_path):
    arguments = (da.from_array(IMAGES, (1, 10, 26)),) if job is dot.barycenter else IMAGES[:2]
    options = {"reg": 2, "tol": 1e-6, "store": tmp_path / "out.zarr"}
    firsts = []
    for parts, max_iter in ((3, 3), (2, 6), (1, 9), (2, None)):
        reports = []
        where = options | cut(parts) if parts > 1 else options
        with pytest.warns(dot.ConvergenceWarning) if max_iter else np.errstate():
            result = job(*arguments, max_iter=max_iter, progress=reports.append, **where)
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
    where.pop("store")
    assert job(*arguments, init=result, **where).iterations <= 2
    unread = dot.open(options["store"])
    job(IMAGES[::-1], overwrite=True, **options)
    with pytest.raises(dot.InputError, match="has changed the store"):
        unread.plot()


def test_files_are_cut_by_the_workers_and_bad_ones_are_named(cut, tmp_path):
    for number, image in enumerate(IMAGES):
        np.save(tmp_path / f"{number}.npy", image)
    options = cut(2) | {"tol": 1e-2}
    assert (
        np.abs(dot.barycenter(tmp_path, **options).barycenter - dot.barycenter(IMAGES, tol=1e-2).barycenter).sum()
        < 1e-2
    )
    np.save(tmp_path / "1.npy", IMAGES[1] * 0)
    with pytest.raises(dot.InputError, match=r"no mass in measure 1 \('1'\)"):
        dot.barycenter(tmp_path, **options)
    np.save(tmp_path / "1.npy", np.where(np.arange(37)[:, None] == 20, np.nan, IMAGES[1]))
    with pytest.raises(dot.InputError, match=r"NaN in planes 18 to 36 of measure 1 \('1'\) at index \(2, 0\)"):
        dot.barycenter(tmp_path, **options)


def test_workers_too_small_for_one_measure_share_it_and_stream_the_others(six):
    images = rings(5, (180, 128)) + 1e-6
    options = {"reg": 400, "tol": 1e-3, "chunks": 1, "memory_limit": 4e6 + 56 * images[0].nbytes / 3}
    with pytest.raises(dot.InputError, match="A cluster can split a grid"):
        dot.barycenter(images, **options)
    plan = dot.barycenter(images, client=six, dry_run=True, **options)
    assert plan.parts >= 3 and plan.chunks_streamed and not plan.workers_missing and "slabs" in str(plan)
    whole = dot.barycenter(images, **options | {"memory_limit": None})
    assert np.abs(dot.barycenter(images, client=six, **options).barycenter - whole.barycenter).sum() < 2e-3


def test_the_plan_for_64_volumes_of_512_cubed_fits_workers_of_8_gb_and_a_driver_of_2(monkeypatch, tmp_path):
    monkeypatch.setattr("dot.execution.plan.process_memory", lambda: 0.8 * 2e9)
    volumes = da.ones((64, 512, 512, 512), chunks=(1, 32, 512, 512))
    with small_cluster(2, memory_limit="8GB") as client:
        for job, arguments in ((dot.barycenter, [volumes]), (dot.transport, volumes[:2])):
            plan = job(*arguments, client=client, store=tmp_path, dry_run=True)
            assert plan.memory_per_worker <= 0.7 * 8e9 and plan.memory_of_driver < 0.5e9
            assert plan.parts == plan.workers == 2 + plan.workers_missing <= 16
        with pytest.raises(dot.InputError, match=r"process that drives it.*Give a store"):
            dot.transport(*volumes[:2], client=client, dry_run=True)
