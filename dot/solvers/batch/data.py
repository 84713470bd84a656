"""What the solvers of many pairs are given, and what they hand back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import on_gpu, to_host
from dot.geometry.spaces import Cloud
from dot.solvers.prepared import Solved
from dot.solvers.state import Status

IsOver = Callable[[], bool]

OUTCOME = np.dtype([
    ("cost", "f8"), ("lower", "f8"), ("objective", "f8"),
    ("status", "u1"), ("iterations", "i8"), ("error", "f8"), ("reg", "f8"), ("was_finished", "?"),
])  # fmt: skip
PAIR = np.dtype([("query", "i8"), ("candidate", "i8"), ("outcome", OUTCOME)])  # of a search
UNSOLVED = np.array((math.nan, math.nan, math.nan, Status.UNSOLVED, 0, 0.0, math.nan, False), OUTCOME)


@dataclass
class Side:
    """A run of measures as a request's `shares`: rows of an array, or the weights of clouds."""

    masses: Any
    clouds: list[Cloud] | None = None

    @cached_property
    def supports(self) -> HostArray:
        if not isinstance(self.masses, list):
            return to_host(np.count_nonzero(self.masses, axis=1))
        return np.array([np.count_nonzero(mass) for mass in self.masses])

    @cached_property
    def totals(self) -> HostArray:
        return np.array([mass.sum() for mass in self.masses])

    @cached_property
    def at_mass_one(self) -> "Side":
        shares = [mass / total for mass, total in zip(self.masses, self.totals, strict=True)]
        return Side(shares if self.clouds else np.array(shares), self.clouds)

    def taken(self, rows: HostArray) -> "Side":
        if self.clouds is None:
            return Side(self.masses[rows])
        return Side([self.masses[row] for row in rows], [self.clouds[row] for row in rows])

    @property
    def on_host(self) -> "Side":
        return self._from_device if on_gpu(self.masses) else self

    @cached_property
    def _from_device(self) -> "Side":
        return Side(to_host(self.masses))


INFEASIBLE = np.array((math.inf, math.inf, math.inf, Status.INFEASIBLE, 0, 0.0, 0.0, False), OUTCOME)


def outcome(solved: Solved | None) -> Any:
    """As a row of OUTCOME."""
    if solved is None:
        return UNSOLVED
    bounds, status, iterations = solved
    if status == Status.INFEASIBLE:
        return INFEASIBLE
    # A matrix has no room for "only an estimate".
    cost = bounds.cost if bounds.certified else math.inf
    if not bounds.certified and status == Status.CONVERGED:
        status = Status.STALLED
    return cost, bounds.lower, bounds.objective, status, iterations, bounds.error, bounds.reg, bounds.was_finished
