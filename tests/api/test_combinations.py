"""Costs of any order, and options together."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, linear_sum_assignment
from scipy.stats import wasserstein_distance

import dot
from tests.oracles import assert_brackets, bump, dense, histograms, lp_transport

RANDOM = np.random.default_rng(0)
ORDERS = [(3, 3), (1.5, 1), (np.inf, 2), (1, 2), (2, 0.5), (2, 4), (200, 1)]


@pytest.mark.parametrize(("p", "power"), ORDERS)
@pytest.mark.parametrize(("size", "dimensions"), [(12, 1), (12, 3), (1100, 2)])
def test_minkowski_costs_match_an_assignment(p, power, size, dimensions):
    x, y = np.random.default_rng(1).normal(size=(2, size, dimensions))
    steps = np.abs(x[:, None] - y)
    costs = (steps.max(axis=2) * np.linalg.norm(steps / steps.max(axis=2, keepdims=True), p, axis=2)) ** power
    expected = costs[linear_sum_assignment(costs)].mean()
    cost = dot.Minkowski(p, power)
    result = dot.transport(dot.Cloud(x), dot.Cloud(y), cost=cost)
    assert result.cost == pytest.approx(expected, rel=1e-10) and result.distance == pytest.approx(
        expected ** (1 / power)
    )
    assert_brackets(dot.transport(dot.Cloud(x), dot.Cloud(y), cost=cost, reg=0.2, tol=1e-2), expected)
    assert dot.nearest([dot.Cloud(x), dot.Cloud(y)], k=1, cost=cost).distance[0, 0] == pytest.approx(result.distance)


def test_a_minkowski_cost_is_kept_in_a_store_and_named_on_the_command_line(cli):
    np.save("images.npy", images := RANDOM.random((2, 4, 5)))
    assert cli("pairwise", "images.npy", "--cost", "minkowski(3, 1.5)", "-o", "out.zarr")[0] == 0
    expected = lp_transport(*images.reshape(2, -1), dense(dot.Grid((4, 5), cost=dot.Minkowski(3, 1.5))))
    assert dot.pairwise(images, cost=dot.Minkowski(3, 1.5), store="out.zarr").distance[0, 1] == pytest.approx(
        expected ** (2 / 3)
    )
    assert dot.Grid(3, cost=dot.Minkowski()).cost == "sqeuclidean"


def test_the_gradient_of_a_minkowski_cost():
    x, y = RANDOM.random((2, 4, 2))

    def solved(flat):
        return dot.transport(dot.Cloud(flat.reshape(x.shape)), dot.Cloud(y), cost=dot.Minkowski(3, 2.5))

    np.testing.assert_allclose(
        solved(x).gradient("x").ravel(), approx_fprime(x.ravel(), lambda at: solved(at).cost), atol=1e-6
    )


@pytest.mark.parametrize("arguments", [(0.5, 1), (2, 0), (2, np.inf), ("2", 1), (np.nan, 1)])
def test_a_minkowski_cost_must_be_one(arguments):
    with pytest.raises(dot.InputError, match="Minkowski"):
        dot.Minkowski(*arguments)


@pytest.mark.parametrize("cost", ["euclidean", "sqeuclidean", dot.Minkowski(2, 3)], ids=str)
@pytest.mark.parametrize("kind", ["histograms", "places", "samples", "weighted"])
def test_a_block_of_pairs_on_a_line_has_the_costs_of_their_plans(cost, kind):
    random = np.random.default_rng(2)
    space = dot.Points(random.normal(size=19), cost=cost) if kind == "places" else None
    measures = list(histograms(random, 6, 19))
    if kind == "samples":
        measures = [dot.Cloud(random.normal(size=11)) for _ in range(6)]
    elif kind == "weighted":
        measures = [
            dot.Cloud(random.normal(size=5 + count), row[: 5 + count] + 0.01) for count, row in enumerate(measures)
        ]
    measures.append(measures[0])
    options = {} if space else {"cost": cost}
    found = dot.pairwise(measures, space, chunks=4, **options)
    expected = [[dot.transport(a, b, space, **options).cost for b in measures] for a in measures]
    np.testing.assert_allclose([found.cost, found.lower], [expected] * 2, rtol=1e-10, atol=1e-15)
    if (cost, kind) == ("euclidean", "samples"):
        assert found.cost[0, 1] == pytest.approx(wasserstein_distance(*(each.points[:, 0] for each in measures[:2])))


@pytest.mark.parametrize("rho", [3.0, (0.5, np.inf)])
@pytest.mark.parametrize("are_clouds", [False, True])
def test_unbalanced_neighbours_are_those_of_the_matrix(rho, are_clouds):
    random = np.random.default_rng(3)
    measures = histograms(random, 14, 12).reshape(14, 3, 4) * random.uniform(0.2, 5, (14, 1, 1))
    if are_clouds:
        measures = [dot.Cloud(random.random((12, 2)), each.ravel()) for each in measures]
    matrix = dot.pairwise(measures, unbalanced=rho)
    found = dot.nearest(measures, k=2, unbalanced=rho)
    others = matrix.cost + np.diag(np.full(14, np.inf))
    np.testing.assert_allclose(found.cost, np.sort(others)[:, :2], rtol=0.0101)
    assert found.solves < 14 * 13 / (2 if np.isscalar(rho) else 1)


def test_the_unbalanced_divergence_vanishes_only_between_equal_measures():
    measures = histograms(np.random.default_rng(4), 3, 9, 0) * [[1], [2], [0.5]]
    options = {"unbalanced": 2.0, "reg": 1.0, "tol": 1e-12}
    values = np.array([[dot.transport(a, b, **options).objective for b in measures] for a in measures])
    expected = values - np.add.outer(values.diagonal(), values.diagonal()) / 2
    np.testing.assert_allclose(dot.pairwise(measures, debias=True, **options).divergence, expected, atol=1e-9)
    assert (expected + np.eye(3) > 0).all()

    def solved(a):
        return dot.transport(a, measures[1], debias=True, **options)

    slopes = approx_fprime(measures[0], lambda a: solved(a).divergence, 1e-7)
    np.testing.assert_allclose(solved(measures[0]).gradient("a"), slopes, atol=1e-4)
    with pytest.raises(dot.InputError, match="one rho for both"):
        dot.transport(*measures[:2], debias=True, unbalanced=(1, 2))


@pytest.mark.parametrize("rho", [3.0, 300.0])
def test_the_debiased_unbalanced_barycenter_minimises_the_divergences(rho):
    measures = np.array([2 * bump(0.4, 0.1), 0.7 * bump(0.55, 0.15)])
    options = {"unbalanced": rho, "reg": 1.0, "debias": True}
    np.testing.assert_allclose(dot.barycenter(measures[[0, 0]], **options).barycenter, measures[0], atol=1e-4)
    mean = dot.barycenter(measures, **options).barycenter
    slopes = sum(dot.transport(each, mean, tol=1e-9, **options).gradient("b") for each in measures)
    assert np.abs(slopes) @ mean < 1e-4


def test_a_debiased_barycenter_ends_near_its_limit():
    digits = dot.read("sample:mnist", digit=4, count=30).load()
    limit = dot.barycenter(digits, debias=True, tol=2e-8).barycenter
    assert np.abs(dot.barycenter(digits, debias=True).barycenter - limit).sum() < 2e-4
