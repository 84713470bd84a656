"""The operator for a sparse cost, in which a move that is not stored is forbidden."""

from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import finite_or, to_device_of, to_host
from dot.geometry.operator import Index, Pairwise
from dot.kernels import cheapest
from dot.kernels.points import MAXIMUM, MEAN_COST
from dot.parallel import limits


def _reduced(operation: np.ufunc, values: HostArray, firsts: HostArray, empty: float) -> HostArray:
    """Over each row's entries."""
    out = np.full(len(firsts) - 1, empty)
    is_filled = np.diff(firsts) > 0
    out[is_filled] = operation.reduceat(values, firsts[:-1][is_filled])
    return out


class SparseOperator(Pairwise):
    """`cost` is a CSR array, with sorted indices and no repeats. Passes take time in proportion to its entries."""

    def __init__(self, cost: Any) -> None:
        super().__init__(cost.shape)
        self.cost = cost

    def _lines(self, axis: int) -> Any:
        """With the outputs as its rows."""
        return self.cost if axis else self._kept("transposed", lambda: self.cost.T.tocsr())

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return self._logsumexp(h, reg, axis, dtype)

    def _sweep(self, mode: int, h: Array, reg: float, axis: int) -> Array:
        lines = self._lines(axis)
        results = []
        for row in limits.heeded(to_host(h)):
            levels = row[lines.indices] - lines.data / reg
            top = _reduced(np.maximum, levels, lines.indptr, -np.inf)
            if mode == MAXIMUM:
                results.append([top])
                continue
            terms = np.exp(levels - finite_or(top, 0.0).repeat(np.diff(lines.indptr)))
            total = np.maximum(_reduced(np.add, terms, lines.indptr, 0.0), 1.0)
            results.append([top + np.log(total)])
            if mode == MEAN_COST:
                results[-1].append(_reduced(np.add, terms * lines.data, lines.indptr, 0.0) / total)
        return to_device_of(np.array(results), h)

    def block(self, rows: Index, columns: Index) -> HostArray:
        part = self.cost[rows][:, columns].tocoo()
        costs = np.full(part.shape, np.inf)
        costs[part.row, part.col] = part.data
        return costs

    def moves(self) -> tuple[HostArray, HostArray]:
        """The row and the column of each entry."""
        return np.arange(self.shape[0]).repeat(np.diff(self.cost.indptr)), self.cost.indices.astype(np.int64)

    def at(self, rows: HostArray, columns: HostArray) -> HostArray:
        keys = self._kept("keys", lambda: np.ravel_multi_index(self.moves(), self.shape))
        wanted = np.ravel_multi_index((rows, columns), self.shape)
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[places] == wanted, self.cost.data[places], np.inf)

    def cheapest(self, g: HostArray, count: int, axis: int = 1, slack: float = 0.0) -> HostArray:
        lines = self._lines(axis)
        table = cheapest.empty_table(lines.shape[0], count)
        cheapest.offer_entries(lines.indptr, lines.indices, lines.data, np.ascontiguousarray(g), table)
        return table
