import numpy as np
import pytest

from dot.kernels import simd
from dot.kernels.jit import inlined
from dot.kernels.powers import exp2, log2


@inlined
def _apply(values, powers, logarithms):
    for start in range(0, len(values), simd.lanes(values)):
        left = len(values) - start
        power = exp2(simd.load_first(values, start, left, 0))
        simd.store_first(powers, start, left, power)
        simd.store_first(logarithms, start, left, log2(power))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exp2_and_log2_are_accurate_to_a_few_units(dtype):
    reach = np.finfo(dtype).maxexp - 4
    values = np.r_[np.linspace(-reach, reach, 20_001), np.linspace(-1, 1, 2002), 0].astype(dtype)
    powers, logarithms = np.empty((2, len(values)), dtype)
    _apply(values, powers, logarithms)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(powers, np.exp2(values.astype(float)), rtol=6 * eps)
    np.testing.assert_allclose(logarithms, np.log2(powers.astype(float)), rtol=6 * eps, atol=2 * eps)
    assert (powers[-1], logarithms[-1]) == (1, 0)


def test_underflow_and_nan_drop_out_of_a_sum():
    powers, logarithms = np.ones((2, 3))
    _apply(np.array([-np.inf, -5000, np.nan]), powers, logarithms)
    assert powers.tolist() == [0, 0, 0]
