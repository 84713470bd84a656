import numpy as np
import pytest
from scipy.special import logsumexp

import dot
from dot.arrays.devices import CPU
from dot.geometry.build import operator_for
from tests.oracles import assert_matches_the_dense_matrix, dense, spaces


@pytest.mark.parametrize("cache", [0, 1e9])
@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("name", spaces())
def test_every_question_matches_the_dense_matrix(name, rows, cache):
    assert_matches_the_dense_matrix(spaces()[name], rows, cache, CPU)


@pytest.mark.parametrize(
    ("cost", "d"), [("sqeuclidean", 1), ("sqeuclidean", 3), ("sqeuclidean", 5), ("euclidean", 2), ("cityblock", 2)]
)
@pytest.mark.parametrize("reg", [1, 3e-3, 1e-6])
def test_skipping_tiles_changes_nothing_even_under_steep_potentials(cost, d, reg):
    random = np.random.default_rng(2)
    space = dot.Points(random.random((1500, d)) + 1e6, random.random((1111, d)) + 1e6 + 0.4, cost)
    g = np.stack([0.8 * (space.y - 1e6).sum(axis=1), np.where(random.random(1111) < 0.9, -np.inf, 0)])
    levels, operator = g[:, None] - dense(space), operator_for(space)
    np.testing.assert_allclose(
        operator.logsumexp(g / reg, reg), logsumexp(levels / reg, axis=2), rtol=0, atol=1e-14 / reg
    )
    np.testing.assert_allclose(operator.c_transform(g), -levels.max(axis=2), atol=1e-14)
