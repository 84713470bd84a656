"""Greenkhorn's greedy updates, each O(n), in the log domain."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import MATRIX_ROWS, Formula, costs_from
from dot.kernels.jit import inlined, kernel
from dot.kernels.powers import LN_2, LOG2_E, exp2, log2
from dot.kernels.simd import load_first, maximum, store_first


@inlined
def _worst(mass: HostArray, sums: HostArray, scratch: HostArray) -> tuple[int, float]:
    """Where rho(a, r) = r - a + a ln(a / r) is largest, and its value there."""
    count = len(mass)
    top = simd.filled(load_first(mass, 0, 0, 0), 0)
    for i in range(0, count, simd.lanes(mass)):
        a = load_first(mass, i, count - i, 0)
        r = maximum(load_first(sums, i, count - i, 0), 1e-300)
        excess = (r - a) / a
        direct = r - a - a * LN_2 * log2(maximum(r / a, 1e-300))
        # Near the optimum the direct form is all rounding.
        rho = simd.if_above(simd.absolute(excess), 1e-4, direct, a * excess * excess * 0.5)
        rho = simd.if_above(a, 0, rho, 0)
        store_first(scratch, i, count - i, rho)
        top = maximum(rho, top)
    worst = simd.largest(top)
    place = 0
    while place < count - 1 and not scratch[place] >= worst:
        place += 1
    return place, worst


@inlined
def _rescale(costs: HostArray, other: HostArray, other_sums: HostArray, old: float, mass: float, reg: float) -> float:
    """The potential that gives one line its mass. The sums across it follow the change."""
    count = len(other)
    lanes = simd.lanes(other)
    top = simd.filled(load_first(other, 0, 0, 0), -np.inf)
    for j in range(0, count, lanes):
        level = simd.fma(load_first(costs, j, count - j, 0), -1 / reg, load_first(other, j, count - j, -np.inf))
        store_first(costs, j, count - j, level)
        top = maximum(level, top)
    peak = simd.largest(top)
    total = simd.filled(top, 0)
    for j in range(0, count, lanes):
        term = exp2((load_first(costs, j, count - j, -np.inf) - peak) * LOG2_E)
        store_first(costs, j, count - j, term)
        total = total + term
    share = mass / simd.total(total)
    change = share - np.exp(old + peak)
    for j in range(count):
        other_sums[j] += change * costs[j]
    return float(np.log(mass) - np.log(simd.total(total)) - peak)


@inlined
def _fill_line(kind: Formula, own: HostArray, others: HostArray, place: int, line: HostArray) -> None:
    """The costs from one bin to all of the other side. For a matrix, `own` has them in its rows."""
    if kind == MATRIX_ROWS:
        for other in range(own.shape[1]):
            line[other] = own[place, other]
    else:
        costs_from(kind, own[:, place], others, 0, others.shape[1], line, 0)


@kernel
def update(
    kind: Formula,
    x: HostArray,
    y: HostArray,
    a: HostArray,
    b: HostArray,
    u: HostArray,
    v: HostArray,
    rows: HostArray,
    columns: HostArray,
    reg: float,
) -> None:
    """Make n + k updates in place. For a matrix, x is the matrix and y its transpose."""
    line = np.empty(max(len(a), len(b)))
    for _ in range(len(a) + len(b)):
        i, row_rho = _worst(a, rows, line)
        j, column_rho = _worst(b, columns, line)
        if max(row_rho, column_rho) <= 0:
            return
        if row_rho > column_rho:
            _fill_line(kind, x, y, i, line)
            u[i] = _rescale(line, v, columns, u[i], a[i], reg)
            rows[i] = a[i]
        else:
            _fill_line(kind, y, x, j, line)
            v[j] = _rescale(line, u, rows, v[j], b[j], reg)
            columns[j] = b[j]
