"""The pass over points of many dimensions on the tensor cores."""

import math
from typing import Any

from dot.kernels.formulas import Formula
from dot.kernels.gpu.launch import C_TYPES, THREADS, WARP, as_struct, blocks_for, card, launch
from dot.kernels.gpu.pairs import Reductions, slack_for
from dot.kernels.points import LOGSUMEXP
from dot.kernels.powers import LOG2_E
from dot.kernels.products import CANCELLED

FEWEST_DIMENSIONS = 8
_SHORTEST_RUN = 512  # inputs
_BLOCKS_EACH = 24  # for each processor, so that the last wave of blocks wastes little


class Packed:
    """Two point sets, (n, d) and (k, d), as the tensor cores take them about this `centre`.

    With "float16" a coordinate is one half, and with "float32" the sum of two. Those serve only for sums at `reg`
    under the squared distance.
    """

    def __init__(self, kind: Formula, points: tuple[Any, Any], centre: Any, dtype: str, reg: float) -> None:
        import cupy

        self.is_rough = dtype != "float64"
        self._dtype = "float32" if self.is_rough else dtype
        self._dimensions = len(centre)
        pieces = 3 if dtype == "float32" else 1
        steps = -(-pieces * len(centre) // (32 if self.is_rough else 8))
        tiles = 4 if self.is_rough and steps <= 2 else 2
        self._outputs = 16 * tiles * THREADS // WARP  # of a block
        self._macros: dict[str, Any] = {"STEPS": steps, "TILES": tiles, "PIECES": pieces, "POWER": kind.power}
        self._sides = []
        for side, own in enumerate(points):
            padded = -(-len(own) // self._outputs) * self._outputs
            fragments, lengths = cupy.empty(padded * steps * 64, "uint8"), cupy.empty(padded)
            scale = math.sqrt(2 * LOG2_E / reg) if self.is_rough else 1.0
            launch(
                "products.cu", "pack", padded * WARP // THREADS,
                own, centre, *own.shape, scale, side, fragments, lengths,
                MODE=LOGSUMEXP, REAL=C_TYPES[self._dtype], **self._macros,
            )  # fmt: skip
            self._sides.append((fragments, lengths, own, len(own), padded))

    def sweep(self, mode: int, values: Any, reg: float, axis: int) -> Any:
        """As `pairs.over_points`, summing over the side `axis`."""
        import cupy

        x, y = self._sides[1 - axis], self._sides[axis]
        rows, count = values.shape
        blocks = rows * x[4] // self._outputs
        splits = max(1, min(_BLOCKS_EACH * card().processors // blocks, count // _SHORTEST_RUN))
        parts = Reductions(mode, self._dtype, rows, x[3], splits)
        macros = parts.macros | self._macros
        levels = cupy.empty((rows, y[4]), self._dtype)
        arguments = cupy.ascontiguousarray(values, dtype="float64"), y[1], rows, count, y[4], levels
        launch("products.cu", "pack_values", blocks_for(levels.size), *arguments, **macros)
        launch(
            "products.cu", "sweep_products", blocks * splits, as_struct(*x), as_struct(*y), levels, rows,
            self._dimensions, 1 / reg, CANCELLED, slack_for(mode, self._dtype, count), *parts.arguments, **macros,
        )  # fmt: skip
        return parts.merged(shifts=x[1] if self.is_rough else None)
