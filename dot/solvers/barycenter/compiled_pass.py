"""The iteration of a chunk of measures on a grid, by the compiled kernels of `kernels/whole_pass.py`."""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry.grid import GridOperator
from dot.geometry.multigrid import Multigrid
from dot.kernels import stencils, whole_pass
from dot.kernels.grid_tables import gibbs_tables
from dot.kernels.team import PIECE, together
from dot.kernels.whole_pass import Grid, Move, Sums, Target
from dot.parallel import limits
from dot.solvers.barycenter.chunk import MeasureChunk

_BINS_AT_ONCE = 2**22  # of one compiled call, unless a single measure has more
_NO_LEVELS = stencils.Levels(np.zeros((0, 0), np.int64), np.zeros((0, 0), np.int64), np.zeros(0))


def is_compiled(operator: Any) -> bool:
    """Return whether the kernels take this cost. Along a single axis, their vectors would be nearly empty."""
    return type(operator) is GridOperator and len(operator.axes) > 1


def grid_of(operator: GridOperator, reg: float, dtype: str, multigrid: Multigrid | None) -> Grid:
    """Return what the kernels need of a pass, with scratch of its own."""
    values = np.empty((1, operator.shape[0]), dtype)
    between = operator.room_between(dtype)
    lack = between[0].view(np.float64)[: values.size]
    wide = values[0] if dtype == "float64" else lack
    levels, work = (_NO_LEVELS, np.zeros(0)) if multigrid is None else (multigrid.levels, multigrid.scratch())
    return Grid(*gibbs_tables(operator.axes, reg, dtype), values, between, levels, wide, lack, work)


def writable(values: Any) -> HostArray:
    """Return an array in the one form that the kernels are compiled for. What Dask has sent may be read-only."""
    return np.require(values, float, ("C", "W"))


def run(chunk: MeasureChunk, grid: Grid, move: Move, target: Target, slot: int, damping: float) -> Sums:
    """Advance the chunk's potentials and history in place, and return its sums."""
    history, (count, size) = chunk.kept["history"], chunk.v.shape
    pieces, depth = -(-size // PIECE), (len(history) + 1) // 2
    sums = Sums(np.empty(size), np.empty(size), np.empty(size), np.zeros((pieces, 2)), np.zeros((pieces, depth, depth)))
    rest = chunk.v, history, writable(chunk.log_mass), writable(chunk.host_weights), move, target, slot, damping, sums
    length = max(1, _BINS_AT_ONCE // size)
    for start in limits.heeded(range(0, count, length)):
        together(whole_pass.whole_pass, size, grid, (start, min(start + length, count)), *rest, effort=8)
    return sums
