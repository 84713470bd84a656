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


def of_inputs(problem: BarycenterProblem, fetch: Callable[[tuple[int, ...]], list[HostArray]]) -> dict[str, HostArray]:
    """`fetch(shape)` gives the first measures in that shape, flattened."""
    spaces = [problem.spaces[number % len(problem.spaces)] for number in range(min(len(problem.measures), COUNT))]
    located = [space for space in spaces if isinstance(space, Points) and space.x.shape[1] == space.y.shape[1]]
    if len(located) == len(spaces) and len({space.x.shape[1] for space in located}) == 1:
        tables = []
        for number, (space, mass) in enumerate(zip(located, fetch((-1,)), strict=True)):
            some = np.flatnonzero(mass)[:: math.ceil(np.count_nonzero(mass) / _POINTS)]
            tables.append(np.column_stack([np.full(len(some), number), mass[some], space.x[some, :2]]))
        return {"support": located[0].y, "preview_points": np.concatenate(tables)}
    if all(sizes(space)[0] == problem.size for space in spaces):
        return {"preview": np.array(fetch(problem.shape), dtype=np.float32)}
    return {}
