"""Under a metric, the mass that two measures share on a bin may as well stay there (Kantorovich and Rubinstein)."""

from dataclasses import dataclass, replace

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import finite_or, to_host
from dot.geometry.geodesic import PathOperator
from dot.geometry.grid import GridOperator
from dot.geometry.points import PointsOperator
from dot.problems.marginals import Equal
from dot.solvers.bounds import lower
from dot.solvers.exact.vertex import bounded_vertex
from dot.solvers.problem import Certificate, Entries, Transport

_LEAST_SHARE = 1e-6  # the difference of closer measures has too few digits


@dataclass(frozen=True)
class Surplus:
    """`problem` is that of the `share` of the mass that must move, from where `whole` has more to where it has less."""

    whole: Transport
    problem: Transport
    share: float

    @classmethod
    def of(cls, whole: Transport) -> "Surplus | None":
        """None where this does not apply."""
        operator = whole.operator.unsplit
        is_metric = isinstance(operator, GridOperator | PointsOperator) and operator.cost.is_metric
        is_metric |= isinstance(operator, PathOperator) and operator.power == 1
        if not (is_metric and not whole.cost_range.forbidden and whole.cost_range.vanishes and whole.is_balanced):
            return None
        difference = to_host(whole.a) - to_host(whole.b)
        given = np.maximum(difference, 0)
        taken = np.maximum(-difference, 0)
        if (share := float(given.sum())) < _LEAST_SHARE:
            return None
        return cls(whole, replace(whole, rows=Equal(given / share), columns=Equal(taken / taken.sum())), share)

    def certify(self, moves: Entries, cost: float, g: HostArray) -> Certificate:
        """For the whole, from an answer to `problem`. A c-transform f under a metric is feasible beside -f."""
        (a,) = to_host(self.whole.a)
        (b,) = to_host(self.whole.b)
        (f,) = finite_or(self.whole.operator.c_transform(g), 0.0)  # closed bins have none
        f -= f @ np.abs(a - b) / (2 * self.share)
        size = np.abs(f) @ np.abs(a - b) + cost * self.share
        staying = np.flatnonzero(np.minimum(a, b))
        stays = Entries(staying, staying, np.minimum(a, b)[staying])
        plan = Entries.joined([moves._replace(masses=moves.masses * self.share), stays])
        bound = max(f @ (a - b) - lower.ROUNDING * size, 0.0)
        return bounded_vertex(self.whole, plan, cost * self.share, lower.Bound(bound, size, f, -f))
