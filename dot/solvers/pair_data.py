"""What the solvers of many pairs are given, and what they hand back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.geometry.spaces import Cloud
from dot.solvers.problem import Certificate
from dot.state import Status

IsOver = Callable[[], bool]

OUTCOME = np.dtype([
    ("cost", "f8"), ("lower", "f8"), ("objective", "f8"),
    ("status", "u1"), ("iterations", "i8"), ("error", "f8"), ("reg", "f8"),
])  # fmt: skip
UNSOLVED = np.array((math.nan, math.nan, math.nan, Status.UNSOLVED, 0, 0.0, math.nan), OUTCOME)


@dataclass
class Side:
    """A run of measures with mass one: rows of an array, or the weights of clouds."""

    masses: Any
    clouds: list[Cloud] | None = None

    @property
    def supports(self) -> Array:
        return np.array([np.count_nonzero(mass) for mass in self.masses])


def outcome(bounds: Certificate, status: Status, iterations: int) -> tuple[Any, ...]:
    if status == Status.INFEASIBLE:
        return math.inf, math.inf, math.inf, status, iterations, 0.0, 0.0
    # A matrix has no room for "only an estimate".
    cost, status = (bounds.cost, status) if bounds.certified else (math.inf, max(status, Status.STALLED))
    return cost, bounds.lower, bounds.objective, status, iterations, bounds.error, bounds.reg
