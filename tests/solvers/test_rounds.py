"""Rounds find the barycenter that passes find, and leave to those what they cannot."""

import numpy as np
import pytest

import dot
from dot.io.samples import mnist
from dot.solvers.barycenter import rounds


def discs():
    y, x = np.indices((24, 24))
    centres = np.random.default_rng(0).uniform(3, 21, (6, 3, 2))
    return np.array([sum(np.hypot(y - row, x - column) < 2 for row, column in own) for own in centres]) * 1.0


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(rounds, "_FEWEST_MEASURES", 1)
    monkeypatch.setattr(rounds, "_SLOW_STAGE", 1)


@pytest.mark.parametrize("measures", [lambda: mnist(30)[0], discs])
def test_they_agree_with_passes(measures, monkeypatch):
    images = measures()
    weights = np.arange(len(images))
    by_passes = dot.barycenter(images, weights=weights, tol=1e-8)
    monkeypatch.setattr(rounds, "_FEWEST_MEASURES", 1)
    monkeypatch.setattr(rounds, "_SLOW_STAGE", 1)
    by_rounds = dot.barycenter(images, weights=weights)
    assert by_rounds.marginal_error <= 1e-5 and np.abs(by_rounds.barycenter - by_passes.barycenter).sum() < 1e-4
    assert by_rounds.lower <= by_passes.cost and by_passes.lower <= by_rounds.cost


def test_many_digits_take_few_reductions_on_the_whole_grid():
    result = dot.barycenter(mnist(300)[0])
    assert (result.history["reg"] == 1).sum() <= 15


def test_the_answer_does_not_depend_on_the_chunks(always):
    whole, cut = (dot.barycenter(mnist(30)[0], chunks=chunks) for chunks in (30, 7))
    assert whole.iterations == cut.iterations
    np.testing.assert_allclose(whole.barycenter, cut.barycenter, atol=1e-10)


def test_a_job_that_stops_between_rounds_has_bounds_and_goes_on(always, tmp_path):
    images = mnist(30)[0]
    expected = dot.barycenter(images)
    with pytest.warns(dot.ConvergenceWarning):
        short = dot.barycenter(images, store=tmp_path, max_iter=int((expected.history["reg"] > 1).sum()) + 3)
    assert short.lower <= expected.cost and expected.lower <= short.cost
    resumed = dot.barycenter(images, store=tmp_path)
    assert resumed.history["marginal_error"][short.iterations] < 0.05
    assert np.abs(resumed.barycenter - expected.barycenter).sum() < 1e-4
