import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

import dot
from dot.arrays.devices import CPU
from dot.geometry.build import operator_for
from tests.oracles import (
    assert_brackets,
    assert_matches_the_dense_matrix,
    dense,
    histograms,
    lp_barycenter,
    lp_transport,
)

RANDOM = np.random.default_rng(0)
PLACES = RANDOM.uniform([-90, -180], [90, 360], (9, 2))
SPACES = {
    "hours": dot.Grid(24, 0.1, periodic=True),
    "long circle": dot.Grid(75, 0.03, "euclidean", periodic=True),
    "cylinder": dot.Grid((3, 1, 7), (0.5, 1, 0.2), periodic=(False, True, True)),
    "torus": dot.Grid((4, 2), cost="cityblock", periodic=True),
    "euclidean torus": dot.Grid((4, 3), cost="euclidean", periodic=True),
    "chebyshev grid": dot.Grid((3, 4), cost="chebyshev"),
    "chebyshev": dot.Points(RANDOM.random((8, 3)), cost="chebyshev"),
}


@pytest.mark.parametrize("name", SPACES)
def test_every_question_matches_the_dense_matrix(name):
    assert_matches_the_dense_matrix(SPACES[name], 2, 0, CPU)


@pytest.mark.parametrize("name", ["hours", "cylinder", "euclidean torus", "chebyshev", "greatcircle", "sqgreatcircle"])
def test_every_job_brackets_the_lp(name):
    space = SPACES.get(name) or dot.Points(PLACES, cost=name)
    costs = dense(space)
    measures = histograms(np.random.default_rng(1), 3, len(costs), 0.6)
    optimum = lp_transport(*measures[:2], costs)
    for method in ("auto", "sinkhorn"):
        assert_brackets(dot.transport(*measures[:2], space, method=method, rtol=0.05), optimum)
    assert dot.pairwise(measures, space).cost[0, 1] == pytest.approx(optimum)
    assert_brackets(dot.barycenter(measures, space, rtol=0.1), lp_barycenter(measures, [costs] * 3, np.ones(3) / 3))


def test_midnight_lies_between_23_and_1_oclock(cli, tmp_path):
    np.save("hours.npy", np.eye(24)[[23, 1]])
    assert cli("barycenter", "hours.npy", "--periodic", "-o", "out.zarr", "--plot", "out.png")[0] == 0
    assert xr.open_zarr("out.zarr").barycenter.values.argmax() == 0
    assert "periodic is [True] there" in cli("barycenter", "hours.npy", "-o", "out.zarr")[2]
    dot.transport(*np.eye(24)[[23, 1]], SPACES["hours"], reg=0.01, store=tmp_path / "pair")
    assert dot.open(tmp_path / "pair").plan.sum().compute() == pytest.approx(1)


def test_great_circles_on_a_field_and_between_clouds():
    field = xr.DataArray(np.eye(2)[:, None], {"lat": [0], "lon": [0, 359]}, ("day", "lat", "lon"))
    assert dot.pairwise(field, cost="sqgreatcircle").distance[0, 1] == pytest.approx(111.195, rel=1e-5)
    poles = [dot.Cloud([[90, 0]]), dot.Cloud([[-90, 17]])]
    np.testing.assert_allclose(dot.pairwise(poles, cost="greatcircle").cost, [[0, 20015.1], [20015.1, 0]], rtol=1e-5)
    with pytest.raises(dot.InputError, match="a latitude of 120"):
        dot.Points([[120, 10]], cost="greatcircle")


@pytest.mark.parametrize("longitudes", [np.arange(0, 360, 8.0), np.arange(37) * 2.5, np.arange(0, 361, 10.0)])
@pytest.mark.parametrize("reg", [2e4, 1e6, 1e9])
@pytest.mark.parametrize("cost", ["sqgreatcircle", "greatcircle"])
def test_a_pass_over_a_globe_is_right_at_any_range_of_values(cost, reg, longitudes):
    globe = dot.Globe(np.linspace(90, -80, 23), longitudes, cost).resolved()
    reg = reg if cost == "sqgreatcircle" else reg**0.5 / 20
    operator = operator_for(globe)
    costs = operator.block(slice(None), slice(None))
    h = RANDOM.normal(size=(6, len(costs))) * np.array([0, 1, 100, 300, 3000, 1])[:, None] + 1e4
    h[-1, RANDOM.random(len(costs)) < 0.99] = -np.inf
    expected = logsumexp(h[:, None] - costs / reg, axis=2)
    np.testing.assert_allclose(operator.logsumexp(h, reg), expected, rtol=0, atol=1e-5 if "sq" in cost else 1e-3)
    nearby = np.abs(expected - h) < 30  # where the rounding of the longest arcs plays no part
    np.testing.assert_allclose(operator.logsumexp(h, reg)[nearby], expected[nearby], rtol=1e-10)
