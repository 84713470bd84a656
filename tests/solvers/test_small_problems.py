"""Small problems, each of which is one unit of compiled work on the CPU."""

import dask
import numpy as np
import ot
import pytest

import dot
from dot import Cloud
from dot.solvers.batch.solver import PairSolver
from tests.oracles import assert_brackets, dense, histograms, lp_transport, spaces

PLAIN = [name for name in spaces() if name not in ("line", "function", "forbidden")]


@pytest.fixture
def only_loops(monkeypatch):
    monkeypatch.delattr(PairSolver, "_alone")
    monkeypatch.delattr(PairSolver, "_together")


@pytest.mark.parametrize("reg", [1.0, 0.02])
@pytest.mark.parametrize("name", PLAIN)
def test_regularised_pairs_match_pot(name, reg, only_loops):
    space, random = spaces()[name], np.random.default_rng(0)
    costs = dense(space)
    left, right = (histograms(random, 2, size) for size in costs.shape)
    result = dot.pairwise(left, space, others=right, reg=reg, tol=1e-10)
    assert result.solver == "sinkhorn-relaxed"
    for i, j in np.ndindex(2, 2):
        a, b, own = left[i][left[i] > 0], right[j][right[j] > 0], costs[np.ix_(left[i] > 0, right[j] > 0)]
        plan = ot.sinkhorn(a, b, own, reg, "sinkhorn_log", 10**5, 1e-12)
        assert result.cost[i, j] == pytest.approx((plan * own).sum(), abs=1e-8)
        assert result.lower[i, j] <= lp_transport(a, b, own) + 1e-9


@pytest.mark.parametrize("rho", [0.05, 3.0, 1e9, (np.inf, 1.0), (1.0, np.inf)])
def test_unbalanced_pairs_match_single_solves(rho, only_loops):
    random = np.random.default_rng(1)
    clouds = [Cloud(random.random((size, 2)), 10 ** random.uniform(-12, 0, size)) for size in (1, 25, 40)]
    smooth = dot.pairwise(clouds[:2], others=clouds[2:], unbalanced=rho, reg=0.05, tol=1e-10)
    sharp = dot.pairwise(clouds[:2], others=clouds[2:], unbalanced=rho)
    for i in range(2):
        single = dot.transport(clouds[i], clouds[2], unbalanced=rho, reg=0.05, tol=1e-10)
        assert (smooth.cost[i, 0], smooth.lower[i, 0]) == pytest.approx((single.cost, single.lower), rel=1e-7)
        tight = dot.transport(clouds[i], clouds[2], unbalanced=rho, rtol=1e-4)
        assert sharp.converged and sharp.lower[i, 0] <= tight.cost and tight.lower <= sharp.cost[i, 0]


@pytest.mark.parametrize("options", [{}, {"unbalanced": 50.0}, {"method": "sinkhorn"}], ids=str)
def test_full_images_iterate_together_along_their_axes(options, monkeypatch):
    images = np.random.default_rng(2).random((3, 36, 36)) + np.arange(3)[:, None, None] * np.arange(36) / 20
    options = {"reg": 8.0, "tol": 1e-7} | options
    expected = [dot.transport(images[0], other, **options).cost for other in images[1:]]
    monkeypatch.setattr("dot.solvers.batch.solver.PairSolver._by_scaling", None)
    np.testing.assert_allclose(dot.pairwise(images[:1], others=images[1:], **options).cost[0], expected, rtol=1e-5)


@pytest.mark.parametrize("name", PLAIN)
def test_a_tiny_problem_needs_no_job_and_gives_the_same(name, monkeypatch):
    space, random = spaces()[name], np.random.default_rng(3)
    costs = dense(space)
    a, b = (3 * histograms(random, 1, size)[0] for size in costs.shape)
    expected = dot.transport(a, b, space, max_iter=1000)
    monkeypatch.delattr("dot.execution.loop.run")
    found = dot.transport(a, b, space)
    assert_brackets(found, lp_transport(a, b, costs))
    assert (found.cost, found.lower) == pytest.approx((expected.cost, expected.lower), rel=1e-12)
    assert found.to_xarray().variables.keys() == expected.to_xarray().variables.keys()
    plan, (f, g) = found.plan.compute(), (each.ravel() for each in found.potentials)
    np.testing.assert_allclose(np.r_[plan.sum(axis=1), plan.sum(axis=0)], np.r_[a, b] / 3, atol=1e-15)
    assert (f @ a + g @ b) / 3 == pytest.approx(found.lower) and (f[:, None] + g <= costs + 1e-14)[a > 0].all()


def test_a_large_matrix_has_a_file_for_2000_pairs(tmp_path):
    def stop(report):
        if report["done"] >= 50_000:
            raise KeyboardInterrupt

    images = histograms(np.random.default_rng(4), 5000, 9).reshape(-1, 3, 3)
    digits = dot.read("sample:mnist", count=5000)
    with dask.config.set(num_workers=16):
        assert dot.pairwise(digits, store=tmp_path / "digits", dry_run=True).measures_per_chunk ** 2 / 8 >= 2000
    with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
        dot.pairwise(images, store=tmp_path / "small", progress=stop)
    solved = np.count_nonzero(np.triu(dot.open(tmp_path / "small").status, 1))
    chunks = [path for name in ("cost", "lower", "status") for path in (tmp_path / "small" / name / "c").glob("*/*")]
    assert 0 < len(chunks) <= solved / 2000
