"""Passes in the cheapest precision that still makes progress."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.devices import GPU
from dot.geometry import single_kernel
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator
from dot.problems.request import Request

_MERIT_SHARE = 0.02  # of a pass's rounding, which is what is left of it in a mean over the bins


class Chosen(NamedTuple):
    """The precision of one pass, and what its rounding does to an objective."""

    dtype: str = "float64"
    epsilon: float = float(np.finfo("float64").eps)  # relative to the objective's size
    noise: float = 0.0  # beside that
    serves_until: float = 0.0  # this marginal error

    def allowance(self, merit: HostArray) -> HostArray:
        """Return how much this objective can rise by rounding alone."""
        return np.asarray((np.abs(merit) + 10) * self.epsilon * 8 + self.noise)


@dataclass(frozen=True)
class Precision:
    """A lower precision serves only while the error is above what its rounding causes."""

    wanted: str = "float64"  # as `Request.dtype`
    is_on_gpu: bool = False

    @classmethod
    def of(cls, request: Request) -> "Precision":
        return cls(request.dtype, request.device == GPU)

    def choose(self, operator: Operator, costs: CostRange, reg: float, error: float) -> Chosen:
        """For the next pass. `error` is the least that any pass at this regularisation has had."""
        size = costs.span + costs.size
        if self.wanted == "float64" or (self.wanted == "auto" and not self.is_on_gpu):
            return Chosen()
        if not self.is_on_gpu:
            rounding = single_kernel.ERROR if self.wanted == "mixed" else 2e-6 + 3e-8 * size / reg
            return Chosen("float32", float(np.finfo("float32").eps)) if error > rounding else Chosen()
        roundings = operator.roundings(reg, size)
        for dtype, rounding in roundings.items():
            if error > rounding and self.wanted in ("auto", dtype):
                return Chosen(dtype, noise=_MERIT_SHARE * roundings["float32"], serves_until=rounding)
        return Chosen()


@dataclass(frozen=True)
class InPrecision:
    """An operator that sums in `dtype`, for a batch whose rows are all at one regularisation."""

    operator: Operator
    dtype: str

    def logsumexp(self, h: Array, reg: HostArray, axis: int) -> Array:
        return self.operator.logsumexp(h, float(reg[0]), axis, self.dtype)
