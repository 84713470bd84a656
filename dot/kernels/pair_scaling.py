"""Sinkhorn's method for many small problems in one compiled loop, with both bounds.

Each step is over-relaxed, by as much as the rate of convergence asks for (Lehmann, von Renesse, Sambale and
Uschmajew, 2022). An unbalanced problem is solved at mass one, as `problems.marginals.Penalised` describes.
`gpu/pair_scaling.cu` is the same method for a GPU.
"""

import math
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import Formula
from dot.kernels.jit import inlined, kernel
from dot.kernels.pair_loop import Ragged, costs_of, own_bins
from dot.kernels.points import gibbs_rows
from dot.kernels.powers import LN_2, LOG2_E, exp2, log2
from dot.kernels.soft_mean import soft_mean_of_row

# The columns of a pair's state. It iterates from the regularisation REG down to LAST_REG, until its error is TARGET
# or it has made BUDGET iterations. REG and RELAXATION are updated, and BUDGET becomes the iterations that were made.
# IS_ROUGH lets a GPU iterate in single precision, and is cleared when that can do no more.
REG, LAST_REG, TARGET, BUDGET, RELAXATION, IS_ROUGH = range(6)
# What is reported of the rounded plan, and of the dual points, all at mass one.
REPORTED = "kept", "patch", "missing", "penalties", "potential_size", "error", "objective", "least", "size"

STAGE_RATIO = 4.0  # of the regularisations of two stages
STAGE_TARGET = 3e-2  # the marginal error at which a stage before the last one ends
_FLOOR = 500.0  # binary orders of magnitude that a row of a Gibbs kernel spans
_MOST_DRIFT = 250.0  # of a potential, in natural logarithms, before its Gibbs kernel is made anew


class Rules(NamedTuple):
    """What all pairs of a job share."""

    row_rho: float  # inf for a balanced side
    column_rho: float
    span: float  # of the costs
    most_relaxed: float  # 0 gives the plain method


class _Side(NamedTuple):
    """The bins of one measure. Vectors are padded to whole lanes, with a potential of -inf."""

    costs: HostArray  # to the bins of the other side
    gibbs: HostArray  # the kernel, with each row scaled by its largest entry
    tops: HostArray  # the logarithms of those entries
    absorbed: HostArray  # the other side's potential in that kernel; NaN while there is no kernel
    scalings: HostArray  # the rest of the other side's potential, exponentiated
    mass: HostArray
    log_mass: HostArray
    potential: HostArray
    log_sums: HostArray  # of the plan without this side's potential
    fitted: HostArray


@kernel
def _side(costs: HostArray, mass: HostArray) -> _Side:
    count, width = costs.shape
    padded = count + -count % simd.lanes(costs)
    vectors = simd.aligned(costs, 6 * padded + (2 + count) * width)
    own = vectors[: 6 * padded].reshape(6, padded)
    other = vectors[6 * padded : 6 * padded + (2 + count) * width].reshape(2 + count, width)
    own[2:4] = -np.inf
    own[1, :count] = mass
    for i in range(count):
        own[2, i] = math.log(mass[i])
    other[0] = np.nan
    return _Side(costs, other[2:], own[0], other[0], other[1], own[1], own[2], own[3], own[4], own[5])


@kernel
def _scale(side: _Side, other: HostArray, reg: float) -> float:
    """Make the kernel and the scalings stand for the `other` potential. Returns the logarithm that they leave out."""
    lanes = simd.lanes(other)
    high = low = simd.filled(simd.load(other, 0), -np.inf)
    for j in range(0, len(other), lanes):
        drift = simd.load(other, j) - simd.load(side.absorbed, j)  # not a number in the padding
        high = simd.maximum(drift, high)
        low = simd.maximum(0 - drift, low)
    top = simd.largest(high)
    if not -1 < top + simd.largest(low) < _MOST_DRIFT:
        side.absorbed[:] = other
        gibbs_rows(side.costs, side.absorbed, reg, _FLOOR, 0.0, side.gibbs, side.tops)
        top = 0.0
    for j in range(0, len(other), lanes):
        simd.store(side.scalings, j, exp2((simd.load(other, j) - simd.load(side.absorbed, j) - top) * LOG2_E))
    return top


@inlined
def _times(matrix: HostArray, vector: HostArray, out: HostArray) -> None:
    count, width = matrix.shape
    for first in range(0, count, 4):
        i, j, k = min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)
        a = b = c = d = simd.filled(simd.load(vector, 0), 0)
        for at in range(0, width, simd.lanes(vector)):
            values = simd.load(vector, at)
            a = simd.fma(simd.load(matrix, first * width + at), values, a)
            b = simd.fma(simd.load(matrix, i * width + at), values, b)
            c = simd.fma(simd.load(matrix, j * width + at), values, c)
            d = simd.fma(simd.load(matrix, k * width + at), values, d)
        out[first], out[i], out[j], out[k] = simd.total(a), simd.total(b), simd.total(c), simd.total(d)


@kernel
def _sum(side: _Side, other: HostArray, reg: float) -> float:
    """Fill the side's `log_sums`. Returns what `_scale` does."""
    top = _scale(side, other, reg)
    _times(side.gibbs, side.scalings, side.log_sums)
    for i in range(0, len(side.mass), simd.lanes(other)):
        sums = simd.if_above(simd.load(side.mass, i), 0, simd.load(side.log_sums, i), 1)
        simd.store(side.log_sums, i, simd.fma(log2(sums), LN_2, simd.load(side.tops, i) + top))
    return top


@kernel
def _fit(side: _Side, softness: float) -> float:
    """Fill the side's `fitted` potential from its `log_sums`. Returns the error of the potential that it has."""
    count = len(side.costs)
    fitted = side.fitted
    for i in range(len(fitted)):
        fitted[i] = side.log_mass[i] - side.log_sums[i]
    if softness > 0:
        kept = 1 / (1 + softness)
        shift = softness * kept * soft_mean_of_row(fitted[:count], side.mass[:count], softness * kept)
        for i in range(count):
            fitted[i] = fitted[i] * kept + shift
    error = simd.filled(simd.load(fitted, 0), 0)
    for i in range(0, len(fitted), simd.lanes(fitted)):
        log_sums = simd.load(side.log_sums, i)
        found = exp2(simd.minimum(50.0, simd.load(side.potential, i) + log_sums) * LOG2_E)
        error = error + simd.absolute(found - exp2((simd.load(fitted, i) + log_sums) * LOG2_E))
    return simd.total(error)


@inlined
def _relax(side: _Side, relaxation: float) -> None:
    """Go beyond the fitted potential. A long step goes less far beyond, so that the dual objective never falls."""
    for i in range(0, len(side.mass), simd.lanes(side.mass)):
        fitted = simd.load(side.fitted, i)
        step = fitted - simd.load(side.potential, i)
        beyond = log2((1 - exp2(simd.absolute(step) * -LOG2_E)) * relaxation + 1) * LN_2
        simd.store(side.potential, i, simd.if_above(step, 0, fitted + beyond, fitted - beyond))


@inlined
def next_relaxation(relaxation: float, rate: float, most: float) -> float:
    """From the `rate` at which the error falls, by Young's relation (Hageman and Young, 1981, chapter 9).

    With too much relaxation that rate is the relaxation itself, and tells nothing but that.
    """
    if rate < relaxation**0.8:
        return max(1 - 1.3 * (1 - relaxation), 0.0)
    if not rate > math.sqrt(relaxation):
        return relaxation
    plain_rate = (rate + relaxation) ** 2 / (rate * (1 + relaxation) ** 2)
    best = 2 / (1 + math.sqrt(max(1 - plain_rate, 0.0))) - 1
    return min(best, 1 - 0.6 * (1 - relaxation), most)


@kernel
def _iterate(rows: _Side, columns: _Side, state: HostArray, rules: Rules, target: float, budget: int) -> int:
    """At the state's regularisation. Returns the iterations made, or one more than `budget` if that ran out."""
    reg = state[REG]
    earlier, since, due = 0.0, 0, 1
    for iteration in range(budget):
        relaxation = state[RELAXATION] if iteration else 0.0
        _sum(rows, columns.potential, reg)
        row_error = _fit(rows, reg / rules.row_rho)
        _relax(rows, relaxation)
        _sum(columns, rows.potential, reg)
        error = _fit(columns, reg / rules.column_rho)
        if not error + relaxation * row_error > target:
            return iteration + 1
        _relax(columns, relaxation)
        if iteration == due:
            if since:
                rate = min((error / earlier) ** (1 / (iteration - since)), 1.0)
                state[RELAXATION] = next_relaxation(relaxation, rate, rules.most_relaxed)
            earlier, since, due = error, iteration, iteration + max(3, int(2 / (1 - state[RELAXATION])))
    return budget + 1


@inlined
def _c_transform(costs: HostArray, potential: HostArray, out: HostArray) -> None:
    count, width = costs.shape
    for i in range(count):
        top = simd.load(potential, 0) - simd.load(costs, i * width)
        for j in range(simd.lanes(costs), width, simd.lanes(costs)):
            top = simd.maximum(simd.load(potential, j) - simd.load(costs, i * width + j), top)
        out[i] = -simd.largest(top)


@inlined
def _excess(log_ratio: float) -> float:
    """kl(x | 1), from ln x."""
    if abs(log_ratio) < 1e-4:
        return log_ratio**2 * (1 / 2 + log_ratio * (1 / 3 + log_ratio / 8))
    return log_ratio * math.exp(log_ratio) - math.expm1(log_ratio)


@kernel
def _targets(side: _Side, potential: HostArray, rho: float, reg: float, out: HostArray) -> float:
    """The logarithms of the sums that go with a fitted potential. Returns their penalty."""
    count = len(side.costs)
    out[:] = side.log_mass
    if rho == np.inf:
        return 0.0
    mean = soft_mean_of_row(potential[:count], side.mass[:count], reg / rho)
    penalty = 0.0
    for i in range(count):
        log_ratio = reg / rho * (mean - potential[i])
        out[i] += log_ratio
        penalty += side.mass[i] * _excess(log_ratio)
    return rho * penalty


@kernel
def _dual(side: _Side, potential: HostArray, softness: float) -> tuple[float, float]:
    """This side's term of the dual objective, and the size of its terms."""
    count = len(side.costs)
    mean = soft_mean_of_row(potential[:count], side.mass[:count], softness)
    size = 0.0
    for i in range(count):
        size += abs(potential[i]) * side.mass[i] * (math.exp(softness * (mean - potential[i])) if softness else 1.0)
    return mean, size


@kernel
def _lower_bound(rows: _Side, columns: _Side, rules: Rules, reg: float) -> tuple[float, float]:
    f = np.full(len(rows.mass), -np.inf)
    g = columns.potential * reg
    _c_transform(rows.costs, g, f)
    _c_transform(columns.costs, f, g)
    row_term, row_size = _dual(rows, f, 1 / rules.row_rho)
    column_term, column_size = _dual(columns, g, 1 / rules.column_rho)
    return row_term + column_term, row_size + column_size


@kernel
def _certify(rows: _Side, columns: _Side, rules: Rules, reg: float, out: HostArray) -> None:
    """As `solvers.bounds` does it: fit the rows, scale down the heavy columns, and add what is missing as a product."""
    n, k = len(rows.costs), len(columns.costs)
    u, v = rows.potential, columns.potential
    _sum(rows, v, reg)
    _fit(rows, reg / rules.row_rho)
    u[:] = rows.fitted
    _sum(columns, u, reg)
    error = _fit(columns, reg / rules.column_rho)
    row_term, row_size = _dual(rows, u, reg / rules.row_rho)
    column_term, column_size = _dual(columns, v, reg / rules.column_rho)

    row_targets, column_targets = np.empty(len(u)), np.empty(len(v))
    row_penalty = _targets(rows, u, rules.row_rho, reg, row_targets)
    column_penalty = _targets(columns, columns.fitted, rules.column_rho, reg, column_targets)
    if rules.column_rho < np.inf:  # the columns may stay as they are, if that is cheaper than mending them
        penalty = 0.0
        for j in range(k):
            penalty += rules.column_rho * columns.mass[j] * _excess(v[j] + columns.log_sums[j] - columns.log_mass[j])
        if penalty - column_penalty < error * rules.span / 20:
            column_penalty = penalty
            column_targets[:] = v + columns.log_sums

    trimmed, room = v.copy(), np.zeros(len(v))
    missing = 0.0
    for j in range(k):
        trimmed[j] = min(v[j], column_targets[j] - columns.log_sums[j])
        room[j] = max(math.exp(column_targets[j]) - math.exp(trimmed[j] + columns.log_sums[j]), 0.0)
        missing += room[j]
    top = _sum(rows, trimmed, reg)
    to_room = np.empty(n)
    _times(rows.costs, room, to_room)
    kept = patch = row_room = 0.0
    for i in range(n):
        spent = simd.filled(simd.load(room, 0), 0)
        for j in range(0, len(v), simd.lanes(v)):
            entries = simd.load(rows.gibbs, i * len(v) + j) * simd.load(rows.scalings, j)
            spent = simd.fma(entries, simd.load(rows.costs, i * len(v) + j), spent)
        kept += simd.total(spent) * math.exp(u[i] + rows.tops[i] + top)
        lacking = max(math.exp(row_targets[i]) - math.exp(u[i] + rows.log_sums[i]), 0.0)
        patch += lacking * to_room[i]
        row_room += lacking
    out[0], out[1], out[2] = kept, patch / max(row_room, 1e-300), missing
    out[3], out[4], out[5] = row_penalty + column_penalty, row_size + column_size, error
    out[6] = reg * (row_term + column_term)
    out[7], out[8] = _lower_bound(rows, columns, rules, reg)


@kernel
def _padded(costs: HostArray) -> HostArray:
    count, width = costs.shape[0], costs.shape[1] + -costs.shape[1] % simd.lanes(costs)
    out = simd.aligned(np.empty(0), count * width)[: count * width].reshape(count, width)
    for i in range(count):
        for j in range(costs.shape[1]):
            out[i, j] = costs[i, j]
    return out


@kernel
def advance_pairs(
    kind: Formula,
    matrix: HostArray,
    left: Ragged,
    right: Ragged,
    pairs: HostArray,
    rules: Rules,
    states: HostArray,
    potentials: HostArray,
    slots: HostArray,
    out: HostArray,
) -> None:
    """Advance each pair from its row of `states`, and fill its row of `out` as `REPORTED`.

    `slots` says which row of `potentials` is each pair's. That is the potential of the columns, in units of the cost,
    without half the logarithm of their masses.
    """
    for number in range(len(pairs)):
        first, second = own_bins(left, pairs[number, 0]), own_bins(right, pairs[number, 1])
        costs = costs_of(kind, matrix, left.points[:, first].copy(), right.points[:, second].copy())
        rows = _side(_padded(costs), left.masses[first])
        columns = _side(_padded(costs.T), right.masses[second])
        state, g = states[number], potentials[slots[number]]
        budget, made = int(state[BUDGET]), 0
        while True:
            reg = state[REG]
            for j in range(costs.shape[1]):
                columns.potential[j] = g[j] / reg + columns.log_mass[j] / 2
            is_last = reg <= state[LAST_REG]
            target = state[TARGET] if is_last else max(state[TARGET], STAGE_TARGET)
            made += _iterate(rows, columns, state, rules, target, budget - made)
            mean = _dual(columns, columns.potential, 0.0)[0]
            for j in range(costs.shape[1]):
                g[j] = (columns.potential[j] - columns.log_mass[j] / 2 - mean) * reg
            if is_last or made >= budget:
                break
            state[REG] = max(reg / STAGE_RATIO, state[LAST_REG])
            rows.absorbed[:] = columns.absorbed[:] = np.nan
        state[BUDGET] = min(made, budget)
        _certify(rows, columns, rules, state[REG], out[number])
