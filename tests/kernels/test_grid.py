import numpy as np
import pytest
from scipy.special import logsumexp

import dot
from dot.geometry.build import operator_for
from dot.parallel.chunks import with_idle_threads


def by_axes(h, grid, reduce):
    """One exp per term."""
    values = h.reshape(-1, *grid.shape)
    for axis, (length, step) in enumerate(zip(grid.shape, grid.spacing, strict=True), 1):
        costs = np.abs(np.subtract.outer(*[np.arange(length) * step] * 2)) ** (2 if grid.cost == "sqeuclidean" else 1)
        values = np.moveaxis(reduce(np.moveaxis(values, axis, -1)[..., None, :], costs), -1, axis)
    return values.reshape(h.shape)


@pytest.mark.parametrize("cost", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("shape", [(1,), (301,), (28, 28), (5, 70), (9, 10, 33), (3, 1, 2, 4)])
@pytest.mark.parametrize("reg", [10, 2e-3, 1e-4, 1e-8])
def test_soft_and_hard_minima_match_the_direct_sums(cost, shape, reg):
    grid, random = dot.Grid(shape, [1 / length for length in shape], cost), np.random.default_rng(0)
    size = np.prod(shape)
    g = (
        np.stack(
            [random.normal(size=size), np.sin(np.arange(size) * 5 / size), random.normal(size=size), np.zeros(size)]
        )
        * 0.1
    )
    g[2, 1:][random.random(size - 1) < 0.95] = g[3, :-1] = -np.inf
    operator = operator_for(grid)
    expected = by_axes(g / reg, grid, lambda h, costs: logsumexp(h - costs / reg, axis=-1))
    np.testing.assert_allclose(
        operator.logsumexp(g / reg, reg), expected, rtol=0, atol=1e-14 * (1 + np.abs(expected).max())
    )
    np.testing.assert_allclose(
        operator.logsumexp(g / reg, reg, dtype="float32"), expected, rtol=0, atol=2e-6 * (1 + np.abs(expected).max())
    )
    np.testing.assert_allclose(
        operator.c_transform(g), -by_axes(g, grid, lambda h, costs: (h - costs).max(axis=-1)), rtol=0, atol=1e-14
    )


def test_threads_share_one_grid():
    grid, h = dot.Grid((37, 41, 43)), np.random.default_rng(0).normal(size=(2, 37 * 41 * 43))
    with with_idle_threads(3):
        shared = operator_for(grid).logsumexp(h, 0.7)
    np.testing.assert_array_equal(shared, operator_for(grid).logsumexp(h, 0.7))


def test_a_row_without_mass_stays_without():
    assert np.all(operator_for(dot.Grid((9, 40))).logsumexp(np.full((1, 360), -np.inf), 0.1) == -np.inf)
