"""The mixing of one problem, lent to a GPU for a few passes, so that the host need not wait for each of them."""

from typing import Any

import numpy as np

from dot.arrays.devices import GPU
from dot.kernels.gpu import anderson as gpu
from dot.kernels.gpu.history import pending
from dot.solvers.entropic.anderson import Anderson
from dot.solvers.entropic.diffusion import Correction
from dot.solvers.entropic.precision import Chosen


class Loan:
    """Meanwhile the weights of `anderson` and the damping of `correction` are arrays on the device."""

    def __init__(self, anderson: Anderson, correction: Correction | None) -> None:
        self._anderson = anderson
        self._correction = correction
        guard = correction or Correction()
        self._parts = [anderson.gram, anderson.memory, anderson.weights]
        own = [guard.damping, guard.least_merit, guard.has_failed, 0.0]
        self._mixing = GPU.put(np.concatenate([*(part.ravel() for part in self._parts), own]))
        anderson.weights = self._mixing[None, -4 - anderson.weights.size : -4]
        guard.damping, self.was_setback, self.log_total = self._mixing[-4], self._mixing[-2], self._mixing[-1]

    def choose(self, merit: Any, products: Any, slots: range, chosen: Chosen, log_total: Any = None) -> None:
        """As `Anderson.choose`, or after a setback as `Anderson.retreat`. All three sums are still on the device."""
        anderson = self._anderson
        sums, rounding = (merit, products, log_total), (chosen.epsilon, chosen.noise)
        gpu.choose(self._mixing, anderson.depth, sums, slots, rounding, anderson.passes, self._correction is not None)
        anderson.passes += 1

    def end(self) -> None:
        """Bring all back to the host, in one copy with the sums of the last pass."""
        *parts, own = np.split(pending(self._mixing).get(), np.cumsum([part.size for part in self._parts]))
        for part, values in zip(self._parts, parts, strict=True):
            part[...] = values.reshape(part.shape)
        self._anderson.weights = self._parts[-1]
        if (correction := self._correction) is not None:
            correction.damping, correction.least_merit, correction.has_failed = (
                float(own[0]),
                float(own[1]),
                bool(own[2]),
            )
