"""An iteration of a barycenter in one launch, for measures on a grid that are small enough for shared memory."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from dot.arrays import HostArray
from dot.kernels.gpu import grid, history
from dot.kernels.gpu.launch import C_TYPES, WARP, as_struct, card, constant, launch
from dot.kernels.gpu.stencils import Cycle
from dot.kernels.grid_tables import Axis

_MOST_BINS = 4096
_MOST_THREADS = 256


def threads_for(size: int) -> int:
    """Return the threads of a block that holds a measure of so many bins."""
    return min(WARP * -(-size // (grid.TILE * WARP)), _MOST_THREADS)


class Sums(NamedTuple):
    """Over the measures, by their weights."""

    log_columns: Any
    step: Any
    potential: Any
    numbers: history.Sums  # the error, the dual objective, and the products of the remembered steps


class WholePass:
    """For potentials of this `shape`, with the multigrid `cycle` if there is one."""

    def __init__(
        self, axes: Sequence[Axis], reg: float, dtype: str, cycle: Cycle | None, shape: tuple[int, int]
    ) -> None:
        self._tables = grid.prepared(axes, reg, dtype)
        self._cycle = cycle
        self._rows, self._size = shape
        padded = self._size + self._size % 2
        for_axes = max(self._tables.line_bytes(axis.length) * (self._size // axis.length) for axis in axes)
        self._shared = 8 * padded + max(8 * padded + for_axes, 8 * sum(cycle.room()) if cycle else 0)

    @property
    def fits(self) -> bool:
        return self._size <= _MOST_BINS and self._shared <= card().shared_bytes

    def run(
        self,
        v: Any,
        past: Any,
        move: tuple[Any, HostArray, int, Any],
        log_mass: Any,
        weights: Any,
        barycenters: tuple[Any, Any],
        slot: int,
        damping: Any,
    ) -> Sums:
        """Change `v` and the history `past` in place. `barycenters` has the logarithm, and the barycenter itself.

        `move` has the weights of the mix, those of the plain step, the slot for the move, and the offset.
        """
        import cupy

        rows, size, cycle = self._rows, self._size, self._cycle
        depth = (len(past) + 1) // 2
        threads = threads_for(size)
        resident = card().processors * max(1, min(3 * _MOST_THREADS // threads, card().shared_bytes // self._shared))
        blocks = -(-rows // -(-rows // resident))
        parts = cupy.empty((blocks, 3 * size + 2 + depth**2))
        correction = (cycle.table, len(cycle.levels), cycle.room()[0], cycle.buffer) if cycle else (None, 0, 0, None)
        mix, damping = cupy.asarray(move[0]), constant([damping], v) if isinstance(damping, float) else damping
        launch(
            "small_measures.cu", "whole_pass", blocks,
            as_struct(*itertools.chain(*self._tables.axes)), as_struct(mix, constant(move[1], v), *move[2:]),
            as_struct(*correction, damping), v, past, log_mass, weights, *barycenters, rows, size, slot, parts,
            threads=threads, shared=self._shared,
            AXES=len(self._tables.axes), DEPTH=depth, KEPT=C_TYPES[past.dtype.name], **self._tables.macros,
        )  # fmt: skip
        sums = history.mean(None, parts)
        return Sums(sums[:size], sums[size : 2 * size], sums[2 * size : 3 * size], history.pending(sums[3 * size :]))
