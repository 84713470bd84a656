"""The mean that unbalanced transport takes of a potential, between the plain mean and the minimum."""

import math
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.elementwise import LOG_ZERO
from dot.kernels.jit import inlined, kernel, reduction
from dot.kernels.powers import LOG2_E, exp2

_SMALL = 0.1  # below this, ten terms of the series of exp(x) - 1 have all its digits
_LARGE = 100.0  # above this the sum is taken relative to its largest term
_SERIES = tuple(1 / math.factorial(power) for power in range(10, 0, -1))


@inlined
def _expm1(x: Any) -> Any:
    series = simd.filled(x, 0.0)
    for coefficient in _SERIES:
        series = simd.fma(series, x, coefficient)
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
def soft_mean_of_row(values: HostArray, shares: HostArray, softness: float) -> float:
    mean = 0.0
    for j in range(len(values)):
        mean += shares[j] * (values[j] if shares[j] > 0 else 0.0)
    steps = _sum_of_steps(values, shares, mean, softness)
    if steps == np.inf:
        return _near_the_minimum(values, shares, softness)
    return mean - np.log1p(steps) / softness if softness > 0 else mean


@kernel
def _soft_means(values: HostArray, shares: HostArray, softness: HostArray, out: HostArray) -> None:
    for row in range(len(values)):
        out[row] = soft_mean_of_row(values[row], shares[row % len(shares)], softness[row % len(softness)])


@kernel
def _fit(log_sums: HostArray, shares: HostArray, logs: HostArray, softness: HostArray, out: HostArray) -> None:
    for row in range(len(out)):
        own = out[row]
        for j in range(len(own)):
            own[j] = logs[row % len(logs), j] - max(log_sums[row, j], LOG_ZERO)
        soft = softness[row % len(softness)]
        kept = 1 / (1 + soft)
        shift = soft * kept * soft_mean_of_row(own, shares[row % len(shares)], soft * kept)
        for j in range(len(own)):
            own[j] = own[j] * kept + shift


@kernel
def _sums(values: HostArray, shares: HostArray, logs: HostArray, softness: HostArray, out: HostArray) -> None:
    for row in range(len(values)):
        soft = softness[row % len(softness)]
        level = soft_mean_of_row(values[row], shares[row % len(shares)], soft)
        sums = out[0, row]
        log_sums = out[1, row]
        for j in range(len(sums)):
            value = values[row, j]
            log_sums[j] = logs[row % len(logs), j] + soft * (level - (value if abs(value) < np.inf else 0.0))
        for j in range(0, len(sums), simd.lanes(sums)):
            simd.store_first(sums, j, len(sums) - j, exp2(simd.load_first(log_sums, j, len(sums) - j, 0) * LOG2_E))


def _rows(values: Any) -> HostArray:
    """In the one layout that the kernels are compiled for."""
    if values.dtype != np.float64 or not values.flags.carray:
        values = np.array(values, dtype=float, order="C")
    return values.reshape(-1, values.shape[-1])


def _shared_rows(values: Any) -> HostArray:
    return _rows(values[0] if values.ndim > 1 and values.strides[0] == 0 else values)


def soft_mean(values: Any, shares: Any, softness: Any) -> HostArray:
    """``-ln(sum(shares * exp(-softness * values))) / softness`` along the last axis, without cancelling.

    It is the mean for a softness of 0, and tends to the minimum. `shares` and `softness` have one row for all,
    or one each.
    """
    rows = _rows(values)
    out = np.empty(len(rows))
    _soft_means(rows, _shared_rows(shares), np.array(softness, dtype=float, ndmin=1), out)
    return out.reshape(values.shape[:-1])


def soft_fit(log_sums: Any, shares: Any, log_shares: Any, softness: HostArray) -> HostArray:
    """``ln(shares / sums) / (1 + softness)``, plus the constant that gives the new sums a total of one."""
    out = np.empty(log_sums.shape)
    _fit(_rows(log_sums), _shared_rows(shares), _shared_rows(log_shares), softness, out)
    return out


def soft_sums(values: Any, shares: Any, log_shares: Any, softness: HostArray) -> tuple[HostArray, HostArray]:
    """``shares * exp(-softness * values)`` scaled to a total of one, and its logarithm."""
    out = np.empty((2, *values.shape))
    _sums(_rows(values), _shared_rows(shares), _shared_rows(log_shares), softness, out)
    return out[0], out[1]
