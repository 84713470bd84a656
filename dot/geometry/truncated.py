"""Log-sum-exps between points by a sparse Gibbs kernel, for as long as that is provably accurate (Schmitzer, 2019).

Each row of a batch has its own kernel, with an earlier potential absorbed and all but the largest entries dropped.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or
from dot.kernels.formulas import Formula
from dot.kernels.truncation import entries_within

ENTRY_BYTES = 12
_SLACK = 52.0  # how far below its top an output's entries are kept
_DIGITS = 30.0  # a sum must be this far above all that was dropped from it, even if each was as large as can be
_VECTOR = 32  # numbers that the kernel may read beyond the last point
_PAYS_AFTER = 3  # uses of a kernel


class _Kernel(NamedTuple):
    reference: HostArray
    entries: Any
    tops: HostArray

    def logsumexp(self, h: HostArray) -> HostArray | None:
        """None if the potential has moved too far."""
        is_seen = self.reference > -np.inf
        if (h[~is_seen] > -np.inf).any():
            return None
        drift = h - finite_or(self.reference, 0.0)
        highest = drift.max()
        sums = self.entries @ np.exp(np.maximum(drift - highest, -600.0))
        is_accurate = sums.min() > len(h) * math.exp(_DIGITS - _SLACK)
        return np.log(sums) + highest + self.tops if is_accurate else None


class Truncated:
    """For one row of a batch, at one regularisation. x are the outputs and y the inputs, each sorted in space."""

    def __init__(self, kind: Formula, x: HostArray, y: HostArray, reg: float, most_entries: int) -> None:
        self.reg = reg
        self._kind = kind
        self._x = x
        self._y = y
        self._most_entries = most_entries
        self._kernel: _Kernel | None = None
        self._uses = 0
        self._rest = 4.0  # passes to wait, since potentials move far at the start of a stage

    def _absorb(self, h: HostArray) -> _Kernel | None:
        from scipy.sparse import csr_array

        present = np.flatnonzero(h > -np.inf)
        inputs = np.zeros((len(self._y) + 2, len(present) + _VECTOR))
        inputs[:, : len(present)] = np.vstack([self._y[:, present], h[present], present])
        size = self._x.shape[1]
        firsts = np.zeros(size + 1, np.int32)
        numbers = np.empty(self._most_entries, np.int32)
        levels = np.empty(self._most_entries)
        tops = np.empty(size)
        kept = firsts, numbers, levels, tops
        if not entries_within(self._kind, self._x, inputs, len(present), 1 / self.reg, _SLACK, *kept):
            return None
        used = firsts[-1]
        return _Kernel(
            h.copy(), csr_array((np.exp(levels[:used]), numbers[:used].copy(), firsts), (size, len(h))), tops
        )

    def logsumexp(self, h: HostArray, stable: Callable[[], HostArray]) -> HostArray:
        if not np.isfinite(h.max()):
            return stable()
        if (kernel := self._kernel) is not None:
            if (sums := kernel.logsumexp(h)) is not None:
                self._uses += 1
                return sums
            self._kernel = None
            self._rest = 0 if self._uses >= _PAYS_AFTER else 2 * _PAYS_AFTER
        self._rest -= 1
        if self._rest >= 0:
            return stable()
        self._uses = 0
        self._kernel = kernel = self._absorb(h)
        if kernel is None or (sums := kernel.logsumexp(h)) is None:
            self._rest = math.inf
            return stable()
        return sums
