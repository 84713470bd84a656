"""What a job must know about its costs before it starts."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.build import between_points
from dot.geometry.costs import Cost, cost_for
from dot.geometry.geodesic import PathOperator
from dot.geometry.globe import Sphere
from dot.geometry.grid import GridOperator
from dot.geometry.operator import ALL, Operator
from dot.geometry.periodic import PeriodicOperator
from dot.geometry.points import PointsOperator, box_range
from dot.geometry.spaces import Grid, Points, Space
from dot.geometry.sparse import SparseOperator
from dot.geometry.sphere import SphereOperator
from dot.kernels import cheapest
from dot.kernels.scan import next_steps, scan

SMALLEST_COST = 1e-290  # of a move, so that its products with masses are still numbers


@dataclass(frozen=True)
class CostRange:
    low: float  # no cost is lower
    high: float  # no finite cost is higher
    cell: float  # a typical cost of the smallest move
    forbidden: bool = False
    symmetric: bool = False
    vanishes: bool = False  # staying put costs nothing, and no move costs less
    digest: int = 0  # identifies costs that were read entry by entry
    least: float = 0.0  # the size of the least move that costs anything; 0 if that is not known

    @property
    def is_regular(self) -> bool:
        """Whether it is of a grid or of points, rather than of costs that were read."""
        return not self.digest

    @property
    def span(self) -> float:
        """The range of the costs, kept clear of their rounding."""
        return max(self.high - self.low, 1e-6 * self.size) or 1.0

    @property
    def is_wide(self) -> bool:
        """Whether some moves may be out of all proportion to those that a plan makes."""
        return self.span > 1e7 * self.cell

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))

    def joined(self, other: "CostRange") -> "CostRange":
        """The range of two costs that serve in one job."""
        return CostRange(
            min(self.low, other.low),
            max(self.high, other.high),
            min(self.cell, other.cell),
            self.forbidden or other.forbidden,
            self.symmetric and other.symmetric,
            self.vanishes and other.vanishes,
            (self.digest * 31 + other.digest) % 2**64,
            min(self.least, other.least),
        )


def smallest_step(costs: HostArray) -> float:
    """The median, over rows, of how much more the next cheapest move costs than the cheapest. 0 if none."""
    steps = sorted(step for step in next_steps(np.ascontiguousarray(costs)).tolist() if step < np.inf)
    return (steps[len(steps) // 2] + steps[(len(steps) - 1) // 2]) / 2 if steps else 0.0


def of_points(cost: Cost, x: HostArray, y: HostArray, same: bool) -> CostRange:
    """For a compiled cost between points x and y, each (d, n)."""
    low, high = box_range(cost, x, y)
    if not high < 1e300:
        raise InputError("The costs between these points are too large for float64. Scale them, or lower the power.")
    if high < SMALLEST_COST and np.ptp(np.hstack([x, y]), axis=1).any():
        raise InputError("The costs between these points are too small for float64. Scale them, or lower the power.")
    found = CostRange(low, high, 0.0, symmetric=same, vanishes=same)
    some = PointsOperator(cost, x[:, :: -(-x.shape[1] // 7)], y[:, :: -(-y.shape[1] // 4096)])
    return replace(found, cell=smallest_step(some.block(ALL, ALL)) or found.span)


def _bad_cost(value: float, row: int, column: int) -> InputError:
    return InputError(
        f"Found {'NaN' if np.isnan(value) else '-inf'} in the cost at row {row}, column {column}. "
        "Costs must be numbers, or +inf for a forbidden move."
    )


def _scan(costs: HostArray, rows: HostArray, columns: HostArray) -> tuple[float, ...]:
    low, high, least, forbidden, fault, *rest = scan(np.ascontiguousarray(costs), rows, columns)
    if fault >= 0:
        i, j = divmod(fault, len(columns))
        raise _bad_cost(costs[i, j], rows[i], columns[j])
    return low, high, least, forbidden, rest[0], int(rest[1]), int(rest[2])


def hash_of(costs: HostArray, rows: HostArray, columns: HostArray) -> int:
    """For `Operator.fold`."""
    return int(_scan(costs, rows, columns)[5])


def _join(left: tuple[float, ...], right: tuple[float, ...]) -> tuple[float, ...]:
    sums = (left[place] + right[place] for place in range(3, len(left)))
    return min(left[0], right[0]), max(left[1], right[1]), min(left[2], right[2]), *sums


def of_entries(operator: Operator) -> CostRange:
    """Read every cost once, and refuse NaN."""
    low, high, least, forbidden, diagonal, digest, mirrored = operator.fold(_scan, combine=_join)
    if low > high:
        raise InputError("The problem is infeasible: every cost is +inf, so no move is allowed.")
    n, k = operator.shape
    cost_range = CostRange(low, high, 0.0, forbidden > 0, digest=digest % 2**64, least=least if least < np.inf else 1.0)
    middle = slice(max(0, n // 2 - 8), n // 2 + 8)
    return replace(
        cost_range,
        cell=smallest_step(operator.block(middle, slice(None))) or cost_range.span,
        symmetric=n == k and (digest - mirrored) % 2**64 == 0,
        vanishes=n == k and diagonal == 0 and low >= 0,
    )


def _of_sparse(operator: SparseOperator) -> CostRange:
    matrix = operator.cost
    costs = matrix.data
    rows, columns = operator.moves()
    if not costs.size:
        raise InputError("The problem is infeasible: the sparse cost has no entries, so no move is allowed.")
    if (faults := np.flatnonzero(~np.isfinite(costs))).size:
        raise _bad_cost(costs[faults[0]], rows[faults[0]], columns[faults[0]])
    n, k = operator.shape
    digest = hashlib.sha256(b"".join(part.tobytes() for part in (rows, columns, costs + 0.0))).digest()
    found = CostRange(
        float(costs.min()), float(costs.max()), 0.0, costs.size < n * k, digest=int.from_bytes(digest[:8])
    )
    return replace(
        found,
        cell=smallest_step(operator.cheapest(np.zeros(k), 8)[cheapest.COST]) or found.span,
        symmetric=n == k and np.array_equal(operator.at(columns, rows), costs),
        vanishes=n == k and found.low >= 0 and np.count_nonzero(costs[rows == columns] == 0) == n,
        least=float(np.abs(costs[costs != 0]).min()) if costs.any() else 1.0,
    )


def range_of(operator: Operator) -> CostRange:
    if isinstance(operator, GridOperator | PeriodicOperator):
        axes = (operator if isinstance(operator, GridOperator) else operator.unrolled).axes
        high = sum(float(axis.cost(axis.period // 2 or axis.length - 1)) for axis in axes)
        steps = [float(axis.cost(1)) for axis in axes]
        return CostRange(0.0, high, float(np.median(steps)), symmetric=True, vanishes=True, least=min(steps))
    if isinstance(operator, PathOperator):
        graph = operator.paths
        high, cell = graph.diameter**operator.power, graph.step**operator.power
        least = np.min(graph.near.lengths, where=graph.near.lengths > 1e-9 * graph.step, initial=graph.step)
        return CostRange(
            0.0, high, cell, bool(np.ptp(graph.parts[graph.is_open])), True, True, least=least**operator.power
        )
    if isinstance(operator, SphereOperator):
        cell = operator.globe.step**operator.globe.power
        return replace(of_points(operator.cost, operator.x, operator.y, True), cell=cell, least=cell)
    if isinstance(operator, PointsOperator):
        return of_points(operator.cost, operator.x, operator.y, np.array_equal(operator.x, operator.y))
    return _of_sparse(operator) if isinstance(operator, SparseOperator) else of_entries(operator)


def step_within_support(space: Space, cost_range: CostRange) -> float:
    """The cost of a step of one cell among the columns, which is a barycenter's default regularisation."""
    if isinstance(space, Points) and not isinstance(space, Sphere) and space.x.shape[1] == space.y.shape[1]:
        sample = np.unique(np.linspace(0, len(space.y) - 1, 32).astype(int))
        costs = between_points(cost_for(space.cost), space.y[sample], space.y).block(ALL, ALL)
        return smallest_step(costs) or cost_range.span
    if isinstance(space, Grid):
        steps = [step for step, length in zip(space.spacing, space.shape, strict=True) if length > 1]
        moves = np.diag(steps or space.spacing)
        return float(np.median(cost_for(space.cost).between(moves, np.zeros((1, len(moves))))))
    return cost_range.cell
