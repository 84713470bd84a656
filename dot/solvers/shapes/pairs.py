"""Many pairs of shapes, for a matrix or a search."""

from functools import lru_cache
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.parallel import limits
from dot.solvers.prepared import Solved
from dot.solvers.shapes.descent import GromovDescent
from dot.solvers.shapes.profiles import MOST_IN_CACHE, Inner, sketch
from dot.solvers.state import Status

_KEPT_ENTRIES = 2**22  # of the distances of shapes that serve in several pairs


class ShapePairs:
    """Keeps what it has prepared of the last shapes, since most pairs share theirs with others."""

    def __init__(self, alpha: float, max_iter: int, most_points: int) -> None:
        self.alpha = alpha
        self.max_iter = max_iter
        self._inner = lru_cache(max(2, _KEPT_ENTRIES // most_points**2))(Inner.of)

    def solve(self, first: Any, second: Any) -> Solved:
        left, right = self._inner(first), self._inner(second)
        solver = GromovDescent(left, right, self.alpha)
        stride = 1 + 4 * MOST_IN_CACHE // (len(left.masses) * len(right.masses))
        state = solver.start()
        while not state.status and state.iterations < self.max_iter:
            limits.check()
            solver.stride = min(stride, self.max_iter - state.iterations)
            solver.step(state)
        return Solved(solver.finish(state), state.status or Status.MAX_ITER, state.iterations)


class ShapeSketches:
    """Lower bounds on the costs from any shapes to these."""

    def __init__(self, shapes: list[Any], alpha: float) -> None:
        self.alpha = alpha
        self.sketches = self._of(shapes)

    def _of(self, shapes: list[Any]) -> HostArray:
        return np.array([sketch(shape, self.alpha) for shape in shapes])

    def bounds(self, shapes: list[Any]) -> HostArray:
        from scipy.spatial.distance import cdist

        own = self._of(shapes)
        rounding = 1e-12 * (np.linalg.norm(own, axis=1)[:, None] + np.linalg.norm(self.sketches, axis=1))
        return np.asarray(np.maximum(cdist(own, self.sketches) - rounding, 0) ** 2)
