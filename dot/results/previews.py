"""A few of a barycenter's inputs, kept small, so that its result can draw them."""

import math
from collections.abc import Sequence

import numpy as np

from dot.arrays import HostArray
from dot.geometry.spaces import Space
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


def _spaces(problem: BarycenterProblem) -> list[Space]:
    return [problem.spaces[number % len(problem.spaces)] for number in range(min(len(problem.measures), COUNT))]


def _points(problem: BarycenterProblem) -> list[HostArray]:
    """Those of the first measures, if they can all be drawn beside the barycenter's."""
    spaces = _spaces(problem)
    supports = [space.supports for space in spaces if space.supports and space.domain is None]
    located = [x for x, y in supports if x.shape[1] == y.shape[1]]
    return located if len(located) == len(spaces) and len({x.shape[1] for x in located}) == 1 else []


def shape_for(problem: BarycenterProblem) -> tuple[int, ...] | None:
    """That in which the first measures are wanted; None if they cannot be drawn."""
    if _points(problem):
        return (-1,)
    if problem.spaces[0].domain is not None and len(problem.shape) > 2:
        return None
    return problem.shape if all(space.sizes[0] == problem.size for space in _spaces(problem)) else None


def of_inputs(problem: BarycenterProblem, measures: Sequence[HostArray]) -> dict[str, HostArray]:
    """From the first measures in that shape, flattened."""
    if not measures:
        return {}
    if points := _points(problem):
        return {"preview_points": of_clouds(list(zip(points, measures, strict=True)))}
    return {"preview": np.array(measures, dtype=np.float32)}
