"""From a space that is in memory to its operator."""

import math

import numpy as np

from dot.arrays import Array
from dot.geometry.dense import FunctionOperator, MatrixOperator
from dot.geometry.grid import GridOperator, coordinates
from dot.geometry.operator import ALL, Index, Operator
from dot.geometry.points import KINDS, PointsOperator, embedded, spatial_order
from dot.geometry.spaces import Grid, Matrix, Points, Space


def is_a_line(space: Space) -> bool:
    """Whether the bins lie on one axis, under a named cost."""
    if isinstance(space, Grid):
        return max(space.shape) == math.prod(space.shape)
    return isinstance(space, Points) and space.x.shape[1] == 1 and not callable(space.cost)


def is_separable(space: Space) -> bool:
    return isinstance(space, Grid) and (space.cost != "euclidean" or is_a_line(space))


def operator_for(space: Space, cache_bytes: float = 0, threads: int = 1) -> Operator:
    if isinstance(space, Matrix):
        return MatrixOperator(space.cost, cache_bytes)
    if isinstance(space, Grid):
        if is_separable(space):
            return GridOperator(space.shape, space.spacing, 2 if space.cost == "sqeuclidean" else 1, threads)
        points = coordinates(space.shape, space.spacing, np.arange(math.prod(space.shape)))
        return PointsOperator(KINDS[space.cost], points, points, cache_bytes)
    if callable(space.cost):
        return FunctionOperator(space.x, space.y, space.cost, cache_bytes)
    x, y = embedded(space.x, space.cost), embedded(space.y, space.cost)
    return PointsOperator(KINDS[space.cost], x, y, cache_bytes)


def restricted(operator: Operator, rows: Index, columns: Index, cache_bytes: float = 0) -> Operator:
    """The operator on some of the bins. Part of a grid is no grid, but a set of points."""
    if isinstance(operator, GridOperator):
        return PointsOperator(operator.kind, operator.points(rows), operator.points(columns), cache_bytes)
    if isinstance(operator, PointsOperator):
        x, y = np.ascontiguousarray(operator.x[:, rows]), np.ascontiguousarray(operator.y[:, columns])
        return PointsOperator(operator.kind, x, y, cache_bytes)
    if isinstance(operator, FunctionOperator):
        return FunctionOperator(operator.x[rows], operator.y[columns], operator.function, cache_bytes)
    return MatrixOperator(operator.block(rows, columns), cache_bytes)


def column_groups(operator: Operator, count: int) -> list[Array]:
    """Columns in `count` groups, each compact in space if the columns have coordinates."""
    order = spatial_order(operator.y) if isinstance(operator, PointsOperator) else np.arange(operator.shape[1])
    return [np.sort(group) for group in np.array_split(order, min(count, len(order)))]


def compiled_form(operator: Operator) -> tuple[int, Array, Array] | None:
    """A named cost as the compiled loops take it: its kind, and both point sets. None for other costs."""
    if isinstance(operator, GridOperator):
        points = operator.points(ALL)
        return operator.kind, points, points
    if isinstance(operator, PointsOperator):
        return operator.kind, operator.x, operator.y
    return None


def line_form(operator: Operator) -> tuple[int, Array, Array] | None:
    """The compiled form, if the points have one coordinate."""
    if isinstance(operator, GridOperator) and len(operator.axes) > 1:
        return None
    form = compiled_form(operator)
    return form if form is not None and len(form[1]) == 1 else None
