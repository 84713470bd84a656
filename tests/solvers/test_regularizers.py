import numpy as np
import pytest
from scipy.optimize import minimize

import dot
from tests.oracles import assert_brackets, dense, histograms, lp_transport, spaces

METHODS = ["auto", "fgm", "apdagd", "apdamd"]
RANDOM = np.random.default_rng(0)
COSTS, A, B, GROUPS = (
    RANDOM.random((6, 4)),
    histograms(RANDOM, 1, 6, 0)[0],
    histograms(RANDOM, 1, 4, 0)[0],
    np.arange(6) // 3,
)


def by_slsqp(penalty, mass=None):
    def slack(x):
        return np.r_[A - x.reshape(6, 4).sum(axis=1), B - x.reshape(6, 4).sum(axis=0)]

    equal = {"type": "eq", "fun": lambda x: x.sum() - mass if mass else slack(x)[1:]}
    constraints = [equal, {"type": "ineq", "fun": slack}] if mass else [equal]
    return minimize(
        lambda x: COSTS.ravel() @ x + penalty(x.reshape(6, 4)),
        np.outer(A, B).ravel(),
        method="SLSQP",
        bounds=[(0, 1)] * 24,
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 2000},
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mass", [None, 0.6])
def test_l2_gives_the_sparse_plan_of_the_quadratic_programme(method, mass):
    expected = by_slsqp(lambda plan: np.sum(plan**2), mass)
    result = dot.transport(A, B, dot.Matrix(COSTS), regularizer="l2", reg=2, tol=1e-10, method=method, mass=mass)
    np.testing.assert_allclose(result.sparse_plan.toarray().ravel(), expected.x, atol=1e-6)
    assert result.objective == pytest.approx(expected.fun, abs=1e-9)
    assert result.sparse_plan.nnz < 24


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [None, (2, 3)])
def test_group_lasso(method, chunks):
    lasso = dot.GroupLasso(GROUPS, 0.5)
    result = dot.transport(A, B, dot.Matrix(COSTS), regularizer=lasso, reg=1, tol=1e-9, method=method, chunks=chunks)
    expected = by_slsqp(
        lambda plan: np.sum(plan**2) / 2 + 0.5 * np.sqrt((plan**2).reshape(2, 3, 4).sum(axis=1) + 1e-12).sum()
    )
    assert result.objective == pytest.approx(expected.fun, abs=1e-5)
    assert (result.plan.compute().reshape(2, 3, 4).sum(axis=1) < 1e-8).any()


@pytest.mark.parametrize("name", spaces())
def test_l2_closes_the_gap_on_every_geometry(name):
    space, random = spaces()[name], np.random.default_rng(1)
    a, b = (histograms(random, 1, size, 0.3 * (name != "forbidden"))[0] for size in dense(space).shape)
    result = dot.transport(a, b, space, regularizer="l2")
    assert_brackets(result, lp_transport(a, b, dense(space)))
    np.testing.assert_allclose(
        np.r_[result.sparse_plan.sum(axis=1), result.sparse_plan.sum(axis=0)], np.r_[a, b], atol=1e-12
    )
