"""One Gibbs kernel in single precision for the sums along both axes: a quarter of the memory of `gibbs`.

Its entries are rounded once, and all sums are in double precision. So passes with it converge, to marginals that
are wrong by about 1e-8.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or
from dot.kernels.points import gibbs_rows
from dot.kernels.powers import LN_2
from dot.kernels.products import times, times_transposed
from dot.parallel import limits

ERROR = 3e-7  # down to which a solver may iterate with it
_GAIN = 120.0  # binary orders of the largest entry of a row
_FLOOR = 240.0  # below that, at which entries are dropped
_SAFE = 2.0 ** (_GAIN - _FLOOR + 30)  # times the total of the factors: a sum above it owes nothing to those
_ROWS = 64


class SingleKernel:
    """`strip(rows)` gives the costs of some rows, and ``shared(work, rows)`` has threads work on runs of them."""

    def __init__(self, strip: Callable[[slice], HostArray], shape: tuple[int, int], shared: Callable[..., Any]) -> None:
        self._strip = strip
        self._shared = shared
        self._entries = np.empty(shape, np.float32)
        self._tops = np.empty(shape[0])
        self._reference = np.zeros(shape[1])
        self._reg = np.nan

    def _absorb(self, v: HostArray, reg: float) -> None:
        self._reg = np.nan
        self._reference = v.copy()

        def fill(run: slice) -> None:
            for start in limits.heeded(range(run.start, run.stop, _ROWS)):
                rows = slice(start, min(start + _ROWS, run.stop))
                costs = self._strip(rows)
                gibbs_rows(costs, self._reference, reg, _FLOOR, _GAIN, costs, self._tops[rows])
                self._entries[rows] = costs

        self._shared(fill, len(self._tops))
        self._reg = reg

    def _sums(self, h: HostArray, axis: int) -> HostArray | None:
        is_seen = self._reference > -np.inf
        reference = finite_or(self._reference, 0.0)
        levels = h - reference if axis else h + self._tops
        if not np.isfinite(top := levels.max()) or (axis and (h[~is_seen] > -np.inf).any()):
            return None
        factors = np.exp(np.maximum(levels - top, -500.0))
        if axis:
            sums = np.concatenate(self._shared(lambda run: times(self._entries[run], factors), len(self._tops)))
        else:
            parts = self._shared(lambda run: times_transposed(self._entries[run], factors[run]), len(self._tops))
            sums = np.sum(parts, axis=0)
        if sums[slice(None) if axis else is_seen].min() < _SAFE * factors.sum():
            return None
        return np.log(np.maximum(sums, _SAFE)) + (top - _GAIN * LN_2) + (self._tops if axis else -reference)

    def logsumexp(self, h: HostArray, reg: float, axis: int) -> HostArray | None:
        """For one vector; None where the stable pass must serve. The sums of empty columns are of no use."""
        found = self._sums(h, axis) if reg == self._reg else None
        if found is None and axis == 1 and np.isfinite(h.max()):
            self._absorb(h, reg)
            return self._sums(h, axis)
        if found is None:
            self._reg = np.nan
        return found
