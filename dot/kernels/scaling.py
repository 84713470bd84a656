"""The elementwise parts of a Sinkhorn pass with Anderson mixing: fused on the CPU, array API elsewhere.

Each row is one problem. `offset` and the arrays of a `Target` have one row for all, or one each.
`steps` and `residuals` are rings of earlier passes, (depth, rows, bins), in single precision.
"""

from typing import NamedTuple

import numpy as np

from dot.arrays import Array, beside, expectation, finite_or, namespace, on_host
from dot.kernels import simd
from dot.kernels.jit import kernel, reduction
from dot.kernels.powers import LOG2_E, exp2

_LARGEST_LOG = 50.0  # keeps the error of a wild trial point finite


class Target(NamedTuple):
    """The masses that columns should have."""

    mass: Array
    log: Array
    root: Array


@reduction
def _extrapolate(offset: Array, sums: Array, steps: Array, weights: Array, v: Array) -> None:
    for row in range(len(v)):
        shared = row % len(offset)
        for j in range(v.shape[1]):
            v[row, j] = offset[shared, j] - sums[row, j]
        for slot in range(len(steps)):
            weight = weights[row, slot]
            if weight != 0:
                for j in range(v.shape[1]):
                    v[row, j] += weight * steps[slot, row, j]


def extrapolate(offset: Array, sums: Array, steps: Array, weights: Array) -> Array:
    """offset - sums + the weighted steps. `weights` is on the host, (rows, depth)."""
    if on_host(sums):
        v = np.empty_like(sums)
        _extrapolate(offset, sums, steps, weights, v)
        return v
    xp = namespace(sums)
    scaled = beside(weights.T[:, :, None], sums) * xp.astype(steps, sums.dtype)
    return offset - sums + xp.sum(scaled, axis=0)


@reduction
def _fit_rows(mass: Array, log_mass: Array, sums: Array, merit: Array) -> None:
    for row in range(len(sums)):
        total = 0.0
        for i in range(sums.shape[1]):
            value = sums[row, i] if mass[row, i] > 0 else 0.0
            total += mass[row, i] * value
            sums[row, i] = log_mass[row, i] - value
        merit[row] = total


def fit_rows(mass: Array, log_mass: Array, sums: Array) -> tuple[Array, Array]:
    """The potential that makes row sums equal `mass`, and <mass, sums>. May overwrite `sums`."""
    if on_host(sums):
        merit = np.empty(len(sums))
        _fit_rows(mass, log_mass, sums, merit)
        return sums, merit
    return log_mass - namespace(sums).where(mass > 0, sums, 0.0), expectation(sums, mass)


@kernel
def _errors(sums: Array, v: Array, target: Array, out: Array) -> None:
    count, lanes = v.shape[1], simd.lanes(v)
    for row in range(len(v)):
        error = simd.filled(simd.load_first(v, 0, 0, 0), 0)
        for j in range(0, count, lanes):
            at, left = row * count + j, count - j
            level = simd.load_first(sums, at, left, -np.inf) + simd.load_first(v, at, left, 0)
            wanted = simd.load_first(target, row % len(target) * count + j, left, 0)
            error = error + simd.absolute(exp2(simd.minimum(_LARGEST_LOG, level) * LOG2_E) - wanted)
        out[row, 0] = simd.total(error)


@reduction
def _record(
    new: Array, old: Array, v: Array, mass: Array, log: Array, root: Array,
    steps: Array, residuals: Array, slot: int, out: Array,
) -> None:  # fmt: skip
    count = v.shape[1]
    for row in range(len(v)):
        shared, merit = row % len(mass), 0.0
        if len(steps):
            for j in range(count):
                value = new[row, j] if new[row, j] > -np.inf else 0.0
                steps[slot, row, j] = value - old[row, j]
            for j in range(count):
                residual = root[shared, j] * (log[shared, j] - new[row, j] - v[row, j])
                residuals[slot, row, j] = residual if 1e-18 < abs(residual) < np.inf else 0.0
        for j in range(count):
            merit += mass[shared, j] * (v[row, j] if v[row, j] > -np.inf else 0.0)
            old[row, j] = new[row, j] if new[row, j] > -np.inf else 0.0
        out[row, 1] = merit
        for other in range(len(steps)):
            product = 0.0
            for j in range(count):
                product += np.float64(residuals[slot, row, j]) * np.float64(residuals[other, row, j])
            out[row, 2 + other] = product


def record(new: Array, old: Array, v: Array, target: Target, steps: Array, residuals: Array, slot: int) -> Array:
    """Replace the log column sums `old` by `new`, and enter the pass in the rings.

    Returns for each row: the L1 error of the columns, <target, v>, and the products of the new
    residual with each residual of the ring.
    """
    if on_host(v):
        out = np.empty((len(v), 2 + len(steps)))
        _errors(new, v, target.mass, out)
        _record(new, old, v, *target, steps, residuals, slot, out)
        return out
    xp = namespace(v)
    error = xp.sum(xp.abs(xp.exp(xp.clip(new + v, None, _LARGEST_LOG)) - target.mass), axis=1)
    out = xp.stack([error, xp.sum(finite_or(v, 0.0) * target.mass, axis=1)], axis=1)
    if steps.shape[0]:
        steps[slot, ...] = xp.astype(finite_or(new, 0.0) - old, steps.dtype)
        residual = finite_or(target.root * (finite_or(target.log, 0.0) - finite_or(new + v, xp.nan)), 0.0)
        residuals[slot, ...] = xp.astype(residual, residuals.dtype)
        ring = xp.astype(residuals, v.dtype)
        out = xp.concat([out, xp.sum(ring * ring[slot, ...], axis=2).T], axis=1)
    old[...] = finite_or(new, 0.0)
    return out
