"""Passes in the cheapest precision that still makes progress."""

from dataclasses import dataclass

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import namespace, take
from dot.geometry import single_kernel
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator


def precision(wanted: str, cost_range: CostRange, regs: HostArray, errors: HostArray) -> str:
    """Single precision serves only while the error is above what its rounding causes."""
    if wanted == "float64":
        return wanted
    rounding = single_kernel.ERROR if wanted == "mixed" else 2e-6 + 3e-8 * (cost_range.span + cost_range.size) / regs
    return "float32" if np.all(errors > rounding) else "float64"


@dataclass(frozen=True)
class InPrecision:
    """An operator that sums in `dtype`, with a regularisation for each row of the batch or one for all."""

    operator: Operator
    dtype: str

    def logsumexp(self, h: Array, reg: HostArray, axis: int) -> Array:
        if len(reg) == 1 or (reg == reg[0]).all():
            return self.operator.logsumexp(h, float(reg[0]), axis, self.dtype)
        groups = [np.flatnonzero(reg == each) for each in np.unique(reg)]
        parts = [
            self.operator.select(rows).logsumexp(take(h, rows), float(reg[rows[0]]), axis, self.dtype)
            for rows in groups
        ]
        return take(namespace(h).concat(parts), np.argsort(np.concatenate(groups)))
