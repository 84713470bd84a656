"""A barycenter in parts. Each team has some of the measures, and the first team runs the method."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray, normalised
from dot.chunks import Chunks
from dot.execution import planner
from dot.execution.barycenter import BarycenterJob
from dot.execution.job import Variables
from dot.execution.split.job import SplitJob, loading_copies
from dot.execution.split.part import Part, checked_slabs
from dot.execution.split.planner import Demand
from dot.execution.streamed import in_memory, streamed, tasks_at_once
from dot.execution.workers.executor import Task
from dot.geometry.cost_range import step_within_support
from dot.geometry.spaces import Grid
from dot.geometry.split_grid import SlabOperator
from dot.geometry.values import check_masses
from dot.problems import fingerprints
from dot.results.base import bound_variables
from dot.solvers.barycenter.chunk import Measures
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.candidate import Candidate
from dot.solvers.problem import Certificate
from dot.state import Progress

if TYPE_CHECKING:
    from dot.store.checkpoint import Rows, Slot


@dataclass(frozen=True)
class _Order:
    first: int
    names: list[str]
    weights: HostArray
    operator: SlabOperator
    debiases: bool


class _Slabs(Measures):
    """One slab of each of a chunk's measures. They become `Measures` once the team has found their totals."""

    def __init__(self, _: None, piece: Any, order: _Order) -> None:
        self.bins = order.operator.slab.bins
        self.kept = checked_slabs(piece, order.operator.slab, order.names), order

    def prepare(self, wants_digests: bool) -> bytes:
        rows, order = self.kept
        for row, name in zip(rows, order.names, strict=True):
            check_masses(row, name)
        operator = order.operator
        super().__init__(order.first, normalised(rows), order.weights, operator, operator if order.debiases else None)
        return b"".join(bytes.fromhex(fingerprints.digest_in_parts(row))[:8] for row in rows) if wants_digests else b""


class _Leader(Part):
    """`problem.chunks` are this slab of all measures, on one member of each team."""

    solver: Any

    def __init__(self, _: None, candidate: Candidate, problem: Barycenter, shape: tuple[int, ...]) -> None:
        super().__init__(problem.support.slab)
        self._candidate = candidate
        self._problem = replace(problem, log_open=np.zeros(self.slab.size))
        self._shape = shape

    def prepare(self, wants_digest: bool) -> Any:
        digests = self._problem.chunks(_Slabs.prepare, wants_digest)
        self.solver = self._candidate.build(self._problem)
        return digests

    def _variables(self, bounds: Certificate) -> Variables:
        barycenter = self._set_aside("barycenter", bounds.barycenter)._replace(shape=self._shape)
        return {"barycenter": barycenter, "costs": bounds.costs} | bound_variables(bounds)

    def _state_to_save(self, rows: Any) -> Progress:
        state: Progress = self.solver.save(self.state, rows.write)
        return state

    def _resume(self, rows: Any) -> None:
        self.solver.load(self.state, rows.read)

    def save_potentials(self, rows: "Rows") -> None:
        self.solver.whole_chunks()(Measures.write_potentials, rows.write)


class SplitBarycenterJob(SplitJob, BarycenterJob):
    result_vectors = 1

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        assert isinstance(self.spaces[0], Grid)
        return self.spaces[0]

    @property
    def _default_reg(self) -> float:  # type: ignore[override]
        return step_within_support(self.grid, self.cost_range)

    def _demand(self) -> Demand:
        return Demand(
            job=self.kind,
            grid=self.grid,
            measures=len(self.problem.weights),
            rows=self.chunk_sizes()[0],
            copies=self.selection.solver.copies,
            fixed_copies=planner.DRIVER_VECTORS,
            loading_copies=loading_copies(self.problem.measures),
        )

    def _chunk_tasks(self, operator: SlabOperator, pieces: list[Any]) -> list[Task]:
        problem = self.problem
        labels = problem.measures.labels
        tasks = []
        for number, piece in enumerate(pieces):
            first = number * self.plan.measures_per_chunk
            rows = range(first, min(first + self.plan.measures_per_chunk, len(problem.weights)))
            names = [f"measure {row}" + (f" ({labels[row]!r})" if labels else "") for row in rows]
            order = _Order(first, names, problem.weights[rows], operator, self.request.debias and not first)
            tasks.append(Task(_Slabs, (piece, order)))
        return tasks

    def _leader(self, operator: SlabOperator, chunks: Chunks) -> Task:
        problem = self.problem
        start = problem.start and replace(
            problem.start, log_barycenter=problem.start.log_barycenter[operator.slab.bins]
        )
        request = self.request.scaled(self.cost_range, self._default_reg)
        own = Barycenter(in_memory(chunks), problem.weights, np.zeros(0), self.cost_range, request, start, operator)
        return Task(_Leader, (self.selection.solver, own, problem.shape))

    def _members(self, operators: list[SlabOperator], teams: list[list[str]]) -> list[Task]:
        parts = [
            streamed(self._chunk_tasks(operator, pieces), self.plan, len(teams))
            for operator, pieces in zip(operators, self._pieces(self.problem.measures), strict=True)
        ]
        chunks = self.executor.place_parts(parts, teams, tasks_at_once(self.plan, operators[0].slab.size))
        return list(map(self._leader, operators, chunks))

    def _rows(self, slot: "Slot", is_new: bool) -> "Rows":
        shape = len(self.problem.weights), self.problem.size
        return slot.new_rows(shape, (self.plan.measures_per_chunk, self._whole.plane)) if is_new else slot.rows()

    def result(self, state: Any) -> Variables:
        return self._numbers(state) | self._constants

    def save_potentials(self, slot: "Slot") -> None:
        self._team(_Leader.save_potentials, self._rows(slot, is_new=True))
