import warnings

import numpy as np
import ot
import pytest
from scipy.special import xlogy

import dot
from tests.oracles import assert_brackets, dense, histograms, lp_transport, spaces

METHODS = ["auto", "sinkhorn", "prox-sinkhorn", "fgm", "apdagd", "apdamd"]


@pytest.mark.parametrize("method", METHODS)
def test_far_apart_at_small_reg(method):
    result = dot.transport(dot.Cloud([0, 1, 50]), dot.Cloud([20, 21, 90]), mass=1 / 3, reg=0.1, method=method)
    assert result.plan.compute().sum() == pytest.approx(1 / 3)
    assert (result.cost, result.lower) == pytest.approx((120.33, 120.33), abs=0.01)


@pytest.mark.parametrize("method", [*METHODS, "exact"])
@pytest.mark.parametrize("name", ["grid", "euclidean", "matrix", "forbidden"])
def test_bounds_and_limits_hold(name, method):
    space, random = spaces()[name], np.random.default_rng(0)
    costs = dense(space)
    a, b = 30 * histograms(random, 1, costs.shape[0])[0], 20 * histograms(random, 1, costs.shape[1])[0]
    for mass, max_iter in ((17, None), (20, None), (9, 2)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if max_iter else "error", dot.ConvergenceWarning)
            result = dot.transport(a, b, space, mass=mass, method=method, max_iter=max_iter, rtol=0.02)
        if result.certified or not max_iter:
            assert_brackets(result, lp_transport(a, b, costs, mass))
            plan = result.plan.compute()
            assert plan.sum() == pytest.approx(mass) and np.all(
                np.r_[plan.sum(axis=1) - a, plan.sum(axis=0) - b] < 1e-9
            )


@pytest.mark.parametrize("method", METHODS)
def test_the_regularised_plan_is_that_of_pot(method):
    space, random = spaces()["sqeuclidean"], np.random.default_rng(1)
    a, b, costs = histograms(random, 1, 13, 0)[0], histograms(random, 1, 9, 0)[0], dense(space)
    expected = ot.partial.entropic_partial_wasserstein(a, b, costs, 0.1, m=0.7, numItermax=20_000, stopThr=1e-15)
    result = dot.transport(a, b, space, mass=0.7, reg=0.1, tol=1e-9, method=method)
    f, g = result.potentials
    np.testing.assert_allclose(result.plan.compute(), expected, atol=1e-7)
    np.testing.assert_allclose(np.exp((f[:, None] + g - costs) / 0.1), expected, atol=1e-7)
    assert result.objective == pytest.approx(np.sum(costs * expected + 0.1 * xlogy(expected, expected)), abs=1e-7)
