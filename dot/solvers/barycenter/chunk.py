"""A chunk of a barycenter's measures with their potentials. It stays where it was loaded.

Potentials are in units of the regularisation. What a method returns is O(n) numbers, which add up
over chunks.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.binwise import per_bin
from dot.arrays.blockwise import is_chunked, persisted, zeros
from dot.arrays.functions import expectation, finite_or, namespace, off_device, size_of, to_device_of, to_host
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator
from dot.kernels import elementwise, history
from dot.kernels.elementwise import exp
from dot.parallel.chunks import read_only
from dot.problems.marginals import Equal
from dot.solvers.bounds import lower
from dot.solvers.bounds.rounding import marginal, round_plans
from dot.solvers.problem import Transport

RowsOf = Callable[["MeasureChunk"], Array]  # gives a row of bins for each measure of a chunk


class BoundTerms(NamedTuple):
    """Weighted sums over the measures, but for `costs`."""

    rows: float  # the lower bound's row term
    columns: Any  # and its column potential, on the chunk's device
    size: float  # of the terms of that bound
    costs: list[HostArray]
    error: float = 0.0
    repair: float = 0.0
    noise: float = 0.0
    uncertified: float = 0.0


@per_bin
def _in_costs(v: Array, log_debias: Array, reg: float) -> Any:
    return reg * (v - log_debias)


@dataclass(eq=False)
class MeasureChunk:
    """Measures number `first` onwards, which share their operator with so many `neighbours` in other chunks."""

    first: int
    whole_log_mass: Any
    whole_operator: Operator
    host_weights: HostArray
    support_cost: Operator | None = None  # that within the barycenter's bins, in one chunk only
    neighbours: int = 0
    totals: Any = None  # what the measures were divided by, for an unbalanced barycenter

    def __post_init__(self) -> None:
        self.has_weight = self.host_weights > 0
        self.weights = to_device_of(self.host_weights, self.whole_log_mass)
        self.v: Any = None  # the column potentials of the last pass
        self.kept: dict[str, Any] = {}  # what the method keeps beside them
        self.coarse: dict[str, Any] = {}  # its `log_mass` and `operator`, while it is on a coarse copy of the space

    @property
    def state(self) -> dict[str, Any]:
        return {"v": self.v, "kept": self.kept, "coarse": self.coarse}

    @state.setter
    def state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    @property
    def log_mass(self) -> Any:
        return self.coarse.get("log_mass", self.whole_log_mass)

    @property
    def operator(self) -> Any:
        operator = self.coarse.get("operator", self.whole_operator)
        return operator.for_chunk(self.first, len(self.has_weight) + self.neighbours)

    @property
    def mass(self) -> Any:
        """Not kept, since a pass needs only the logarithm."""
        return persisted(exp(self.log_mass))

    @property
    def rows(self) -> slice:
        """Its own, in an array with one for each measure."""
        return slice(self.first, self.first + len(self.has_weight))

    def on_device(self, vector: Any) -> Any:
        return to_device_of(vector, self.log_mass)

    def on_host(self) -> "MeasureChunk":
        """Return a copy with the masses and the potentials on the host."""
        moved = copy.copy(self)
        moved.whole_log_mass, moved.v, moved.weights = to_host(self.log_mass), to_host(self.v), self.host_weights
        return moved

    def repeated(self, vector: Any) -> Any:
        """A vector over the columns, once for each measure."""
        if is_chunked(vector):
            return persisted(zeros(self.log_mass.chunks[0], *vector.chunks) + vector)
        return namespace(self.log_mass).tile(self.on_device(vector), (len(self.has_weight), 1))

    def mean(self, values: Array) -> HostArray:
        """This chunk's part of the weighted mean."""
        return off_device(history.mean(self.weights, values))

    def load(self, potentials: Any) -> None:
        """To start from."""
        self.coarse = {}
        self.v = self.on_device(np.array(potentials, dtype=np.float64, order="C"))

    @read_only
    def closed_columns(self) -> HostArray:
        """inf where some measure can send no mass, else finite."""
        return self.mean(self.operator.c_transform(self.log_mass, axis=0))

    @read_only
    def stuck(self, log_open: HostArray) -> list[int]:
        """The measures with mass that can reach no open column."""
        reach = to_host(self.operator.c_transform(self.on_device(log_open[None])))
        return list(self.first + np.flatnonzero((np.isinf(reach) & (to_host(self.mass) > 0)).any(axis=1)))

    def project(self, reg: float, dtype: str = "float64") -> tuple[Any, Any]:
        """Fit each plan's rows to its measure, and sum its columns. Returns u, and the log sums without v."""
        u = elementwise.plus_finite(self.log_mass, self.operator.logsumexp(self.v, reg, 1, dtype), -1.0)
        return u, self.operator.logsumexp(u, reg, 0, dtype)

    @read_only
    def blurred(self, log_debias: HostArray | None, reg: float) -> Any:
        if log_debias is None or self.support_cost is None:
            return 0.0
        return self.support_cost.logsumexp(self.on_device(log_debias[None]), reg)[0]

    @read_only
    def columns(self, reg: float) -> HostArray:
        """The mean column sums of the plans."""
        _, log_sums = self.project(reg)
        return history.mean(self.weights, marginal(self.v, log_sums))

    @read_only
    def certify(self, barycenter: HostArray, log_debias: HostArray, reg: float, cost_range: CostRange) -> BoundTerms:
        xp = namespace(self.v)
        mass = self.mass
        target = self.on_device(barycenter[None])
        target = target if is_chunked(target) else xp.broadcast_to(target, self.v.shape)
        u, column_sums = self.project(reg)
        problem = Transport(self.operator, Equal(mass), Equal(target), cost_range)
        rounded = round_plans(problem, u, self.v, reg, column_sums)
        del u, column_sums, problem, mass
        rounded = replace(rounded, u=None, v=None, patch_rows=None, patch_columns=None)

        weights = self.host_weights
        return self.bound_terms(_in_costs(self.v, self.on_device(log_debias), reg), barycenter, rounded.cost)._replace(
            error=float(weights @ rounded.error),
            repair=float(weights @ rounded.repair),
            noise=float(weights @ rounded.noise),
            uncertified=float(weights @ ~rounded.certified),
        )

    def bound_terms(self, g: Array, barycenter: HostArray, costs: HostArray) -> BoundTerms:
        """From any column potentials, in units of the cost, and the `costs` of plans to `barycenter`."""
        mass = self.mass
        f, g = lower.transforms(self.operator, g, mass)
        f = finite_or(f, 0.0)
        size = size_of(f, mass) + size_of(g, self.on_device(barycenter[None]))
        weights = self.host_weights
        rows = float(weights @ to_host(expectation(f, mass)))
        return BoundTerms(rows, history.mean(self.weights, g), float(weights @ to_host(size)), [costs])

    def potentials(self) -> Array:
        return self.v
