"""Inputs whose costs span many orders, and properties that hold at any scale."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import dot
from dot import Cloud
from dot.solvers.select import TRANSPORT_METHODS
from tests.oracles import assert_brackets, histograms, lp_barycenter, lp_transport

rng = np.random.default_rng
PATHS = [{}, {"dtype": "float32"}, {"method": "sinkhorn"}]


def assert_within(result, optimum, rtol=0.01):
    """Converged, and as close as that claims."""
    cost, lower = np.ravel(result.cost)[0], np.ravel(result.lower)[0]
    assert result.converged
    assert lower - 1e-7 * abs(optimum) <= optimum <= cost + 1e-7 * abs(optimum)
    assert cost - lower <= rtol * abs(cost)


def two_groups():
    x = rng(0).random((6000, 2)) * 100
    x[:3000, 0] += 5e5
    return x, [3, 4]


def one_outlier():
    x = rng(0).random((6000, 2))
    x[0] = 0, 9999
    return x, [0.05, 0]


def heavy_tails():
    return rng(0).lognormal(0, 2.5, (6000, 2)), [0.3, 0.4]


@pytest.mark.parametrize("make", [two_groups, one_outlier, heavy_tails])
def test_a_shift_of_a_badly_scaled_cloud(make):
    x, shift = make()
    assert_within(dot.transport(Cloud(x), Cloud(x + shift)), np.dot(shift, shift))
    assert_within(dot.pairwise([Cloud(x)], others=[Cloud(x + shift)], rtol=1e-6), np.dot(shift, shift), 1e-6)


@pytest.mark.parametrize("options", [*({"method": name} for name in TRANSPORT_METHODS), {"dtype": "float32"}])
def test_one_point_at_1e8_on_every_path(options):
    x = rng(0).random((31, 2))
    x[0, 0] = 1e8
    y = x + np.array([0.1, 0.2])
    assert_within(dot.transport(Cloud(x), Cloud(y), **options), 0.05)
    assert_within(dot.pairwise([Cloud(x)], others=[Cloud(y)], **options), 0.05)
    assert_within(dot.transport(np.ones(31), np.ones(31), dot.Matrix(cdist(x, y, "sqeuclidean")), **options), 0.05)


def test_a_regularised_value_is_not_swamped_by_a_far_group_either():
    near = rng(1).random((2, 20, 2))
    both = [Cloud(np.vstack([points, points + np.array([2.0**30, 0])])) for points in near]
    expected = dot.transport(*map(Cloud, near), reg=0.01).cost
    assert dot.transport(*both, reg=0.01).cost == pytest.approx(expected, rel=1e-4)
    assert dot.pairwise(both, reg=0.01).cost[0, 1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("far", [1e9, 1e12, 1e30])
def test_a_barycenter_with_large_finite_costs_is_that_with_forbidden_moves(far):
    measures = rng(1).random((3, 12))
    for group, mass in ((slice(5), 0.3), (slice(5, None), 0.7)):
        measures[:, group] *= mass / measures[:, group].sum(axis=1, keepdims=True)
    costs = np.subtract.outer(np.arange(12.0), np.arange(12.0)) ** 2
    costs[:5, 5:] = costs[5:, :5] = np.inf
    space = dot.Matrix(np.minimum(costs, far))
    assert_within(dot.barycenter(measures, space, rtol=0.01), lp_barycenter(measures, [costs] * 3, [1 / 3] * 3))
    found, expected = (dot.barycenter(measures, each) for each in (space, dot.Matrix(costs)))
    assert found.cost == pytest.approx(expected.cost, rel=1e-3) and found.reg == expected.reg


@pytest.mark.parametrize("size", [30, 2000])
def test_an_optimum_near_zero_is_found_to_the_share_asked_for(size):
    x = rng(2).integers(0, 2**20, (size, 2)) / 2**20
    assert_within(dot.transport(Cloud(x), Cloud(x + 2.0**-30)), 2.0**-59)
    assert dot.transport(Cloud(x), Cloud(x[::-1])).cost == 0


def test_zero_is_reached_where_costs_cancel_or_no_vertex_is_visited():
    assert dot.transport([1, 1], [1, 1], dot.Matrix([[-0.1, 5], [5, 0.1]])).cost == pytest.approx(0, abs=1e-13)
    assert dot.barycenter([rng(3).random((3, 4))] * 2, rtol=0.01).cost < 1e-12


def test_a_tiny_mass_far_away_still_counts():
    result = dot.transport(Cloud([[0, 0], [1, 0], [1e15, 0]], [1, 1, 2e-20]), Cloud([[0, 1], [1, 1]]))
    assert_within(result, 1e10 + 1)


def test_axes_of_length_one_do_not_set_the_default_reg():
    assert dot.barycenter(np.eye(9)[[1, 7], None], dot.Grid((1, 9), (100, 1), "euclidean"), tol=1e-5).reg == 1


def random_pair(seed):
    random = rng(seed)
    sizes, dimensions = random.integers(2, 25, 2), random.integers(1, 4)
    cost = ["sqeuclidean", "euclidean", "cityblock"][seed % 3]
    x, y = (np.round(random.lognormal(0, 1 + seed % 2, (size, dimensions)) * 2**12) / 2**12 for size in sizes)
    a, b = (histograms(random, 1, size, 0.1)[0] for size in sizes)
    return x, a, y, b, cost, lp_transport(a, b, cdist(x, y, cost))


@pytest.mark.parametrize("seed", range(18))
def test_translating_scaling_or_adding_a_far_point_changes_nothing(seed):
    x, a, y, b, cost, optimum = random_pair(seed)
    options = PATHS[seed // 3 % 3] | {"cost": cost}
    assert_within(dot.transport(Cloud(x + 2.0**35, a), Cloud(y + 2.0**35, b), **options), optimum)
    for scale in (2.0**-40, 2.0**40):
        scaled = dot.transport(Cloud(x * scale, a), Cloud(y * scale, b), **options)
        assert_within(scaled, optimum * scale ** (1 + (cost == "sqeuclidean")))
    far = np.full((1, x.shape[1]), 10.0 ** (4 + seed))
    clouds = [Cloud(np.vstack([far, points]), np.r_[1, masses]) for points, masses in ((x, a), (y, b))]
    assert_within(dot.transport(*clouds, **options), optimum / 2)
    assert_within(dot.pairwise(clouds[:1], others=clouds[1:], **options), optimum / 2)


@pytest.mark.parametrize("seed", range(18))
def test_transport_pairwise_and_a_matrix_agree_and_are_as_accurate_as_they_say(seed):
    x, a, y, b, cost, optimum = random_pair(100 + seed)
    rtol = [0.05, 1e-3, 1e-6][seed % 3] if seed < 9 else 0.02
    options = ({} if seed < 9 else PATHS[seed // 3 % 3]) | {"rtol": rtol}
    matrix = dot.Matrix(cdist(x, y, cost))
    for result in (
        dot.transport(Cloud(x, a), Cloud(y, b), cost=cost, **options),
        dot.pairwise([Cloud(x, a)], others=[Cloud(y, b)], cost=cost, **options),
        dot.transport(a, b, matrix, **options),
        dot.pairwise([a], matrix, others=[b], **options),
    ):
        assert_within(result, optimum, rtol)


@pytest.mark.parametrize("seed", range(12))
def test_the_sparse_simplex_matches_pot_and_brackets_when_stopped(seed, monkeypatch):
    monkeypatch.setattr("dot.solvers.exact.simplex.MOST_ENTRIES", 0)
    random = rng(seed)
    x, y = (random.normal(size=(random.integers(600, 900), 2 + seed % 2 * 6)) for _ in range(2))
    if seed % 4 == 0:  # many ties
        x, y = np.round(3 * x), np.round(3 * y)
    cost = ["sqeuclidean", "euclidean", "cityblock"][seed % 3]
    a, b = (histograms(random, 1, len(points), 0.1)[0] for points in (x, y))
    costs, mass = cdist(x, y, cost), 0.7 if seed % 5 == 0 else None
    optimum = ot.partial.partial_wasserstein2(a, b, costs, mass) if mass else ot.emd2(a, b, costs, numItermax=10**7)
    space = dot.Points(x, y, cost) if seed < 8 else dot.Matrix(costs)
    start = dot.transport(a[::-1], b[::-1], space, mass=mass) if seed % 2 else None
    result = dot.transport(a, b, space, mass=mass, init=start, rtol=1e-9)
    assert result.solver == "sparse-simplex"
    assert_within(result, optimum, 1e-9)
    with pytest.warns(dot.ConvergenceWarning):
        early = dot.transport(a, b, space, mass=mass, init=start, max_iter=1 + seed % 2)
    assert_brackets(early, optimum)
    for plan in (result.sparse_plan, early.sparse_plan):
        assert plan.sum() == pytest.approx(mass or 1, abs=1e-12)
        assert np.all(np.r_[plan.sum(axis=1) - a, plan.sum(axis=0) - b] < 1e-13)
