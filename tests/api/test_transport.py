import warnings
from functools import partial

import numpy as np
import ot
import pytest
from scipy.special import xlogy

import dot
from dot import Cloud
from dot.kernels import pair_loop
from dot.solvers.select import TRANSPORT_METHODS
from tests.oracles import assert_brackets, dense, histograms, lp_transport, spaces

ENTROPIC = [method for method in TRANSPORT_METHODS if method != "exact"]
every_method, entropic = (pytest.mark.parametrize("method", names) for names in (TRANSPORT_METHODS, ENTROPIC))
FORBIDDEN = dot.Matrix([[4, 1, np.inf], [2, 6, np.inf], [np.inf, np.inf, 3]])


@entropic
def test_far_apart(method):
    result = dot.transport(Cloud([0, 1]), Cloud([30, 31]), reg=0.1, tol=1e-9, method=method)
    assert result.cost == pytest.approx(900.00005, abs=1e-5)
    assert result.lower <= 900 <= result.cost


@entropic
def test_empty_bins(method):
    a = np.array([0.5, 0.5, 0, 0])
    assert dot.transport(a, a[::-1], reg=1, method=method).cost == pytest.approx(4.269, abs=1e-3)
    assert_brackets(dot.transport(a, a[::-1], method=method), 4)


@pytest.mark.parametrize("method", TRANSPORT_METHODS)
def test_stopped_short(method):
    with pytest.warns(dot.ConvergenceWarning) as caught:
        points = np.random.default_rng(0).random((60, 2)) * 30
        result = dot.transport(Cloud(points), Cloud(points + np.array([3, 0])), max_iter=2, method=method)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not result.converged and result.status == dot.Status.MAX_ITER
    assert result.lower <= 9 <= result.cost


@every_method
def test_forbidden_moves(method):
    result = dot.transport(np.ones(3), np.ones(3), FORBIDDEN, method=method)
    assert_brackets(result, 2)
    assert result.plan.compute()[np.isinf(FORBIDDEN.cost)].sum() == 0


@every_method
@pytest.mark.parametrize("costs", [[[1, np.inf], [2, np.inf]], [[1, np.inf, np.inf], [2, np.inf, np.inf], [1, 1, 1]]])
def test_infeasible(method, costs):
    with pytest.raises(dot.InputError, match="infeasible"):
        dot.transport(np.ones(len(costs)), np.ones(len(costs)), dot.Matrix(costs), method=method)


@pytest.mark.parametrize("options", [{}, {"chunks": 2}, {"method": "sinkhorn"}, {"reg": 1}])
def test_in_a_large_problem_infeasibility_shows_in_the_lower_bound(options, monkeypatch):
    monkeypatch.setattr("dot.solvers.network.routing.MOST_CHECKED", 0)
    costs = dot.Matrix([[1, np.inf, np.inf], [2, np.inf, np.inf], [1, 1, 1]])
    with pytest.raises(dot.InputError, match="infeasible"):
        dot.transport(np.ones(3), np.ones(3), costs, **options)


def test_no_number_poses_as_a_bound_where_no_plan_was_found(monkeypatch):
    monkeypatch.setattr("dot.solvers.bounds.rounding.route", lambda *_: None)
    result = dot.transport(np.ones(10), np.arange(1, 11), spaces()["forbidden"], reg=0.1, tol=1e-3)
    assert not result.certified and np.isnan(result.history["cost"]).all()


@entropic
def test_self_distance(method):
    pair = Cloud([0, 1])
    result = dot.transport(pair, pair, reg=1, debias=True, method=method)
    assert (result.cost, result.divergence) == pytest.approx((0.269, 0), abs=1e-3)
    assert dot.transport(pair, pair, method=method).cost == pytest.approx(0, abs=1e-8)


@every_method
def test_weights_not_samples(method):
    result = dot.transport([0.7, 0.2, 0.1], [0.1, 0.2, 0.7], cost="cityblock", method=method)
    assert_brackets(result, 1.2)


@every_method
@pytest.mark.parametrize("name", spaces())
def test_bounds_and_plan_hold_on_every_geometry_also_when_stopped(name, method):
    for seed, max_iter in enumerate((1, 3, 10, None)):
        space, random = spaces(seed)[name], np.random.default_rng(seed)
        costs = dense(space)
        a, b = (histograms(random, 1, size, empty=0.3 * (name != "forbidden"))[0] for size in costs.shape)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if max_iter else "error", dot.ConvergenceWarning)
            result = dot.transport(a, b, space, method=method, max_iter=max_iter, rtol=0.02)
        if not result.certified:  # a simplex that is cut short may still use a forbidden move
            assert (name, method, result.cost) == ("forbidden", "auto", np.inf)
            continue
        assert_brackets(result, lp_transport(a, b, costs))
        plan, (f, g) = result._view.block(None, slice(None), slice(None)), result.potentials
        assert plan.min() >= 0
        np.testing.assert_allclose(np.r_[plan.sum(axis=1), plan.sum(axis=0)], np.r_[a, b], rtol=0, atol=1e-11)
        assert plan[plan > 0] @ costs[plan > 0] == pytest.approx(result.cost, abs=1e-9)
        assert np.all((f[:, None] + g - costs)[a > 0][:, b > 0] <= 1e-12)
        assert max(f[a > 0] @ a[a > 0] + g[b > 0] @ b[b > 0], costs.min()) >= result.lower - 1e-12


@entropic
def test_the_regularised_solution_is_that_of_pot(method):
    space, random = spaces()["sqeuclidean"], np.random.default_rng(5)
    a, b, costs = histograms(random, 1, 13, 0)[0], histograms(random, 1, 9, 0)[0], dense(space)
    expected = ot.sinkhorn(a, b, costs, 0.05, method="sinkhorn_log", stopThr=1e-14)
    result = dot.transport(a, b, space, reg=0.05, tol=1e-9, method=method)
    f, g = result.potentials
    np.testing.assert_allclose(result.plan.compute(), expected, atol=1e-8)
    np.testing.assert_allclose(np.exp((f[:, None] + g - costs) / 0.05), expected, atol=1e-8)
    assert result.objective == pytest.approx(np.sum(costs * expected + 0.05 * xlogy(expected, expected)), abs=1e-10)
    assert result.marginal_error <= 1e-9 and result.reg == 0.05


def test_the_divergence_matches_its_definition_and_is_not_negative():
    random = np.random.default_rng(6)
    x, y = random.random((8, 2)), random.random((11, 2))

    def objective(p, q):
        plan = ot.sinkhorn(ot.unif(len(p)), ot.unif(len(q)), ot.dist(p, q), 0.1, method="sinkhorn_log", stopThr=1e-14)
        return np.sum(plan * ot.dist(p, q) + 0.1 * xlogy(plan, plan))

    expected = objective(x, y) - objective(x, x) / 2 - objective(y, y) / 2
    assert dot.transport(Cloud(x), Cloud(y), reg=0.1, debias=True).divergence == pytest.approx(expected, abs=1e-9)
    assert 0 <= dot.transport(Cloud(x), Cloud(x + 1e-9), reg=1e-3, debias=True).divergence < 1e-9


@pytest.mark.parametrize("options", [{}, {"reg": 0.1}])
def test_a_divergence_that_is_truly_negative_is_not_cut_off(options):
    space = dot.Matrix([[5, 1], [1, 3]])  # staying costs more than moving
    assert dot.transport([1, 0], [0, 1], space, debias=True, **options).divergence == pytest.approx(-3)
    assert dot.pairwise(np.eye(2), space, debias=True, **options).divergence[0, 1] == pytest.approx(-3)


@pytest.mark.parametrize("options", [{}, {"reg": 0.5}, {"reg": 5, "regularizer": "l2"}])
def test_apply_is_the_plan_times_values(options):
    random = np.random.default_rng(7)
    (a, b), values = random.random((2, 4, 5)), random.normal(size=(4, 5, 3))
    result = dot.transport(a, b, **options)
    expected = result.plan.compute() @ values.reshape(20, 3)
    np.testing.assert_allclose(result.apply(values), expected.reshape(4, 5, 3), atol=1e-14)
    np.testing.assert_allclose(result.apply(values[..., 0].ravel()), expected[:, 0], atol=1e-14)


@pytest.mark.parametrize("method", ["auto", "sinkhorn", "exact"])
@pytest.mark.parametrize(
    "change",
    [
        lambda c: c,
        lambda c: c.astype("float32"),
        lambda c: c - 1000,
        lambda c: c * 1e-40,
        lambda c: c * 1e40,
        lambda c: c + 1e9,
        lambda c: c * 0,
    ],
    ids=["integers", "float32", "negative", "tiny", "huge", "offset", "zero"],
)
def test_costs_as_users_have_them(change, method):
    costs, a = np.random.default_rng(8).integers(1, 50, (7, 7)), np.ones(7)
    optimum = float(change(np.array(lp_transport(a, a, costs.astype(float)))))
    result = dot.transport(a, a, dot.Matrix(change(costs)), method=method)
    assert result.lower - 1e-7 * abs(optimum) <= optimum <= result.cost + 1e-7 * abs(optimum)
    assert result.cost == pytest.approx(optimum, rel=0.011, abs=1e-12 * (optimum == 0))


@pytest.mark.parametrize("method", ["auto", "sinkhorn"])
@pytest.mark.parametrize("penalty", [1e9, 1e30])
def test_a_huge_cost_serves_in_place_of_infinity(method, penalty):
    result = dot.transport(np.ones(3), np.ones(3), dot.Matrix(np.minimum(FORBIDDEN.cost, penalty)), method=method)
    assert_brackets(result, 2)
    assert result.cost <= 2 / 0.99


@pytest.mark.parametrize("options", [{}, {"method": "sinkhorn"}, {"dtype": "float32"}])
def test_coordinates_far_from_the_origin(options):
    points = np.random.default_rng(9).integers(0, 64, (40, 2)) / 64 + 2.0**30
    assert_brackets(dot.transport(Cloud(points), Cloud(points + 0.25), **options), 0.125)


@every_method
def test_a_single_point(method):
    assert dot.transport(Cloud([[1, 2]]), Cloud([[4, 6]]), cost="euclidean", method=method).cost == pytest.approx(5)
    assert dot.transport([2], [3], method=method).cost == pytest.approx(0, abs=1e-12)


def test_a_grid_too_large_for_the_simplex_is_annealed_to_the_gap():
    image = np.zeros((70, 70))
    image[:60, :60] = np.random.default_rng(0).random((60, 60))
    result = dot.transport(image, np.roll(image, (3, 4), (0, 1)))
    assert result.reg > 0 and result.cost - result.lower <= 0.0101 * result.cost
    assert_brackets(result, 25)
    assert dot.transport(image, image).cost == 0


@pytest.mark.parametrize(("cost", "optimum"), [("sqeuclidean", 0.25), ("euclidean", 0.5), ("cityblock", 0.7)])
@pytest.mark.parametrize("chunks", [None, 1500])
def test_large_clouds_start_from_their_clusters(cost, optimum, chunks):
    random = np.random.default_rng(0)
    points, weights = random.random((2500, 2)), random.random(2500) * (np.arange(2500) % 9 > 0)
    job = partial(dot.transport, Cloud(points, weights), Cloud(points + np.array([0.3, 0.4]), weights), cost=cost)
    assert_brackets(job(chunks=chunks, rtol=0.05), optimum)
    result, plain = (job(reg=0.02, chunks=chunks, anneal=anneal) for anneal in (True, False))
    assert result.objective == pytest.approx(plain.objective, abs=1e-9)
    assert result.history["reg"][0] == 0.02 and result.history["marginal_error"][0] < 0.05
    assert plain.history["marginal_error"][0] > 0.5


def test_bounds_that_cross_are_an_error_and_not_hidden(monkeypatch):
    monkeypatch.setattr("dot.geometry.grid.GridOperator.plan_cost", lambda self, u, v, reg: np.zeros(len(u)))
    with pytest.raises(dot.JobError, match="below the bound"):
        dot.transport([1, 0, 0], [0, 0, 1], reg=1)
    with pytest.raises(dot.JobError, match="below the bound"):
        dot.barycenter([[1, 0, 0], [0, 0, 1]], reg=1)


@pytest.mark.parametrize(("loop", "shape"), [("solve_pairs", (2, 2)), ("solve_lines", (4,))])
def test_so_are_those_of_the_compiled_pair_loop(loop, shape, monkeypatch):
    real = getattr(pair_loop, loop)

    def too_cheap(*arguments):
        real(*arguments)
        arguments[-1 if loop == "solve_lines" else -2][:, 0] /= 2

    monkeypatch.setattr(pair_loop, loop, too_cheap)
    with pytest.raises(dot.JobError, match="below the bound"):
        dot.nearest(np.eye(4).reshape(4, *shape), k=1)


def test_time_limits_and_unreachable_accuracy_are_told():
    a, b = histograms(np.random.default_rng(0), 2, 30)
    with pytest.warns(dot.ConvergenceWarning, match="max_time"):
        assert dot.transport(a, b, reg=0.01, max_time=0).status == dot.Status.MAX_TIME
    with pytest.warns(dot.ConvergenceWarning, match="less accuracy"):
        assert dot.transport(a, b, rtol=1e-18, atol=0).status == dot.Status.STALLED
