"""On a GPU, every question and every job gives what it gives on the CPU."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy.special import logsumexp

import dot
from dot.arrays.devices import GPU
from dot.arrays.functions import on_gpu, to_host
from dot.geometry.build import operator_for
from dot.geometry.multigrid import Multigrid
from dot.io.samples import rings
from tests.oracles import assert_matches_the_dense_matrix, cubic_cost, dense, histograms, spaces

RANDOM = np.random.default_rng(0)
SPACES = spaces() | {
    "circle": dot.Grid((6, 7), (1, 0.2), periodic=True),
    "minkowski": dot.Points(RANDOM.random((20, 3)), RANDOM.random((31, 3)), dot.Minkowski(3, 1.5)),
    "long line": dot.Grid(300, 0.01),
    "many points": dot.Points(RANDOM.random((150, 2)), RANDOM.random((333, 2))),
    "40 axes": dot.Points(RANDOM.random((20, 40)) / 9, RANDOM.random((31, 40)) / 9, "cityblock"),
    "products": dot.Points(RANDOM.random((20, 20)) / 3, RANDOM.random((31, 20)) / 3, "euclidean"),
}
NAMES = ["grid", "cityblock volume", "euclidean grid", "sqeuclidean", "function", "matrix", "forbidden"]


def inputs(name):
    random, space = np.random.default_rng(0), SPACES[name]
    return space, *(histograms(random, 2, size, 0.2 * (name != "forbidden")) for size in dense(space).shape)


def assert_same(job, *arguments, **options):
    options = {"reg": 0.3, "tol": 1e-6} | options
    expected, found = job(*arguments, **options), job(*arguments, device="gpu", **options)
    np.testing.assert_allclose([found.cost, found.lower], [expected.cost, expected.lower], rtol=1e-4, atol=1e-5)
    return found


@pytest.mark.parametrize("name", SPACES)
def test_every_question_matches_the_dense_matrix(name):
    assert_matches_the_dense_matrix(SPACES[name], 3, 0, GPU)


@pytest.mark.parametrize("cost", ["sqeuclidean", "cityblock"])
def test_the_band_follows_steep_and_broken_potentials(cost):
    space = dot.Grid((70, 9), cost=cost)
    g = np.stack(
        [60.0 * (np.arange(630) // 9), np.where(RANDOM.random(630) < 0.98, -np.inf, 0), 500 * RANDOM.random(630)]
    )
    levels = g[:, None] - dense(space)
    np.testing.assert_allclose(
        operator_for(space).logsumexp(GPU.put(g), 1.0).get(), logsumexp(levels, axis=2), atol=1e-11
    )
    np.testing.assert_allclose(operator_for(space).c_transform(GPU.put(g)).get(), -levels.max(axis=2), atol=1e-11)


@pytest.mark.parametrize("shape", [(37,), (13, 22), (6, 9, 5)])
def test_multigrid(shape):
    mass, *sources = RANDOM.random((3, np.prod(shape)))
    variances = 0.5 / np.arange(1, len(shape) + 1) ** 2
    expected = Multigrid(shape, mass, variances).solve(np.array(sources))
    np.testing.assert_allclose(
        Multigrid(shape, GPU.put(mass), variances).solve(GPU.put(np.array(sources))).get(), expected
    )


@pytest.mark.parametrize("name", NAMES)
def test_all_jobs(name):
    space, left, right = inputs(name)
    assert_same(dot.barycenter, left, space)
    assert_same(dot.transport, left[0], right[0], space)
    assert_same(dot.pairwise, left, space, others=right)


def test_the_multigrid_solvers():
    images = rings(2, (66, 64)) + 1e-5
    assert assert_same(dot.barycenter, images, reg=4).solver == "ibp-multigrid"
    assert assert_same(dot.transport, *images[:2], reg=4).solver == "sinkhorn-multigrid"
    exact = dot.transport(*images[:2, ::4, ::4], rtol=1e-9).cost
    result = dot.transport(*images[:2, ::4, ::4], device="gpu")
    assert result.converged and result.lower <= exact * (1 + 1e-9) and exact <= result.cost * (1 + 1e-9)


@pytest.mark.parametrize("name", ["grid", "sqeuclidean"])
def test_unbalanced_problems(name):
    space, left, right = inputs(name)
    assert_same(dot.transport, 2 * left[0], right[0], space, unbalanced=3.0)
    assert_same(dot.barycenter, left * [[1], [2]], space, unbalanced=3.0)
    assert_same(dot.pairwise, 2 * left, space, others=right, unbalanced=3.0)


def test_the_other_paths():
    space, left, right = inputs("grid")
    assert_same(dot.barycenter, left, space, method="aam", reg=1, tol=1e-5)
    assert_same(dot.barycenter, left, space, debias=True, reg=0.02, tol=1e-5, weights=[1, 0])
    assert_same(
        dot.barycenter, np.tile(left, (300, 1)), space, dtype="float32", chunks=550, tol=1e-2, anneal=False, reg=3
    )
    for options in ({"method": "apdagd"}, {"mass": 0.5}, {"chunks": 8}, {"dtype": "float32"}):
        assert_same(dot.transport, left[0], right[0], space, **options)
    assert_same(dot.pairwise, [dot.Cloud(np.arange(size) / 3) for size in (2, 5, 3)])


@pytest.mark.parametrize("job", ["barycenter", "transport"])
def test_a_checkpoint_moves_between_devices(job, tmp_path):
    space, left, right = inputs("grid")
    arguments = (left, space) if job == "barycenter" else (left[0], right[0], space)
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        for max_iter in (2, 4):
            getattr(dot, job)(*arguments, reg=0.1, store=tmp_path, device="gpu", max_iter=max_iter)
    expected = getattr(dot, job)(*arguments, reg=0.1).cost
    assert getattr(dot, job)(*arguments, reg=0.1, store=tmp_path).cost == pytest.approx(expected, rel=1e-3)


def test_a_cost_function_gets_one_kind_of_array():
    kinds = set()

    def cost(x, y):
        kinds.add((on_gpu(x), on_gpu(y)))
        return cubic_cost(x, y)

    clouds = [dot.Cloud(RANDOM.random((9, 2))) for _ in range(2)]
    for device, expected in (("gpu", True), ("auto", False)):
        kinds.clear()
        dot.transport(*clouds, cost=cost, device=device).plan.compute()
        dot.pairwise(clouds, cost=cost, device=device, reg=1)
        dot.barycenter(np.eye(9), dot.Points(clouds[0].points, cost=cost), device=device)
        assert kinds == {(expected, expected)}


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("wrap", [GPU.put, lambda values: da.from_array(GPU.put(values), 2, asarray=False, name=False)])
def test_cupy_arrays_go_into_every_job(wrap, device, tmp_path):
    space, left, right = inputs("grid")
    options = {"reg": 0.3, "device": device}
    for job, arguments in ((dot.barycenter, [left]), (dot.pairwise, [left]), (dot.transport, [left[0], right[0]])):
        found = job(*map(wrap, arguments), space, store=tmp_path / job.__name__, **options)
        np.testing.assert_allclose(found.cost, job(*arguments, space, reg=0.3).cost, rtol=1e-3)
        assert to_host(job(*arguments, space, store=tmp_path / job.__name__, reg=0.3).cost) == pytest.approx(found.cost)
    with pytest.raises(dot.InputError, match=r"negative mass.*measure 1"):
        dot.barycenter(wrap(left * [[1], [-1]]), space, **options)
