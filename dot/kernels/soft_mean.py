"""The mean that unbalanced transport takes of a potential, between the plain mean and the minimum."""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.jit import inlined, reduction
from dot.kernels.powers import LOG2_E, exp2

_SMALL = 0.1  # below this, ten terms of the series of exp(x) - 1 have all its digits
_LARGE = 100.0  # above this the sum is taken relative to its largest term


@inlined
def _expm1(x: Any) -> Any:
    series = x * 0.0 + 1.0
    for power in range(10, 1, -1):
        series = series * x * (1 / power) + 1.0
    return simd.if_above(simd.absolute(x), _SMALL, exp2(x * LOG2_E) - 1.0, x * series)


@inlined
def _sum_of_steps(values: HostArray, shares: HostArray, mean: float, softness: float) -> float:
    """Of shares * (exp(softness * (mean - values)) - 1), or inf if an exponent is too large for that."""
    total = simd.filled(simd.load_first(values, 0, 0, 0), 0)
    for j in range(0, len(values), simd.lanes(values)):
        share = simd.load_first(shares, j, len(values) - j, 0)
        level = (simd.load_first(values, j, len(values) - j, 0) - mean) * -softness
        level = simd.if_above(share, 0.0, level, 0.0)
        if simd.any_reaches(level, _LARGE):
            return np.inf
        total = total + share * _expm1(level)
    return simd.total(total)


@inlined
def _near_the_minimum(values: HostArray, shares: HostArray, softness: float) -> float:
    top = -np.inf
    for j in range(len(values)):
        if shares[j] > 0:
            top = max(top, np.log(shares[j]) - softness * values[j])
    total = 0.0
    for j in range(len(values)):
        if shares[j] > 0:
            total += np.exp(np.log(shares[j]) - softness * values[j] - top)
    return -(top + np.log(total)) / softness


@reduction
def _soft_means(values: HostArray, shares: HostArray, softness: HostArray, out: HostArray) -> None:
    for row in range(len(values)):
        own = values[row]
        share = shares[row % len(shares)]
        mean = 0.0
        for j in range(len(own)):
            mean += share[j] * (own[j] if share[j] > 0 else 0.0)
        soft = softness[row]
        steps = _sum_of_steps(own, share, mean, soft)
        if steps == np.inf:
            mean = _near_the_minimum(own, share, soft)
        elif soft > 0:
            mean -= np.log1p(steps) / soft
        out[row] = mean


def soft_mean(values: Any, shares: Any, softness: Any) -> HostArray:
    """``-ln(sum(shares * exp(-softness * values))) / softness`` along the last axis, without cancelling.

    It is the mean for a softness of 0, and tends to the minimum. `shares` has one row for all, or one each.
    """
    rows = np.ascontiguousarray(values, dtype=float).reshape(-1, values.shape[-1])
    shares = shares[0] if shares.ndim > 1 and shares.strides[0] == 0 else shares
    out = np.empty(len(rows))
    weights = np.require(shares, float, ("C", "W")).reshape(-1, rows.shape[1])
    _soft_means(rows, weights, np.zeros(len(rows)) + softness, out)
    return out.reshape(values.shape[:-1])
