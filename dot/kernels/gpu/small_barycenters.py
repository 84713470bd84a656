"""Many small barycenters on a grid in one launch."""

import itertools
from collections.abc import Sequence
from typing import Any

from dot.arrays import HostArray
from dot.kernels.gpu import grid
from dot.kernels.gpu.launch import as_struct, card, launch
from dot.kernels.gpu.small_measures import threads_for
from dot.kernels.grid_tables import Axis
from dot.kernels.small_barycenters import DAMPING, MOST_RELAXED


def advance(
    v: Any, log_mass: Any, mass: Any, weights: Any, starts: HostArray, states: HostArray,
    axes: Sequence[Axis], reg: float, dtype: str,
) -> None:  # fmt: skip
    """As the kernel of `kernels.small_barycenters`, with the sums in `dtype`. It does nothing if a measure is too
    large for this card's shared memory, so that each barycenter is left to the general solver."""
    import cupy

    tables, size = grid.prepared(axes, reg, dtype), v.shape[1]
    shared = 16 * (size + size % 2) + max(tables.line_bytes(axis.length) * (size // axis.length) for axis in axes)
    if shared > card().shared_bytes:
        return
    on_device = cupy.asarray(states)
    launch(
        "small_barycenters.cu", "advance_barycenters", len(states), as_struct(*itertools.chain(*tables.axes)),
        v, cupy.empty_like(v), cupy.empty_like(v), log_mass, mass, weights, cupy.asarray(starts), size, on_device,
        threads=threads_for(size), shared=shared,
        AXES=len(axes), DAMPING=DAMPING, MOST_RELAXED=MOST_RELAXED, **tables.macros,
    )  # fmt: skip
    states[:] = on_device.get()
