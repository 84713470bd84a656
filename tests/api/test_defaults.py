"""What a job does when it is given nothing but its input: it takes what that says, or asks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import linear_sum_assignment

import dot
import dot.sklearn

RANDOM = np.random.default_rng(0)
DEGREE = 6371.0088 * np.pi / 180
LAT, LON = np.arange(-60.0, 61, 30), np.arange(0.0, 360, 10)


def field(values, lat=LAT, lon=LON, **attrs):
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), attrs=attrs)


def spot(north, east, lat=LAT, lon=LON):
    return field(np.outer(np.equal(lat, north), np.equal(lon, east)) * 1.0, lat, lon)


def stack(*fields):
    return xr.concat(fields, "time")


def renamed(array):
    array = array.rename(lat="v", lon="u").transpose("u", "v")
    array.u.attrs["units"], array.v.attrs["units"] = "degrees_east", "degrees_north"
    return array


@pytest.mark.parametrize(
    "change",
    [
        lambda a, b: (a, b),
        lambda a, b: (a.T, b),
        lambda a, b: (renamed(a), renamed(b)),
        lambda a, b: (a, b[::-1]),
        lambda a, b: (a, b.assign_coords(lon=(b.lon + 180) % 360 - 180).sortby("lon")),
        lambda a, b: (a, b.values),
        lambda a, b: (a.expand_dims(level=[850]), b.expand_dims(level=[850])),
        lambda a, b: (a.sel(lat=[0]), b.sel(lat=[0])),
        lambda a, b: (a, spot(0, 350, LAT[1:], LON[1::2])),
        lambda a, b: (a.to_pandas(), b.to_pandas()),
    ],
)
@pytest.mark.parametrize("cost", [None, "euclidean", "greatcircle"])
def test_degrees_are_on_the_globe(change, cost):
    found = dot.transport(*change(spot(0, 0), spot(0, 350)), cost=cost)
    assert found.distance == pytest.approx(10 * DEGREE)


def test_a_space_wins_over_degrees():
    assert dot.transport(spot(0, 0), spot(0, 350), dot.Grid((5, 36), 10)).distance == pytest.approx(350)


def test_longitude_may_come_first():
    assert dot.transport(renamed(spot(60, 0)), renamed(spot(60, 90)), cost="greatcircle").cost == pytest.approx(4604.55)
    a, b = (pd.DataFrame({"lon": [east], "lat": [60]}) for east in (0, 90))
    for sides in ((a, b), (dot.Cloud(a), dot.Cloud(b))):
        assert dot.transport(*sides).distance == pytest.approx(4604.55)
    assert dot.transport([1], [1], dot.Points(a, b, "greatcircle")).cost == pytest.approx(4604.55)
    assert dot.transport(a, b, cost="euclidean").cost == pytest.approx(90)
    assert dot.barycenter([a, b], support=pd.concat([a, b]), weights=[1, 3], rtol=1e-6).barycenter[1] > 0.99
    for job in (lambda: dot.barycenter([a, b], support=1), lambda: dot.kmeans([a, b], k=1)):
        with pytest.raises(dot.InputError, match="cost='sqeuclidean'"):
            job()


def test_longitudes_alone():
    a, b = (spot(0, east).sel(lat=0, drop=True) for east in (0, 350))
    assert dot.transport(a, b).distance == pytest.approx(10)
    with pytest.raises(dot.InputError, match="more than 180 degrees"):
        dot.transport(a[[0, 1, 35]], b[[0, 1, 35]])


@pytest.mark.parametrize(
    ("methods", "density", "is_per_area"),
    [
        ("", None, True),
        ("time: sum", None, True),
        ("area: sum", None, False),
        ("lat: lon: sum", None, False),
        ("", False, False),
    ],
)
def test_a_dataset_is_per_area(methods, density, is_per_area):
    values = RANDOM.random((2, 5, 36))
    globe = dot.Globe(LAT, LON)
    masses = values * (globe.areas.reshape(5, 36) if is_per_area else 1)
    expected = dot.transport(*masses, globe, rtol=1e-9).cost
    for space in (None, globe):
        found = dot.transport(
            *(field(each, cell_methods=methods) for each in values), space, density=density, rtol=1e-9
        )
        assert found.cost == pytest.approx(expected)


def test_other_jobs_take_the_globe_too(tmp_path):
    fields = stack(*(field(each) for each in RANDOM.random((4, 5, 36)) ** 4))
    plain = fields.values, dot.Globe(LAT, LON)
    for job, name, options in (
        (dot.barycenter, "barycenter", {}),
        (dot.barycenter, "barycenter", {"groups": [0, 0, 1, 1]}),
        (dot.nearest, "cost", {"k": 1}),
        (dot.kmeans, "cost", {"k": 2}),
        (dot.embed, "vectors", {}),
    ):
        expected = getattr(job(*plain, density=True, **options), name)
        np.testing.assert_allclose(getattr(job(fields, **options), name), expected, rtol=1e-9, atol=1e-20)


@pytest.mark.parametrize("density", [False, True])
def test_a_barycenter_on_the_globe_is_read_back_as_it_was_meant(density, tmp_path):
    found = dot.barycenter(RANDOM.random((2, 5, 36)), dot.Globe(LAT, LON), density=density, store=tmp_path / "q.zarr")
    found.export(tmp_path / "q.nc")
    other = RANDOM.random((5, 36))
    expected = dot.transport(found.barycenter, other, dot.Globe(LAT, LON), density=density).cost
    for name in ("q.zarr", "q.nc"):
        assert dot.transport(tmp_path / name, other).cost == pytest.approx(expected)


def test_layers_of_a_globe():
    a, b = (
        xr.concat([field(each) for each in side], "level").assign_coords(level=[1, 2])
        for side in RANDOM.random((2, 2, 5, 36))
    )
    a[0, 0] *= 30
    with pytest.raises(dot.InputError, match="channels='level'"):
        dot.transport(a, b)
    globe = dot.Globe(LAT, LON)
    masses = (side.values * globe.areas.reshape(5, 36) for side in (a, b))
    expected = dot.transport(*masses, globe, channels=0, rtol=1e-9).cost
    assert dot.transport(a, b, channels="level", rtol=1e-9).cost == pytest.approx(expected)
    assert dot.transport(a.T, b.T, channels="level", rtol=1e-9).cost == pytest.approx(expected)


def test_a_curvilinear_grid():
    lon, lat = np.meshgrid([0.0, 1.0], [60.0, 61.0])
    a, b = (
        xr.DataArray(each, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"))
        for each in np.eye(4)[:2].reshape(2, 2, 2)
    )
    with pytest.raises(dot.InputError, match="density=False"):
        dot.transport(a, b, cost="greatcircle")
    assert dot.transport(a, b, density=False).distance == pytest.approx(55.597, abs=1e-3)
    with pytest.raises(dot.InputError, match="no coordinates"):
        dot.transport(a.reset_coords(drop=True), b.reset_coords(drop=True), cost="greatcircle")


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("way", [1, -1])
def test_a_region_across_the_first_meridian(is_masked, way, tmp_path):
    lat, lon = np.arange(30.0, 60), way * np.arange(-20.0, 20)
    values = RANDOM.random((2, 30, 40)) ** 3
    mask = np.ones((30, 40), bool)
    mask[:20, 22] = not is_masked
    values *= mask
    order = np.argsort(way * (lon % 360))
    whole, cut = dot.Globe(lat, lon, mask=mask), dot.Globe(lat, lon[order] % 360, mask=mask[:, order])
    np.testing.assert_allclose(cut.areas.reshape(30, 40), whole.areas.reshape(30, 40)[:, order])
    expected, found = dot.barycenter(values, whole, density=True), dot.barycenter(values[..., order], cut, density=True)
    np.testing.assert_allclose(found.barycenter, expected.barycenter[:, order], atol=1e-3 * expected.barycenter.max())
    found.plot(tmp_path / "map.png")
    expected, found = dot.transport(*values, whole, rtol=1e-9), dot.transport(*values[..., order], cut, rtol=1e-9)
    assert found.cost == pytest.approx(expected.cost)
    assert np.abs(found.interpolate(0) - expected.interpolate(0)[:, order]).sum() < 1e-6


def test_a_mask_is_aligned_as_measures_are():
    mask = field(np.ones((5, 36), bool))
    mask[:4, [5, 30]] = False
    a, b = spot(-60, 0), spot(-60, 100)
    for space in (lambda own: dot.Globe.of(a, mask=own), lambda own: dot.Grid((5, 36), mask=own)):
        expected = dot.transport(a, b, space(mask.values)).cost
        assert dot.transport(a, b, space(mask[::-1])).cost == pytest.approx(expected)
        with pytest.raises(dot.InputError, match="the mask has other coordinates"):
            dot.transport(a, b, space(mask.assign_coords(lat=LAT + 1)))
    turned = mask.assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon").T
    assert np.array_equal(dot.Globe.of(a, mask=turned).mask, mask)


def test_a_labelled_graph():
    lengths = pd.DataFrame([[0, 1, 0], [1, 0, 5], [0, 5, 0]], list("abc"), list("abc"))
    a, b = (pd.Series(each, list("cba")) for each in ([0, 0, 1], [0, 1, 0]))
    for given in (lengths, lengths[list("bca")]):
        assert dot.transport(a, b, dot.Graph(given)).distance == pytest.approx(1)
    assert dot.barycenter([a, a], dot.Graph(lengths), rtol=1e-6).barycenter[2] == pytest.approx(1)


def test_units_are_converted_or_refused():
    def line(places, unit):
        return xr.DataArray([1.0, 0, 3], {"x": ("x", places, {"units": unit})})

    km, m = line([0.1, 0.2, 0.3], "km"), line([100, 200, 300], "metres")
    assert dot.transport(km, m).cost == 0 == dot.pairwise([km, m]).cost[0, 1]
    assert dot.transport(km, line([1100, 1200, 1300], "m")).distance == pytest.approx(1)
    with pytest.raises(dot.InputError, match="other coordinates"):
        dot.pairwise([km, line([0.1, 0.2, 0.3], "m")])
    for job in (dot.transport, lambda *both: dot.pairwise(list(both))):
        with pytest.raises(dot.InputError, match=r"'x' is in (km|Hz)"):
            job(km, line([0.1, 0.2, 0.3], "Hz"))
    both = km * m.rename(x="z")
    with pytest.raises(dot.InputError, match="different units"):
        dot.transport(both, both)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ((100, 5), "Cloud"),
        ((50, 2), "Cloud"),
        ((400, 64), "Cloud"),
        ((3, 16, 16), "channels=0"),
        ((16, 16, 3), "channels=-1"),
        ((16, 16, 4), "channels=-1"),
    ],
)
def test_a_shape_with_two_readings_is_refused_whatever_its_values(shape, words):
    for values in (RANDOM.random((2, *shape)), np.ones((2, *shape))):
        for job in (dot.barycenter, dot.pairwise, lambda both: dot.transport(*both)):
            with pytest.raises(dot.InputError, match=f"{words}.*dot.Grid"):
                job(values)
    assert dot.transport(*values, dot.Grid(shape)).cost == 0
    placed = xr.DataArray(values[0], [np.arange(length) for length in shape])
    assert dot.transport(placed, placed).cost == 0


@pytest.mark.parametrize(
    ("counted", "cost"),
    [
        (lambda x: pd.cut(x, [0, 1, 2, 3]).value_counts(), 1),
        (lambda x: pd.cut(x, [0, 1, 2, 9]).value_counts(), 2.5),
        (lambda x: pd.cut(x, [0, 1, 2, np.inf]).value_counts(), 1),
        (lambda x: x.value_counts(bins=[0, 1, 2, 3]), 1.00025),  # pandas moves the first edge to -0.001
        (lambda x: pd.cut(x, [0, 1, 2, 3], labels=["low", "mid", "high"]).value_counts(), 1),
        (lambda x: x.groupby(pd.cut(x, [0, 1, 2, 3], labels=["low", "mid", "high"]), observed=True).size(), 1),
        (lambda x: pd.cut(x, [0, 1, 2, 3], labels=["low", "mid", "high"]).value_counts().to_xarray(), 1),
    ],
)
def test_intervals_and_ordered_categories_keep_their_order(counted, cost):
    a, b = (counted(pd.Series(x)) for x in ([0.5, 0.5, 0.5, 2.5], [0.5, 2.5, 2.5, 2.5]))
    assert dot.transport(a, b, cost="euclidean").cost == pytest.approx(cost)
    assert dot.pairwise([a, b], cost="euclidean").cost[0, 1] == pytest.approx(cost)


def test_counts_on_a_given_grid_are_in_the_order_of_their_values():
    a, b = (pd.Series(x).value_counts() for x in ([0, 0, 0, 2, 2, 1], [2, 2, 2, 0, 0, 1]))
    assert dot.transport(a, b, dot.Grid(3, cost="euclidean")).cost == pytest.approx(1 / 3)


@pytest.mark.parametrize("indexes", [("abc", "xyz"), ([0, 1, 2], [5, 6, 7])])
def test_names_with_nothing_in_common_need_a_space(indexes):
    a, b = (pd.Series([1, 2, 3], list(index)) for index in indexes)
    for job in (dot.transport, lambda a, b, *space: dot.pairwise([a, b], *space)):
        with pytest.raises(dot.InputError, match="by position"):
            job(a, b)
        assert np.all(job(a, b, dot.Grid(3)).cost == 0)


def test_weights_with_other_names_are_refused():
    with pytest.raises(dot.InputError, match="nothing in common"):
        dot.barycenter({"a": [1, 0], "b": [0, 1]}, weights=pd.Series({"b.png": 1, "a.png": 3}))


@pytest.mark.parametrize("unit", [1, 1 / 86400, 1e-30])
def test_an_unbalanced_barycenter_keeps_its_mass_in_any_unit(unit):
    rain = unit * np.random.default_rng(1).gamma(2, 1, (3, 5, 36))
    options = {"space": dot.Globe(LAT, LON), "density": True, "unbalanced": 1e6}
    found = dot.barycenter([rain[0]] * 3, **options)
    assert found.converged
    np.testing.assert_allclose(found.barycenter, rain[0], rtol=1e-4)  # the cost is quadratic in this error
    mixed, expected = dot.barycenter(rain, **options), dot.barycenter(rain / unit, **options)
    assert mixed.barycenter.sum() / unit == pytest.approx(expected.barycenter.sum(), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_an_unbalanced_transport_is_as_accurate_in_any_unit(unit):
    images = RANDOM.random((2, 6, 6))
    expected = dot.transport(*images, unbalanced=3, rtol=1e-6).cost
    assert dot.transport(*images * unit, unbalanced=3).cost / unit == pytest.approx(expected, rel=0.011)
    assert dot.pairwise(images * unit, unbalanced=3).cost[0, 1] / unit == pytest.approx(expected, rel=0.011)
    assert dot.transport(images[0] * unit, images[0] * unit, unbalanced=3).converged


def test_a_debiased_distance_is_the_root_of_the_divergence():
    images = dot.read("sample:rings", count=3, resize=12).load()
    found = dot.pairwise(images, reg=20, debias=True)
    assert not found.distance.diagonal().any()
    np.testing.assert_allclose(found.distance**2, found.divergence)
    assert dot.transport(*images[:2], reg=20, debias=True).distance == pytest.approx(found.distance[0, 1], rel=1e-3)


@pytest.mark.parametrize("cost", ["euclidean", "cityblock"])
def test_a_median_is_solved_to_one_percent(cost):
    images = dot.read("sample:rings", count=3, resize=16)
    for found in (dot.barycenter(images, cost=cost), dot.barycenter(images, dot.Grid((16, 16), cost=cost))):
        assert found.converged and found.cost - found.lower <= 0.01 * found.cost
    assert dot.barycenter(images, cost=cost, tol=1e-3).reg == 1


def test_a_cost_that_underflows_is_refused():
    steep = dot.Minkowski(2, 200)
    for job in (
        lambda: dot.transport(dot.Cloud([0.0]), dot.Cloud([0.01]), cost=steep),
        lambda: dot.pairwise([dot.Cloud([0.0, 1]), dot.Cloud([0.01, 1])], cost=steep),
        lambda: dot.transport([1, 0], [0, 1], dot.Grid(2, 0.01, steep)),
        lambda: dot.transport(dot.Cloud([[0.0, 0]]), dot.Cloud([[1e-200, 0]])),
    ):
        with pytest.raises(dot.InputError, match="too small for float64"):
            job()
    x, y = RANDOM.random((2, 30, 8))
    costs = np.linalg.norm(x[:, None] - y, axis=2) ** 100
    found = dot.transport(dot.Cloud(x), dot.Cloud(y), cost=dot.Minkowski(2, 100))
    assert found.lower <= costs[linear_sum_assignment(costs)].mean() * (1 + 1e-9) <= found.cost * (1 + 2e-9)


@pytest.mark.parametrize(
    ("job", "options"),
    [
        (dot.barycenter, {}),
        (dot.pairwise, {}),
        (dot.barycenter, {"groups": [0, 0, 1]}),
        (dot.kmeans, {"k": 2}),
        (dot.embed, {}),
    ],
)
def test_a_store_of_the_flat_reading_is_not_returned_for_the_globe(job, options, tmp_path):
    fields = stack(*(field(each) for each in RANDOM.random((3, 5, 36))))
    job(fields.rename(lat="y", lon="x"), store=tmp_path, **options)
    with pytest.raises(dot.InputError, match="cost is 'sqeuclidean' there and 'sqgreatcircle' here"):
        job(fields, store=tmp_path, **options)
    assert dot.open(tmp_path).converged


def test_an_estimator_refuses_a_row_without_mass():
    with pytest.raises(dot.InputError, match="no mass in row 1"):
        dot.sklearn.WassersteinNeighbors(1).fit([[1, 0], [0, 0], [0, 1]])


def test_an_estimator_with_a_client_is_searched_and_pickled(client):
    from sklearn.model_selection import GridSearchCV

    rows = RANDOM.random((6, 5))
    search = GridSearchCV(dot.sklearn.WassersteinKMeans(client=client, max_iter=1), {"n_clusters": [1, 2]}, cv=2)
    best = search.fit(rows).best_estimator_
    assert best.client is client and best.n_clusters == 2
    assert np.array_equal(pickle.loads(pickle.dumps(best)).predict(rows), best.predict(rows))
