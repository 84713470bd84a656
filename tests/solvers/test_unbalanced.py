"""Unbalanced problems, against closed forms and a convex solver."""

import decimal

import numpy as np
import pytest
from scipy.special import kl_div

import dot
from dot.kernels.soft_mean import soft_mean
from tests.oracles import convex_optimum, dense, histograms, lp_barycenter, lp_transport, spaces


def assert_near(result, optimum, rtol):
    assert result.converged and result.cost - result.lower <= rtol * abs(result.cost)
    assert result.lower <= optimum + 1e-9 * abs(optimum) and optimum <= result.cost + 1e-5 * abs(optimum)


@pytest.mark.parametrize("rho", [(0.05, 0.05), (1.0, 4.0)])
@pytest.mark.parametrize("name", ["grid", "euclidean", "function", "matrix", "forbidden"])
def test_transport_brackets_the_convex_optimum_and_its_plan_has_that_cost(name, rho):
    space, random = spaces()[name], np.random.default_rng(0)
    costs = dense(space)
    a, b = (histograms(random, 1, size)[0] * scale for size, scale in zip(costs.shape, (3, 0.7), strict=True))
    result = dot.transport(a, b, space, unbalanced=rho, rtol=1e-3)
    plan = result.plan.compute()
    spent = (
        (plan[plan > 0] * costs[plan > 0]).sum()
        + rho[0] * kl_div(plan.sum(1), a).sum()
        + rho[1] * kl_div(plan.sum(0), b).sum()
    )
    assert result.cost == pytest.approx(spent, rel=1e-8)
    if costs.min() >= 0:  # else the masses grow beyond what L-BFGS can follow
        assert_near(result, convex_optimum(a[None], costs, rho, np.ones(1), b), 1e-3)


@pytest.mark.parametrize("rho", [1e-6, 0.1, 10.0, 1e9])
@pytest.mark.parametrize("masses", [(1, 1), (2e-3, 2), (1e6, 1e6)])
def test_two_points_have_a_closed_form(masses, rho):
    a, b = masses
    exact = rho * ((np.sqrt(a) - np.sqrt(b)) ** 2 - 2 * np.sqrt(a * b) * np.expm1(-9 / (2 * rho)))
    assert_near(dot.transport([a, 0, 0, 0], [0, 0, 0, b], unbalanced=rho), exact, 0.01)
    one_sided = 9 * a + rho * kl_div(a, b)
    assert_near(dot.transport([a, 0, 0, 0], [0, 0, 0, b], unbalanced=(np.inf, rho)), one_sided, 0.01)
    assert_near(dot.transport([0, 0, 0, b], [a, 0, 0, 0], unbalanced=(rho, np.inf)), one_sided, 0.01)


def test_a_large_rho_gives_the_balanced_answer_in_as_many_passes():
    space = spaces()["grid"]
    measures = histograms(np.random.default_rng(1), 3, 15)
    for job, arguments, optimum in (
        (dot.transport, measures[:2], lp_transport(*measures[:2], dense(space))),
        (dot.barycenter, [measures], lp_barycenter(measures, [dense(space)] * 3, np.ones(3) / 3)),
    ):
        results = [job(*arguments, space, unbalanced=rho, rtol=0.01) for rho in (1e3, 1e12, (np.inf, 1e12))]
        assert all(result.lower <= optimum * (1 + 1e-9) <= result.cost * 1.001 for result in results)
        assert max(result.iterations for result in results) < 2 * min(result.iterations for result in results) < 1500


def test_with_reg_the_plan_is_that_of_pot():
    import ot

    space, random = spaces()["sqeuclidean"], np.random.default_rng(0)
    a, b = random.random(13), 5 * random.random(9)
    expected = ot.unbalanced.sinkhorn_unbalanced(a, b, dense(space), 0.1, (1, 2), c=np.ones((13, 9)), stopThr=1e-14)
    result = dot.transport(a, b, space, unbalanced=(1, 2), reg=0.1, tol=1e-10)
    np.testing.assert_allclose(result.plan.compute(), expected, atol=1e-8)
    f, g = result.potentials
    np.testing.assert_allclose(np.exp((f[:, None] + g - dense(space)) / 0.1), expected, atol=1e-8)


@pytest.mark.parametrize("rho", [(0.01, 0.01), (0.5, 2.0), (20.0, 20.0)])
def test_a_barycenter_brackets_the_convex_optimum(rho, tmp_path):
    space = dot.Grid((2, 4), 0.5)
    measures = histograms(np.random.default_rng(2), 3, 8) * [[1], [0.1], [4]]
    weights = np.array([0.5, 0.2, 0.3])
    options = {"weights": weights, "unbalanced": rho, "rtol": 0.005, "store": tmp_path}
    with pytest.warns(dot.ConvergenceWarning):
        dot.barycenter(measures, space, max_iter=2, chunks=2, **options)
    result = dot.barycenter(measures, space, **options)
    assert_near(result, convex_optimum(measures, dense(space), rho, weights), 0.005)
    each = [dot.transport(row, result.barycenter, space, unbalanced=rho, rtol=1e-3).lower for row in measures]
    assert weights @ each <= result.cost


def test_a_barycenter_of_one_shape_has_a_power_mean_of_the_masses():
    measures = np.outer([1e-3, 1.0, 5.0], [0.2, 0, 0.8])
    for rho, mass in (
        ((1, 1), np.mean(np.sqrt([1e-3, 1, 5])) ** 2),
        ((np.inf, 1), 6.001 / 3),
        ((1, np.inf), 5e-3 ** (1 / 3)),
    ):
        found = dot.barycenter(measures, unbalanced=rho, rtol=1e-6).barycenter
        np.testing.assert_allclose(found, mass * measures[1], atol=5e-3 * mass)


@pytest.mark.parametrize("options", [{"unbalanced": 0.3}, {"unbalanced": (0.3, np.inf)}, {"mass": 0.4}])
@pytest.mark.parametrize("kind", ["grid", "clouds"])
def test_pairwise_matches_single_solves(kind, options):
    random = np.random.default_rng(3)
    measures = histograms(random, 3, 12).reshape(3, 3, 4) * [[[1]], [[2]], [[0.5]]]
    if kind == "clouds":
        measures = [dot.Cloud(random.random((size, 2)), random.random(size)) for size in (4, 7, 5)]
    result = dot.pairwise(measures, **options)
    for i, j in np.ndindex(3, 3):
        single = dot.transport(measures[i], measures[j], **options) if i != j else None
        assert result.cost[i, j] == (pytest.approx(single.cost, rel=0.011) if single else 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unbalanced": 0}, "above 0"),
        ({"unbalanced": (1, 2, 3)}, "one for each side"),
        ({"unbalanced": np.inf}, "nothing is unbalanced"),
        ({"unbalanced": (1, 2), "debias": True}, "one rho for both"),
        ({"unbalanced": 1, "method": "aam"}, "needs balanced masses"),
    ],
)
def test_what_does_not_go_with_it_is_refused(options, message):
    for job, arguments in ((dot.transport, np.eye(2)), (dot.pairwise, [np.eye(2)]), (dot.barycenter, [np.eye(2)])):
        with pytest.raises(dot.InputError, match=message):
            job(*arguments, **options)


def test_mass_without_a_move_is_paid_for_or_refused():
    space = dot.Matrix([[0.0, np.inf], [np.inf, np.inf]])
    assert_near(dot.transport([1, 2], [1, 3], space, unbalanced=0.5), 2.5, 0.01)
    with pytest.raises(dot.InputError, match="bin 1 of a has no allowed move"):
        dot.transport([1, 2], [1, 3], space, unbalanced=(np.inf, 1))


@pytest.mark.parametrize("softness", [0, 1e-14, 1e-3, 0.05, 1, 300])
def test_the_soft_mean_has_all_its_digits(softness):
    values = np.random.default_rng(0).normal(size=40)
    shares = np.r_[0, 0, np.full(32, 1 / 32), np.zeros(6)]
    with decimal.localcontext(prec=60):
        kept, soft = [decimal.Decimal(value) for value in values[2:34]], decimal.Decimal(softness)
        exact = -(sum((-soft * value).exp() for value in kept) / 32).ln() / soft if softness else sum(kept) / 32
    values[0] = -np.inf
    assert soft_mean(values, shares, softness) == pytest.approx(float(exact), rel=0, abs=2e-15)


@pytest.mark.parametrize("rho", [0.1, 4.0])
@pytest.mark.parametrize("change", [0, 1e-5, 1e-3, 1e-2])
def test_nearly_equal_measures_reach_their_small_optimum(rho, change):
    random = np.random.default_rng(1)
    points, a, order = 3 * random.random((6, 2)), random.random(6), random.permutation(6)
    b = a * (1 + change * random.normal(size=6))
    optimum = rho * np.sum((np.sqrt(a) - np.sqrt(b)) ** 2)  # no move is worth its cost
    clouds = dot.Cloud(points, a), dot.Cloud(points[order], b[order])
    for result in (dot.transport(*clouds, unbalanced=rho), dot.pairwise(clouds[:1], others=clouds[1:], unbalanced=rho)):
        assert result.converged and result.lower <= optimum * (1 + 1e-6) and optimum <= result.cost * (1 + 1e-6)
