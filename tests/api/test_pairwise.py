import dask
import dask.array as da
import numpy as np
import pytest
from scipy.stats import wasserstein_distance

import dot
from dot import Cloud, Status
from dot.solvers.batch.solver import PairSolver
from dot.solvers.select import TRANSPORT_METHODS
from tests.oracles import cubic_cost, dense, histograms, lp_transport, spaces


def assert_all_bracket(result, exact):
    assert result.converged and result.certified and np.all(result.status == Status.CONVERGED)
    assert np.all((result.lower - 1e-9 <= exact) & (exact <= result.cost + 1e-9))
    assert np.all(result.cost - result.lower <= 0.0101 * np.abs(result.cost) + 1e-6)


@pytest.mark.parametrize("options", [{}, {"chunks": 1}, {"chunks": 7}, {"chunks": 100}, {"chunks": 13, "client": True}])
def test_many_pairs(options, request):
    bins, reports = np.arange(50) % 32, []
    options = options | ({"client": request.getfixturevalue("client")} if "client" in options else {})
    result = dot.pairwise(
        da.from_array(np.eye(32)[bins], (9, 20)), cost="cityblock", progress=reports.append, **options
    )
    np.testing.assert_allclose(result.distance, np.abs(bins[:, None] - bins), rtol=1e-12)
    assert (reports[-1]["done"], reports[-1]["total"], reports[-1]["seconds_left"]) == (1225, 1225, 0)


@pytest.mark.parametrize(
    "options", [{}, {"method": "sinkhorn"}, {"dtype": "float32"}], ids=["simplex", "batched", "accelerated"]
)
@pytest.mark.parametrize("name", spaces())
def test_against_others_on_every_geometry(name, options):
    space, random = spaces()[name], np.random.default_rng(0)
    costs = dense(space)
    left, right = (
        histograms(random, count, size, 0.3 * (name != "forbidden"))
        for count, size in zip((3, 2), costs.shape, strict=True)
    )
    assert_all_bracket(
        dot.pairwise(left, space, others=right, **options),
        np.array([[lp_transport(a, b, costs) for b in right] for a in left]),
    )


@pytest.mark.parametrize("method", TRANSPORT_METHODS)
def test_every_method_on_an_asymmetric_cost(method):
    random = np.random.default_rng(1)
    costs, measures = random.random((5, 5)), histograms(random, 3, 5)
    exact = np.array([[lp_transport(a, b, costs) for b in measures] for a in measures])
    assert_all_bracket(dot.pairwise(measures, dot.Matrix(costs), method=method, chunks=2), exact)


@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine", cubic_cost])
@pytest.mark.parametrize("options", [{}, {"method": "sinkhorn"}, {"reg": 0.05, "tol": 1e-9, "debias": True}])
def test_clouds_of_different_sizes_match_single_solves(cost, options):
    random = np.random.default_rng(2)
    clouds = [Cloud(random.random((size, 2)), random.random(size)) for size in (1, 17, 5, 40)]
    result = dot.pairwise(clouds, cost=cost, chunks=3, **options)
    if "reg" not in options:
        exact = [
            [lp_transport(a.weights, b.weights, dense(dot.Points(a.points, b.points, cost))) for b in clouds]
            for a in clouds
        ]
        assert_all_bracket(result, np.array(exact))
        return
    for i, j in np.ndindex(4, 4):
        single = dot.transport(clouds[i], clouds[j], cost=cost, **options)
        assert (result.cost[i, j], result.divergence[i, j]) == pytest.approx((single.cost, single.divergence), abs=1e-7)
    assert not result.divergence.diagonal().any()


@pytest.mark.parametrize("cost", ["sqeuclidean", "cityblock", "cosine"])
def test_clouds_on_a_line_match_the_lp_in_any_order_and_with_ties(cost):
    random = np.random.default_rng(5)
    clouds = [Cloud(random.integers(-5, 5, size) + 0.5, histograms(random, 1, size)[0]) for size in (1, 2, 9, 30, 30)]
    exact = [
        [lp_transport(a.weights, b.weights, dense(dot.Points(a.points, b.points, cost))) for b in clouds]
        for a in clouds
    ]
    result = dot.pairwise(clouds, cost=cost)
    assert_all_bracket(result, np.array(exact))
    np.testing.assert_allclose(result.lower, result.cost, atol=1e-12)


def test_long_histograms_match_scipy():
    bins, (a, b) = np.arange(20_000), histograms(np.random.default_rng(6), 2, 20_000)
    expected = wasserstein_distance(bins, bins, a, b)
    assert dot.pairwise([a, b], cost="cityblock").cost[0, 1] == pytest.approx(expected, rel=1e-9)
    for result in (
        dot.transport(a, b, cost="cityblock"),
        dot.transport(Cloud(-bins, a), Cloud(-bins, b), cost="euclidean"),
    ):
        assert (result.lower, result.cost) == pytest.approx((expected, expected), rel=1e-9)
        np.testing.assert_allclose([result.sparse_plan.sum(axis=1), result.sparse_plan.sum(axis=0)], [a, b], atol=1e-13)


def test_self_terms_are_solved_once_per_measure(monkeypatch):
    solve, solved = PairSolver.solve, []
    monkeypatch.setattr(PairSolver, "solve", lambda *args: solved.append(len(args[3])) or solve(*args))
    dot.pairwise(histograms(np.random.default_rng(3), 6, 8), reg=1, debias=True, chunks=2)
    assert sum(solved) == 6 + 15


def test_a_batch_gives_the_same_for_any_chunks():
    images = dot.read("sample:rings", count=5, resize=12)
    first, second = (dot.pairwise(images, reg=0.5, chunks=edge).cost for edge in (1, 5))
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_a_hard_pair_neither_stops_the_job_nor_hides():
    measures = np.vstack([np.eye(40)[[0, 39]], histograms(np.random.default_rng(4), 2, 40)])
    with pytest.warns(dot.ConvergenceWarning, match="max_iter") as caught:
        result = dot.pairwise(measures, reg=0.05, tol=1e-9, max_iter=40)
    assert len(caught) == 1 and not result.converged
    assert (result.status[0, 1], result.status[2, 3]) == (Status.CONVERGED, Status.MAX_ITER)
    assert result.lower[2, 3] <= lp_transport(*measures[2:], dense(dot.Grid(40))) <= result.cost[2, 3]


@pytest.mark.parametrize("options", [{}, {"reg": 0.1}])
def test_an_infeasible_pair_is_infinite_not_zero(options):
    with pytest.warns(dot.ConvergenceWarning, match="infeasible"):
        result = dot.pairwise(
            [[1, 0, 0], [0, 1, 0], [0, 0, 1]], dot.Matrix([[0, 2, np.inf], [2, 0, 3], [np.inf, 3, 0]]), **options
        )
    np.testing.assert_allclose(result.cost, [[0, 2, np.inf], [2, 0, 3], [np.inf, 3, 0]], atol=1e-12)
    assert result.status[2, 0] == Status.INFEASIBLE


def test_pairs_that_time_cut_off_are_nan():
    with pytest.warns(dot.ConvergenceWarning, match="unsolved"):
        result = dot.pairwise(np.eye(4), max_time=0)
    assert np.isnan(result.distance[0, 1]) and result.status[0, 1] == Status.UNSOLVED


def test_ctrl_c_does_not_wait_for_a_hard_pair():
    def interrupt(_):
        raise KeyboardInterrupt

    endless = np.vstack([np.eye(40)[0], histograms(np.random.default_rng(4), 1, 40)])
    with pytest.raises(KeyboardInterrupt), dask.config.set(num_workers=2):
        options = {"method": "sinkhorn", "reg": 1e-6, "anneal": False, "max_iter": 10**12, "chunks": 1}
        dot.pairwise(endless, others=np.ones((1, 40)), progress=interrupt, **options)


def test_one_measure_and_equal_measures():
    assert dot.pairwise([[1, 2]]).cost.tolist() == [[0]]
    assert not dot.pairwise(np.ones((2, 70, 70))).cost.any()
