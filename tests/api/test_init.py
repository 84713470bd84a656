"""Starting from an earlier result."""

import numpy as np
import pytest

import dot
from dot.solvers.select import BARYCENTER_METHODS, TRANSPORT_METHODS
from tests.oracles import assert_brackets, dense, histograms, lp_transport, spaces

IMAGES = dot.read("sample:rings", count=4, resize=24).load() + 0.01
CHANGED = IMAGES * np.random.default_rng(0).uniform(0.999, 1.001, IMAGES.shape)
POINTS = np.random.default_rng(1).random((2, 300, 2))


@pytest.mark.parametrize("options", [{"reg": 1, "tol": 1e-4}, {"rtol": 0.01, "dtype": "float32"}])
def test_a_transport_takes_a_fraction_of_the_passes(options):
    earlier = dot.transport(*IMAGES[:2], **options)
    cold, warm = (dot.transport(*CHANGED[:2], init=init, **options) for init in (None, earlier))
    assert warm.iterations <= cold.iterations / 3
    assert warm.cost == pytest.approx(cold.cost, rel=0.01)


def test_so_does_the_simplex_when_the_points_have_moved():
    earlier = dot.transport(*map(dot.Cloud, POINTS))
    moved = [dot.Cloud(points) for points in POINTS + np.random.default_rng(2).normal(0, 1e-4, POINTS.shape)]
    cold, warm = (dot.transport(*moved, init=init) for init in (None, earlier))
    assert warm.reg == 0 and warm.iterations <= cold.iterations / 2
    assert warm.cost == pytest.approx(cold.cost, rel=1e-10)


@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"rtol": 0.02}, {"debias": True, "tol": 1e-3}])
def test_so_does_a_barycenter(options):
    earlier = dot.barycenter(IMAGES, **options)
    cold, warm = (dot.barycenter(CHANGED, init=init, **options) for init in (None, earlier))
    assert warm.iterations <= cold.iterations / 2
    assert warm.cost == pytest.approx(cold.cost, rel=0.02)


@pytest.mark.parametrize("method", [method for method in TRANSPORT_METHODS if method != "exact"])
@pytest.mark.parametrize("name", ["grid", "forbidden"])
def test_any_start_leads_to_the_right_transport(name, method):
    space = spaces()[name]
    a, b, c, d = histograms(np.random.default_rng(3), 4, len(dense(space)), 0.3 * (name == "grid"))
    for earlier in (dot.transport(c, d, space), dot.transport(c, d, space, reg=0.01, tol=1e-3)):
        result = dot.transport(a, b, space, method=method, init=earlier, rtol=0.03)
        assert_brackets(result, lp_transport(a, b, dense(space)))


@pytest.mark.parametrize(
    "options", [{"mass": 0.6}, {"mass": 0.6, "reg": 0.1}, {"regularizer": "l2", "reg": 1, "mass": 0.6}]
)
def test_a_start_does_not_change_a_partial_transport(options):
    a, b, c = histograms(np.random.default_rng(4), 3, 15)
    space = spaces()["grid"]
    warm = dot.transport(a, b, space, init=dot.transport(a, c, space, **options), **options)
    assert warm.cost == pytest.approx(dot.transport(a, b, space, **options).cost, abs=1e-5)


@pytest.mark.parametrize("method", BARYCENTER_METHODS)
def test_other_measures_weights_and_reg_lead_to_the_right_barycenter(method):
    small = IMAGES[:, ::3, ::3]
    options = {"weights": [4, 0, 1, 2], "reg": 2, "tol": 1e-6, "method": method}
    warm = dot.barycenter(small[::-1], init=dot.barycenter(small, reg=1, debias=True), **options)
    assert np.abs(warm.barycenter - dot.barycenter(small[::-1], **options).barycenter).sum() < 1e-4


def test_a_barycenter_starts_from_a_store_or_a_cluster_and_may_replace_that_store(client, tmp_path):
    dot.barycenter(IMAGES, store=tmp_path, chunks=3, tol=1e-3)
    on_cluster = dot.barycenter(IMAGES, client=client, chunks=1, tol=1e-3)
    assert dot.barycenter(IMAGES, init=on_cluster, tol=1e-3).iterations <= 2
    assert dot.barycenter(IMAGES, init=dot.open(tmp_path), client=client, chunks=2, tol=1e-3).iterations <= 2
    assert dot.barycenter(IMAGES, init=dot.open(tmp_path), store=tmp_path, overwrite=True, tol=2e-3).iterations <= 2


def test_a_start_that_cannot_serve_is_refused():
    moved, centre = dot.transport([1, 2], [2, 1]), dot.barycenter([[1, 2], [2, 1]])
    for call, message in [
        (lambda: dot.transport([1, 2, 3], [1, 2, 3], init=moved), "between 3 and 3 bins"),
        (lambda: dot.transport([1, 2], [2, 1], init=centre), "an earlier transport"),
        (lambda: dot.transport([1, 2], [2, 1], init=moved, method="exact"), "a start of its own"),
        (lambda: dot.barycenter(np.eye(3)[:, :2] + 1, init=centre), "of 3 measures on 2 bins"),
        (lambda: dot.barycenter(np.eye(2), init=centre.barycenter), "an earlier barycenter"),
    ]:
        with pytest.raises(dot.InputError, match=message):
            call()
