"""A chunk of a barycenter's measures with their potentials. It stays where it was loaded.

Potentials are in units of the regularisation. What a method returns is O(n) numbers, which add up
over chunks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import Array, HostArray, expectation, finite_or, log, namespace, to_device_of, to_host
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator
from dot.kernels import elementwise, history
from dot.problems.marginals import Equal
from dot.solvers.bounds import lower
from dot.solvers.bounds.rounding import round_plans
from dot.solvers.problem import Transport

Read = Callable[[int, int, slice], HostArray]  # some bins of a run of rows
Write = Callable[[int, HostArray, slice], None]


class BoundTerms(NamedTuple):
    """Weighted sums over the measures, but for `costs`."""

    rows: float  # the lower bound's row term
    columns: HostArray  # and its column potential
    size: float  # of the terms of that bound
    costs: list[HostArray]
    error: float = 0.0
    repair: float = 0.0
    noise: float = 0.0
    uncertified: float = 0.0


class Measures:
    """Measures number `first` onwards, which share their operator with so many `neighbours` in other chunks.

    `support_cost` is that within the barycenter's bins, in one chunk only.
    """

    totals: HostArray  # what the measures were divided by, for an unbalanced barycenter
    bins = slice(None)  # those that it has, of a grid in parts

    def __init__(
        self,
        first: int,
        mass: Array,
        weights: HostArray,
        operator: Operator,
        support_cost: Operator | None = None,
        neighbours: int = 0,
    ) -> None:
        self.first = first
        self.rows_here = len(weights) + neighbours
        self.log_mass = log(mass)
        self.operator: Any = operator.for_chunk(first, self.rows_here)
        self.support_cost = support_cost
        self.has_weight = weights > 0
        self.host_weights = weights
        self.weights = to_device_of(weights, mass)
        self.v: Any = None  # the column potentials of the last pass
        self.kept: Any = None  # what the method keeps beside them
        self.whole: Any = None  # while it is on a coarse copy of the space, its own `log_mass` and `operator`

    @property
    def mass(self) -> Any:
        """Not kept, since a pass needs only the logarithm."""
        return namespace(self.log_mass).exp(self.log_mass)

    def on_device(self, vector: HostArray) -> Any:
        return to_device_of(vector, self.log_mass)

    def mean(self, values: Array) -> HostArray:
        """This chunk's part of the weighted mean."""
        return to_host(history.mean(self.weights, values))

    def read(self, read: Read) -> Any:
        """This chunk's rows of an array with one row per measure."""
        rows = read(self.first, self.first + len(self.has_weight), self.bins)
        return self.on_device(np.array(rows, dtype=np.float64, order="C"))

    def write(self, write: Write, rows: Array) -> None:
        write(self.first, to_host(rows), self.bins)

    def closed_columns(self) -> HostArray:
        """inf where some measure can send no mass, else finite."""
        return self.mean(self.operator.c_transform(self.log_mass, axis=0))

    def stuck(self, log_open: HostArray) -> list[int]:
        """The measures with mass that can reach no open column."""
        reach = to_host(self.operator.c_transform(self.on_device(log_open[None])))
        return list(self.first + np.flatnonzero((np.isinf(reach) & (to_host(self.mass) > 0)).any(axis=1)))

    def project(self, reg: float, dtype: str = "float64") -> tuple[Any, Any]:
        """Fit each plan's rows to its measure, and sum its columns. Returns u, and the log sums without v."""
        u = elementwise.plus_finite(self.log_mass, self.operator.logsumexp(self.v, reg, 1, dtype), -1.0)
        return u, self.operator.logsumexp(u, reg, 0, dtype)

    def blurred(self, log_debias: HostArray | None, reg: float) -> Any:
        if log_debias is None or self.support_cost is None:
            return 0.0
        return self.support_cost.logsumexp(self.on_device(log_debias[None]), reg)[0]

    def columns(self, reg: float) -> HostArray:
        """The mean column sums of the plans."""
        _, log_sums = self.project(reg)
        return self.mean(namespace(log_sums).exp(log_sums + self.v))

    def certify(self, barycenter: HostArray, log_debias: HostArray, reg: float, cost_range: CostRange) -> BoundTerms:
        xp = namespace(self.v)
        mass = self.mass
        target = xp.broadcast_to(self.on_device(barycenter[None]), self.v.shape)
        u, column_sums = self.project(reg)
        row_sums = finite_or(self.log_mass, 0.0) - finite_or(u, 0.0)
        problem = Transport(self.operator, Equal(mass), Equal(target), cost_range)
        rounded = round_plans(problem, u, self.v, reg, (row_sums, column_sums))

        weights = self.host_weights
        return self.bound_terms(reg * (self.v - self.on_device(log_debias)), barycenter, rounded.cost)._replace(
            error=float(weights @ rounded.error),
            repair=float(weights @ rounded.repair),
            noise=float(weights @ rounded.noise),
            uncertified=float(weights @ ~rounded.certified),
        )

    def bound_terms(self, g: Array, barycenter: HostArray, costs: HostArray) -> BoundTerms:
        """From any column potentials, in units of the cost, and the `costs` of plans to `barycenter`."""
        xp = namespace(g)
        mass = self.mass
        f, g = lower.transforms(self.operator, g, mass)
        f = finite_or(f, 0.0)
        size = expectation(xp.abs(f), mass) + expectation(xp.abs(finite_or(g, 0.0)), self.on_device(barycenter[None]))
        weights = self.host_weights
        rows = float(weights @ to_host(expectation(f, mass)))
        return BoundTerms(rows, self.mean(g), float(weights @ to_host(size)), [costs])

    def write_potentials(self, write: Write) -> None:
        self.write(write, self.v)

    def potentials(self) -> list[HostArray]:
        return [to_host(self.v)]
