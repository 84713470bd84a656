"""The linear program's optimum, medians, and free masses."""

import numpy as np
import pytest

import dot
from tests.oracles import assert_brackets, dense, histograms, lp_barycenter, lp_transport, spaces


def optimum(measures, space, weights):
    measures = measures.reshape(len(measures), -1)
    return lp_barycenter(measures, [dense(space)] * len(measures), np.divide(weights, np.sum(weights)))


SPACES = spaces() | {
    "image": dot.Grid((7, 8)),
    "ring": dot.Grid((5, 4), periodic=True),
    "median": dot.Grid((6, 7), (1, 0.6), "euclidean"),
    "cityblock": dot.Grid((6, 7), cost="cityblock"),
    "cubic": dot.Grid((5, 5), cost=dot.Minkowski(3, 3)),
}


@pytest.mark.parametrize("name", SPACES)
def test_a_tight_gap_reaches_the_linear_program(name):
    space = SPACES[name]
    measures = histograms(np.random.default_rng(1), 4, len(dense(space)))
    weights = [3, 1, 0, 2]
    result = dot.barycenter(measures, space, weights=weights, rtol=1e-8)
    assert_brackets(result, optimum(measures, space, weights))
    assert result.cost - result.lower <= 1e-8 * abs(result.cost)
    costs = [lp_transport(measure, result.barycenter.ravel(), dense(space)) for measure in measures]
    np.testing.assert_allclose(result.costs, costs, rtol=1e-6)


def test_clouds_on_a_given_support_reach_it_too():
    random = np.random.default_rng(2)
    clouds = [dot.Cloud(random.random((size, 2))) for size in (9, 14, 6)]
    support = random.random((25, 2))
    costs = [dense(dot.Points(cloud.points, support)) for cloud in clouds]
    expected = lp_barycenter([cloud.weights for cloud in clouds], costs, np.ones(3) / 3)
    assert dot.barycenter(clouds, support=support, rtol=1e-8).cost == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_it_resumes_at_each_stage_and_runs_on_workers(tmp_path, client, cost):
    digits = dot.read("sample:mnist", count=5, resize=14).load()
    whole = dot.barycenter(digits, rtol=1e-8, cost=cost)
    assert whole.solver.endswith("then highs") and whole.reg == 0 and whole.potentials.shape == digits.shape
    for stop in (5, whole.iterations - 1):
        with pytest.warns(dot.ConvergenceWarning):
            dot.barycenter(digits, rtol=1e-8, cost=cost, max_iter=stop, store=tmp_path)
    for options in ({"store": tmp_path}, {"client": client}):
        assert dot.barycenter(digits, rtol=1e-8, cost=cost, **options).cost == pytest.approx(whole.cost, rel=1e-8)


def test_what_is_too_large_for_it_is_told_before_the_first_pass():
    told = []
    with pytest.warns(UserWarning) as caught:
        dot.barycenter(np.random.default_rng(0).random((4, 128, 128)), rtol=1e-8, max_iter=1, progress=told.append)
    assert "65,536 bins with mass" in str(caught[0].message) and "rtol=1e-3" in str(caught[0].message)


@pytest.mark.parametrize(
    "space",
    [
        dot.Grid((9, 8), cost="euclidean"),
        dot.Grid((7, 1, 9), (0.002, 1, 0.005), "euclidean"),
        dot.Grid((9, 8), (300, 100), "cityblock"),
        dot.Grid((4, 3, 5), cost="cityblock"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("max_iter", [1, 40, None])
@pytest.mark.filterwarnings("ignore::dot.ConvergenceWarning")
def test_the_flows_of_a_median_bracket_its_optimum(space, max_iter):
    measures = histograms(np.random.default_rng(3), 3, len(dense(space)), 0.6)
    result = dot.barycenter(measures, space, weights=[2, 3, 4], rtol=0.05, max_iter=max_iter)
    assert result.solver.startswith("flows") and (max_iter or result.converged)
    assert_brackets(result, optimum(measures, space, [2, 3, 4]))


@pytest.mark.parametrize("cost", ["euclidean", "cityblock"])
def test_the_median_of_images_reaches_one_percent_in_few_steps(cost):
    images = dot.read("sample:rings", count=3, resize=48).load() + 1e-5
    assert dot.barycenter(images, cost=cost, rtol=0.01).iterations < 600
    majority = dot.barycenter(images[[0, 0, 1]], cost=cost, rtol=0.01)
    assert majority.lower <= dot.transport(*images[:2], cost=cost, rtol=1e-9).cost / 3 <= majority.cost


def test_free_masses_find_a_cloud_that_fits():
    result = dot.barycenter([dot.Cloud([0, 10], [0.9, 0.1])] * 2, support=2, masses="free")
    order = np.argsort(result.support.ravel())
    np.testing.assert_allclose(np.c_[result.support, result.barycenter][order], [[0, 0.9], [10, 0.1]], atol=1e-12)
    assert result.cost == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("size", [30, 2000], ids=["by the program", "by descent"])
def test_free_masses_beat_equal_ones_and_keep_their_bounds(size, tmp_path):
    random = np.random.default_rng(4)
    clouds = [dot.Cloud(random.exponential(size=(size, 2)) ** 2 + shift) for shift in range(3)]
    equal = dot.barycenter(clouds, support=8)
    with pytest.warns(dot.ConvergenceWarning):
        dot.barycenter(clouds, support=8, masses="free", store=tmp_path, max_iter=equal.iterations + 2)
    free = dot.barycenter(clouds, support=8, masses="free", store=tmp_path)
    assert free.lower <= free.cost < 0.8 * equal.cost
    found = dot.Cloud(free.support, free.barycenter)
    np.testing.assert_allclose(free.costs, [dot.transport(cloud, found, rtol=1e-9).cost for cloud in clouds])


def test_masses_are_for_free_points():
    with pytest.raises(dot.InputError, match="number of free points"):
        dot.barycenter(np.eye(3), masses="free")
    with pytest.raises(dot.InputError, match="Did you mean 'free'"):
        dot.barycenter([dot.Cloud([0, 1])], support=2, masses="fre")
