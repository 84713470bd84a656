"""The costs between the projections of two clouds on many lines."""

import math

import numpy as np

from dot.arrays import HostArray
from dot.kernels.formulas import Formula
from dot.kernels.pair_loop import Ragged, solve_lines
from dot.parallel.chunks import idle_threads, map_in_threads

_PIECE_NUMBERS = 2**17  # projections that a thread sorts at once


def _projected(points: HostArray, masses: HostArray, directions: HostArray) -> Ragged:
    places = directions @ points.T
    if masses.min() == masses.max():
        places.sort(axis=1)
        ordered = np.tile(masses, len(places))
    else:
        order = np.argsort(places, axis=1)
        places, ordered = np.take_along_axis(places, order, axis=1), masses[order].ravel()
    return Ragged(len(masses) * np.arange(len(places) + 1), places.reshape(1, -1), ordered)


def line_costs(sides: list[tuple[HostArray, HostArray]], directions: HostArray, power: float) -> HostArray:
    """Return the exact cost along each direction. Each side has its points, and their masses of total one."""
    centre = sides[0][1] @ sides[0][0]  # far from the origin, a projection would round away what matters
    sides = [(points[masses > 0] - centre, masses[masses > 0]) for points, masses in sides]

    def along(some: HostArray) -> HostArray:
        left, right = (_projected(*side, some) for side in sides)
        out = np.empty((len(some), 6))
        solve_lines(Formula(2.0, float(power)), left, right, np.arange(len(some)).repeat(2).reshape(-1, 2), out)
        return out[:, 0]

    fewest = min(16, sides[0][0].shape[1])  # so that each reading of the points serves several directions
    size = max(fewest, _PIECE_NUMBERS // sum(len(masses) for _, masses in sides))
    pieces = np.array_split(directions, math.ceil(len(directions) / size))
    return np.concatenate(map_in_threads(along, pieces, idle_threads.get()))
