"""The Gibbs kernel in single precision, against SciPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import dot
from dot.geometry.costs import cost_for
from dot.geometry.products import ProductOperator


def clusters(count, seed):
    centres = np.random.default_rng(0).normal(0, 2, (4, 20))
    random = np.random.default_rng(seed)
    kinds = random.integers(4, size=count)
    return centres[kinds] + random.normal(size=(count, 20)), kinds


@pytest.mark.parametrize("drift", [0, 30, 70, 400])
def test_sums_hold_however_far_the_potentials_of_clusters_drift(drift):
    (x, kinds_x), (y, kinds_y) = clusters(300, 1), clusters(1500, 2)
    costs = cdist(x, y, "sqeuclidean")
    operator = ProductOperator(cost_for(None), x.T.copy(), y.T.copy(), cache_bytes=1e9)
    v = np.where(np.arange(1500) % 7, 0.0, -np.inf)
    u = -operator.logsumexp(v[None], 1.0, 1, "float32")[0]
    u, v = u + drift * (kinds_x == 1), v - drift * (kinds_y == 2)
    columns = operator.logsumexp(u[None], 1.0, 0, "float32")[0]
    np.testing.assert_allclose(columns[v > -np.inf], logsumexp(u[:, None] - costs, 0)[v > -np.inf], rtol=0, atol=2e-7)
    rows = operator.logsumexp(v[None], 1.0, 1, "float32")[0]
    np.testing.assert_allclose(rows, logsumexp(v - costs, 1), rtol=0, atol=2e-7)


def test_a_job_on_it_reaches_its_tolerance(monkeypatch):
    a, b = (dot.Cloud(clusters(600, seed)[0]) for seed in (1, 2))
    expected = dot.transport(a, b, reg=3.0)
    monkeypatch.setattr("dot.execution.transport._MOST_IN_DOUBLE", 0)
    assert dot.transport(a, b, reg=3.0, dry_run=True).has_single_kernel
    result = dot.transport(a, b, reg=3.0)
    assert np.abs(result.plan.compute().sum(axis=0) - 1 / 600).sum() <= 1e-6
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
