"""From a space that is in memory to its operator."""

import math
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.geometry.costs import Cost, Wrapped, cost_for, kernel_of
from dot.geometry.dense import FormulaOperator, MatrixOperator
from dot.geometry.domain import Domain
from dot.geometry.geodesic import PathOperator
from dot.geometry.globe import Sphere
from dot.geometry.grid import GridOperator, coordinates
from dot.geometry.on_device import OnDevice
from dot.geometry.operator import ALL, Index, Operator
from dot.geometry.periodic import PeriodicOperator
from dot.geometry.points import PointsOperator, spatial_order
from dot.geometry.products import for_points
from dot.geometry.spaces import Grid, Matrix, Points, Space, ground_cost, is_periodic, is_sparse
from dot.geometry.sparse import SparseOperator
from dot.geometry.sphere import SphereOperator
from dot.geometry.toeplitz import WIDEST, ToeplitzOperator
from dot.kernels.formulas import Formula, is_a_square


class Compiled(NamedTuple):
    """A named cost as the compiled loops take it. The points are (d, n) and (d, k)."""

    kernel: Formula
    x: HostArray
    y: HostArray


def is_compiled(space: Space) -> bool:
    """Whether the costs follow from coordinates inside the kernels, and so need not be read."""
    cost = ground_cost(space)
    return cost is not None and cost.kernel is not None


def is_squared(space: Space) -> bool:
    cost = ground_cost(space)
    return space.power == 2 if isinstance(space, Domain) else cost is not None and is_a_square(cost.kernel)


def is_a_line(space: Space) -> bool:
    """Whether the bins lie on one axis, under a cost that keeps their order."""
    if isinstance(space, Matrix | Domain) or not (is_compiled(space) and cost_for(space.cost).keeps_order):
        return False
    if isinstance(space, Grid):
        return max(space.shape) == math.prod(space.shape)
    return space.coordinate_count == 1


def is_a_network(space: Space) -> bool:
    if not isinstance(space, Grid) or is_periodic(space) or is_a_line(space):
        return False
    axes = sum(length > 1 for length in space.shape)
    return space.cost == "cityblock" or (space.cost == "euclidean" and axes == 2)


def is_separable(space: Space) -> bool:
    """Whether a pass goes one axis at a time."""
    if not isinstance(space, Grid) or (cost := cost_for(space.cost)).kernel is None:
        return False
    is_a_row = cost.keeps_order and max(space.shape) == math.prod(space.shape)
    return cost.separates or (is_a_row and cost.power in (1, 2))


def steps_of(space: Space) -> tuple[float, ...]:
    """Return the spacing of a grid that is not periodic, along its axes of several bins. Other spaces have none."""
    if not isinstance(space, Grid) or any(space.periodic):
        return ()
    return tuple(step for step, length in zip(space.spacing, space.shape, strict=True) if length > 1)


def stays_for_free(space: Space) -> bool:
    """Whether it is known, without reading the costs, that no move costs less than staying."""
    return (is_compiled(space) or is_periodic(space) or isinstance(space, Domain)) and (
        not isinstance(space, Points) or np.array_equal(space.x, space.y)
    )


def between_points(cost: Cost, x: HostArray, y: HostArray, cache_bytes: float = 0) -> Operator:
    """x is (n, d) and y is (k, d)."""
    if cost.kernel is None:
        return FormulaOperator(cost, cost.embedded(x), cost.embedded(y), cache_bytes)
    return for_points(cost, cost.columns(x), cost.columns(y), cache_bytes)


def operator_for(space: Space, cache_bytes: float = 0) -> Operator:
    if isinstance(space, Matrix):
        return SparseOperator(space.cost) if is_sparse(space.cost) else MatrixOperator(space.cost, cache_bytes)
    if isinstance(space, Domain):
        return PathOperator(space.paths, space.power, cache_bytes)
    if isinstance(space, Sphere):
        return SphereOperator(space.globe, cache_bytes)
    cost = ground_cost(space)
    assert cost is not None
    if isinstance(space, Points):
        return between_points(cost, space.x, space.y, cache_bytes)
    assert isinstance(space, Grid)
    if is_separable(space) and isinstance(cost, Wrapped):
        return PeriodicOperator(cost, space.shape, space.spacing)
    if is_separable(space):
        return GridOperator(cost, space.shape, space.spacing)
    if cost.kernel is not None and len(space.shape) == 2 and min(space.shape) > 1 and space.shape[1] <= WIDEST:
        return ToeplitzOperator(cost, space.shape, space.spacing)
    points = coordinates(space.shape, space.spacing, np.arange(math.prod(space.shape))).T
    if is_a_line(space):
        points = points[:, [int(np.argmax(space.shape))]]
    return between_points(cost, points, points, cache_bytes)


def restricted(operator: Operator, rows: Index, columns: Index, cache_bytes: float = 0) -> Operator:
    """The operator on some of the bins. Part of a grid is no grid, but a set of points."""
    if isinstance(operator, GridOperator):
        return PointsOperator(operator.cost, operator.points(rows), operator.points(columns), cache_bytes)
    if isinstance(operator, PointsOperator):
        x = np.ascontiguousarray(operator.x[:, rows])
        y = np.ascontiguousarray(operator.y[:, columns])
        return for_points(operator.cost, x, y, cache_bytes)
    if isinstance(operator, PathOperator):
        return operator.between(rows, columns)
    if isinstance(operator, FormulaOperator):
        return FormulaOperator(operator.cost, operator.x[rows], operator.y[columns], cache_bytes)
    return MatrixOperator(operator.block(rows, columns), cache_bytes)


def column_groups(operator: Operator, count: int) -> list[HostArray]:
    """Columns in `count` groups, each compact in space if the columns have coordinates."""
    order = spatial_order(operator.y) if isinstance(operator, PointsOperator) else np.arange(operator.shape[1])
    return [np.sort(group) for group in np.array_split(order, min(count, len(order)))]


def compiled_form(operator: Operator) -> Compiled | None:
    """None for a cost that is read entry by entry."""
    if isinstance(operator, GridOperator):
        points = operator.points(ALL)
        return Compiled(kernel_of(operator.cost), points, points)
    if isinstance(operator, PointsOperator):
        return Compiled(kernel_of(operator.cost), operator.x, operator.y)
    return None


def is_on_a_grid(operator: Operator) -> bool:
    """Whether its passes go an axis at a time."""
    return isinstance(operator.unsplit if isinstance(operator, OnDevice) else operator, GridOperator | PeriodicOperator)
