"""`result.map` and `dot.sliced`, against closed forms and the linear program."""

import tracemalloc

import numpy as np
import pandas
import pytest
from scipy.stats import qmc

import dot
from dot import Cloud
from tests.oracles import lp_transport

SCALES, SHIFT = np.array([1.5, 0.6]), np.array([4.0, -1.0])


def normal(count, seed):
    return qmc.MultivariateNormalQMC([0, 0], seed=seed).random(count)


@pytest.mark.parametrize(
    ("options", "error"), [({"reg": 1.0}, 0.01), ({}, 0.08), ({"method": "sinkhorn"}, 0.08)], ids=str
)
def test_the_map_between_gaussians(options, error, tmp_path):
    result = dot.transport(Cloud(normal(1024, 0)), Cloud(normal(1024, 1) * SCALES + SHIFT), **options, store=tmp_path)
    blur = options.get("reg", 0) / 4
    slopes = np.sqrt(SCALES**2 + blur**2) - blur  # Janati, Muzellec, Peyré and Cuturi (2020)
    new = normal(64, 2) / 2
    assert np.sqrt(np.mean((result.map(new) - (new * slopes + SHIFT)) ** 2)) < error
    np.testing.assert_allclose(dot.open(tmp_path).map(new), result.map(new))


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cosine", lambda x, y: abs(x[:, :1] - y[:, 0])])
@pytest.mark.parametrize(
    "options", [{}, {"reg": 0.1, "tol": 1e-10}, {"reg": 0.1, "tol": 1e-10, "unbalanced": 1}], ids=str
)
def test_the_points_of_a_go_where_the_plan_sends_them(cost, options):
    x, y = np.random.default_rng(0).random((2, 9, 3))
    result = dot.transport(Cloud(x), Cloud(y, np.arange(9)), cost=cost, **options)
    np.testing.assert_allclose(result.map(x), result.pull(y), atol=1e-7)
    np.testing.assert_allclose(result.map(x[3]), result.pull(y)[3], atol=1e-7)
    assert np.isfinite(result.map(x * 1e4)).all()


def test_frames_go_by_name_and_the_globe_is_round():
    a = pandas.DataFrame({"lon": [170.0], "lat": [0.0]})
    b = pandas.DataFrame({"lat": [0.0, 0.0], "lon": [178.0, -176.0]})
    for options in ({}, {"reg": 1e9}):
        found = dot.transport(Cloud(a), Cloud(b), **options).map(a.rename({0: "ship"}))
        assert found.loc["ship"].to_dict() == pytest.approx({"lon": -179, "lat": 0})


@pytest.mark.parametrize("options", [{}, {"reg": 1.0}], ids=str)
def test_a_map_holds_no_matrix_of_all_pairs(options):
    result = dot.transport(Cloud(normal(1024, 0)), Cloud(normal(1024, 1)), **options)
    new = normal(2**15, 2)
    result.map(new[:2000])
    tracemalloc.start()
    result.map(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1024 * len(new) / 8


def test_maps_that_are_refused():
    with pytest.raises(dot.InputError, match="between clouds"):
        dot.transport([1, 0], [0, 1]).map([0.5])
    with pytest.raises(dot.InputError, match="2 coordinate"):
        dot.transport(Cloud([[0, 0]]), Cloud([[1, 1]])).map(np.ones((4, 3)))


@pytest.mark.parametrize("power", [1, 2, 3.5])
def test_each_slice_is_exact(power):
    random = np.random.default_rng(1)
    x, y, directions = (random.integers(1, 99, (count, 3)).astype(float) for count in (8, 11, 5))
    weights = np.arange(11)
    result = dot.sliced(
        Cloud(x + 2.0**40), Cloud(y + 2.0**40, weights), directions=directions, cost=dot.Minkowski(2, power)
    )
    steps = [np.subtract.outer(x @ way, y @ way) / np.linalg.norm(way) for way in directions]
    exact = [lp_transport(np.ones(8), weights, np.abs(own) ** power) for own in steps]
    np.testing.assert_allclose(result.costs, exact, rtol=1e-9)
    assert result.distance == pytest.approx(np.mean(exact) ** (1 / power))


def test_the_standard_error_is_the_spread_over_seeds():
    points = np.random.default_rng(2).random((20, 5))
    results = [dot.sliced(Cloud(points), Cloud(points + 1), seed=seed) for seed in range(200)]
    for name, error in (("cost", "error"), ("distance", "distance_error")):  # both are exactly 1
        scores = [(getattr(each, name) - 1) / getattr(each, error) for each in results]
        assert abs(np.mean(scores)) < 0.25 and 0.85 < np.std(scores) < 1.15
    assert dot.sliced(Cloud(points), Cloud(points + 1)).cost == results[0].cost
    assert dot.sliced(Cloud(points), Cloud(points)).distance_error == 0


def test_pictures_are_sliced_on_their_grid():
    a, b = np.zeros((2, 6, 7))
    a[1, 1] = b[4, 5] = 1
    assert dot.sliced(a, b, dot.Grid((6, 7), (1, 2)), directions=np.eye(2)).costs == pytest.approx([9, 64])
    for options, words in (
        ({"cost": "cityblock"}, "Euclidean"),
        ({"directions": 0}, "above 0"),
        ({"directions": np.eye(3)}, r"\(count, 2\)"),
        ({"space": dot.Grid((6, 7), periodic=True)}, "flat space"),
    ):
        with pytest.raises(dot.InputError, match=words):
            dot.sliced(a, b, **options)
