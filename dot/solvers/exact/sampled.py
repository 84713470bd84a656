"""A start for large clouds of many dimensions, which have no useful clusters: from a sample of their points."""

import math

import numpy as np

from dot.arrays.devices import CPU, Device
from dot.arrays.functions import to_host
from dot.geometry.build import restricted
from dot.geometry.dense import MatrixOperator
from dot.geometry.operator import ALL
from dot.geometry.points import PointsOperator
from dot.problems.starts import TransportStart
from dot.solvers.network.levels import MOST_DIMENSIONS, MOST_HELD
from dot.solvers.problem import Transport

_SAMPLE = 1500  # points of each side
_PASSES = 15  # at each blur
_BLURS = 32, 16, 8, 4, 2, 1  # times the last
_SHARPEST = 0.1  # of how much more a point's typical near move costs than its cheapest


def start_for(problem: Transport, device: Device = CPU) -> TransportStart | None:
    """It finds how groups of points must trade, which is what takes the simplex most rounds."""
    operator = problem.operator.unsplit
    is_large = (
        isinstance(operator, PointsOperator)
        and len(operator.x) > MOST_DIMENSIONS
        and math.prod(operator.shape) > MOST_HELD
    )
    if not is_large or not problem.is_balanced:
        return None
    levels = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
    rows, columns = (np.searchsorted(np.cumsum(to_host(mass)[0]), levels) for mass in (problem.a, problem.b))
    costs = operator.block(rows, columns)
    near = np.partition(costs, (0, _SAMPLE // 100), axis=1)
    if not (least := _SHARPEST * float(np.median(near[:, _SAMPLE // 100] - near[:, 0]))):
        return None
    sample = MatrixOperator(costs, 2 * costs.nbytes)
    g = device.put(np.zeros((1, _SAMPLE)))
    for reg in np.repeat(_BLURS, _PASSES) * least:
        f = -reg * sample.logsumexp(g / reg, reg)
        g = -reg * sample.logsumexp(f / reg, reg, 0)
    (f,) = -least * to_host(restricted(operator, ALL, columns).logsumexp(g / least, least))
    return TransportStart(least, math.nan, math.nan, f, to_host(g)[0])
