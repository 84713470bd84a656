"""A pass over costs that come strip by strip, such as those of a user's function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import finite_or, logsumexp, namespace, on_host
from dot.kernels.gpu import pairs as gpu
from dot.kernels.points import LOGSUMEXP, MAXIMUM
from dot.parallel import limits

TILE_ENTRIES = 2**19
GPU_ENTRIES = 2**25


def _reduced(mode: int, cost: Any, values: HostArray, reg: float) -> HostArray:
    level = values[:, None, :] - cost / reg
    result = [level.max(axis=2) if mode == MAXIMUM else logsumexp(level)]
    if mode not in (MAXIMUM, LOGSUMEXP):
        weights = np.exp(level - finite_or(result[0], 0.0)[:, :, None])
        result.append(np.sum(weights * finite_or(cost, 0.0), axis=2))
    return np.stack(result, axis=1)


def reduce_strips(mode: int, strip: Callable[[slice], Array], size: int, values: Any, reg: float) -> Array:
    """As `kernels.points.sweep`, where `strip(outputs)` gives the costs of some outputs to all inputs."""
    is_here = on_host(values)
    height = max(1, TILE_ENTRIES // math.prod(values.shape) if is_here else GPU_ENTRIES // values.shape[1])
    reduce = _reduced if is_here else gpu.over_matrix
    starts = limits.heeded(range(0, size, height))
    results = [reduce(mode, strip(slice(start, min(start + height, size))), values, reg) for start in starts]
    return results[0] if len(results) == 1 else namespace(values).concat(results, axis=2)
