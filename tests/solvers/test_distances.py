"""The solvers for large single distances, against POT's exact answers."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import dot
from dot.geometry.build import operator_for
from dot.geometry.dense import MatrixOperator
from tests.oracles import assert_brackets, dense
from tests.solvers.test_resolution import waves

RANDOM = np.random.default_rng(0)


def exact(a, b, space):
    return ot.emd2(a.ravel() / a.sum(), b.ravel() / b.sum(), dense(space), numItermax=10**8)


def assert_is_a_certificate(result, a, b, costs):
    plan = np.asarray(result.plan)
    a, b = a.ravel() / a.sum(), b.ravel() / b.sum()
    f, g = (np.ravel(potential) for potential in result.potentials)
    assert np.abs(plan.sum(axis=1) - a).sum() + np.abs(plan.sum(axis=0) - b).sum() < 1e-10
    assert np.sum(plan * costs) == pytest.approx(result.cost, rel=1e-9)
    assert np.max((f[:, None] + g - costs)[a > 0][:, b > 0]) < 1e-9 * costs.max()
    assert f @ a + g[b > 0] @ b[b > 0] == pytest.approx(result.lower, rel=1e-8)


@pytest.mark.parametrize("cost", ["euclidean", "cityblock"])
@pytest.mark.parametrize("mixed", [0, 0.999])
def test_only_the_surplus_moves_under_a_metric(cost, mixed):
    a, b = waves(2, (30, 37))
    a[:5] = b[:, 30:] = 0
    b = mixed * a / a.sum() + (1 - mixed) * b / b.sum()
    grid = dot.Grid(a.shape, (1, 0.7), cost)
    result = dot.transport(a, b, grid, rtol=1e-8)
    assert result.solver == "sparse-simplex" and result.converged
    assert_brackets(result, exact(a, b, grid))
    assert_is_a_certificate(result, a, b, dense(grid))


def test_a_large_euclidean_grid_stops_on_clusters():
    """A translate is as far away as it was moved."""
    a = np.zeros((120, 110))
    a[:90, :80] = waves(1, (90, 80))[0]
    result = dot.transport(a, np.roll(a, (15, 20), axis=(0, 1)), cost="euclidean")
    assert result.converged and result.cost > result.lower * (1 + 1e-6)
    assert_brackets(result, 25)


@pytest.mark.parametrize("shape", [(70, 90), (200, 200), (30, 25, 28)])
def test_transport_passes_do_not_grow_with_the_grid(shape):
    a = np.zeros(shape)
    a[:-6] = waves(1, shape)[0, :-6]
    result = dot.transport(a, np.roll(a, 6, axis=0), reg=1)
    assert result.solver == "sinkhorn-multigrid" and result.converged and result.iterations <= 60
    assert_brackets(result, 36)


def test_the_correction_leads_to_sinkhorns_answer_and_resumes(tmp_path):
    a, b = waves(2, (64, 66))
    options = {"reg": 30, "tol": 1e-8}
    with pytest.warns(dot.ConvergenceWarning):
        dot.transport(a, b, store=tmp_path / "out.zarr", max_iter=2, **options)
    result = dot.transport(a, b, store=tmp_path / "out.zarr", **options)
    assert result.solver == "sinkhorn-multigrid" and result.iterations < 40
    assert result.objective == pytest.approx(dot.transport(a, b, method="sinkhorn", **options).objective, rel=1e-9)


def test_two_frames_are_left_to_the_simplex_at_once():
    a = np.pad(waves(1, (78, 80))[0], ((1, 1), (0, 0)))
    result = dot.transport(a, 0.7 * a + 0.3 * np.roll(a, 1, axis=0))
    assert result.converged and result.iterations < 60
    assert_brackets(result, 0.3)  # no move costs less than its length, and the mean moves this far


def test_pairwise_takes_the_same_solvers():
    measures = waves(3, (80, 80))
    result = dot.pairwise(measures)
    assert result.solver == "sinkhorn-multigrid" and result.converged
    assert result.cost[0, 2] == pytest.approx(dot.transport(measures[0], measures[2]).cost, rel=0.01)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cosine"])
def test_products_are_as_exact_as_differences(cost):
    x = RANDOM.normal(size=(500, 21)) + 1e3 * RANDOM.integers(2, size=(500, 1))  # two distant groups
    y = np.vstack([x[:200], x[200:430] + 1e-3 * RANDOM.normal(size=(230, 21))])
    unit = [points / np.linalg.norm(points, axis=1, keepdims=True) for points in (x, y)]
    costs = cdist(*unit, "sqeuclidean") / 2 if cost == "cosine" else cdist(x, y, cost)
    operator = operator_for(dot.Points(x, y, cost))
    found = operator.block(slice(None), slice(None))
    np.testing.assert_allclose(found, costs, rtol=1e-8 if cost == "cosine" else 1e-13)
    matrix = MatrixOperator(found)
    for axis in range(2):
        h = RANDOM.normal(size=(2, costs.shape[axis]))
        h[:, :400] = -np.inf
        np.testing.assert_allclose(operator.logsumexp(h, 3.0, axis), matrix.logsumexp(h, 3.0, axis), 1e-11, 1e-11)
        np.testing.assert_allclose(operator.c_transform(h, axis), matrix.c_transform(h, axis), 1e-11, 1e-11)
        np.testing.assert_allclose(operator.cheapest(h[0], 3, axis), matrix.cheapest(h[0], 3, axis), 1e-11, 1e-11)


@pytest.mark.parametrize("options", [{}, {"reg": 2.0}, {"chunks": 300}])
def test_clouds_of_many_dimensions(options):
    space = dot.Points(*RANDOM.normal(size=(2, 700, 40)))
    a, b = RANDOM.random((2, 700))
    result = dot.transport(a, b, space, **options)
    assert result.converged
    assert_brackets(result, exact(a, b, space))


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_a_line_has_feasible_potentials(cost):
    space = dot.Points(RANDOM.normal(size=60), RANDOM.normal(size=45), cost)
    a, b = RANDOM.random(60), RANDOM.random(45)
    result = dot.transport(a, b, space)
    assert result.solver == "line"
    assert_is_a_certificate(result, a, b, dense(space))
