"""What a solver reported at each iteration."""

import math
from collections.abc import Mapping

import numpy as np

from dot.arrays import HostArray
from dot.execution.progress import Report

_FULL = 1000  # beyond this many iterations the history thins out


class History:
    """`columns` are those of an earlier run, to go on from."""

    def __init__(self, columns: Mapping[str, HostArray] | None = None) -> None:
        columns = columns or {}
        self.rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    @property
    def seconds(self) -> float:
        return float(self.rows[-1]["seconds"]) if self.rows else 0.0

    def add(self, iteration: int, seconds: float, report: Report) -> Report:
        """Enter an iteration, and return a copy of its row. It may replace a near one that has no bounds."""
        rows = self.rows
        is_close = len(rows) > 1 and iteration - rows[-2]["iteration"] <= iteration // _FULL
        if is_close and not math.isfinite(rows[-1].get("cost", math.nan)):
            rows.pop()
        rows.append({"iteration": iteration, "seconds": seconds, **report})
        return dict(rows[-1])

    def columns(self) -> dict[str, HostArray]:
        return {name: np.array([row[name] for row in self.rows]) for name in self.rows[0]}

    def variables(self) -> dict[str, HostArray]:
        """Return the columns under the names that a result and a store give them."""
        return {f"history_{name}": values for name, values in self.columns().items()}
