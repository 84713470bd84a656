"""Log-sum-exps by matrix products with the Gibbs kernel, for as long as that is provably accurate.

A reference potential is absorbed into the kernel, and its tiny entries are dropped. A sum that is
far above what was dropped is exact to rounding; any other row goes to the stable pass.
"""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or
from dot.kernels.points import gibbs_rows
from dot.kernels.powers import LN_2
from dot.parallel import limits

# Both factors span this many binary orders, centred on 1, so no product is denormal or infinite.
_RANGE = {"float64": 960.0, "float32": 100.0}
_STRIP_ENTRIES = 2**17

# The costs from some outputs to all inputs. It is not kept: a cycle with its operator would delay freeing the kernel.
Strip = Callable[[slice], HostArray]


class _Kernel(NamedTuple):
    reference: HostArray
    entries: HostArray
    tops: HostArray


class Gibbs:
    """The kernel for sums along one axis, at one regularisation.

    With `keep`, it is held between calls; without, each strip is exponentiated once per call for the whole batch.
    """

    def __init__(self, size: int, reg: float, dtype: str, keep: bool) -> None:
        self._size = size
        self._reg = reg
        self._dtype = dtype
        self._keep = keep
        self._kernel: _Kernel | None = None
        self._lock = threading.Lock()
        self._credit = 3.0  # earned by products that held, spent by those that did not

    def _strips(self, strip: Strip, reference: HostArray) -> Iterator[tuple[slice, HostArray, HostArray]]:
        height = max(16, _STRIP_ENTRIES // len(reference))
        span = _RANGE[self._dtype]
        for start in limits.heeded(range(0, self._size, height)):
            outputs = slice(start, min(start + height, self._size))
            cost = np.ascontiguousarray(strip(outputs))
            entries = np.empty_like(cost)
            tops = np.empty(len(cost))
            gibbs_rows(cost, reference, self._reg, span, span / 2, entries, tops)
            yield outputs, entries, tops

    def _absorb(self, strip: Strip, reference: HostArray) -> _Kernel:
        kernel = _Kernel(reference, np.empty((self._size, len(reference)), self._dtype), np.empty(self._size))
        for outputs, entries, tops in self._strips(strip, reference):
            kernel.entries[outputs] = entries
            kernel.tops[outputs] = tops
        return kernel

    def _multiply(
        self, strip: Strip, h: HostArray, reference: HostArray, kernel: _Kernel | None
    ) -> tuple[HostArray, HostArray]:
        span = _RANGE[self._dtype] * LN_2
        level = h - finite_or(reference, 0.0)
        top = finite_or(level.max(axis=1, keepdims=True), 0.0)
        level -= top - span / 2
        factors = np.exp(np.maximum(level, -span / 2)).astype(self._dtype, copy=False)
        if kernel is not None:
            sums = factors @ kernel.entries.T
            tops = kernel.tops
        else:
            sums = np.empty((len(h), self._size))
            tops = np.empty(self._size)
            for outputs, entries, strip_tops in self._strips(strip, reference):
                sums[:, outputs] = factors @ entries.T
                tops[outputs] = strip_tops
        # At this scale, what one term lost is at most 1.
        accurate = sums.min(axis=1) > h.shape[1] / np.finfo(self._dtype).eps
        if (unseen := reference == -np.inf).any():
            accurate &= (h[:, unseen] == -np.inf).all(axis=1)
        return np.log(np.maximum(sums, 1.0), dtype=np.float64) + (top - span) + tops, accurate

    def logsumexp(self, h: HostArray, strip: Strip, stable: Callable[[HostArray], HostArray]) -> HostArray:
        if self._credit <= 0:
            return stable(h)
        if (kernel := self._kernel) is not None:
            out, accurate = self._multiply(strip, h, kernel.reference, kernel)
            if accurate.all():
                self._credit = min(self._credit + 0.25, 8.0)
                return out
            self._credit -= 1
        reference = (h - finite_or(h.max(axis=1, keepdims=True), 0.0)).max(axis=0)
        if len(h) > 1:  # other batches may have mass where this one has none
            reference = finite_or(reference, np.min(reference, where=reference > -np.inf, initial=0.0))
        if self._keep:
            with self._lock:
                if self._kernel is kernel:
                    self._kernel = kernel = None
                    self._kernel = self._absorb(strip, reference)
                kernel = self._kernel
        out, accurate = self._multiply(strip, h, reference if kernel is None else kernel.reference, kernel)
        if not accurate.all():
            self._credit -= 2 * (1 - accurate.mean())
            out[~accurate] = stable(h[~accurate])
        return out


class GibbsCache:
    """The kernels of one operator, within `budget` bytes."""

    def __init__(self, shape: tuple[int, int], budget: float) -> None:
        self._shape = shape
        self._budget = budget
        self._kernels: dict[tuple[float, int, str], Gibbs] = {}
        self._lock = threading.Lock()

    def fits(self, dtype: str) -> int:
        """How many regularisations can be held at once, for both axes."""
        return int(self._budget // (2 * self._shape[0] * self._shape[1] * np.dtype(dtype).itemsize))

    def get(self, reg: float, axis: int, dtype: str) -> Gibbs:
        # A batch of pairs is at several stages at once; a large problem is at one.
        most = 2 * max(1, min(self.fits(dtype), 2**23 // (self._shape[0] * self._shape[1]), 16))
        with self._lock:
            key = reg, axis, dtype
            kernel = self._kernels.pop(key, None)
            while len(self._kernels) >= most:
                del self._kernels[next(iter(self._kernels))]
            self._kernels[key] = kernel or Gibbs(self._shape[1 - axis], reg, dtype, self.fits(dtype) > 0)
            return self._kernels[key]
