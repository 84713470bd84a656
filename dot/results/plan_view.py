"""A transport plan as a view: its blocks, and its product with vectors, from O(n) numbers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU, Device
from dot.arrays.functions import log, to_host
from dot.arrays.stored import as_dask
from dot.errors import InputError
from dot.geometry.build import operator_for
from dot.geometry.dense import Cached
from dot.geometry.operator import Operator
from dot.geometry.spaces import Points, Space, is_stored
from dot.kernels.points import gibbs_rows
from dot.solvers.problem import TransportPlan

_BLOCK = 2048
_STRIP = 128  # rows
_MANY_COLUMNS = 8


@dataclass
class PlanView:
    plan: TransportPlan
    mass: float
    shape: tuple[int, int]
    space: Space | None  # a store holds no cost matrix, and no function
    device: Device = CPU  # of its products with vectors

    @cached_property
    def sparse(self) -> Any:
        from scipy.sparse import csr_array

        rows, columns, masses = self.plan.entries
        return csr_array((masses * self.mass, (rows, columns)), self.shape)

    @cached_property
    def _operator(self) -> Operator:
        if self.space is None:
            raise InputError(
                "This plan needs the costs, which are not in the store. Call transport again with the same store."
            )
        return operator_for(self.space)

    def transposed(self) -> "PlanView":
        """For points under a named cost, which is symmetric."""
        assert isinstance(self.space, Points)
        old = self.plan
        entries = old.entries._replace(rows=old.entries.columns, columns=old.entries.rows)
        plan = TransportPlan(entries, old.reg, old.v, old.u, old.patch_columns, old.patch_rows)
        return PlanView(
            plan, self.mass, self.shape[::-1], Points(self.space.y, self.space.x, self.space.cost), self.device
        )

    def block(self, costs: HostArray | None, rows: slice, columns: slice) -> HostArray:
        plan = self.plan
        out = self.sparse[rows, columns].toarray()
        if plan.reg:
            costs = self._operator.block(rows, columns) if costs is None else np.asarray(costs, dtype=np.float64)
            out += self.mass * np.exp(plan.u[rows, None] + plan.v[columns] - costs / plan.reg)
            out += self.mass * np.outer(plan.patch_rows[rows], plan.patch_columns[columns])
        return out

    def lazy(self) -> Any:
        import dask
        import dask.array as da

        meta = np.empty((0, 0))
        if self.plan.reg and is_stored(self.space):
            without_costs = dask.delayed(PlanView(self.plan, self.mass, self.shape, None), traverse=False)
            return da.map_blocks(_block, without_costs, as_dask(self.space.cost), meta=meta, dtype=float)
        if self.plan.reg:
            self._operator  # noqa: B018  # raises now, and not inside a graph
        side = max(_BLOCK, math.isqrt(self.shape[0] * self.shape[1] // 10**6))
        chunks = da.core.normalize_chunks((side, side), self.shape)
        return da.map_blocks(_block, dask.delayed(self, traverse=False), chunks=chunks, meta=meta, dtype=float)

    def column_sums(self) -> HostArray:
        return self.times(np.ones((self.shape[0], 1)), axis=0)[:, 0]

    def times(self, values: HostArray, axis: int = 1) -> HostArray:
        """The plan times a matrix of shape (k, q); or with `axis` 0, the transposed plan times one of (n, q)."""
        plan = self.plan
        out = (self.sparse if axis else self.sparse.T) @ values
        if not plan.reg:
            return out
        if is_stored(self.space):
            return ((self.lazy() if axis else self.lazy().T) @ values).compute()
        potentials = plan.u, plan.v
        patches = plan.patch_rows, plan.patch_columns
        if axis and self.device == CPU and isinstance(self._operator, Cached) and values.shape[1] >= _MANY_COLUMNS:
            scaled = self._by_strips(values)
        else:
            parts = log(np.maximum(np.concatenate([values.T, -values.T]), 0))
            log_sums = to_host(self._operator.logsumexp(self.device.put(potentials[axis] + parts), plan.reg, axis))
            positive, negative = np.split(np.exp(potentials[1 - axis] + log_sums), 2)
            scaled = (positive - negative).T
        return out + self.mass * (scaled + np.outer(patches[1 - axis], patches[axis] @ values))

    def _by_strips(self, values: HostArray) -> HostArray:
        """The entropic part, from its entries, each of which serves all columns."""
        plan = self.plan
        out = np.empty((self.shape[0], values.shape[1]))
        v = np.array(plan.v)
        for start in range(0, len(out), _STRIP):
            rows = slice(start, start + _STRIP)
            costs = np.ascontiguousarray(self._operator.block(rows, slice(None)))
            entries, tops = np.empty_like(costs), np.empty(len(costs))
            gibbs_rows(costs, v, plan.reg, 500.0, 0.0, entries, tops)
            out[rows] = (entries @ values) * np.exp(plan.u[rows] + tops)[:, None]
        return out


def _block(view: PlanView, costs: HostArray | None = None, block_info: Any = None) -> HostArray:
    return view.block(costs, *(slice(*span) for span in block_info[None]["array-location"]))
