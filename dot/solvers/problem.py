"""What the transport methods are given, and what they hand back."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dot.arrays import Array, beside, namespace
from dot.geometry.operator import Operator
from dot.geometry.survey import Survey


def take(batch: Array, problems: Array) -> Array:
    """Some rows of a batch on any device. `problems` are indices on the host."""
    return namespace(batch).take(batch, beside(problems, batch), axis=0)


@dataclass(frozen=True)
class Transport:
    """A batch of problems, scaled so that each plan has mass one. If `partial`, a and b are only limits."""

    operator: Operator
    a: Array
    b: Array
    survey: Survey
    partial: bool = False

    def select(self, problems: Array) -> "Transport":
        if len(problems) == self.a.shape[0]:
            return self
        return replace(
            self, operator=self.operator.select(problems), a=take(self.a, problems), b=take(self.b, problems)
        )


class Entries(NamedTuple):
    """A sparse plan. A pair of bins may come more than once."""

    rows: Array
    columns: Array
    masses: Array

    @staticmethod
    def none() -> "Entries":
        return Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @staticmethod
    def of(plan: Array) -> "Entries":
        rows, columns = np.nonzero(plan)
        return Entries(rows, columns, plan[rows, columns])

    @staticmethod
    def joined(parts: "list[Entries]") -> "Entries":
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Plan:
    """exp(u[i] + v[j] - C[i, j] / reg) + patch_rows[i] * patch_columns[j] + the sparse entries."""

    entries: Entries = field(default_factory=Entries.none)
    reg: float = 0.0  # 0 for a plan of sparse entries alone
    u: Array = None
    v: Array = None
    patch_rows: Array = None
    patch_columns: Array = None


@dataclass(frozen=True)
class Certificate:
    """Bounds on the unregularised optimum, and what they rest on."""

    cost: float
    lower: float
    repair: float  # how much of the gap is due to mending the marginals
    error: float
    reg: float
    certified: bool = True  # if not, `cost` is that of a plan that misses the marginals by `error`
    objective: float = np.nan
    noise: float = 0.0  # what `cost` includes against rounding; it grows as reg shrinks
    plan: Plan | None = None
    potentials: tuple[Array, Array] | None = None  # of the regularised problem
    feasible_potentials: tuple[Array, Array] | None = None
    barycenter: Array = None
    costs: Array = None
