import numpy as np
import pytest
import xarray as xr

import dot
from dot.solvers.barycenter import free

RANDOM = np.random.default_rng(0)
CLOUDS = [
    dot.Cloud(RANDOM.normal(size=(30 + number, 3)) * [1, number + 1, 2], RANDOM.random(30 + number))
    for number in range(7)
]


@pytest.mark.parametrize("dimensions", [1, 2, 20])
def test_translates_have_their_shape_at_the_mean(dimensions):
    shape = RANDOM.normal(size=(40, dimensions)) + 1e3
    shifts = RANDOM.normal(size=(3, dimensions))
    weights = np.array([0.2, 0.5, 0.3])
    result = dot.barycenter(
        [dot.Cloud(RANDOM.permutation(shape) + shift) for shift in shifts], weights=weights, support=40
    )
    np.testing.assert_allclose(np.sort(result.support, axis=0), np.sort(shape + weights @ shifts, axis=0), atol=1e-9)
    optimum = weights @ ((shifts - weights @ shifts) ** 2).sum(axis=1)
    assert result.converged and (result.lower, result.cost) == pytest.approx((optimum, optimum), rel=1e-9)


def test_gaussians_have_the_mean_of_their_deviations():
    deviations = np.array([[1, 3], [2, 1], [3, 2]])
    result = dot.barycenter([dot.Cloud(RANDOM.normal(size=(600, 2)) * each) for each in deviations], support=150)
    np.testing.assert_allclose(result.support.std(axis=0), [2, 2], rtol=0.08)
    assert 0.85 * result.cost < result.lower <= result.cost


def test_the_bounds_are_honest():
    result = dot.barycenter(CLOUDS, support=12)
    exact = [dot.transport(cloud, dot.Cloud(result.support)).cost for cloud in CLOUDS]
    np.testing.assert_allclose(result.costs, exact, rtol=1e-9)
    assert result.lower < dot.barycenter(CLOUDS, support=200).cost < result.cost
    assert (np.diff(result.history["cost"]) <= 1e-12).all()
    two = dot.barycenter(CLOUDS[:2], support=5)
    assert two.lower == pytest.approx(dot.transport(*CLOUDS[:2]).cost / 4)


def test_it_is_the_same_on_workers_through_a_store_and_by_the_sparse_simplex(client, tmp_path, monkeypatch):
    expected = dot.barycenter(CLOUDS, support=12)
    options = {"support": 12, "store": tmp_path / "out"}
    with pytest.warns(dot.ConvergenceWarning):
        dot.barycenter(CLOUDS, client=client, chunks=2, max_iter=2, **options)
    result = dot.barycenter(CLOUDS, **options)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out").support, expected.support, atol=1e-9)
    assert result.iterations == expected.iterations and dot.barycenter(CLOUDS, support=12, init=result).iterations == 1
    monkeypatch.setattr(free, "MOST_DENSE", 0)
    assert dot.barycenter(CLOUDS, support=12).cost == pytest.approx(expected.cost, rel=1e-3)


def test_the_command(cli):
    code, out, _ = cli("barycenter", "sample:clouds", "--count", 3, "--support", 20, "--plot", "out.png")
    assert code == 0 and "free-support" in out
    for flag in (["--reg", 1], ["--cost", "cityblock"]):
        code, _, err = cli("barycenter", "sample:clouds", "--support", 20, *flag)
        assert code == 2 and f"A free support takes no {flag[0][2:]}" in err
    assert "--support" in cli("barycenter", "sample:clouds")[2]
