"""The compiled loop for small barycenters, alone and in batches."""

import numpy as np
import pytest

import dot
from dot.io.samples import mnist
from tests.oracles import assert_brackets, dense, histograms, lp_barycenter


@pytest.mark.parametrize("dtype", [None, "float64"])
@pytest.mark.parametrize(("shape", "spacing"), [((5, 7), 1.0), ((3, 1, 4, 3), (1, 1, 0.5, 2)), ((6, 4), 1e-3)], ids=str)
def test_it_gives_the_answer_of_the_published_method(shape, spacing, dtype):
    grid, weights = dot.Grid(shape, spacing), np.array([1, 0, 2, 5]) / 8
    rows = histograms(np.random.default_rng(0), 4, int(np.prod(shape)))
    found = dot.barycenter(rows.reshape(4, *shape), grid, weights=weights, tol=1e-9, dtype=dtype)
    expected = dot.barycenter(rows.reshape(4, *shape), grid, weights=weights, tol=1e-9, method="ibp")
    assert found.solver == "ibp-relaxed" and found.marginal_error <= 1e-9
    np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-7)
    np.testing.assert_allclose(found.costs[weights > 0], expected.costs[weights > 0], rtol=1e-5)
    assert_brackets(found, lp_barycenter(rows, [dense(grid)] * 4, weights))


def test_it_is_the_same_at_once_in_a_store_and_on_a_cluster(client, tmp_path):
    images = mnist(3)[0]
    expected = dot.barycenter(images)
    for options in ({"store": tmp_path}, {"client": client}, {"chunks": 1}):
        found = dot.barycenter(images, **options)
        assert found.solver == expected.solver == dot.barycenter(images, dry_run=True).solver
        np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-9)
        assert dot.barycenter(images, init=found).iterations <= 3


def test_the_groups_of_a_batch_advance_together_and_are_those_of_single_calls(client, monkeypatch):
    images, kinds = mnist(60)[0], np.arange(60) % 17
    weights = np.random.default_rng(0).random(60)
    there = dot.barycenter(images, groups=kinds, weights=weights, client=client)
    expected = [dot.barycenter(images[kinds == kind], weights=weights[kinds == kind]) for kind in range(17)]
    monkeypatch.delattr("dot.execution.batch.Setting.result_of")
    for found in (there, dot.barycenter(images, groups=kinds, weights=weights)):
        np.testing.assert_allclose(found.barycenter, [own.barycenter for own in expected], atol=1e-9)
        np.testing.assert_allclose(found.lower, [own.lower for own in expected], rtol=1e-6)


def test_what_the_loop_does_not_finish_goes_on_to_multigrid(monkeypatch, tmp_path):
    images = mnist(6)[0]
    expected = dot.barycenter(images, groups=[0, 1] * 3)
    monkeypatch.setattr("dot.solvers.barycenter.together._PATIENCE", 0.05)
    found = dot.barycenter(images, groups=[0, 1] * 3)
    assert found.converged and found.solver == "ibp-relaxed, then ibp-multigrid"
    assert np.abs(found.barycenter - expected.barycenter).sum() < 1e-3
