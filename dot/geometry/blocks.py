"""An operator made of blocks that live in different places. Only vectors travel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.devices import Device
from dot.arrays.functions import to_device_of, to_host
from dot.geometry.operator import Index, Operator
from dot.parallel.chunks import Chunks, Combine, add, merge


@dataclass
class CostBlock:
    """The costs between one group of rows and one group of columns."""

    groups: tuple[int, int]
    bins: tuple[HostArray, HostArray]
    source: Operator | Callable[[], Operator]  # a callable reads the block again for each use
    device: Device

    def __sizeof__(self) -> int:
        return sum(bins.nbytes for bins in self.bins) + self.source.__sizeof__()

    @property
    def operator(self) -> Operator:
        return self.source if isinstance(self.source, Operator) else self.source()

    def _part(self, vectors: Array, axis: int) -> Array:
        return self.device.put(np.take(vectors, self.bins[axis], axis=1))

    def reduce(self, name: str, vectors: Array, axis: int, options: dict[str, Any]) -> dict[int, Array]:
        result = getattr(self.operator, name)(self._part(vectors, axis), axis=axis, **options)
        return {self.groups[1 - axis]: to_host(result)}

    def total(self, name: str, rows: Array, columns: Array, *args: float) -> Array:
        return to_host(getattr(self.operator, name)(self._part(rows, 0), self._part(columns, 1), *args))

    def fold(self, function: Callable[..., Any], args: tuple[Any, ...], combine: Combine) -> Any:
        def placed(costs: Array, rows: Array, columns: Array) -> Any:
            return function(costs, self.bins[0][rows], self.bins[1][columns], *args)

        return self.operator.fold(placed, combine=combine)

    def entries(self, rows: Array, columns: Array) -> list[tuple[Array, Array, Array]]:
        (_, own_rows, to_rows), (_, own_columns, to_columns) = (
            np.intersect1d(own, wanted, assume_unique=True, return_indices=True)
            for own, wanted in zip(self.bins, (rows, columns), strict=True)
        )
        if not own_rows.size or not own_columns.size:
            return []
        return [(to_rows, to_columns, self.operator.block(own_rows, own_columns))]


class BlockOperator(Operator):
    """`groups` lists the bins of each group of rows, and of each group of columns."""

    def __init__(
        self, groups: tuple[Sequence[Array], Sequence[Array]], blocks: Chunks, unsplit: Operator | None = None
    ) -> None:
        self._unsplit = unsplit
        self.groups = groups
        self.blocks = blocks
        self.shape = (sum(map(len, groups[0])), sum(map(len, groups[1])))

    @property
    def unsplit(self) -> Operator:
        return self._unsplit or self

    def _reduce(self, name: str, combine: Combine, vectors: Array, axis: int, **options: Any) -> Array:
        parts = self.blocks(CostBlock.reduce, name, to_host(vectors), axis, options, combine=partial(merge, combine))
        out = np.empty((vectors.shape[0], self.shape[1 - axis]))
        for group, part in parts.items():
            out[:, self.groups[1 - axis][group]] = part
        return to_device_of(out, vectors)

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return self._reduce("logsumexp", np.logaddexp, h, axis, reg=reg, dtype=dtype)

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        return self._reduce("c_transform", np.minimum, g, axis)

    def plan_cost(self, u: Array, v: Array, reg: float) -> Array:
        return to_device_of(self.blocks(CostBlock.total, "plan_cost", to_host(u), to_host(v), reg), u)

    def product_cost(self, rows: Array, columns: Array) -> Array:
        return to_device_of(self.blocks(CostBlock.total, "product_cost", to_host(rows), to_host(columns)), rows)

    def fold(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        return self.blocks(CostBlock.fold, function, args, combine, combine=combine)

    def block(self, rows: Index, columns: Index) -> HostArray:
        rows = np.arange(self.shape[0])[rows]
        columns = np.arange(self.shape[1])[columns]
        out = np.empty((len(rows), len(columns)))
        for to_rows, to_columns, costs in self.blocks(CostBlock.entries, rows, columns):
            out[np.ix_(to_rows, to_columns)] = costs
        return out
