"""Barycenters whose passes do not grow with the bins, and the exact one on a line."""

from functools import partial

import numpy as np
import ot
import pytest
from scipy.special import logsumexp

import dot
from dot.geometry.build import operator_for
from dot.geometry.multigrid import Multigrid
from dot.geometry.neighbours import among_points, inverse_diffusion
from dot.geometry.resampling import coarsened, interpolated, summed
from dot.io.samples import rings
from tests.oracles import assert_brackets, dense, histograms, lp_barycenter

pytestmark = pytest.mark.usefixtures("general_solver")
RANDOM = np.random.default_rng(0)


def waves(count, shape):
    """Smooth pictures with no empty bin, the same at every resolution."""
    places = np.stack(np.meshgrid(*[np.linspace(0, 1, length) for length in shape], indexing="ij"), axis=-1)
    directions = np.random.default_rng(1).normal(size=(len(shape), count)) * 5
    return np.moveaxis(1.1 + np.sin(places @ directions + np.arange(count)), -1, 0)


def distance(one, other):
    return np.abs(one.barycenter - other.barycenter).sum()


@pytest.mark.parametrize("make", [waves, rings])
@pytest.mark.parametrize("shape", [(40, 40), (97, 150), (200, 200), (24, 31, 27)])
def test_passes_do_not_grow_with_the_grid(make, shape):
    result = dot.barycenter(make(3, shape))
    assert result.solver == "ibp-multigrid"
    assert result.converged and result.iterations <= 60


@pytest.mark.parametrize(
    ("shape", "spacing", "options"),
    [
        ((60,), 1, {"reg": 3}),
        ((21, 34), (1, 2.5), {"weights": [5, 0, 2], "reg": 5}),
        ((25, 25), 1e-3, {"reg": 3e-6}),
        ((25, 25), 1, {"dtype": "float32", "chunks": 1, "reg": 3}),
        ((9, 1, 8, 7, 8), 1, {"reg": 2}),
    ],
)
def test_the_answer_is_that_of_the_published_method(shape, spacing, options):
    problem = waves(3, shape), dot.Grid(shape, spacing)
    result = dot.barycenter(*problem, tol=1e-7, **options)
    assert result.solver == "ibp-multigrid" and result.converged
    assert distance(result, dot.barycenter(*problem, tol=1e-7, method="ibp", **options)) < 1e-4


def test_debiasing_agrees_with_the_published_method():
    solve = partial(dot.barycenter, rings(3, (30, 30)), reg=2, debias=True, tol=1e-4)
    assert distance(solve(), solve(method="ibp")) < 0.01


def test_the_order_of_an_array_in_memory_does_not_matter():
    measures = waves(3, (80,))
    assert distance(dot.barycenter(np.asfortranarray(measures)), dot.barycenter(measures)) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_equal_measures_have_a_barycenter_of_no_cost(seed):
    measure = np.random.default_rng(seed).random((150, 60)) < 0.5
    result = dot.barycenter([measure, measure], rtol=0.02)
    assert result.converged and result.cost < 1e-12


def test_points_of_a_surface_agree_with_pot():
    points = RANDOM.normal(size=(1100, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    measures = np.exp(2 * np.eye(3) @ points.T)
    measures /= measures.sum(axis=1, keepdims=True)
    result = dot.barycenter(measures, dot.Points(points), reg=0.03, tol=1e-7)
    assert result.solver == "ibp-multigrid" and result.iterations < 80
    expected = ot.bregman.barycenter(measures.T, ot.dist(points), 0.03, stopThr=1e-11)
    assert np.abs(result.barycenter - expected).sum() < 1e-5


def test_a_stop_on_a_coarse_grid_has_true_bounds_and_resumes(tmp_path):
    measures = waves(2, (16, 17))
    with pytest.warns(dot.ConvergenceWarning):
        stopped = dot.barycenter(measures, reg=0.25, max_iter=2, store=tmp_path / "out.zarr")
    assert stopped.barycenter.shape == (16, 17)
    assert_brackets(stopped, lp_barycenter(measures.reshape(2, -1), [dense(dot.Grid((16, 17)))] * 2, [0.5, 0.5]))
    resumed = dot.barycenter(measures, reg=0.25, store=tmp_path / "out.zarr")
    assert resumed.converged and distance(resumed, dot.barycenter(measures, reg=0.25)) < 1e-3


def test_workers_take_the_same_passes(client):
    measures = waves(4, (48, 48))
    here = dot.barycenter(measures)
    there = dot.barycenter(measures, client=client, chunks=1)
    assert there.iterations == here.iterations and distance(here, there) < 1e-6


@pytest.mark.parametrize("space", [dot.Grid((37, 50), (1, 0.4)), dot.Points(RANDOM.random((3000, 2)) * 40)])
def test_resampling_keeps_masses_and_planes(space):
    fine = operator_for(space)
    coarse = coarsened(fine, 2.0)
    assert coarse.shape[1] < fine.shape[1] / 2
    masses = RANDOM.random((2, fine.shape[0]))
    assert summed(fine, masses, coarse).sum(axis=1) == pytest.approx(masses.sum(axis=1))
    few, many = (each.y if isinstance(space, dot.Points) else each.points(slice(None)) for each in (coarse, fine))
    assert np.ptp(interpolated(coarse, few[:1], fine) - many[:1]) < 1e-3


@pytest.mark.parametrize("on_points", [False, True])
def test_the_inverse_of_diffusion_removes_most_of_a_wave(on_points):
    points = np.indices((64, 64)).reshape(2, -1).astype(float)
    wave = np.cos(np.pi * (points[0] + 0.5) / 64)
    inverse = (
        inverse_diffusion(among_points(points, 0.25), np.ones(4096), 0.25, np.linalg.norm(np.ptp(points, axis=1)))
        if on_points
        else Multigrid((64, 64), np.ones(4096), np.full(2, 0.25))
    )
    (found,) = inverse.solve(0.25 * (np.pi / 64) ** 2 * wave[None])
    assert np.abs(found - found.mean() - wave).max() < 0.3  # a plain pass would leave 0.9994


@pytest.mark.parametrize("cost", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("seed", range(8))
def test_a_line_is_exact(cost, seed):
    random = np.random.default_rng(seed)
    count = 2 + seed % 4
    measures = histograms(random, count, 14, empty=0.5) if seed % 4 else np.eye(14)[[2, 11]]
    weights = random.dirichlet(np.ones(count)) if seed > 3 else np.full(count, 1 / count)
    places = random.normal(size=14), np.round(random.normal(size=19), 1)  # in no order, and with repeats
    space = dot.Points(*places, cost) if seed % 2 else dot.Grid(14, 0.3, cost)
    result = dot.barycenter(measures, space, weights=weights, rtol=1e-9, chunks=1 + seed % 3)
    assert result.solver == "line" and result.converged and result.reg == 0
    assert result.cost == pytest.approx(lp_barycenter(measures, [dense(space)] * count, weights), rel=1e-8)


def test_a_long_line_is_exact_by_default_and_resumes(tmp_path):
    spikes = np.eye(3000)[[100, 2100]]
    with pytest.warns(dot.ConvergenceWarning):
        assert_brackets(dot.barycenter(spikes, max_iter=3, store=tmp_path / "out.zarr"), 1e6)
    for _ in range(2):
        result = dot.barycenter(spikes, store=tmp_path / "out.zarr")
        assert result.converged and result.reg == 0 and result.iterations == 53
        assert result.barycenter[1100] == pytest.approx(1)


def test_an_exact_result_starts_a_blurred_one():
    measures = waves(3, (80,))
    result = dot.barycenter(measures, reg=2, init=dot.barycenter(measures, rtol=0.01))
    assert result.converged and distance(result, dot.barycenter(measures, reg=2)) < 1e-3


def test_a_truncated_kernel_follows_drifting_potentials():
    space = dot.Points(RANDOM.random((1500, 2)), RANDOM.random((1400, 2)))
    operator = operator_for(space, cache_bytes=1e8)
    costs = dense(space) / 1e-4
    h = space.y.T * 2000
    h[0, :50] = -np.inf
    for step in range(16):
        h = h + (300 if step == 7 else 0.3) * RANDOM.normal(size=h.shape)
        h[0, 0] = 2000 if step > 13 else -np.inf
        np.testing.assert_allclose(operator.logsumexp(h, 1e-4), logsumexp(h[:, None] - costs, axis=2), 0, 1e-10)
        assert step != 6 or operator._derived["truncated", 1, 0]._uses == 2


def test_chunks_of_measures_keep_their_own_truncated_kernels():
    random = np.random.default_rng(0)
    space = dot.Points(random.random((1200, 2)))
    operator = operator_for(space, cache_bytes=1e8)
    potentials = space.y.T[:, None] * 2000
    for _ in range(8):
        found = [operator.for_chunk(first, 2).logsumexp(h, 1e-4) for first, h in enumerate(potentials)]
    for first, h in enumerate(potentials):
        np.testing.assert_allclose(found[first][0], logsumexp(h - dense(space) / 1e-4, axis=1), 0, 1e-10)
        assert operator._derived["truncated", 1, first]._uses == 3


def test_diffusion_on_points_inverts_a_laplacian():
    """Along a line of even points, a unit of flow from end to end meets the resistance of its length."""
    sources = np.zeros((11, 400))
    sources[:, 0] = np.arange(11)
    sources[:, -1] = -np.arange(11)
    found = inverse_diffusion(among_points(np.arange(400.0)[None], 1.0), np.ones(400), 1.0, 399.0).solve(sources)
    np.testing.assert_allclose(found[:, 100] - found[:, 300], 200 * np.arange(11), rtol=0.03)
