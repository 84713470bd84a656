"""A pass over a grid on the GPU: one launch for each axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.kernels.gpu.launch import C_TYPES, ENOUGH_BLOCKS, launch
from dot.kernels.grid_tables import Axis

_MAXIMUM, _LOGSUMEXP, _TIMES_COST = range(3)
_MOST_LINES = 128


def sweep(values: Any, axes: Sequence[Axis], reg: float | None, dtype: str = "float64", weighted_axis: int = -1) -> Any:
    """As the kernel of `kernels.grid`. Without `reg`, the maximum. Only the first and last arrays are float64."""
    import cupy

    values = cupy.ascontiguousarray(values)
    firsts, lasts = cupy.empty((2, values.size), np.int32)
    for number, axis in enumerate(axes):
        out = cupy.empty(values.shape, "float64" if number == len(axes) - 1 else dtype)
        lines = values.size // axis.length
        inner = math.prod(later.length for later in axes[number + 1 :])
        per_block = max(1, min(lines // ENOUGH_BLOCKS, _MOST_LINES))
        is_weighted = number == weighted_axis
        slack = 0.0 if reg is None else math.log(axis.length / np.finfo(dtype).epsneg)
        launch(
            "grid.cu", "along_axis", -(-lines // per_block),
            values, out, firsts, lasts, lines, axis.length, inner, per_block, axis.period,
            float(axis.cost(1)) / (reg or 1.0), math.log(axis.cost(1)) * is_weighted, slack,
            IN=C_TYPES[values.dtype.name], REAL=C_TYPES[dtype], OUT=C_TYPES[out.dtype.name], POWER=axis.power,
            MODE=_MAXIMUM if reg is None else _TIMES_COST if is_weighted else _LOGSUMEXP,
        )  # fmt: skip
        values = out
    return values
