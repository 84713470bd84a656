"""The costs between all vertices of a graph, found on the GPU."""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.kernels.gpu.launch import WARP, card, launch
from dot.kernels.paths import Arcs
from dot.parallel import limits


def all_costs(arcs: Arcs, is_open: HostArray, power: int) -> Any:
    """Return the lengths of the shortest paths to this power, with inf where there is none."""
    import cupy

    size = len(is_open)
    kinds = np.int64, np.int32, np.float64, np.bool_
    graph = [cupy.asarray(np.asarray(part, kind)) for part, kind in zip((*arcs, is_open), kinds, strict=True)]
    costs = cupy.empty((size, size))
    at_once = 2 * card().processors
    marks = cupy.empty((at_once, 2, size), np.uint8)
    for first in limits.heeded(range(0, size, at_once * WARP)):
        blocks = min(at_once, -(-(size - first) // WARP))
        launch("paths.cu", "all_paths", blocks, *graph, size, first, int(power), marks, costs, threads=1024)
        cupy.cuda.get_current_stream().synchronize()  # so that the limits are heeded
    return costs
