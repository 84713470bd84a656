"""A pass over a grid on the GPU: one launch for each axis."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dot.kernels.gpu.launch import C_TYPES, WARP, as_struct, blocks_for, card, launch
from dot.kernels.grid_tables import Axis
from dot.kernels.points import LOGSUMEXP, MAXIMUM
from dot.kernels.powers import LOG2_E

ROUNDING = 1e-5  # a marginal error that passes in single precision can reach, whatever the costs are
TILE = 4
_WIDEST_EXPONENT = 2**28  # of the Gibbs kernel, for which an int serves
_BLOCK_BYTES = 36 * 1024  # of shared memory, so that several blocks share a processor
_MOST_THREADS = 512


class Pass(NamedTuple):
    """What the kernels need to know of a pass along all axes."""

    axes: list[tuple[Any, ...]]  # the fields of `Axis` in axis.cu
    macros: dict[str, Any]
    tile_bytes: int

    def line_bytes(self, length: int) -> int:
        """Return the space that a block needs for each of its lines."""
        tiles = -(-length // TILE)
        return (tiles | 1) * self.tile_bytes + 16 * (tiles // 2 + 1)


@lru_cache(maxsize=64)
def _prepared(axes: tuple[Axis, ...], reg: float | None, dtype: str, weighted_axis: int, _device: int) -> Pass:
    import cupy

    is_narrow = reg is not None and sum(axis.cost(axis.length + 8) for axis in axes) * LOG2_E < _WIDEST_EXPONENT * reg
    macros: dict[str, Any] = {
        "MODE": MAXIMUM if reg is None else LOGSUMEXP,
        "REAL": C_TYPES[dtype],
        "WHOLE": "int" if is_narrow else "double",
    }
    fields = []
    for number, (length, spacing, power, period) in enumerate(axes):
        tiles = -(-length // TILE)
        tables = [cupy.empty((2 * tiles + 1, 2 * TILE), kind) for kind in ("int32" if is_narrow else "float64", dtype)]
        arguments = *tables, tiles, float(spacing), power, period, float(reg or 1), int(number == weighted_axis)
        launch("grid.cu", "fill_tables", blocks_for(tables[0].size), *arguments, IN_SHARED=1, **macros)
        slack = 0.0 if reg is None else math.ceil(math.log2(length / np.finfo(dtype).epsneg)) + 2.0
        inner = math.prod(later.length for later in axes[number + 1 :])
        fields.append((*(table[tiles:] for table in tables), length, inner, slack))
    return Pass(fields, macros, TILE * ((4 if is_narrow else 8) + (reg is not None) * np.dtype(dtype).itemsize))


def prepared(axes: Sequence[Axis], reg: float | None, dtype: str = "float64", weighted_axis: int = -1) -> Pass:
    """Return the tables of the Gibbs kernel; without `reg`, those of the costs. The last few stay on the device."""
    import cupy

    return _prepared(tuple(axes), reg, dtype, weighted_axis, cupy.cuda.runtime.getDevice())


def sweep(values: Any, axes: Sequence[Axis], reg: float | None, dtype: str = "float64", weighted_axis: int = -1) -> Any:
    """As the kernel of `kernels.grid`. Without `reg`, the maximum. All arrays are float64, whatever `dtype` is."""
    import cupy

    tables = prepared(axes, reg, dtype, weighted_axis)
    values = cupy.ascontiguousarray(values)
    out = cupy.empty(values.shape)
    rows, size = values.shape
    for fields in tables.axes:
        length, inner = fields[2:4]
        line_bytes = tables.line_bytes(length)
        is_shared = line_bytes <= card().shared_bytes
        # Lines that lie side by side in memory are read together, as far as there is room.
        fewest = 1 if inner == 1 else min(4, card().shared_bytes // (2 * line_bytes))
        count = 1 << max(min(_BLOCK_BYTES, card().shared_bytes) // line_bytes, fewest, 1).bit_length() - 1
        while count > 4 and rows * size < 2 * card().processors * count * length:
            count //= 2
        count = min(count, size // length)
        blocks = rows * -(-size // length // count)
        scratch = None if is_shared else cupy.empty(blocks * count * line_bytes, np.uint8)
        threads = min(
            WARP * -(-count * length // (TILE * WARP)), _MOST_THREADS // (1 + (count * line_bytes <= _BLOCK_BYTES))
        )
        launch(
            "grid.cu", "along_axis", blocks, as_struct(*fields), values, out, size, count, scratch, count * line_bytes,
            threads=threads, shared=is_shared * count * line_bytes, IN_SHARED=int(is_shared), **tables.macros,
        )  # fmt: skip
        values = out
    return out
