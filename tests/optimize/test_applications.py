import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.linear_model import ElasticNet, Ridge

from dot import optimize

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(30, 8)), RANDOM.normal(size=30)


def test_a_traffic_matrix_from_its_totals_is_the_gravity_model():
    sent, received = np.array([10.0, 30, 60]), np.array([50.0, 25, 25])
    totals = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    solution = optimize.entropy_linear(np.ones(9), totals, np.r_[sent, received], total=100)
    np.testing.assert_allclose(solution.x.reshape(3, 3), np.outer(sent, received) / 100, atol=1e-5)
    limited = optimize.entropy_linear(np.ones(9), totals, np.r_[sent, received], np.eye(9)[[6]], [20], total=100)
    assert limited.x[6] == pytest.approx(20, abs=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_ridge_and_elastic_net_match_scikit_learn(form):
    np.testing.assert_allclose(
        optimize.ridge(form(X), Y, 2.0).coefficients, Ridge(2.0, fit_intercept=False).fit(X, Y).coef_, atol=1e-5
    )
    expected = ElasticNet(5 / 30, l1_ratio=0.6, fit_intercept=False, tol=1e-12).fit(X, Y).coef_
    found = optimize.elastic_net(form(X), Y, l1=3, l2=2).coefficients
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert (found == 0).sum() == (expected == 0).sum() > 0


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda matrix: da.from_array(matrix, (16, 8))])
def test_block_least_squares(form):
    np.testing.assert_allclose(
        optimize.block_least_squares(form(X), Y, 3).coefficients, np.linalg.lstsq(X, Y)[0], atol=1e-6
    )


def test_implicit_factors_are_stationary_for_the_dense_loss():
    counts = RANDOM.poisson(0.3, (20, 15))
    users, items, solution = optimize.implicit_factorization(sparse.csr_array(counts), 3, confidence=5, penalty=0.1)
    errors = users @ items.T - (counts > 0)
    pull = (1 + 5 * counts) * errors
    assert solution.value == pytest.approx(np.sum(pull * errors) + 0.1 * (np.sum(users**2) + np.sum(items**2)))
    assert np.abs(np.vstack([pull @ items + 0.1 * users, pull.T @ users + 0.1 * items])).max() < 1e-4


def test_electoral_clustering_finds_the_clusters_of_k_means():
    centres = np.array([[0, 0], [5, 0], [0, 6]])
    voters, start = np.vstack([RANDOM.normal(centre, 0.6, (40, 2)) for centre in centres]), centres + 1.0
    votes, positions, solution = optimize.electoral_clustering(voters, start, indecision=0.1, loyalty=1e-5)
    means = KMeans(3, init=start, n_init=1).fit(voters)
    np.testing.assert_array_equal(votes.argmax(axis=1), means.labels_)
    np.testing.assert_allclose(positions, means.cluster_centers_, atol=1e-3)
    np.testing.assert_allclose(
        votes, softmax(-((voters[:, None] - positions) ** 2).sum(axis=2) / 0.2, axis=1), atol=1e-5
    )
    assert np.all(np.diff(solution.history["value"]) <= 1e-12)
