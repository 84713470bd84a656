"""Operators for named costs between points."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import namespace, on_host, to_host, total
from dot.geometry.costs import Cost, cost_for, kernel_of
from dot.geometry.dense import SHARED_FROM, Cached, MatrixOperator, results_for
from dot.geometry.device_points import DevicePoints
from dot.geometry.operator import ALL, Index, Operator
from dot.geometry.truncated import ENTRY_BYTES, Truncated
from dot.kernels import cheapest, formulas
from dot.kernels import points as point_kernels
from dot.kernels.gpu.pairs import CHEAPEST
from dot.kernels.trees import split_in_space
from dot.parallel.chunks import idle_threads, map_in_threads

T = TypeVar("T")

_PAIRS_PER_THREAD = 2**21
_PAIRS_AT_ONCE = 2**26  # between two looks at the job's limits
_STRIP = 256  # rows
_VECTOR = 32  # numbers that a kernel may read beyond the last point
_SORT_FROM = 1024  # with fewer points, filtering costs more than it saves
_SPARSE = 0.1  # of the pairs; with fewer in reach, a truncated kernel for each row beats a dense one for all
_IN_CACHE = 2**20  # entries of a kernel that is faster to read than to recompute


def spatial_order(points: HostArray) -> HostArray:
    """An order of points (d, n) in which neighbours lie close together."""
    return split_in_space(np.ascontiguousarray(points, dtype=np.float64))[0]


def box_range(cost: Cost, x: HostArray, y: HostArray) -> tuple[float, float]:
    """Bounds on the costs between points x and y, each (d, n), from their boxes."""
    ahead = x.max(axis=1) - y.min(axis=1)
    behind = y.max(axis=1) - x.min(axis=1)
    steps = np.stack([np.maximum(0, -np.minimum(ahead, behind)), np.maximum(ahead, behind)], axis=1)
    low, high = cost.between(steps.T, np.zeros((1, len(x))))[:, 0]
    return float(low) * (1 - 1e-14), float(high)


def _centred(sets: Sequence[HostArray], like: Array) -> list[HostArray]:
    """Single precision cannot afford an offset; double precision keeps the user's exact differences."""
    if str(like.dtype).endswith("float64"):
        return list(sets)
    centre = sets[0].mean(axis=-1, keepdims=True)
    return [points - centre for points in sets]


def _fused(cost: Cost, mode: int, x: Any, y: Any, h: Array, reg: float, order: int) -> Array:
    """The pass over point sets (1, d, n) on the host."""
    out = results_for(mode, h, x.shape[2])
    point_kernels.sweep(kernel_of(cost), mode, x, y, np.ascontiguousarray(h), reg, order, out)
    return out


class PointsOperator(Cached):
    """x and y are (d, n) and (d, k). A large pass shares its outputs among the idle threads."""

    prices_on_gpu = True
    _first = 0  # see `for_chunk`
    _rows_here = 0

    def __init__(self, cost: Cost, x: HostArray, y: HostArray, cache_bytes: float = 0) -> None:
        super().__init__((x.shape[1], y.shape[1]), cache_bytes)
        self.cost = cost
        self.x = x
        self.y = y

    @property
    def on_gpu(self) -> DevicePoints:
        found: DevicePoints = self._kept("on gpu", lambda: DevicePoints(kernel_of(self.cost), self.x, self.y))
        return found

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        return self.on_gpu.roundings(reg, size)

    def _shared(self, work: Callable[[slice], T], size: int, rows: int = 1) -> list[T]:
        """``work(outputs)`` for runs of so many outputs, in a pass with so many `rows`."""
        threads = max(1, min(idle_threads.get(), rows * math.prod(self.shape) // _PAIRS_PER_THREAD))
        each = math.ceil(rows * math.prod(self.shape) / (_PAIRS_AT_ONCE * threads))
        length = -(-size // (threads * each))
        runs = [slice(start, min(start + length, size)) for start in range(0, size, length)]
        return map_in_threads(work, runs, threads)

    def block(self, rows: Index, columns: Index) -> HostArray:
        x = np.ascontiguousarray(self.x[:, rows])
        y = np.ascontiguousarray(self.y[:, columns])
        out = np.empty((x.shape[1], y.shape[1]))
        formulas.fill_costs(kernel_of(self.cost), x, y, out)
        return out

    def _all_costs(self) -> HostArray:
        costs = np.empty(self.shape)

        def fill(rows: slice) -> None:
            for start in range(rows.start, rows.stop, _STRIP):
                strip = slice(start, min(start + _STRIP, rows.stop))
                costs[strip] = self.block(strip, ALL)

        self._shared(fill, len(costs))
        return costs

    def held(self) -> MatrixOperator:
        """All costs, computed once. From then on, passes on the host read them."""
        return self._kept("held", lambda: MatrixOperator(self._all_costs()))

    def _host_strip(self, axis: int, outputs: slice) -> HostArray:
        mirrored = self if axis else PointsOperator(self.cost, self.y, self.x)
        return mirrored.block(outputs, slice(None))

    def _order(self, side: int) -> HostArray:
        return self._kept(("order", side), lambda: spatial_order((self.x, self.y)[side]))

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        steps = self.x[:, rows] - self.y[:, columns]
        return PointsOperator(self.cost, np.zeros((len(steps), 1)), steps).block(ALL, ALL)[0]

    def cheapest(self, g: HostArray, count: int, axis: int = 1, slack: float = 0.0) -> HostArray:
        if on_host(g):
            return self._cheapest_on_host(g, count, axis, slack)
        return to_host(self.on_gpu.sweep(CHEAPEST, g[None], 1.0, axis, slack=slack)[:, :, :count])

    def _cheapest_on_host(self, g: HostArray, count: int, axis: int, slack: float) -> HostArray:
        sides = self.x, self.y
        outputs = self._order(1 - axis)
        present = self._order(axis)
        present = present[g[present] > -np.inf]
        table = cheapest.empty_table(len(outputs), count)
        inputs = np.zeros((len(self.x) + 2, len(present) + _VECTOR))
        inputs[:, : len(present)] = np.vstack([sides[axis][:, present], g[present], present])

        def fill(some: slice) -> None:
            x = np.ascontiguousarray(sides[1 - axis][:, outputs[some]])
            found = cheapest.empty_table(x.shape[1], count)
            cheapest.among_points(kernel_of(self.cost), x, inputs, len(present), slack, found)
            table[:, outputs[some]] = found

        if len(present):
            self._shared(fill, len(outputs))
        return table

    def for_chunk(self, first: int, rows_here: int) -> Operator:
        view = copy.copy(self)
        view._derived = self._derived
        view._first = first
        view._rows_here = rows_here
        return view

    def truncates(self, reg: float) -> bool:
        """Whether so few pairs can matter to a sum that each row of a batch gets a sparse kernel of its own."""
        if not formulas.is_a_square(self.cost.kernel) or len(self.x) > 3 or min(self.shape) < _SORT_FROM:
            return False
        sample = self._kept("sample", lambda: self.y[:, :: -(-self.shape[1] // 256)].T)
        costs = self._kept("sample costs", lambda: np.sort(self.cost.between(sample, sample), axis=None))
        return bool(np.searchsorted(costs, 100 * reg) < _SPARSE * costs.size)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        if not on_host(h):
            return self.on_gpu.sweep(point_kernels.LOGSUMEXP, h, reg, axis, dtype)[:, 0]
        if max(len(h), self._rows_here) > 1 and self.truncates(reg):
            return np.array([self._truncated(np.asarray(h), row, reg, axis, dtype) for row in range(len(h))])
        return super().logsumexp(h, reg, axis, dtype)

    def _truncated(self, h: HostArray, row: int, reg: float, axis: int, dtype: str) -> HostArray:
        """For one row of a batch. The kernels of all rows, both ways, share the cache."""
        outputs = self._order(1 - axis)
        inputs = self._order(axis)
        key = "truncated", axis, self._first + row
        if (kept := self._derived.get(key)) is None or kept.reg != reg:
            sides = self.x, self.y
            x = np.ascontiguousarray(sides[1 - axis][:, outputs])
            kernels = 2 * max(len(h), self._rows_here) + 2
            most = min(self.cache_bytes / (ENTRY_BYTES * kernels), math.prod(self.shape) / 4, 2**31 - 1)
            kept = self._derived[key] = Truncated(kernel_of(self.cost), x, sides[axis][:, inputs], reg, int(most))
        out = np.empty(len(outputs))
        out[outputs] = kept.logsumexp(
            h[row, inputs], lambda: self._logsumexp(h[row, None], reg, axis, dtype)[0, outputs]
        )
        return out

    def _products_pay(self, rows: int, fits: bool) -> bool:
        worth_keeping = self.shape[0] * self.shape[1] <= _IN_CACHE or len(self.x) > 8
        return rows >= SHARED_FROM or (fits and worth_keeping)

    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        if not on_host(h):
            return self.on_gpu.sweep(mode, h, reg, axis)
        if "held" in self._derived:
            return self.held()._sweep(mode, h, reg, axis)
        return self._computed(mode, h, reg, axis)

    def _computed(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        sort = min(self.shape) >= _SORT_FROM

        def arrange() -> list[tuple[Index, HostArray]]:
            sets = _centred([self.x, self.y], h)
            orders = [self._order(side) if sort else slice(None) for side in range(2)]
            return [(o, np.ascontiguousarray(p[None, :, o])) for p, o in zip(sets, orders, strict=True)]

        sides = self._kept(("sides", sort, str(h.dtype)), arrange)
        out_order, x = sides[1 - axis]
        in_order, y = sides[axis]
        x = self._on_device_of(1 - axis, x, h)
        y = self._on_device_of(axis, y, h)
        if not sort:
            return _fused(self.cost, mode, x, y, h, reg, point_kernels.UNSORTED)
        low, high = self._kept("range", lambda: box_range(self.cost, self.x, self.y))
        skip = mode == point_kernels.MAXIMUM or (high - low) / reg > 100
        order = point_kernels.SKIP if skip else point_kernels.SORTED
        values = h[:, in_order]
        out = results_for(mode, h, x.shape[2])

        def fill(some: slice) -> None:
            part = np.ascontiguousarray(x[:, :, some])
            out[:, :, out_order[some]] = _fused(self.cost, mode, part, y, values, reg, order)

        self._shared(fill, x.shape[2], len(h))
        return out

    def product_cost(self, rows: Array, columns: Array) -> Array:
        """For many points on a sphere, an upper bound that needs no pass: an arc is at most pi / 2 chords."""
        kind = kernel_of(self.cost)
        if kind.radius and math.prod(self.shape) > _PAIRS_AT_ONCE:
            chords = PointsOperator(cost_for(None), self.x, self.y).product_cost(rows, columns)
            mass = total(rows) * total(columns)
            return (math.pi**2 / 4 * chords) ** (kind.power / 2) * mass ** (1 - kind.power / 2)
        if kind != formulas.SQEUCLIDEAN:
            return super().product_cost(rows, columns)
        xp = namespace(rows)
        masses = []
        means = []
        spreads = []
        for name, points, mass in (("x", self.x, rows), ("y", self.y, columns)):
            shifted = self._on_device_of(name, points - self.x[:, :1], mass)
            whole = xp.sum(mass, axis=1, keepdims=True)
            share = mass / xp.where(whole > 0, whole, 1.0)
            masses.append(whole[:, 0])
            means.append(share @ shifted.T)
            steps = (shifted[None, axis, :] - means[-1][:, axis, None] for axis in range(len(points)))
            spreads.append(sum(xp.sum(share * step**2, axis=1) for step in steps))
        return masses[0] * masses[1] * (sum(spreads) + xp.sum((means[0] - means[1]) ** 2, axis=1))
