"""Transport on a line, in linear time: under a convex cost, mass keeps its order (Hoffman, 1963)."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.formulas import Formula, along_a_line
from dot.kernels.jit import kernel
from dot.kernels.simplex import COST_ROUNDING


@kernel
def staircase(
    kind: Formula, x: HostArray, a: HostArray, y: HostArray, b: HostArray, steps: HostArray, g: HostArray
) -> tuple[float, float, float]:
    """The cost of the optimal plan between sorted points, its dual value less rounding, and that rounding.

    `steps` gets the row, column and mass of each of the n + k - 1 moves, and `g` the column potential.
    """
    i = j = 0
    left = a[0]
    room = b[0]
    f = 0.0
    is_new_row = False
    upper = lower = size = 0.0
    for step in range(len(a) + len(b) - 1):
        cost = along_a_line(kind, x[i] - y[j])
        if is_new_row:
            f = cost - g[j]
            lower += a[i] * f
        else:
            g[j] = cost - f
            lower += b[j] * g[j]
        mass = min(left, room)
        upper = upper + mass * cost
        size = size + mass * (abs(f) + abs(g[j]))
        steps[0, step] = i
        steps[1, step] = j
        steps[2, step] = mass
        left = left - mass
        room = room - mass
        is_new_row = j == len(b) - 1 or (left <= room and i < len(a) - 1)
        if is_new_row:
            i = min(i + 1, len(a) - 1)
            left = a[i]
        else:
            j += 1
            room = b[j]
    upper *= 1 + COST_ROUNDING
    noise = size * 2e-15 * np.sqrt(len(a) + len(b))
    return upper, lower - noise, noise


@kernel
def _sorted(places: HostArray, masses: HostArray, order: HostArray) -> tuple[HostArray, HostArray]:
    both = np.empty((2, len(order)))
    for rank in range(len(order)):
        both[0, rank] = places[order[rank]]
        both[1, rank] = masses[order[rank]]
    return both[0], both[1]


@kernel
def plan_in_order(
    kind: Formula, x: HostArray, a: HostArray, rows: HostArray, y: HostArray, b: HostArray, columns: HostArray,
    f: HostArray, g: HostArray,
) -> tuple[HostArray, HostArray, tuple[float, float, float]]:  # fmt: skip
    """`staircase` between the bins `rows` and `columns`, which are in the order of their places.

    It fills in their potentials, and returns the bins and the masses of the moves that carry any, and the bounds.
    """
    steps = np.empty((3, len(rows) + len(columns) - 1))
    prices = np.empty(len(columns))
    row_places, row_masses = _sorted(x, a, rows)
    column_places, column_masses = _sorted(y, b, columns)
    bounds = staircase(kind, row_places, row_masses, column_places, column_masses, steps, prices)
    bins = np.empty((2, steps.shape[1]), np.int64)
    masses = np.empty(steps.shape[1])
    count = 0
    for step in range(steps.shape[1]):
        i = rows[int(steps[0, step])]
        j = columns[int(steps[1, step])]
        g[j] = prices[int(steps[1, step])]
        f[i] = along_a_line(kind, x[i] - y[j]) - g[j]
        bins[0, count] = i
        bins[1, count] = j
        masses[count] = steps[2, step]
        count += steps[2, step] > 0
    return bins[:, :count], masses[:count], bounds


@kernel
def price_steps(
    kind: Formula, x: HostArray, cumulative: HostArray, y: HostArray, levels: HostArray, out: HostArray
) -> None:
    """out[l, j] is how much more y[j + 1] costs than y[j], from quantile levels[j] of measure l on x.

    The levels should be nearly in order.
    """
    for row in range(len(cumulative)):
        mass = cumulative[row]
        i = 0
        for j in range(len(levels)):
            while i > 0 and (mass[i - 1] > levels[j] or mass[i - 1] >= 1):
                i -= 1
            while mass[i] <= levels[j] and mass[i] < 1:
                i += 1
            width = y[j + 1] - y[j]
            lead = (y[j + 1] - x[i]) + (y[j] - x[i])
            if kind.power == 2:
                out[row, j] = width * lead
            elif kind.power == 1:
                out[row, j] = min(max(lead, -width), width)
            else:
                out[row, j] = along_a_line(kind, y[j + 1] - x[i]) - along_a_line(kind, y[j] - x[i])


@kernel
def band_means(points: HostArray, orders: HostArray, masses: HostArray, out: HostArray) -> None:
    """out[row, axis, band] is the mean place along an axis of one of equal shares of a row's mass, in order."""
    bands = out.shape[2]
    for row in range(len(masses)):
        for axis in range(len(points)):
            band = 0
            room = 1 / bands
            moment = 0.0
            for point in orders[axis]:
                left = masses[row, point]
                while left > room and band < bands - 1:
                    out[row, axis, band] = (moment + room * points[axis, point]) * bands
                    left -= room
                    band += 1
                    room = 1 / bands
                    moment = 0.0
                moment += left * points[axis, point]
                room -= left
            out[row, axis, band] = moment * bands
