"""Grids, points, matrices and clouds, as users describe them. They check their input and compute no cost."""

import contextlib
import copy
import math
import operator
import sys
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from dot.arrays import HostArray, Shaped
from dot.arrays.stored import as_dask, is_lazy
from dot.errors import InputError, require_choice
from dot.geometry.base import Space as Space
from dot.geometry.bins import Bins
from dot.geometry.costs import NAMED, Cost, CostFunction, Minkowski, OnGpu, Wrapped, cost_for, plainly
from dot.geometry.domain import Domain, checked_mask
from dot.geometry.labelled import bins_of
from dot.geometry.masked_grid import NORMS, MaskedGrid
from dot.geometry.names import Names, bearing_of, indexes_of, is_xarray, names_along, order_for
from dot.geometry.values import check_masses, first_place, numbers

Numbers: TypeAlias = ArrayLike | Shaped

MAX_BINS = 2**33
_LARGEST_COORDINATE = 1e140  # squares of differences, and their sums, must stay finite


def _coordinates(points: Any, what: str) -> HostArray:
    array = numbers(points, what)
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"Expected {what} to have shape (n, d) with n, d >= 1, but the shape is {array.shape}.")
    array = np.require(array.reshape(len(array), -1), requirements="W")  # a read-only one has kernels of its own
    if not (usable := np.abs(array) < _LARGEST_COORDINATE).all():
        row, column = first_place(~usable)
        value = "NaN" if np.isnan(array[row, column]) else array[row, column]
        raise InputError(
            f"Found {value} in {what} at point {row}, coordinate {column}. "
            f"Coordinates must be finite and below {_LARGEST_COORDINATE:g}: remove that point."
        )
    return array


def in_order(points: HostArray, names: Names | None, wanted: Names | None, what: str) -> HostArray:
    """Points whose coordinates have `names`, with those in the order that is `wanted`."""
    order = order_for(names, wanted, what)
    return points if order is None else points[:, order]


class Grid(Space):
    """Bins on a regular grid.

    Parameters
    ----------
    shape : int or sequence of int
        Bins along each axis.
    spacing : float or sequence of float
        The distance between neighbouring bins: one number, or one per axis.
    cost : {"sqeuclidean", "euclidean", "cityblock", "chebyshev"} or Minkowski
    periodic : bool or sequence of bool
        Whether an axis is a circle, on which the last bin is next to the first: one flag, or one per axis.
    mask : array of bool, optional
        True where mass may be and pass; elsewhere a measure must be 0 or NaN. Mass then goes around the rest, by
        straight moves between near bins. On two axes such a path is at most 0.8% longer than a taut string.
        A mask with coordinates is matched with those of the measures.

    Examples
    --------
    >>> Grid((28, 28), spacing=0.5)
    Grid((28, 28), spacing=(0.5, 0.5), cost='sqeuclidean')
    """

    is_grid = True

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        cost: str | Minkowski = "sqeuclidean",
        periodic: bool | Sequence[bool] = False,
        mask: ArrayLike | None = None,
    ) -> None:
        try:
            self.shape = tuple(operator.index(length) for length in np.atleast_1d(shape))
        except (TypeError, ValueError):
            self.shape = ()
        if not self.shape or min(self.shape) < 1:
            raise InputError(f"Expected a grid's shape to be positive whole numbers, but got {shape!r}.")
        if math.prod(self.shape) > MAX_BINS:
            raise InputError(f"A grid may have at most {MAX_BINS:,} bins, but {self.shape} has more.")
        steps = numbers(spacing, "the spacing")
        if steps.shape not in ((), (1,), (len(self.shape),)) or not np.all((steps > 1e-140) & (steps < 1e130)):
            raise InputError(
                f"Expected the spacing to be one positive, finite number or {len(self.shape)} of them, "
                f"one per axis, but got {spacing!r}."
            )
        self.cost: str = plainly(cost)
        if not str(self.cost).startswith("minkowski("):
            require_choice("cost on a grid", self.cost, [name for name, each in NAMED.items() if each.on_grids])
        self.spacing: tuple[float, ...] = tuple(np.broadcast_to(steps, len(self.shape)).tolist())
        self.areas = math.prod(self.spacing)
        flags = np.asarray(periodic)
        if flags.dtype != bool or flags.shape not in ((), (1,), (len(self.shape),)):
            raise InputError(
                f"Expected periodic to be True or False, once or for each of {len(self.shape)} axes, not {periodic!r}."
            )
        self.periodic: tuple[bool, ...] = tuple(np.broadcast_to(flags, len(self.shape)).tolist())
        self.mask = checked_mask(mask, self.shape)
        self._mask_bins = bins_of(mask)
        if self.mask is not None:
            require_choice("cost on a grid with a mask", self.cost, NORMS)

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic}" if any(self.periodic) else ""
        masked = "" if self.mask is None else f", {np.count_nonzero(~self.mask)} bins masked"
        return f"Grid({self.shape}, spacing={self.spacing}, cost={self.cost!r}{periodic}{masked})"

    @property
    def sides(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.shape, self.shape

    @property
    def coordinate_count(self) -> int:
        return len(self.shape)

    def settings(self) -> dict[str, Any]:
        periodic = list(self.periodic) if any(self.periodic) else None
        return super().settings() | {"shape": list(self.shape), "spacing": list(self.spacing), "periodic": periodic}

    def resolved(self) -> Space:
        if self.mask is None:
            return self
        return MaskedGrid(self.mask, np.array(self.spacing), np.array(self.periodic), self.cost)

    def aligned(self, bins: Bins, rows: Names | None, columns: Names | None) -> Space:
        if self.mask is None or not (self._mask_bins.axes or self._mask_bins.names):
            return self
        mask = self._mask_bins.laid_out(self.mask, bins, "the mask")
        return Grid(mask.shape, self.spacing, self.cost, self.periodic, mask)

    def takes(self, shape: tuple[int, ...], side: int) -> bool:
        return shape in (self.shape, self.sizes[:1])


def _orders(
    names: tuple[Names | None, Names | None], rows: Names | None, columns: Names | None
) -> tuple[HostArray | None, HostArray | None]:
    """Return where the bins of each side are among a space's `names`. A side without names is like the other."""
    row_order, column_order = (
        order_for(labels, wanted, "the bins and of the space", may_have_more=True)
        for labels, wanted in zip(names, (rows, columns), strict=True)
    )
    if names[0] != names[1]:
        return row_order, column_order
    return column_order if rows is None else row_order, row_order if columns is None else column_order


class Points(Space):
    """Bins at given coordinates. The cost matrix is computed tile by tile.

    Parameters
    ----------
    x : array of shape (n, d) or (n,)
        Where `a`, or the input measures, live.
    y : array of shape (k, d) or (k,), optional
        Where `b`, or the barycenter, lives. By default, at `x`.
    cost : str, Minkowski or callable
        "sqeuclidean", "euclidean", "cityblock", "chebyshev" or "cosine"; or "greatcircle" or "sqgreatcircle",
        in km on the Earth, for points that are (latitude, longitude) in degrees.
        A callable takes blocks of shapes (p, d) and (q, d) and returns costs of shape (p, q).
    """

    def __init__(
        self, x: Numbers, y: Numbers | None = None, cost: str | Minkowski | CostFunction = "sqeuclidean"
    ) -> None:
        self.x = _coordinates(x, "the points x")
        self.y = self.x if y is None else _coordinates(y, "the points y")
        self._names = names_along(x, 0), names_along(x if y is None else y, 0)
        if y is not None and self.x.shape[1] == self.y.shape[1]:
            self.y = in_order(self.y, names_along(y, 1), names_along(x, 1), "the coordinates of x and y")
        if str(cost).endswith("greatcircle") and bearing_of((names_along(x, 1) or ("",))[0]) == "longitude":
            self.x = self.x[:, ::-1].copy()
            self.y = self.x if y is None else self.y[:, ::-1].copy()
        ground = cost_for(cost)
        self.cost: str | CostFunction = plainly(cost)
        if self.x.shape[1] != self.y.shape[1] and not callable(cost):
            raise InputError(
                f"Expected points of one dimension, but got {self.x.shape[1]} and {self.y.shape[1]} coordinates."
            )
        ground.check(self.x)
        ground.check(self.y)

    def __repr__(self) -> str:
        return f"Points({len(self.x)} x {len(self.y)}, dimension={self.x.shape[1]}, cost={self.cost!r})"

    @property
    def sides(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (len(self.x),), (len(self.y),)

    @property
    def supports(self) -> tuple[HostArray, HostArray]:
        return self.x, self.y

    @property
    def coordinate_count(self) -> int:
        return int(self.x.shape[1])

    @property
    def shares_bins(self) -> bool:
        return self.x is self.y or bool(np.array_equal(self.x, self.y))

    def within(self, side: int) -> Space:
        return self if self.x is self.y else Points(self.supports[side], cost=self.cost)

    def aligned(self, bins: Bins, rows: Names | None, columns: Names | None) -> Space:
        row_order, column_order = _orders(self._names, rows, columns)
        if row_order is None and column_order is None:
            return self
        x = self.x if row_order is None else self.x[row_order]
        y = self.y if column_order is None else self.y[column_order]
        return Points(x, None if np.array_equal(x, y) else y, self.cost)

    def for_gpu(self) -> Space:
        if not callable(self.cost) or isinstance(self.cost, OnGpu):
            return self
        space = copy.copy(self)
        space.cost = OnGpu(self.cost)
        return space


def take_costs(costs: Any, rows: HostArray | None, columns: HostArray | None) -> Any:
    """Some rows and columns, None meaning all. A stored matrix stays unread."""
    costs = as_dask(costs) if is_lazy(costs) else costs
    costs = costs if rows is None else costs[rows]
    return costs if columns is None else costs[:, columns]


def is_sparse(values: Any) -> bool:
    """Whether it is one of SciPy's sparse arrays, which cannot be unless that is imported."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(values))


def _sparse_costs(given: Any) -> Any:
    """As a CSR array of float64, with sorted indices, and without the entries that are +inf."""
    from scipy import sparse

    if given.format == "dia":
        raise InputError("A sparse cost in DIA format cannot tell a free move from a forbidden one. Pass COO or CSR.")
    entries = given.tocoo()
    if entries.ndim != 2:
        raise InputError(f"Expected the cost matrix to have shape (n, k), but the shape is {given.shape}.")
    costs = numbers(entries.data, "the cost matrix")
    is_kept = costs != np.inf
    matrix = sparse.csr_array((costs[is_kept], (entries.row[is_kept], entries.col[is_kept])), shape=given.shape)
    if matrix.nnz < is_kept.sum():
        raise InputError("The sparse cost has a move more than once. Keep one cost for each, or call sum_duplicates().")
    return matrix


class Matrix(Space):
    """Bins with a given matrix of costs.

    Parameters
    ----------
    cost : NumPy, CuPy, Dask, Zarr or SciPy sparse array of shape (n, k)
        Rows belong to `a` (or the input measure), columns to `b` (or the barycenter).
        +inf or a mask forbids a move. So does an entry that a sparse array does not store: a move
        that is free must be a stored zero. Dask and Zarr arrays are read by the workers. The labels
        of a data frame or an xarray are matched with the names of the measures' bins.
    """

    is_matrix = True

    def __init__(self, cost: Numbers) -> None:
        given: Any = cost
        self._names = names_along(given, 0), names_along(given, 1)
        if is_xarray(given):
            given = given.data
        self.cost: Any = given
        if is_sparse(given):
            self.cost = _sparse_costs(given)
        elif not is_lazy(given):
            self.cost = numbers(given, "the cost matrix", masked=np.inf)
        shape = self.cost.shape
        if len(shape) != 2 or not all(length >= 1 for length in shape):
            raise InputError(f"Expected the cost matrix to have shape (n, k), but the shape is {shape}.")
        if self.cost.dtype.kind not in "biuf":
            raise InputError(f"Expected the cost matrix to hold real numbers, but the type is {self.cost.dtype}.")
        with contextlib.suppress(InputError):  # rows and columns may well be other bins
            if (order := order_for(self._names[1], self._names[0], "rows and columns")) is not None:
                self.cost = take_costs(self.cost, None, order)
                self._names = self._names[0], self._names[0]

    def __repr__(self) -> str:
        return f"Matrix({self.cost.shape[0]} x {self.cost.shape[1]})"

    @property
    def sides(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.cost.shape[0],), (self.cost.shape[1],)

    @property
    def cost_name(self) -> str:
        return "matrix"

    @property
    def shares_bins(self) -> bool | None:
        """A square matrix without labels may have its columns in the order of either side."""
        if None not in self._names or self.cost.shape[0] != self.cost.shape[1]:
            return self._names[0] == self._names[1] and self.cost.shape[0] == self.cost.shape[1]
        if is_stored(self):
            return None
        return not self.cost.diagonal().any() or np.array_equal(self.cost, self.cost.T) or None

    def within(self, side: int) -> Space | None:
        return self if self.cost.shape[0] == self.cost.shape[1] else None

    def aligned(self, bins: Bins, rows: Names | None, columns: Names | None) -> Space:
        row_order, column_order = _orders(self._names, rows, columns)
        if row_order is None and column_order is None:
            return self
        space = copy.copy(self)
        space._names = None, None
        space.cost = take_costs(self.cost, row_order, column_order)
        return space


class Cloud:
    """A measure that brings its own support.

    Parameters
    ----------
    points : array of shape (n, d) or (n,)
    weights : array of shape (n,), optional
        The mass of each point. By default, 1 / n.
    """

    def __init__(self, points: Numbers, weights: Numbers | None = None) -> None:
        self.points = _coordinates(points, "a cloud")
        count = len(self.points)
        self.weights = (
            np.full(count, 1 / count) if weights is None else numbers(weights, "a cloud's weights", masked=0.0)
        )
        self._axes = names_along(points, 1)
        self._index = indexes_of(points)[:1]  # that of its points, in a frame or an xarray
        self._columns: dict[str, HostArray] = {}  # labels of its points, from the table that it came from
        if (
            order := order_for(names_along(weights, 0), names_along(points, 0), "the points and their weights")
        ) is not None:
            self.weights = self.weights[order]
        if self.weights.shape != (count,):
            raise InputError(f"Expected {count} weights, one per point, but their shape is {self.weights.shape}.")
        check_masses(self.weights, "a cloud's weights")

    def __repr__(self) -> str:
        return f"Cloud({len(self.points)} points, dimension={self.points.shape[1]})"

    @property
    def _content(self) -> tuple[Any, ...]:
        """What tells it from any other measure."""
        return self.points, self.weights

    def _with_axes(self, wanted: Names | None, what: str) -> "Cloud":
        """With its coordinates in the order of those names."""
        if wanted is None or len(wanted) != self.points.shape[1]:
            return self
        cloud = copy.copy(self)
        cloud.points = in_order(self.points, self._axes, wanted, what)
        cloud._axes = wanted if cloud.points is not self.points else self._axes
        return cloud


def is_stored(space: Space | None) -> TypeGuard[Matrix]:
    """Whether the costs are a Dask or Zarr array, which workers read."""
    return isinstance(space, Matrix) and not isinstance(space.cost, np.ndarray) and not is_sparse(space.cost)


def stored_entries(space: Space) -> int | None:
    """Of a sparse cost; None for any other."""
    return int(space.cost.nnz) if isinstance(space, Matrix) and is_sparse(space.cost) else None


def is_periodic(space: Space) -> TypeGuard[Grid]:
    return isinstance(space, Grid) and any(space.periodic)


def ground_cost(space: Space) -> Cost | None:
    """None for a matrix, and for shortest paths."""
    if is_periodic(space):
        lengths = np.array(space.shape) * space.spacing * space.periodic
        return Wrapped(cost_for(space.cost), tuple(lengths.tolist()))
    return None if isinstance(space, Matrix | Domain) else cost_for(space.cost)
