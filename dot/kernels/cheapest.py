"""For each bin, the few moves of least reduced cost: what a sparse simplex needs to know of all the others.

A table is (3, outputs, count): the reduced cost, the cost and the number of each input, cheapest first.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd
from dot.kernels.formulas import Formula, costs_from
from dot.kernels.jit import inlined, kernel
from dot.kernels.points import GROUP, keep_contenders

REDUCED, COST, INPUT = range(3)


def empty_table(outputs: int, count: int) -> HostArray:
    table = np.full((3, outputs, count), np.inf)
    table[INPUT] = 0
    return table


@inlined
def enter(table: HostArray, output: int, reduced: float, cost: float, number: float) -> float:
    """Returns what a further input must beat."""
    place = table.shape[2] - 1
    while place > 0 and table[REDUCED, output, place - 1] > reduced:
        for part in range(3):
            table[part, output, place] = table[part, output, place - 1]
        place -= 1
    table[REDUCED, output, place] = reduced
    table[COST, output, place] = cost
    table[INPUT, output, place] = number
    return table[REDUCED, output, table.shape[2] - 1]


@inlined
def _offer_line(
    costs: HostArray, potential: HostArray, numbers: HostArray, count: int, table: HostArray, output: int
) -> None:
    """The first `count` inputs, to one output."""
    lanes = simd.lanes(costs)
    worst = table[REDUCED, output, table.shape[2] - 1]
    # No more than the largest of the lanes' minima is needed, which spares most entries.
    lows = simd.filled(simd.load_first(costs, 0, 0, 0), np.inf)
    for start in range(0, count, lanes):
        reduced = simd.load_first(costs, start, count - start, np.inf)
        lows = simd.minimum(reduced - simd.load_first(potential, start, count - start, 0), lows)
    limit = min(worst, simd.largest(lows)) if table.shape[2] <= lanes else worst
    for start in range(0, count, lanes):
        reduced = simd.load_first(costs, start, count - start, np.inf)
        if simd.any_reaches(limit, reduced - simd.load_first(potential, start, count - start, 0)):
            for j in range(start, min(start + lanes, count)):
                value = costs[j] - potential[j]
                if value <= limit and value < worst:
                    worst = enter(table, output, value, costs[j], numbers[j])
                    limit = min(limit, worst)


@kernel
def offer_rows(costs: HostArray, potential: HostArray, numbers: HostArray, table: HostArray) -> None:
    """For a block whose rows are the outputs. `numbers` are those of its columns, as floats."""
    for row in range(len(costs)):
        _offer_line(costs[row], potential, numbers, costs.shape[1], table, row)


@kernel
def offer_columns(costs: HostArray, potential: HostArray, numbers: HostArray, table: HostArray) -> None:
    """For a block whose columns are the outputs."""
    count = costs.shape[1]
    lanes = simd.lanes(costs)
    worst = table[REDUCED, :, table.shape[2] - 1].copy()
    for row in range(len(costs)):
        if potential[row] > -np.inf:
            for start in range(0, count, lanes):
                reduced = simd.load_first(costs, row * count + start, count - start, np.inf) - potential[row]
                if simd.any_reaches(simd.load_first(worst, start, count - start, -np.inf), reduced):
                    for j in range(start, min(start + lanes, count)):
                        if costs[row, j] - potential[row] < worst[j]:
                            worst[j] = enter(table, j, costs[row, j] - potential[row], costs[row, j], numbers[row])


@kernel
def offer_entries(
    firsts: HostArray, inputs: HostArray, costs: HostArray, potential: HostArray, table: HostArray
) -> None:
    """For a CSR array whose rows are the outputs."""
    for row in range(len(firsts) - 1):
        worst = np.inf
        for entry in range(firsts[row], firsts[row + 1]):
            reduced = costs[entry] - potential[inputs[entry]]
            if reduced < worst:
                worst = enter(table, row, reduced, costs[entry], float(inputs[entry]))


@kernel
def among_points(kind: Formula, x: HostArray, inputs: HostArray, count: int, slack: float, table: HostArray) -> None:
    """For outputs x (d, n) that are sorted in space. The first of each line of the table is exact.

    `inputs` has the coordinates, the potential and the number of `count` points as its rows, and room for a
    vector more. Those that are further than `slack` from being the best for a tile are passed over.
    """
    dimensions = len(x)
    width = simd.wide_lanes(x)
    near = np.zeros_like(inputs)
    nearest = np.zeros_like(inputs)
    levels = simd.aligned(x, inputs.shape[1])
    box = np.zeros((2, dimensions))
    for group in range(0, x.shape[1], GROUP * width):
        end = min(group + GROUP * width, x.shape[1])
        close = keep_contenders(kind, x, group, end, inputs, count, near, 1.0, slack, levels, box)
        for start in range(group, end, width):
            stop = min(start + width, end)
            left = keep_contenders(kind, x, start, stop, near, close, nearest, 1.0, slack, levels, box)
            for output in range(start, stop):
                costs_from(kind, x[:, output], nearest[:dimensions], 0, left, levels, 0)
                _offer_line(levels, nearest[dimensions], nearest[dimensions + 1], left, table, output)
