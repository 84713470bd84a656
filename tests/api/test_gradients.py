"""Gradients against finite differences."""

import numpy as np
import pytest

import dot

RANDOM = np.random.default_rng(0)
GIVEN = {
    "x": RANDOM.random((6, 2)) + 0.1,
    "y": RANDOM.random((5, 2)) + 0.4,
    "a": RANDOM.random(6),
    "b": RANDOM.random(5),
}
SMOOTH = {"reg": 0.1, "tol": 1e-11}


def solved(given, options):
    result = dot.transport(dot.Cloud(given["x"], given["a"]), dot.Cloud(given["y"], given["b"]), **options)
    return result, result.divergence if "debias" in options else result.objective if "reg" in options else result.cost


@pytest.mark.parametrize(
    "options",
    [
        {},
        SMOOTH,
        SMOOTH | {"debias": True},
        SMOOTH | {"unbalanced": (0.3, 2)},
        SMOOTH | {"unbalanced": (np.inf, 1), "cost": "euclidean"},
        SMOOTH | {"unbalanced": (1, np.inf), "cost": "cosine"},
        {"cost": "cityblock"},
        {"cost": "chebyshev", "debias": True},
        {"cost": "greatcircle"},
        {"cost": "sqgreatcircle", "reg": 1000, "tol": 1e-11},
    ],
    ids=str,
)
def test_finite_differences(options):
    result, _ = solved(GIVEN, options)
    for name, values in GIVEN.items():
        step = 1e-6 * np.random.default_rng(1).normal(size=values.shape)
        ahead, behind = (solved(GIVEN | {name: values + sign * step}, options)[1] for sign in (1, -1))
        assert np.sum(result.gradient(name) * step) == pytest.approx((ahead - behind) / 2, rel=2e-4)


def test_an_unbalanced_gap_gives_nearly_the_same_as_a_small_reg():
    rough, smooth = (solved(GIVEN, {"unbalanced": 1} | more)[0] for more in ({"rtol": 1e-5}, {"reg": 1e-4}))
    for name in GIVEN:
        np.testing.assert_allclose(rough.gradient(name), smooth.gradient(name), atol=0.01)


def test_a_stored_divergence_has_a_finite_gradient_on_empty_bins(tmp_path, cli):
    a, b = np.array([[1.0, 0, 2, 0], [0, 1, 1, 1]])
    result = dot.transport(a, b, debias=True, reg=1, tol=1e-12, store=tmp_path / "out")
    ahead = dot.transport(a + np.array([0, 1e-7, 0, 0]), b, debias=True, reg=1, tol=1e-12).divergence
    assert cli("show", "out", "--export", "a.npy", "--array", "gradient_a")[0] == 0
    assert np.load("a.npy")[1] == pytest.approx((ahead - result.divergence) / 1e-7, rel=1e-3)
    with pytest.raises(dot.InputError, match="needs clouds"):
        result.gradient("x")
