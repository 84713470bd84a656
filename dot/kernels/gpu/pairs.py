"""The plain pass over all pairs of bins on the GPU, and what the other passes over pairs share with it.

They answer as those of `kernels.points` do. Potentials and results are float64.
"""

import math
from typing import Any

import numpy as np

from dot.kernels.formulas import MATRIX_ROWS, Formula
from dot.kernels.gpu.launch import C_TYPES, blocks_for, launch, macros_of, splits_for
from dot.kernels.points import LOGSUMEXP, MEAN_COST

CHEAPEST = 3  # a mode beside those of `kernels.points`, which gives a table of `kernels.cheapest` for one row
FEW = 8  # the moves in that table
_SHORTEST_RUN = 64


class Reductions:
    """The room for a pass that reduces each of `splits` runs of its inputs by itself."""

    def __init__(self, mode: int, dtype: str, rows: int, size: int, splits: int) -> None:
        import cupy

        self._mode = mode
        self._counts = rows, size, splits
        self.macros: dict[str, Any] = {"MODE": mode, "REAL": C_TYPES[dtype]}
        each = 20 * FEW if mode == CHEAPEST else 3 * np.dtype(dtype).itemsize
        self.arguments = splits, cupy.empty(math.prod(self._counts) * each, np.uint8)

    def merged(self, output_order: Any = None, input_order: Any = None, shifts: Any = None) -> Any:
        import cupy

        rows, size, _ = self._counts
        out = cupy.empty((3, size, FEW) if self._mode == CHEAPEST else (rows, 1 + (self._mode == MEAN_COST), size))
        arguments = self.arguments[1], out, *self._counts, output_order, input_order, shifts
        launch("reductions.cu", "merge", blocks_for(rows * size), *arguments, **self.macros)
        return out


def slack_for(mode: int, dtype: str, count: int) -> float:
    """Return how far below the highest level so many terms are lost in the rounding of their sum."""
    return math.log2(count / np.finfo(dtype).epsneg) if mode in (LOGSUMEXP, MEAN_COST) else 0.0


def _reduce(kind: Formula, mode: int, x: Any, y: Any, values: Any, size: int, reg: float, *layout: int) -> Any:
    import cupy

    rows, count = values.shape
    blocks = rows * blocks_for(size)
    splits = splits_for(blocks, count, _SHORTEST_RUN)
    parts = Reductions(mode, x.dtype.name, rows, size, splits)
    launch(
        "pairs.cu", "sweep", blocks * splits,
        x, y, cupy.ascontiguousarray(values, dtype="float64"), rows, size, count, *layout,
        1 / reg, slack_for(mode, x.dtype.name, count), *parts.arguments, **parts.macros, **macros_of(kind),
    )  # fmt: skip
    return parts.merged()


def over_points(kind: Formula, mode: int, x: Any, y: Any, values: Any, reg: float) -> Any:
    """x and y are contiguous, (d, n) and (d, k)."""
    return _reduce(kind, mode, x, y, values, x.shape[1], reg, len(x), 0, 0)


def over_matrix(mode: int, costs: Any, values: Any, reg: float) -> Any:
    """The outputs are the rows of `costs`, which may be a view."""
    steps = [stride // costs.itemsize for stride in costs.strides]
    return _reduce(MATRIX_ROWS, mode, costs, costs, values, len(costs), reg, 0, *steps)
