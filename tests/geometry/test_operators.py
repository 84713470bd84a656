import numpy as np
import pytest
from scipy.special import logsumexp

import dot
from dot.arrays import to_host
from dot.devices import CPU, Device
from dot.geometry.build import operator_for
from tests.oracles import dense, spaces

STRICT = Device("array_api_strict", "device1")


@pytest.mark.parametrize("device", [CPU, STRICT], ids=["cpu", "second device"])
@pytest.mark.parametrize("cache", [0, 1e9])
@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("name", spaces())
def test_every_question_matches_the_dense_matrix(name, rows, cache, device):
    space, random = spaces()[name], np.random.default_rng(1)
    costs, operator = dense(space), operator_for(space, cache)
    np.testing.assert_allclose(operator.block(slice(None), np.array([2, 0])), costs[:, [2, 0]], atol=1e-15)
    for reg in (1.0, 1e-2, 1e-2, 1e-5):  # twice, so that a kept kernel meets other potentials
        f, g = (random.normal(size=(rows, size)) for size in costs.shape)
        f[:, 1] = g[0, 2] = -np.inf
        for axis, h, matrix in ((1, g, costs), (0, f, costs.T)):
            expected = logsumexp((h[:, None] - matrix) / reg, axis=2)
            for dtype, eps in (("float64", 1e-14), ("float32", 2e-6)):
                found = to_host(operator.logsumexp(device.put(h / reg), reg, axis, dtype))
                np.testing.assert_allclose(found, expected, rtol=0, atol=eps * (100 + np.abs(expected).max()))
            np.testing.assert_allclose(
                to_host(operator.c_transform(device.put(h), axis)), (matrix - h[:, None]).min(axis=2), atol=1e-14
            )
        u = f - logsumexp((g[:, None] - costs) / reg, axis=2)
        plan, finite = np.exp(u[:, :, None] + (g[:, None] - costs) / reg), np.where(np.isfinite(costs), costs, 0)
        found = to_host(operator.plan_cost(device.put(u), device.put(g / reg), reg))
        np.testing.assert_allclose(found, (plan * finite).sum(axis=(1, 2)), rtol=1e-13 / reg, atol=1e-15)
    found = to_host(operator.product_cost(device.put(np.exp(f)), device.put(np.exp(g))))
    np.testing.assert_allclose(found, np.einsum("ri,ij,rj->r", np.exp(f), finite, np.exp(g)), rtol=1e-12)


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
