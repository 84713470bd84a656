import numpy as np
import ot
import pytest
import xarray as xr

import dot
from dot.solvers.select import BARYCENTER_METHODS
from tests.oracles import (
    LINE,
    UNIT_LINE,
    assert_brackets,
    bump,
    dense,
    histograms,
    lp_barycenter,
    lp_transport,
    moments,
    spaces,
)

every_method = pytest.mark.parametrize("method", BARYCENTER_METHODS)
BUMPS = [bump(0.2, 0.05), bump(0.8, 0.05)]


@every_method
def test_unequal_weights(method):
    result = dot.barycenter(BUMPS, UNIT_LINE, weights=[0.25, 0.75], reg=0.005, tol=1e-4, method=method)
    assert moments(result.barycenter)[0] == pytest.approx(0.65, abs=1e-4)
    assert result.barycenter.sum() == pytest.approx(1, abs=1e-14)
    assert result.cost == pytest.approx(result.costs @ [0.25, 0.75])


@every_method
def test_underflow(method):
    result = dot.barycenter(np.eye(41)[[4, 36]], UNIT_LINE, reg=1e-4, method=method)
    assert LINE[result.barycenter.argmax()] == 0.5
    assert result.barycenter.sum() == pytest.approx(1)
    assert_brackets(result, 0.16)


@every_method
@pytest.mark.parametrize(("debias", "deviation"), [(False, 0.087), (True, 0.050)])
def test_blur(method, debias, deviation):
    result = dot.barycenter(BUMPS, UNIT_LINE, reg=0.01, tol=1e-4, debias=debias, method=method)
    assert moments(result.barycenter)[1] == pytest.approx(deviation, abs=5e-4)


@every_method
def test_volumes(method):
    volumes = np.zeros((2, 8, 10, 12))
    volumes[0, 2, 2, 2] = volumes[1, 6, 8, 10] = 1
    found = dot.barycenter(volumes, tol=1e-3, method=method).barycenter
    assert found.shape == (8, 10, 12)
    assert np.unravel_index(found.argmax(), found.shape) == (4, 5, 6)


@every_method
def test_different_supports(method):
    support = np.arange(0, 6.1, 0.5)
    found = dot.barycenter(
        [dot.Cloud([0, 2]), dot.Cloud([4, 5, 6])], support=support, reg=0.1, tol=1e-4, method=method
    ).barycenter
    assert (found.sum(), found @ support) == pytest.approx((1, 3), abs=1e-3)


@every_method
def test_gaussians_have_the_closed_form(method):
    result = dot.barycenter(
        [bump(0.3, 0.04), bump(0.65, 0.08)], UNIT_LINE, weights=[3, 1], reg=1e-3, tol=1e-4, debias=True, method=method
    )
    assert np.abs(result.barycenter - bump(0.3875, 0.05)).sum() < 0.01


@every_method
def test_agrees_with_the_log_domain_solver_of_pot(method):
    grid, measures, weights = (
        dot.Grid((4, 5), 0.25),
        histograms(np.random.default_rng(0), 3, 20, empty=0),
        np.array([0.2, 0.3, 0.5]),
    )
    expected = ot.bregman.barycenter(measures.T, dense(grid), 0.1, weights, method="sinkhorn_log", stopThr=1e-13)
    result = dot.barycenter(measures.reshape(3, 4, 5), grid, weights=weights, reg=0.1, tol=1e-7, method=method)
    assert np.abs(result.barycenter.ravel() - expected).sum() < 2e-6


def test_debiased_agrees_with_pot():
    """At a blur of about one cell. Beyond that the problem is so ill-conditioned that POT stops short of it."""
    measures = np.array([bump(0.3, 0.1), bump(0.6, 0.15)])
    expected = ot.bregman.barycenter_debiased(
        measures.T, dense(UNIT_LINE), 6e-4, method="sinkhorn_log", stopThr=1e-11, numItermax=50_000
    )
    assert (
        np.abs(dot.barycenter(measures, UNIT_LINE, reg=6e-4, tol=1e-8, debias=True).barycenter - expected).sum() < 1e-5
    )


@every_method
@pytest.mark.parametrize("name", spaces())
def test_the_lp_optimum_lies_between_the_bounds(name, method):
    space, weights = spaces()[name], np.array([0.5, 0.2, 0.3])
    costs = dense(space)
    measures = histograms(np.random.default_rng(3), 3, len(costs))
    optimum = lp_barycenter(measures, [costs] * 3, weights)
    result = dot.barycenter(measures, space, weights=weights, rtol=0.03, method=method)
    assert_brackets(result, optimum)
    assert result.cost - result.lower <= 0.0301 * abs(result.cost)
    for measure, cost in zip(measures, result.costs, strict=True):
        assert lp_transport(measure, result.barycenter.ravel(), costs) <= cost + 1e-9
    with pytest.warns(dot.ConvergenceWarning):
        early = dot.barycenter(measures, space, weights=weights, rtol=1e-9, method=method, max_iter=2)
    assert_brackets(early, optimum)


@every_method
def test_one_cost_per_measure(method):
    random = np.random.default_rng(4)
    costs = [random.random((size, 6)) for size in (4, 9, 1)]
    measures = [histograms(random, 1, len(cost))[0] for cost in costs]
    result = dot.barycenter(measures, [dot.Matrix(cost) for cost in costs], rtol=0.02, method=method)
    assert_brackets(result, lp_barycenter(measures, costs, [1 / 3] * 3))


@every_method
def test_a_bin_that_one_measure_cannot_reach_stays_empty(method):
    costs = [dense(dot.Grid(5)), dense(dot.Grid(5))]
    costs[0][:, 2] = np.inf
    measures = np.eye(5)[[0, 4]]
    result = dot.barycenter(measures, list(map(dot.Matrix, costs)), rtol=0.01, method=method)
    assert result.barycenter[2] == 0
    assert_brackets(result, 5)


@every_method
def test_a_measure_of_no_weight_has_no_say(method):
    options = {"reg": 0.05, "tol": 1e-4, "method": method}
    result = dot.barycenter([*BUMPS, bump(0.1, 0.02)], UNIT_LINE, weights=[1, 1, 0], **options)
    np.testing.assert_allclose(result.barycenter, dot.barycenter(BUMPS, UNIT_LINE, **options).barycenter, atol=1e-5)
    assert np.isfinite(result.costs).all()


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_the_default_blurs_by_about_one_cell_at_any_scale(scale):
    result = dot.barycenter(np.eye(21)[[4, 16]] * scale**10, dot.Grid(21, scale))
    assert result.reg == pytest.approx(scale**2)
    assert moments(result.barycenter, np.arange(21)) == pytest.approx((10, 0.5**0.5), abs=0.01)


def test_single_precision_agrees_and_still_converges_tightly():
    images = dot.read("sample:rings", count=3, resize=24).load()
    single, double = (dot.barycenter(images, tol=1e-8, dtype=dtype) for dtype in ("float32", "float64"))
    assert np.abs(single.barycenter - double.barycenter).sum() < 1e-5
    assert single.history["marginal_error"][1] != double.history["marginal_error"][1]


def test_an_xarray_keeps_its_labels_and_gives_its_spacing():
    array = xr.DataArray(BUMPS, coords={"who": ["early", "late"], "time": LINE})
    result = dot.barycenter(array, reg=0.01)
    assert result.labels == ["early", "late"]
    assert result.cost == pytest.approx(dot.barycenter(BUMPS, UNIT_LINE, reg=0.01).cost)
    np.testing.assert_array_equal(result.to_xarray().barycenter.time, LINE)


def test_uneven_coordinates_are_not_taken_for_a_grid():
    array = xr.DataArray([[1, 0, 0], [0, 0, 1]], dims=("who", "x"), coords={"x": [0, 9, 10]})
    assert_brackets(dot.barycenter(array, rtol=1e-3), 41)


def test_the_input_is_left_as_it_was():
    measures = np.array(BUMPS) * 3
    measures.flags.writeable = False
    assert dot.barycenter(np.asfortranarray(measures)).cost == dot.barycenter(measures).cost
