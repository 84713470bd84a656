"""Transport that needs no iteration."""

import math
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry.build import compiled_form
from dot.kernels.line import plan_in_order
from dot.problems.marginals import Penalised
from dot.solvers.bounds.lower import ROUNDING, Bound
from dot.solvers.candidate import Candidate, Instance, Outline
from dot.solvers.exact.vertex import OneStep, bounded_vertex, certify_vertex
from dot.solvers.problem import Certificate, Entries, TransportPlan

_LINE_SECONDS = 1e-8  # per bin


class StayPut(OneStep):
    """Between equal measures, under a cost that vanishes on its diagonal."""

    def solve(self) -> Certificate:
        (a,) = self.problem.a
        if isinstance(self.problem.rows, Penalised):
            a = a * self.problem.rows.totals
        bins = np.flatnonzero(a)
        zero = np.zeros(len(a))
        plan = TransportPlan(Entries(bins, bins, a[bins]))
        return Certificate(0.0, 0.0, 0.0, 0.0, 0.0, objective=0.0, plan=plan, feasible_potentials=(zero, zero))


class Known(OneStep):
    """For an answer that was found while the problem was checked."""

    def __init__(self, instance: Instance, found: Certificate) -> None:
        super().__init__(instance)
        self.found = found

    def solve(self) -> Certificate:
        return self.found


class InOrder(OneStep):
    """On a line, where mass keeps its order."""

    def solve(self) -> Certificate:
        form = compiled_form(self.problem.operator.unsplit)
        assert form is not None
        (x,) = form.x
        (y,) = form.y
        (a,) = self.problem.a
        (b,) = self.problem.b
        rows = _with_mass(np.argsort(x), a)
        columns = _with_mass(np.argsort(y), b)
        f = np.empty(len(a))
        g = np.full((1, len(b)), -np.inf)
        x, a, y, b = (np.require(each, requirements=("C", "W")) for each in (x, a, y, b))
        bins, masses, (cost, bound, noise) = plan_in_order(form.kernel, x, a, rows, y, b, columns, f, g[0])
        plan = Entries(bins[0], bins[1], masses)
        if len(rows) + len(columns) < len(a) + len(b):  # bins without mass get their potentials from all the others
            return certify_vertex(self.problem, plan, cost, g)
        return bounded_vertex(self.problem, plan, cost, Bound(max(bound, 0.0), noise / ROUNDING, f, g[0]))


def _with_mass(order: HostArray, masses: HostArray) -> HostArray:
    return order if masses.all() else order[masses[order] > 0]


def _line_seconds(outline: Outline) -> Any:
    return 1e-6 + (outline.rows + outline.columns) * _LINE_SECONDS if outline.geometry.is_a_line else math.inf


IDENTITY = Candidate(
    name="identity",
    build=StayPut,
    resumes=StayPut.resumes,
    seconds=lambda outline: np.where(outline.stays_put, 0.0, np.inf),
    takes_reg=False,
    takes_partial=False,
    takes_unbalanced=True,
    takes_float32=True,
    runs_on_gpu=True,
)
LINE = Candidate(
    name="line",
    build=InOrder,
    resumes=InOrder.resumes,
    seconds=_line_seconds,
    dense_bytes=lambda outline: 100.0 * np.add(outline.rows, outline.columns),
    takes_reg=False,
    takes_partial=False,
)
