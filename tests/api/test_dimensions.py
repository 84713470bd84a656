"""Jobs along named dimensions, against linear programs and against loops of plain calls."""

import pickle
import shutil
import threading
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dot
from dot import Status
from tests.oracles import dense, lp_barycenter, lp_transport

RANDOM = np.random.default_rng(0)
LAT, LON = np.linspace(-50, 50, 5), np.arange(0, 360, 60.0)
GLOBE = dot.Globe(LAT, LON)
AREAS = GLOBE.areas.reshape(GLOBE.shape)
COSTS = dense(GLOBE.resolved())
EXACT = {"rtol": 1e-7}


def ensemble(times=None, seed=0):
    times = pd.date_range("2020-01-30", periods=3) if times is None else times
    coordinates = {
        "time": times,
        "member": np.array([7, 3, 5, 9], np.int16),
        "model": ("member", list("abab")),
        "lat": ("lat", LAT.astype("float32"), {"units": "degrees_north"}),
        "lon": ("lon", LON, {"units": "degrees_east"}),
        "height": ((), 2.0, {"units": "m"}),
    }
    values = np.random.default_rng(seed).random((len(times), 4, 5, 6)) ** 3
    attributes = {"units": "mm", "long_name": "rain", "version": np.int32(3)}
    return xr.DataArray(values, coordinates, ("time", "member", "lat", "lon"), "rain", attributes)


RAIN = ensemble()
SEEN = ensemble(seed=1).isel(member=0, drop=True)


def optimum(a, b):
    a, b = ((np.asarray(each) * AREAS).ravel() for each in (a, b))
    return lp_transport(a / a.sum(), b / b.sum(), COSTS / 1e8) * 1e8


def test_each_time_has_its_own_barycenter():
    found = dot.barycenter(RAIN.transpose("lon", "member", "time", "lat"), dim="member", **EXACT)
    assert found.dims == ("time",) and found.barycenter.shape == (3, 5, 6) and found.converged
    for time, fields in enumerate(RAIN.values):
        masses = (fields * AREAS).reshape(4, -1)
        best = lp_barycenter(masses / masses.sum(axis=1, keepdims=True), [COSTS / 1e8] * 4, [0.25] * 4) * 1e8
        assert found.cost[time] == pytest.approx(best, 1e-6) and found.lower[time] == pytest.approx(best, 1e-6)
        assert found.distance[time, 2] ** 2 == pytest.approx(optimum(fields[2], found.barycenter[time]), 1e-5)


@pytest.mark.parametrize("dim", ["time", ("time", "member")])
def test_any_dimensions_can_be_reduced_and_weights_go_by_name(dim):
    weights = xr.DataArray([3.0, 1, 2, 9], {"time": pd.date_range("2020-01-30", periods=4)[::-1]})
    found = dot.barycenter(RAIN, dim=dim, weights=weights).barycenter
    fields = RAIN.values[:, 1] if dim == "time" else RAIN.values.reshape(12, 5, 6)
    expected = dot.barycenter(fields, GLOBE, density=True, weights=np.repeat([9, 2, 1], len(fields) // 3))
    np.testing.assert_allclose(found[1] if dim == "time" else found, expected.barycenter, rtol=1e-6)


def test_a_rescaled_barycenter_has_the_mean_mass_and_the_units():
    rain = RAIN.copy()
    rain[0, 1], rain[1], rain[2, 3] = 0, 0, np.nan
    result = dot.barycenter(rain, dim="member", rescale=True, weights=[1, 2, 3, 4])
    found = result.to_xarray()
    mean = rain.weighted(xr.DataArray([1, 2, 3, 4], dims="member")).mean("member")
    np.testing.assert_allclose((found.barycenter * AREAS).sum(["lat", "lon"]), (mean * AREAS).sum(["lat", "lon"]))
    assert found.barycenter.attrs == RAIN.attrs and (found.distance.units, found.cost.units) == ("km", "km2")
    assert result.converged and result.status.tolist() == [Status.CONVERGED, Status.EMPTY, Status.CONVERGED]
    is_empty = ~(rain > 0).any(["lat", "lon"])
    assert (found.distance.isnull() == is_empty).all() and ((found.measure_status == Status.EMPTY) == is_empty).all()
    wet = dot.barycenter(RAIN[0, [0, 2, 3]], weights=[1, 3, 4]).barycenter
    np.testing.assert_allclose(found.barycenter[0] / found.barycenter[0].sum(), wet / wet.sum(), rtol=1e-6)
    plain = dot.barycenter(rain, dim="member").to_xarray().barycenter
    assert plain.units == "km-2" and plain[1].isnull().all() and (plain[0] * AREAS).sum() == pytest.approx(1)


def test_each_sign_moves_by_itself():
    fields = np.zeros((3, 9))
    fields[0, [0, 8]], fields[1, [4, 6]], fields[2, 2] = (2, -1), (4, -3), 3
    found = dot.barycenter(fields[:2], signed=True, rescale=True, **EXACT)
    np.testing.assert_allclose(found.barycenter, [0, 0, 3, 0, 0, 0, 0, -2, 0], atol=1e-6)
    positive = (2 / 3 + 4 / 7) / 2
    assert found.cost == pytest.approx(4 * positive + (1 - positive))
    expected = 16 * positive + 4 * (1 - positive)
    moved = dot.transport(*fields[:2], signed=True)
    assert moved.cost == pytest.approx(expected) and moved.interpolate(0.5).argmin() == 7
    assert dot.nearest(fields[:2], k=1, signed=True).cost[0, 0] == pytest.approx(expected)
    matrix = dot.pairwise(fields, signed=True)
    np.testing.assert_allclose(matrix.cost, [[0, expected, np.nan], [expected, 0, np.nan], [np.nan, np.nan, 0]])
    assert matrix.status[0, 2] == Status.EMPTY and matrix.converged
    lacking = dot.barycenter(fields, signed=True, rescale=True, **EXACT)
    np.testing.assert_allclose(lacking.barycenter, [0, 0, 3, 0, 0, 0, 0, -4 / 3, 0], atol=1e-6)
    assert np.isnan(lacking.distance).tolist() == [False, False, True]
    with pytest.raises(dot.InputError, match="no negative values"):
        dot.transport(*fields[1:], signed=True)


def test_pairs_are_broadcast_and_aligned_by_name():
    seen = ensemble(pd.date_range("2020-01-28", periods=6), 1).isel(member=0, drop=True)
    shuffled = seen.isel(time=[5, 2, 0, 4, 3, 1], lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    found = dot.paired(RAIN, shuffled, **EXACT).to_xarray()
    assert found.distance.dims == ("time", "member") and found.model.values.tolist() == list("abab")
    expected = [[optimum(field, seen[time + 2]) for field in fields] for time, fields in enumerate(RAIN.values)]
    np.testing.assert_allclose(found.distance**2, expected, rtol=1e-6)
    np.testing.assert_allclose(dot.paired(shuffled, RAIN, **EXACT).lower, expected, rtol=1e-6)
    assert dot.paired(RAIN[1, 2], seen[3], **EXACT).cost == pytest.approx(expected[1][2], 1e-6)


@pytest.mark.parametrize("options", [EXACT, {"reg": 1e7, "debias": True}, {"unbalanced": 1e8}, {"mass": 1e6}])
@pytest.mark.parametrize("chunks", [None, 1, 3])
def test_there_is_a_matrix_for_each_time(options, chunks):
    found = dot.pairwise(RAIN, dim="member", chunks=chunks, **options)
    assert found.dims == ("time", "member", "other_member")
    assert found.to_xarray().other_model.dims == ("other_member",)
    for time in range(3):
        np.testing.assert_allclose(found.distance[time], dot.pairwise(RAIN[time], **options).distance, 0.01, 1e-3)


def test_a_matrix_can_have_others_and_several_dimensions():
    whole = dot.pairwise(RAIN, dim=["time", "member"], chunks=5, **EXACT)
    np.testing.assert_allclose(whole.cost[2, 1, 0, 3], optimum(RAIN[2, 1], RAIN[0, 3]), 1e-6)
    np.testing.assert_array_equal(whole.cost, whole.cost.transpose(2, 3, 0, 1))
    some = dot.pairwise(RAIN, dim="member", others=RAIN[0, :2].drop_vars("time"), **EXACT)
    np.testing.assert_allclose(some.cost, whole.cost[:, :, 0, :2], 1e-6, 1e-3)


def test_plain_stacks_and_clouds_are_paired_in_order():
    a, b = RANDOM.random((2, 5, 4, 3))
    expected = [dot.transport(*pair, **EXACT).cost for pair in zip(a, b, strict=True)]
    np.testing.assert_allclose(dot.paired(a, da.from_array(b, 2), **EXACT).cost, expected, 1e-6)
    named = dot.paired(dict(zip("vwxyz", a, strict=True)), dict(zip("zyxwv", b[::-1], strict=True)), **EXACT)
    np.testing.assert_allclose(named.cost, expected, 1e-6)
    np.testing.assert_allclose(dot.paired(a, b[:1], **EXACT).cost, dot.pairwise(a, others=b[:1], **EXACT).cost[:, 0])
    x, y = ([dot.Cloud(each) for each in side] for side in (a, b))
    np.testing.assert_allclose(dot.paired(x, y, **EXACT).cost, dot.pairwise(x, others=y, **EXACT).cost.diagonal())
    colours = RANDOM.random((2, 2, 8, 8, 3))
    expected = dot.transport(*colours[:, 1], channels=-1, **EXACT).cost
    assert dot.paired(*colours, channels=-1, **EXACT).cost[1] == pytest.approx(expected, 1e-6)


def test_groups_rows_of_weights_channels_and_clouds_can_be_rescaled():
    by_model = dot.barycenter(RAIN, dim="member", groups="model", rescale=True)
    expected = dot.barycenter(RAIN[2, 1::2], rescale=True)
    np.testing.assert_allclose(by_model.to_xarray().barycenter.sel(group="b")[2], expected.barycenter, 1e-6)
    np.testing.assert_allclose(by_model.costs[2, 1::2], expected.costs, 1e-6)
    rows = dot.barycenter(RAIN, dim="member", weights=[[1, 1, 1, 1], [0, 1, 0, 1]], rescale=True)
    assert rows.costs.shape == (3, 2, 4) and rows.cost[2, 1] == pytest.approx(expected.cost, 1e-3)
    monthly = dot.barycenter(RAIN, dim="time", groups="time.month").to_xarray()
    assert monthly.cost.dims == ("member", "group") and monthly.group.values.tolist() == [1, 2]
    colours = RANDOM.random((3, 8, 9, 3))
    found = dot.barycenter(colours, channels=-1, rescale=True).barycenter
    np.testing.assert_allclose(found.sum(axis=(0, 1)), colours.sum(axis=(1, 2)).mean(axis=0))
    clouds = [dot.Cloud([[0.0, 0]], [2]), dot.Cloud([[2.0, 4]], [4])]
    free = dot.barycenter(clouds, support=1, rescale=True)
    assert free.barycenter.tolist() == [3] and free.support.tolist() == [[1, 2]]
    fixed = dot.barycenter(clouds, support=[[0, 0], [1, 2]], rescale=True, **EXACT)
    np.testing.assert_allclose(fixed.to_xarray().barycenter, [0, 3], atol=1e-6)


def test_the_bins_are_told_by_names_by_the_space_or_by_the_user():
    values = RANDOM.random((2, 3, 4, 5))
    expected = dot.barycenter(values[1]).barycenter
    for dims, more in [
        (("visit", "subject", "a", "b"), {"core_dims": ("a", "b")}),
        (("visit", "subject", "a", "b"), {"space": dot.Grid((4, 5))}),
        (("time", "subject", "row", "col"), {}),
    ]:
        found = dot.barycenter(xr.DataArray(values, dims=dims), dim="subject", **more)
        np.testing.assert_allclose(found.barycenter[1], expected, atol=1e-6)
    spectra = xr.DataArray(
        values[0], {"depth": ("depth", np.arange(5) * 2.0, {"units": "m"})}, ("time", "member", "depth")
    )
    found = dot.paired(spectra, spectra[0, 0]).to_xarray().distance
    assert found.units == "m" and found[1, 2] == pytest.approx(
        2 * dot.transport(values[0, 1, 2], values[0, 0, 0]).distance
    )


FLAT = RAIN.rename(lat="y", lon="x").drop_vars(["y", "x"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(dot.barycenter, RAIN), r"dot.barycenter\(array, dim='member'\)"),
        (partial(dot.barycenter, RAIN, GLOBE), "dim='member'"),
        (partial(dot.barycenter, FLAT), "dim='member'"),
        (partial(dot.pairwise, FLAT.transpose("member", ...)), "dim='time'"),
        (partial(dot.transport, FLAT[0], FLAT[1]), "dot.paired"),
        (partial(dot.barycenter, RAIN, rescale=True), "dim='member'"),
        (partial(dot.barycenter, RAIN, dim="membr"), "member"),
        (partial(dot.barycenter, RAIN, dim=1), "name of a dimension"),
        (partial(dot.barycenter, RAIN.values, dim="member"), "need dimensions with names"),
        (partial(dot.barycenter, RAIN.to_dataset(), dim="member"), "Pick one"),
        (partial(dot.barycenter, RAIN, dim="member", core_dims=("member", "lat")), "in both"),
        (partial(dot.barycenter, FLAT.rename(y="p", x="q"), dim="member"), r"core_dims=\('p', 'q'\)"),
        (partial(dot.barycenter, RAIN - 0.1, dim="member"), "time 2020-01-30.*member 7.*signed=True"),
        (partial(dot.barycenter, RAIN * 0, dim="member"), "no mass in any"),
        (partial(dot.barycenter, RAIN, dim="member", rescale=True, unbalanced=1), "two ways"),
        (partial(dot.barycenter, RAIN, dim="member", weights=[1, 2]), "Expected 4 weights"),
        (partial(dot.barycenter, RAIN.rename(time="cost"), dim="member"), "named 'cost'"),
        (partial(dot.paired, RAIN, SEEN.assign_coords(time=pd.date_range("2020-01-31", periods=3))), "do not match"),
        (partial(dot.paired, np.ones((3, 4)), np.ones((2, 4))), "equal length"),
        (partial(dot.paired, RAIN, SEEN.values), "equal length"),
    ],
)
def test_what_has_no_one_reading_is_refused(call, message):
    with pytest.raises(dot.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-30", periods=2, freq="6h"),
        xr.date_range("2000-02-29", periods=2, calendar="360_day", use_cftime=True),
        pd.to_timedelta([1, 2], "D"),
        pd.Index(["=wet", "dry"]),
    ],
)
@pytest.mark.parametrize("job", ["barycenter", "pairwise"])
def test_coordinates_survive_the_store_and_netcdf(job, times, tmp_path):
    rain = ensemble(times)
    result = getattr(dot, job)(rain, dim="member", store=tmp_path / "out.zarr")
    result.export(tmp_path / "out.nc")
    views = [result.to_xarray(), dot.open(tmp_path / "out.zarr").to_xarray(), xr.open_zarr(tmp_path / "out.zarr")]
    views += [xr.load_dataset(tmp_path / "out.nc"), pickle.loads(pickle.dumps(result)).to_xarray()]
    for view in views:
        assert view.indexes["time"].equals(rain.indexes["time"]) and view.member.dtype == np.int16
        assert view.distance.units == "km" and view.distance.height.units == "m"
        assert view.distance.model.values.tolist() == list("abab")
        np.testing.assert_array_equal(view.distance, result.distance)
    assert views[0].time.dtype.kind == rain.time.dtype.kind or times.dtype.kind == "O"
    assert job == "pairwise" or views[3].lat.identical(rain.lat)
    result.export(tmp_path / "out.csv", "distance")
    table = pd.read_csv(tmp_path / "out.csv")
    assert len(table) == result.distance.size and not str(table.time[0]).startswith("=")


def test_plain_results_have_distances_and_go_to_netcdf(tmp_path):
    fields = RAIN[0].where(RAIN.lat + RAIN.lon != 60)
    sea = dot.Globe.of(fields)
    for result in (dot.barycenter(fields, sea), dot.pairwise(fields, sea), dot.transport(*fields[:2], sea)):
        result.export(tmp_path / "out.nc")
        assert xr.load_dataset(tmp_path / "out.nc").distance.size in (1, 4, 16)
    found = dot.barycenter(fields, sea, groups="model").to_xarray()
    assert found.lat.units == "degrees_north" and found.barycenter.isnull().sum() == 2 and found.distance.units == "km"


@pytest.mark.parametrize(
    "call",
    [
        partial(dot.barycenter, dim="member", signed=True),
        partial(dot.paired, b=SEEN - 0.2, signed=True),
        partial(dot.pairwise, dim="time", signed=True),
    ],
)
def test_a_job_stops_resumes_and_knows_its_store(call, tmp_path, client):
    rain, store = RAIN - 0.2, tmp_path / "out.zarr"
    expected = call(rain)

    def stop(report):
        raise RuntimeError

    with pytest.raises(RuntimeError), dask.config.set(num_workers=1):
        call(rain, store=store, progress=lambda report: report["done"] and stop(report))
    half = dot.open(store)
    assert not half.converged and 0 < np.isfinite(half.cost).sum() < half.cost.size
    name = "barycenter" if hasattr(half, "barycenter") else "lower"
    shutil.rmtree(store / name / "c")  # what was lost is solved again
    found = call(rain.chunk(time=1), store=store, client=client)
    np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-15)
    np.testing.assert_array_equal(call(rain, store=store, progress=pytest.fail).cost, found.cost)
    for other in (rain * 2, rain.assign_coords(member=[1, 2, 3, 4])):
        with pytest.raises(dot.InputError, match="another job"):
            call(other, store=store)
    shutil.rmtree(store / name / "c")
    with pytest.raises(dot.InputError, match="damaged"):
        dot.open(store)


def test_a_lazy_array_is_read_in_parts_and_not_by_the_caller():
    reads = []

    class Source:
        shape, dtype, ndim = (40, 3, 200), np.dtype(float), 3

        def __getitem__(self, key):
            block = np.broadcast_to(np.arange(200.0), self.shape)[key]
            reads.append((block.size, threading.current_thread() is threading.main_thread()))
            return block

        def __reduce__(self):
            raise TypeError

    lazy = xr.DataArray(
        da.from_array(Source(), (1, 3, 200), name=False, meta=np.empty(0)), dims=("time", "member", "x")
    )
    assert dot.barycenter(lazy, dim="member").barycenter.shape == (40, 200)
    assert max(reads) == (600, False) and len(reads) <= 2 * 40


def test_the_command_takes_files_of_several_years(cli):
    for time in range(3):
        RAIN[time : time + 1].to_netcdf(f"rain_{time}.nc", engine="h5netcdf")
    SEEN.to_netcdf("seen.nc", engine="h5netcdf")
    assert cli("barycenter", "rain_*.nc", "--dim", "member", "--rescale", "-o", "mean.nc", "--plot", "a.png")[0] == 0
    expected = dot.barycenter(RAIN, dim="member", rescale=True).barycenter
    np.testing.assert_allclose(xr.load_dataset("mean.nc").barycenter, expected)
    np.testing.assert_allclose(
        dot.barycenter(dot.read("rain_1.nc"), dim="member", rescale=True).barycenter[0], expected[1]
    )
    code, out, _ = cli("paired", "rain_*.nc", "seen.nc", "--globe", "-o", "d.zarr", "--csv", "d.csv")
    assert code == 0 and "2020-01-31" in out and cli("show", "d.zarr", "--plot", "d.png")[0] == 0
    np.testing.assert_allclose(pd.read_csv("d.csv").distance, dot.paired(RAIN, SEEN).distance.ravel())
    Path("job.toml").write_text(
        'job = "pairwise"\n[input]\nmeasures = "rain_*.nc"\ndim = "member"\n[space]\nsigned = true'
    )
    assert "other_member: 4" in cli("run", "job.toml")[1] and cli("run", "job.toml", "--dry-run")[0] == 0
    code, _, err = cli("barycenter", "rain_0.nc")
    assert code == 2 and "--dim member" in err
