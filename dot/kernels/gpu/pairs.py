"""Passes over all pairs of bins on the GPU, as those of `kernels.points`. Potentials and results are float64."""

from typing import Any

from dot.kernels.formulas import MATRIX_ROWS, PLAIN, Formula
from dot.kernels.gpu.launch import C_TYPES, blocks_for, launch, splits_for
from dot.kernels.points import MAXIMUM, MEAN_COST
from dot.kernels.products import CANCELLED

_SHORTEST_RUN = 64
_KINDS = *PLAIN, MATRIX_ROWS


def _reduce(kind: Formula, mode: int, x: Any, y: Any, values: Any, size: int, reg: float, *layout: int) -> Any:
    import cupy

    rows, count = values.shape
    blocks = rows * blocks_for(size)
    splits = splits_for(blocks, count, _SHORTEST_RUN)
    sums = cupy.empty((3, splits, rows, size), x.dtype)
    out = cupy.empty((rows, 2 if mode == MEAN_COST else 1, size))
    macros = {"REAL": C_TYPES[x.dtype.name], "KIND": _KINDS.index(kind), "MODE": mode}
    values = cupy.ascontiguousarray(values, dtype="float64")
    launch(
        "pairs.cu", "sweep", blocks * splits, x, y, values, sums, rows, size, count, splits, *layout, 1 / reg, **macros
    )
    launch("pairs.cu", "merge", blocks_for(rows * size), sums, out, rows, size, splits, **macros)
    return out


def over_points(kind: Formula, mode: int, x: Any, y: Any, values: Any, reg: float) -> Any:
    """x and y are contiguous, (sets, d, n), with one set for all rows or one each."""
    steps = [points[0].size if len(points) > 1 else 0 for points in (x, y)]
    return _reduce(kind, mode, x, y, values, x.shape[2], reg, x.shape[1], *steps)


def over_matrix(mode: int, costs: Any, values: Any, reg: float) -> Any:
    """The outputs are the rows of `costs`, which may be a view."""
    steps = [stride // costs.itemsize for stride in costs.strides]
    return _reduce(MATRIX_ROWS, mode, costs, costs, values, len(costs), reg, 0, *steps)


def mend(kind: Formula, costs: Any, x: Any, y: Any, lengths: Any) -> None:
    """As that of `kernels.products`."""
    macros = {"REAL": C_TYPES[x.dtype.name], "KIND": _KINDS.index(kind), "MODE": MAXIMUM}
    launch(
        "pairs.cu", "mend", blocks_for(costs.size), costs, x, y, lengths, *costs.shape, x.shape[1], CANCELLED, **macros
    )
