"""The cost as an operator: the few questions that every solver is written against.

Vectors come in batches of shape (rows, bins), in float64, on any device; the answer is on the same
device. `axis` is the axis of the cost that is summed over: 1 gives one number per row of the cost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import expectation, finite_or, log, namespace, on_host, to_device_of
from dot.kernels import cheapest
from dot.kernels.points import LOGSUMEXP, MAXIMUM, MEAN_COST
from dot.kernels.tiles import TILE_ENTRIES
from dot.parallel import limits
from dot.parallel.chunks import Combine, add

Index: TypeAlias = slice | Array
ALL = slice(None)


def _cheapest_in_strip(
    costs: HostArray, rows: HostArray, columns: HostArray, g: HostArray, count: int, axis: int, size: int
) -> HostArray:
    outputs, inputs = (rows, columns) if axis else (columns, rows)
    own = cheapest.empty_table(len(outputs), count)
    offer = cheapest.offer_rows if axis else cheapest.offer_columns
    offer(np.ascontiguousarray(costs), g[inputs], inputs.astype(float), own)
    table = cheapest.empty_table(size, count)
    table[:, outputs] = own
    return table


def _cheaper(left: HostArray, right: HostArray) -> HostArray:
    changed = np.flatnonzero(right[cheapest.REDUCED, :, 0] < left[cheapest.REDUCED, :, -1])
    both = np.concatenate([left[:, changed], right[:, changed]], axis=2)
    order = np.argsort(both[cheapest.REDUCED], axis=1)[:, : left.shape[2]]
    table = left.copy()
    table[:, changed] = np.take_along_axis(both, order[None], axis=2)
    return table


def _costs_in_strip(
    costs: HostArray, rows: HostArray, columns: HostArray, i: HostArray, j: HostArray, shape: tuple[int, int]
) -> HostArray:
    """0 for the moves that lie elsewhere."""
    places = []
    for present, wanted, size in zip((rows, columns), (i, j), shape, strict=True):
        place = np.full(size, -1)
        place[present] = np.arange(len(present))
        places.append(place[wanted])
    inside = (places[0] >= 0) & (places[1] >= 0)
    found = np.zeros(len(i))
    found[inside] = costs[places[0][inside], places[1][inside]]
    return found


class Operator(ABC):
    shape: tuple[int, int]
    prices_on_gpu = False
    prices_slowly = False  # `cheapest` takes far longer than a round of the simplex's pivots

    @property
    def searches(self) -> bool:
        """Whether each pass must search a graph for its costs."""
        return False

    @abstractmethod
    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        """log of the sum of exp(h - C / reg), computed in `dtype`. An empty bin has h = -inf."""

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        """Return the lower precisions of a GPU's `logsumexp`, the lowest first, each with the marginal error it causes.

        `size` is that of the costs.
        """
        return {"float32": 2e-6 + 3e-8 * size / reg} if 1e-30 < reg < 1e30 and size < 1e30 else {}

    @abstractmethod
    def c_transform(self, g: Array, axis: int = 1) -> Array:
        """The minimum of C - g."""

    @abstractmethod
    def plan_cost(self, u: Array, v: Array, reg: float) -> Array:
        """<C, X> for the plan X[i, j] = exp(u[i] + v[j] - C[i, j] / reg)."""

    def product_cost(self, rows: Array, columns: Array) -> Array:
        """<C, X> for X[i, j] = rows[i] * columns[j], leaving out forbidden moves."""
        return self.plan_cost(log(rows), log(columns), 1e300)

    @abstractmethod
    def block(self, rows: Index, columns: Index) -> HostArray:
        """Some of the costs, on the host. The caller must not change them."""

    def fold(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        """Combine ``function(costs, rows, columns, *args)`` over strips of whole columns, on the host."""
        n, k = self.shape
        width = max(1, TILE_ENTRIES // n)
        result = None
        for start in limits.heeded(range(0, k, width)):
            columns = slice(start, min(start + width, k))
            part = function(self.block(ALL, columns), np.arange(n), np.arange(start, columns.stop), *args)
            result = combine(result, part) if start else part
        return result

    def cheapest(self, g: HostArray, count: int, axis: int = 1, slack: float = 0.0) -> HostArray:
        """For one potential, on the host: a table of `kernels.cheapest` with the `count` least of C - g.

        Beyond the very least, an operator may pass over those that are more than `slack` above it. One that
        `prices_on_gpu` also takes a potential that is there, for up to eight moves.
        """
        return self.fold(_cheapest_in_strip, g, count, axis, self.shape[1 - axis], combine=_cheaper)

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        """The costs of some moves, on the host."""
        return self.fold(_costs_in_strip, rows, columns, self.shape)

    def zeros(self) -> Any:
        """A vector over the columns."""
        return np.zeros(self.shape[1])

    @property
    def unsplit(self) -> "Operator":
        """The same cost in this process, where that can be had without reading it."""
        return self

    def for_chunk(self, first: int, rows_here: int) -> "Operator":
        """For a batch that starts at row `first`, where this process serves `rows_here` rows pass after pass."""
        return self


class LocalOperator(Operator):
    """An operator whose data is in this process, and is copied to a device when first needed there."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._derived: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}

    def __sizeof__(self) -> int:
        """For Dask, which counts it once: with the kernels that it may come to keep."""
        own = sum(getattr(value, "nbytes", 0) for value in vars(self).values())
        return int(own + vars(self).get("cache_bytes", 0))

    def _kept(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]

    def _on_device_of(self, name: Any, values: Array, like: Array) -> Array:
        """`values` with the device and type of `like`."""
        key = name, None if on_host(like) else str(like.device), like.dtype
        return self._kept(key, lambda: namespace(like).astype(to_device_of(values, like), like.dtype, copy=False))

    def _lowered(self, reduce: Callable[[Array], Array], h: Array, dtype: str) -> Array:
        if dtype == "float64":
            return reduce(h)
        xp = namespace(h)
        if not on_host(h):  # its kernels return float64
            return reduce(xp.astype(h, xp.float32))
        top = finite_or(xp.max(h, axis=1, keepdims=True), 0.0)  # a constant would eat the few digits
        return xp.astype(reduce(xp.astype(h - top, xp.float32)), xp.float64) + top


class Pairwise(LocalOperator):
    """An operator that visits every pair of bins, in one kernel with three modes."""

    @abstractmethod
    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        """See `kernels.point_kernels.sweep`."""

    def _logsumexp(self, h: Array, reg: float, axis: int, dtype: str) -> Array:
        return self._lowered(lambda values: self._sweep(LOGSUMEXP, values, reg, axis)[:, 0, :], h, dtype)

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        return -self._sweep(MAXIMUM, g, 1.0, axis)[:, 0, :]

    def plan_cost(self, u: Array, v: Array, reg: float) -> Array:
        result = self._sweep(MEAN_COST, v, reg, 1)
        return expectation(result[:, 1, :], namespace(u).exp(u + result[:, 0, :]))
