"""What the transport methods are given, and what they hand back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import Device
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator
from dot.problems.marginals import Marginal
from dot.problems.request import Goal
from dot.problems.starts import TransportStart
from dot.solvers.state import Status


@dataclass(frozen=True)
class Transport:
    """A batch of problems, scaled so that each plan has mass one."""

    operator: Operator
    rows: Marginal
    columns: Marginal
    cost_range: CostRange

    @property
    def a(self) -> Any:
        return self.rows.mass

    @property
    def b(self) -> Any:
        return self.columns.mass

    @property
    def is_balanced(self) -> bool:
        return self.rows.fixes_sums and self.columns.fixes_sums

    def select(self, problems: HostArray) -> "Transport":
        if len(problems) == self.a.shape[0]:
            return self
        return replace(self, rows=self.rows.take(problems), columns=self.columns.take(problems))

    def on(self, device: Device) -> "Transport":
        return replace(self, rows=self.rows.on(device), columns=self.columns.on(device))


class Entries(NamedTuple):
    """A sparse plan. A pair of bins may come more than once."""

    rows: HostArray
    columns: HostArray
    masses: HostArray

    @staticmethod
    def none() -> "Entries":
        return Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @staticmethod
    def of(plan: HostArray) -> "Entries":
        rows, columns = np.nonzero(plan)
        return Entries(rows, columns, plan[rows, columns])

    @staticmethod
    def north_west(rows: HostArray, columns: HostArray, mass: float) -> "Entries":
        """A coupling of the first `mass` of both, with fewer entries than bins."""
        ends = np.cumsum(rows), np.cumsum(columns)
        cuts = np.unique(np.clip(np.concatenate([[0.0], *ends]), 0, min(mass, ends[0][-1], ends[1][-1])))
        return Entries(np.searchsorted(ends[0], cuts[1:]), np.searchsorted(ends[1], cuts[1:]), np.diff(cuts))

    @staticmethod
    def joined(parts: "list[Entries]") -> "Entries":
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class TransportPlan:
    """exp(u[i] + v[j] - C[i, j] / reg) + patch_rows[i] * patch_columns[j] + the sparse entries."""

    entries: Entries = field(default_factory=Entries.none)
    reg: float = 0.0  # 0 for a plan of sparse entries alone
    u: Any = None
    v: Any = None
    patch_rows: Any = None
    patch_columns: Any = None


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
    moves: float = 0.0  # <|C|, X>, where costs of both signs can cancel
    mass: float = 1.0  # of the plan, where the masses are taken as given
    plan: TransportPlan | None = None
    potentials: tuple[HostArray, HostArray] | None = None  # of the regularised problem
    feasible_potentials: tuple[HostArray, HostArray] | None = None
    barycenter: Any = None
    support: Any = None  # where a barycenter's points are, if they are free
    costs: Any = None
    was_finished: bool = False  # by an exact solver, after the solver that was chosen had stalled

    def meets(self, goal: Goal) -> bool:
        if goal.reg is not None:
            return self.reg == goal.reg and self.error <= goal.tol
        return bool(self.certified and goal.accepts(self.cost, self.lower, self.moves, self.mass))

    def verdict(self, goal: Goal) -> Status:
        """The status of a solver that can do no more."""
        if self.meets(goal):
            return Status.CONVERGED
        return Status.STALLED if self.certified else Status.INFEASIBLE

    def report(self) -> dict[str, float]:
        """As a row of the history."""
        cost = self.cost if self.certified else math.nan
        return {"reg": self.reg, "marginal_error": self.error, "cost": cost, "lower": self.lower}

    def warm_start(self) -> TransportStart:
        """For the next solve of a problem like this one."""
        potentials = self.potentials or self.feasible_potentials
        assert potentials is not None
        return TransportStart(self.reg, self.error, self.cost, *potentials)
