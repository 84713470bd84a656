"""A whole block of pairs on a line at once, by the closed form and without any plan."""

import numpy as np

from dot.arrays import HostArray
from dot.geometry.build import compiled_form
from dot.geometry.costs import Cost, kernel_of
from dot.geometry.operator import Operator
from dot.kernels import line_pairs
from dot.kernels.formulas import Formula
from dot.kernels.pair_loop import Ragged
from dot.kernels.simplex import COST_ROUNDING
from dot.solvers.batch.compiled import ragged
from dot.solvers.batch.data import Side

_LANES = 8
_LEVEL_ROUNDING = 5e-16  # times the dearest move


def _levels(masses: HostArray, starts: HostArray) -> HostArray:
    out = np.empty(masses.size)
    line_pairs.running_shares(np.require(masses, float, ("C", "W")).ravel(), starts, out)
    return out.reshape(masses.shape)


def _padded(rows: HostArray, width: int) -> HostArray:
    out = np.zeros((len(rows) + -len(rows) % line_pairs.ROWS, width), rows.dtype)
    out[: len(rows), : rows.shape[1]] = rows
    return out


def _between_rows(left: HostArray, right: HostArray, is_squared: bool) -> HostArray:
    sides = [_padded(rows, rows.shape[1] + -rows.shape[1] % _LANES) for rows in (left, right)]
    out = np.empty((len(sides[0]), len(sides[1])))
    line_pairs.row_distances(sides[0], sides[1], is_squared, out)
    return out[: len(left), : len(right)]


def _by_places(places: HostArray, sides: tuple[Side, Side]) -> HostArray:
    """For the distance itself on shared bins: the area between the cumulative sums."""
    order = np.argsort(places)
    widths = np.diff(places[order], append=places[order[-1]])
    sums = (side.masses if (np.diff(order) == 1).all() else side.masses[:, order] for side in sides)
    left, right = (_levels(rows, len(places) * np.arange(len(rows) + 1)) * widths for rows in sums)
    return _between_rows(left, right, False)


def _by_quantiles(kind: Formula, left: Ragged, right: Ragged) -> HostArray:
    counts = np.concatenate([np.diff(left.starts), np.diff(right.starts)])
    masses = np.concatenate([left.masses, right.masses])
    if kind.power in (1, 2) and np.ptp(counts) == 0 and np.ptp(masses) == 0:  # samples of one size pair off in order
        x, y = (side.points.reshape(-1, counts[0]) for side in (left, right))
        return _between_rows(x, y, kind.power == 2) / counts[0]
    starts = np.cumsum([0, *counts])
    levels = _levels(masses, starts)
    steps = np.array([levels, np.concatenate([left.points[0], right.points[0]]), levels + (levels == 1)])
    rows, columns = np.split(np.column_stack([starts[:-1], counts]).astype(np.uint64), [len(left.starts) - 1])
    out = np.empty((len(rows), len(padded := _padded(columns, 2))))
    line_pairs.quantile_distances(kind, steps, rows, padded, out)
    return out[:, : len(columns)]


def bounds(operator: Operator | None, cost: Cost, left: Side, right: Side) -> tuple[HostArray, HostArray]:
    """The upper and the lower, for all pairs. `operator` is None for clouds, which have `cost`."""
    kind, x, y = (operator and compiled_form(operator)) or (kernel_of(cost), None, None)
    if x is not None and y is not None and kind.power == 1 and np.array_equal(x, y):
        span = np.ptp(x)
        costs = _by_places(x[0], (left, right))
    else:
        sides = ragged(left, x, cost), ragged(right, y, cost)
        span = np.ptp(np.hstack([side.points for side in sides]))
        costs = _by_quantiles(kind, *sides)
    noise = _LEVEL_ROUNDING * span**kind.power
    return costs * (1 + COST_ROUNDING) + noise, costs * (1 - COST_ROUNDING) - noise
