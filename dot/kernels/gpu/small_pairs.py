"""The launches that solve many small pairs on the GPU, as `kernels.pair_loop` and `kernels.pair_scaling` do."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels import formulas, pair_scaling
from dot.kernels.gpu.launch import WARP, as_struct, card, launch, macros_of
from dot.kernels.pair_loop import Ragged
from dot.kernels.simplex import COST_ROUNDING

MOST_BINS = 2048  # of a pair, on both sides together
PADDING = 12  # numbers that the kernels may read beyond the last coordinate
_MOST_AXES = 3  # for which a cost is computed whenever it is needed
_SIZE_STEP = 64  # bins. Pairs of like sizes are launched together, so that small ones take little shared memory.
_RUN_ENTRIES = 2**23  # of the costs, for each processor, between two looks at the clock
_SCALING_BYTES = 56  # of shared memory for each bin
_SIMPLEX_BYTES = 30


def most_bins(is_exact: bool) -> int:
    """Return the most bins of a pair that this device's shared memory holds."""
    fitting = card().shared_bytes // (_SIMPLEX_BYTES if is_exact else _SCALING_BYTES)
    return min(MOST_BINS, fitting // _SIZE_STEP * _SIZE_STEP)


def runs(sizes: HostArray, weight: float) -> Iterator[HostArray]:
    """Cut pairs of these sizes into launches, the largest first. Each entry of their costs counts `weight` times."""
    classes = ((sizes[:, 0] + sizes[:, 1] - 1) // _SIZE_STEP).astype(np.uint8)
    order = np.argsort(classes, kind="stable")
    for same in reversed(np.split(order, np.cumsum(np.bincount(classes))[:-1])):
        if same.size:
            entries = ((int(classes[same[0]]) + 1) * _SIZE_STEP / 2) ** 2
            length = max(card().processors, _RUN_ENTRIES * card().processors / (entries * weight))
            yield from np.array_split(same, int(np.ceil(len(same) / length)))


class Launch:
    """One run of pairs. `matrix` and the measures are on the device, and `pairs` and their `sizes` on the host."""

    def __init__(
        self, kind: formulas.Formula, matrix: Any, left: Ragged, right: Ragged, pairs: HostArray, sizes: HostArray
    ) -> None:
        import cupy

        dimensions = len(left.points)
        self._axes = dimensions if kind in formulas.PLAIN and dimensions <= _MOST_AXES else 0
        self._macros = macros_of(kind) | {"AXES": self._axes}
        self._count = len(pairs)
        self._widest = int(sizes.max())
        self._capacity = -(-int((sizes[:, 0] + sizes[:, 1]).max()) // 8) * 8
        self._entries = 0 if self._axes else int((sizes[:, 0] * sizes[:, 1]).max())
        sides = [field for side in (left, right) for field in (*side, side.points.strides[0] // 8)]
        pairs = cupy.asarray(np.ascontiguousarray(pairs, np.int32))
        self._fields = *sides, dimensions, matrix, matrix.shape[1], pairs, self._count, cupy.zeros(1, np.int32)

    def _start(
        self, file: str, name: str, blocks_each: int, scratch_size: int, *arguments: Any, **options: Any
    ) -> None:
        """With as many blocks as the processors hold at once."""
        import cupy

        blocks = min(self._count, blocks_each * card().processors)
        scratch = cupy.empty((blocks, scratch_size))
        batch = as_struct(*self._fields, self._capacity, scratch, scratch_size)
        launch(file, name, blocks, batch, *arguments, **options, **self._macros)

    def solve_exactly(self, cost_size: float, penalty: float, max_iter: int, vertices: Any = None) -> HostArray:
        """Return what `pair_loop.solve_pairs` gives, and fill `vertices` as it does. Forbidden moves cost `penalty`."""
        import cupy

        out = cupy.empty((self._count, 6))
        shared = self._capacity * (14 + 4 * max(2, self._axes + 1))
        scale = 4.0 ** -np.round(np.log2(cost_size or 1.0) / 2)
        self._start(
            "pair_simplex.cu", "solve_exactly", min(32, 1 + card().shared_bytes // shared),
            3 * self._capacity + self._entries,
            float(scale), float(penalty), COST_ROUNDING, min(max_iter, 2**40), out,
            vertices, 0 if vertices is None else vertices.shape[1], threads=WARP, shared=shared,
        )  # fmt: skip
        return out.get()

    def advance(self, rules: pair_scaling.Rules, states: HostArray, potentials: Any, slots: HostArray) -> HostArray:
        """As `pair_scaling.advance_pairs`. The pairs have the rows `slots` of `potentials`, which is on the device."""
        import cupy

        own = cupy.asarray(states)
        out = cupy.empty((self._count, len(pair_scaling.REPORTED)))
        threads = WARP * min(8, -(-min(self._widest, self._capacity // 2 + WARP // 2) // WARP))
        shared = self._capacity * _SCALING_BYTES
        self._start(
            "pair_scaling.cu", "advance_pairs", min(768 // threads, 1 + card().shared_bytes // shared),
            2 * self._entries,
            as_struct(*map(float, rules), pair_scaling.STAGE_RATIO, pair_scaling.STAGE_TARGET),
            own, cupy.asarray(slots, np.int64), potentials, potentials.shape[1], out, threads=threads, shared=shared,
            IS_BALANCED=int(rules.row_rho == rules.column_rho == np.inf),
        )  # fmt: skip
        states[:] = own.get()
        return out.get()
