"""Iterative Bregman projections for many small barycenters on a grid, in one compiled loop.

Both projections are over-relaxed, as in `pair_scaling.py`. A long step goes less far beyond its end, and the steps of
all measures on one bin are stretched alike, so that their potentials keep a mean of zero. The arrays may have either
precision. `gpu/small_barycenters.cu` is the same method for a GPU.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.grid import sweep
from dot.kernels.jit import kernel, reduction
from dot.kernels.pair_scaling import next_relaxation
from dot.kernels.powers import LOG2_E, exp2
from dot.kernels.team import alone

# The columns of a barycenter's state. It iterates until its error is TARGET or it has made BUDGET iterations.
# RELAXATION is updated, BUDGET becomes the iterations that were made, and ERROR is that of the last.
TARGET, BUDGET, RELAXATION, ERROR = range(4)
MOST_RELAXED = 0.97
DAMPING = 1.5  # a step of length s is stretched by relaxation / (1 + DAMPING * s)


@reduction
def _fit_rows(u: HostArray, log_sums: HostArray, log_mass: HostArray, mass: HostArray, relaxation: float) -> float:
    """Returns the error that the rows had, to first order. `u` is not read without relaxation."""
    zero, one, damping, own = u.dtype.type(0), u.dtype.type(1), u.dtype.type(DAMPING), u.dtype.type(relaxation)
    error = zero
    for i in range(len(u)):
        fitted = log_mass[i] - log_sums[i]
        step = fitted - u[i] if (log_mass[i] > -np.inf) & (own > 0) else zero
        error += mass[i] * abs(step)
        u[i] = fitted + own * step / (one + damping * abs(step))
    return float(error)


@kernel
def _exponentiate(logarithms: HostArray, out: HostArray) -> float:
    """Returns the total."""
    lanes = simd.lanes(out)
    total = simd.filled(simd.load(out, 0), 0)
    for j in range(0, len(out), lanes):
        values = exp2(simd.load(logarithms, j) * LOG2_E)
        simd.store(out, j, values)
        total = total + values
    return float(simd.total(total))


@reduction
def _column_steps(
    steps: HostArray, v: HostArray, log_barycenter: HostArray, barycenter: HostArray, longest: HostArray
) -> float:
    """Turn a measure's log column sums into the steps of its potential. Returns its error, to first order."""
    error = steps.dtype.type(0)
    for j in range(len(steps)):
        steps[j] = step = log_barycenter[j] - steps[j] - v[j]
        error += barycenter[j] * abs(step)
        longest[j] = max(longest[j], abs(step))
    return float(error)


@kernel
def _iterate(
    v: HostArray, log_mass: HostArray, mass: HostArray, weights: HostArray, layout: HostArray, table: HostArray,
    state: HostArray,
) -> int:  # fmt: skip
    """Advance one barycenter. Returns the iterations made, or one more than its budget if that ran out."""
    count, size = v.shape
    u, sums, between = np.empty_like(v), np.empty_like(v), np.empty((2, 2 * size), v.dtype)
    log_barycenter = np.full(size + -size % simd.lanes(v), -np.inf, v.dtype)
    barycenter, stretch = np.zeros_like(log_barycenter), np.empty(size, v.dtype)
    one, damping = v.dtype.type(1), v.dtype.type(DAMPING)
    team, earlier, since, due = alone(), 0.0, 0, 1
    for iteration in range(int(state[BUDGET])):
        relaxation = state[RELAXATION] if iteration else 0.0
        sweep(team, v, sums, between, layout, table, True)
        row_error = error = 0.0
        for row in range(count):
            row_error += weights[row] * _fit_rows(u[row], sums[row], log_mass[row], mass[row], relaxation)
        sweep(team, u, sums, between, layout, table, True)
        log_barycenter[:size] = stretch[:] = 0
        for row in range(count):
            weight = v.dtype.type(weights[row])
            for j in range(size):
                log_barycenter[j] += weight * sums[row, j]
        total = _exponentiate(log_barycenter, barycenter)
        for row in range(count):
            error += weights[row] * _column_steps(sums[row], v[row], log_barycenter, barycenter, stretch) / total
        state[ERROR] = error + relaxation * row_error
        if state[ERROR] <= state[TARGET]:
            return iteration + 1
        own = v.dtype.type(relaxation)
        for j in range(size):
            stretch[j] = one + own / (one + damping * stretch[j])
        for row in range(count):
            for j in range(size):
                v[row, j] += stretch[j] * sums[row, j]
        if iteration == due:
            if since:
                rate = min((error / earlier) ** (1 / (iteration - since)), 1.0)
                state[RELAXATION] = next_relaxation(relaxation, rate, MOST_RELAXED)
            earlier, since, due = error, iteration, iteration + max(3, int(2 / (1 - state[RELAXATION])))
    return int(state[BUDGET]) + 1


@kernel
def advance(
    v: HostArray, log_mass: HostArray, mass: HostArray, weights: HostArray, starts: HostArray, layout: HostArray,
    table: HostArray, states: HostArray,
) -> None:  # fmt: skip
    """Advance each barycenter from its row of `states`. Number i has the rows from ``starts[i]`` to the next start.

    `v` holds the column potentials, in units of the regularisation. `layout` and `table` are those of its kernel.
    """
    for number in range(len(states)):
        own = slice(starts[number], starts[number + 1])
        if states[number, BUDGET] > 0:
            made = _iterate(v[own], log_mass[own], mass[own], weights[own], layout, table, states[number])
            states[number, BUDGET] = min(made, states[number, BUDGET])
