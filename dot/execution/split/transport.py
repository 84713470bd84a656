"""A transport in parts, on one team."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dot.arrays import normalised
from dot.execution import planner
from dot.execution.job import Variables
from dot.execution.split.job import SplitJob, loading_copies
from dot.execution.split.part import Part, checked_slabs
from dot.execution.split.planner import Demand
from dot.execution.transport import TransportJob, variables_of
from dot.execution.workers.executor import Task
from dot.geometry.cost_range import CostRange
from dot.geometry.spaces import Grid
from dot.geometry.split_grid import SlabOperator
from dot.geometry.values import check_masses
from dot.problems import fingerprints
from dot.problems.marginals import Equal
from dot.problems.request import Request
from dot.problems.starts import TransportStart
from dot.results.transport import DIMENSIONS
from dot.solvers.candidate import Candidate, Geometry, Instance, Outline
from dot.solvers.problem import Certificate, Transport
from dot.state import Progress

_VECTORS = [name for name, dimensions in DIMENSIONS.items() if dimensions in (["bin_a"], ["bin_b"])]


@dataclass(frozen=True)
class _Order:
    candidate: Candidate
    request: Request
    operator: SlabOperator
    cost_range: CostRange
    names: list[str]
    start: TransportStart | None


class _Member(Part):
    def __init__(self, _: None, a: Any, b: Any, order: _Order) -> None:
        super().__init__(order.operator.slab)
        self._order = order
        self._given = [checked_slabs(piece, self.slab, [name]) for piece, name in zip((a, b), order.names, strict=True)]

    def prepare(self, wants_digest: bool) -> Any:
        order = self._order
        a, b = self._given
        self._given = []
        check_masses(a, order.names[0])
        check_masses(b, order.names[1])
        problem = Transport(order.operator, Equal(normalised(a)), Equal(normalised(b)), order.cost_range)
        self.solver = order.candidate.build(Instance(problem, order.request, order.start, patience=None))
        return fingerprints.digest_in_parts(a[0], b[0]) if wants_digest else ""

    def _variables(self, bounds: Certificate) -> Variables:
        variables = variables_of(bounds, self._order.request)
        return variables | {name: self._set_aside(name, variables[name]) for name in _VECTORS if name in variables}


class SplitTransportJob(SplitJob, TransportJob):
    result_vectors = 6

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        assert isinstance(self.space, Grid)
        return self.space

    def fingerprint(self) -> dict[str, Any]:
        return self.problem.fingerprint(self._digests, self.cost_range)

    @cached_property
    def _first_outline(self) -> Outline:
        """The measures are not read yet, so all bins count as having mass."""
        size = self._whole.size
        has_start = self.problem.start is not None
        return Outline(self.request, Geometry.of(self.grid), has_start=has_start, rows=size, columns=size)

    def _demand(self) -> Demand:
        copies = planner.transport_bytes(2) / 8 - planner.TEMPORARIES
        return Demand(self.kind, self.grid, 1, None, 0.0, copies, loading_copies(*self.problem.sides))

    def _members(self, operators: list[SlabOperator], teams: list[list[str]]) -> list[Task]:
        problem = self.problem
        request = self.request.scaled(self.cost_range)
        names = [problem.name_of(side) for side in range(2)]
        tasks = []
        for operator, (a,), (b,) in zip(operators, *map(self._pieces, problem.sides), strict=True):
            bins = operator.slab.bins
            start = problem.start and replace(problem.start, f=problem.start.f[bins], g=problem.start.g[bins])
            order = _Order(self.selection.solver, request, operator, self.cost_range, names, start)
            tasks.append(Task(_Member, (a, b, order)))
        return tasks

    def result(self, state: Progress) -> Variables:
        return self._labelled(self._numbers(state))
