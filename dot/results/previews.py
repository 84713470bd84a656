"""A few of a barycenter's inputs, kept small, so that its result can draw them."""

import math
from collections.abc import Callable

import numpy as np

from dot.arrays import HostArray
from dot.geometry.spaces import Points, sizes
from dot.io.plots import heaviest_slice
from dot.problems.barycenter import BarycenterProblem

COUNT = 6
_POINTS = 1500


def flattened(measure: HostArray) -> HostArray:
    """A volume as one slice."""
    return heaviest_slice(measure)[0] if measure.ndim > 2 else measure


def of_clouds(clouds: list[tuple[HostArray, HostArray]]) -> HostArray:
    """From points and masses: rows of a cloud's number, a mass, and up to two coordinates."""
    tables = []
    for number, (points, mass) in enumerate(clouds):
        some = np.flatnonzero(mass)[:: math.ceil(np.count_nonzero(mass) / _POINTS)]
        tables.append(np.column_stack([np.full(len(some), number), mass[some], points[some, :2]]))
    return np.concatenate(tables)


def of_inputs(problem: BarycenterProblem, fetch: Callable[[tuple[int, ...]], list[HostArray]]) -> dict[str, HostArray]:
    """`fetch(shape)` gives the first measures in that shape, flattened."""
    spaces = [problem.spaces[number % len(problem.spaces)] for number in range(min(len(problem.measures), COUNT))]
    located = [space for space in spaces if isinstance(space, Points) and space.x.shape[1] == space.y.shape[1]]
    if len(located) == len(spaces) and len({space.x.shape[1] for space in located}) == 1:
        clouds = [(space.x, mass) for space, mass in zip(located, fetch((-1,)), strict=True)]
        return {"preview_points": of_clouds(clouds)}
    if all(sizes(space)[0] == problem.size for space in spaces):
        return {"preview": np.array(fetch(problem.shape), dtype=np.float32)}
    return {}
