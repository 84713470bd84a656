"""`entropic.islands` for the measures of a barycenter, which live in chunks."""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import off_device, to_host
from dot.parallel.chunks import read_only
from dot.solvers.barycenter.chunk import MeasureChunk
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.entropic import islands

_MOST_NUMBERS = 2**23  # bins of all measures, of which the driver gets a few copies
_MOST_MEASURES = 50


class _Parted(NamedTuple):
    parts: HostArray
    levels: HostArray
    supply: HostArray


@read_only
def _parted(chunk: MeasureChunk, reg: float, count: int) -> list[_Parted]:
    grid = chunk.operator
    found = []
    for u, mass in zip(to_host(chunk.project(reg)[0]), to_host(chunk.mass), strict=True):
        parts = islands.parts_of(grid, mass, count)
        parts = np.zeros(len(mass), int) if parts is None else parts
        found.append(_Parted(parts.astype(np.uint8), islands.levels_of(grid, u, parts, reg), np.bincount(parts, mass)))
    return found


def _shift(chunk: MeasureChunk, reg: float, parts: list[HostArray], shifts: list[HostArray]) -> HostArray:
    moves = np.array([own[bins] for own, bins in zip(shifts[chunk.rows], parts[chunk.rows], strict=True)])
    chunk.v = -chunk.operator.logsumexp(chunk.project(reg)[0] + chunk.on_device(moves), reg, 0)
    return off_device(chunk.mean(-chunk.v))


def settle(problem: Barycenter, reg: float, error: float, pace: islands.Pace) -> HostArray | None:
    """If that gains, shift the parts. Returns what all potentials then lack, which is ln q but for a constant."""
    count = len(problem.weights)
    shifts: list[HostArray] = []
    if count <= _MOST_MEASURES and count * problem.size <= _MOST_NUMBERS:
        parts, levels, supplies = map(list, zip(*problem.chunks(_parted, reg, count), strict=True))
        if sum(map(len, levels)) > count:
            shifts = islands.for_barycenter(levels, supplies, problem.weights, 0.01 * error)
    return problem.chunks(_shift, reg, parts, shifts) if pace.has_gained(shifts) else None
