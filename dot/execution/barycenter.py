"""A barycenter's measures on their workers."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray, normalised, on_gpu, to_host
from dot.chunks import Chunks, Combine, add
from dot.devices import CPU, GPU, Device
from dot.errors import InputError
from dot.execution import costs, persistence, planner
from dot.execution.job import Variables
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob
from dot.execution.plan import ExecutionPlan
from dot.execution.streamed import in_memory, streamed, tasks_at_once
from dot.execution.workers.executor import Executor, Task, WorkersLost
from dot.geometry.blocks import BlockOperator
from dot.geometry.build import is_a_line, operator_for
from dot.geometry.cost_range import CostRange, range_of, step_within_support
from dot.geometry.operator import Operator
from dot.geometry.points import PointsOperator
from dot.geometry.spaces import Points, Space, sizes
from dot.io import collection as collections
from dot.later import now
from dot.problems import fingerprints
from dot.problems.barycenter import BarycenterProblem
from dot.problems.measures import labels_of, masses_of
from dot.problems.options import Options
from dot.problems.request import Goal
from dot.results import previews
from dot.results.barycenter import BarycenterResult, HeldRows, layout_of, origins_of
from dot.results.base import bound_variables
from dot.solvers.barycenter.chunk import Measures
from dot.solvers.barycenter.problem import Barycenter
from dot.solvers.candidate import Geometry, Outline, Resources
from dot.solvers.select import BARYCENTER
from dot.state import Progress

if TYPE_CHECKING:
    from dot.store.checkpoint import Rows, Slot

_MOST_GATHERED = 2**22  # potentials that are brought from a cluster, for a later job to start from


@dataclass(frozen=True)
class _Order:
    """What a worker needs to make a chunk of its piece of the measures."""

    first: int
    weights: HostArray
    neighbours: int
    labels: list[str] | None
    device: Device
    wants_digests: bool
    keeps_totals: bool
    support: Space | bool  # the cost within the barycenter's bins: a space, True for the chunk's own, or False


class _Chunk(Measures):
    digests = b""

    def cost_ranges(self, is_shared: bool) -> list[CostRange]:
        return [] if is_shared and self.first else [range_of(self.operator)]

    def previews(self, shape: tuple[int, ...]) -> list[HostArray]:
        rows = range(min(len(self.has_weight), previews.COUNT - self.first))
        return [previews.flattened(np.exp(to_host(self.log_mass[row, :])).reshape(shape)) for row in rows]


def _load_chunk(shared: Operator, piece: Any, operator: Operator | None, order: _Order) -> _Chunk:
    rows = masses_of(piece, order.first, order.labels)
    operator = operator or shared
    support_cost = operator if order.support is True else operator_for(order.support) if order.support else None
    mass = order.device.put(normalised(rows))
    chunk = _Chunk(order.first, mass, order.weights, operator, support_cost, order.neighbours)
    if order.keeps_totals:
        chunk.totals = to_host(rows.sum(axis=1))
    if order.wants_digests:
        chunk.digests = fingerprints.row_digests(rows)
    return chunk


def _brought_to_host(chunk: Any, function: Callable[..., Any], *args: Any) -> Any:
    def brought(value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(brought, value))
        return to_host(value) if on_gpu(value) else now(value)

    return brought(function(chunk, *args))


def _by_host(chunks: Chunks, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
    """The driver of a cluster of GPUs may have none."""
    return chunks(_brought_to_host, function, *args, combine=combine)


class BarycenterJob(PlacedJob):
    kind = "barycenter"
    workers_write = True
    keeps_potentials = True
    solver: Any

    def __init__(self, problem: BarycenterProblem, options: Options, executor: Executor) -> None:
        super().__init__(BARYCENTER, problem.request, options, executor)
        self.problem = problem
        self.spaces = problem.spaces
        self._layout, coordinates = layout_of(problem.measures._axes, problem.shape)
        self._layout |= origins_of(problem.measures, problem.shape)
        self._constants = coordinates | {"weights": problem.weights, "label": labels_of(problem.measures)}

    def solve(self) -> BarycenterResult:
        variables, description, store = persistence.run(self, self.options)
        if store is not None:
            return BarycenterResult.in_store(variables, store)
        potentials = None
        is_small = len(self.problem.weights) * self.problem.size <= _MOST_GATHERED
        if not (self.is_split or self.plan.chunks_streamed) and (is_small or not self.executor.is_remote):
            with contextlib.suppress(WorkersLost):  # the result is whole without them
                potentials = HeldRows(self.solver.whole_chunks()(Measures.potentials))
        return BarycenterResult(variables, description, potentials)

    def description(self) -> dict[str, Any]:
        return {
            "settings": self.problem.settings(),
            "layout": self._layout,
            "solver": self.selection.solver.name,
            "reason": self.selection.reason,
        }

    def fingerprint(self) -> dict[str, Any]:
        return self.problem.fingerprint(self._digests, self.cost_range)

    def _outline(self) -> Outline:
        geometry = Geometry.of(self.spaces[0])
        if len(self.spaces) > 1:
            geometry = replace(geometry, diffuses=False, is_a_line=all(map(is_a_line, self.spaces)))
        return Outline(self.request, geometry, measures=len(self.problem.weights))

    def _resources(self, machines: Machines) -> Resources:
        return Resources(machines.memory)

    def chunk_sizes(self) -> tuple[int | None, ...]:
        return self.options.chunk_sizes("measures per chunk, or that and the side of a block of the cost", 2)

    def _plan(self, machines: Machines) -> ExecutionPlan:
        rows, edge = self.chunk_sizes()
        if len(self.spaces) > 1 and (edge or (rows or 1) > 1):
            raise InputError(
                "With one space per measure, each measure is a chunk of its own, so chunks does not apply."
            )
        measures = self.problem.measures
        stored = collections.stored_rows(measures)
        copies = self.selection.solver.copies
        truncates = self._truncates and machines.device == CPU
        return planner.for_barycenter(self.spaces, len(measures), machines, (rows, edge), stored, copies, truncates)

    @cached_property
    def _truncates(self) -> bool:
        """Whether each measure will get a sparse kernel. The default blur, like that for a gap, is sharp."""
        if not self._outline().geometry.diffuses:
            return False
        operator = operator_for(self.spaces[0])
        reg = self.request.goal.reg
        return isinstance(operator, PointsOperator) and operator.truncates(reg if reg and reg > 0 else 1e-300)

    def _support(self) -> Space | bool:
        if not self.request.debias:
            return False
        space = self.problem.support_space()
        return space is self.spaces[0] or space

    def _tasks(self) -> list[Task]:
        measures = self.problem.measures
        rows = self.plan.measures_per_chunk
        on_a_worker = math.ceil(self.plan.measure_chunks / len(set(self.plan.addresses)))
        tasks = []
        for number, piece in enumerate(collections.pieces(measures, rows)):
            part = slice(number * rows, (number + 1) * rows)
            order = _Order(
                first=part.start,
                weights=self.problem.weights[part],
                neighbours=(on_a_worker - 1) * rows if len(self.spaces) == 1 else 0,
                labels=measures.labels and measures.labels[part],
                device=self.request.device,
                wants_digests=self.options.store is not None and self._cost_range is None,
                keeps_totals=self.request.keeps_masses,
                support=number == 0 and self._support(),
            )
            operator = costs.whole(self.spaces[number], self.plan.cache_bytes) if len(self.spaces) > 1 else None
            tasks.append(Task(_load_chunk, (piece, operator, order)))
        return tasks

    def _load(self) -> None:
        plan = self.plan
        shared: Any = None
        if plan.cost_block is not None:
            shared = self._split_cost(self.spaces[0])
        elif len(self.spaces) == 1:
            threads = self._lone_threads if plan.measure_chunks == 1 else 1
            shared = costs.whole(self.spaces[0], plan.cache_bytes, threads)
        tasks = streamed(self._tasks(), plan, len(plan.addresses), has_own_costs=len(self.spaces) > 1)
        at_once = tasks_at_once(plan, sizes(self.spaces[0])[0]) if plan.chunks_streamed else None
        is_on_gpu = self.request.device == GPU
        at_once = 1 if is_on_gpu else at_once
        chunks = self._metered(self.executor.place(tasks, shared, plan.addresses, at_once))
        chunks = in_memory(chunks) if plan.chunks_streamed else chunks
        self.chunks = partial(_by_host, chunks) if is_on_gpu and self.executor.is_remote else chunks
        if self._cost_range is None:
            self._inspect(shared)
        request = self.request.scaled(self.cost_range, self._default_reg)
        support = operator_for(self.spaces[0], plan.cache_bytes) if self._outline().geometry.diffuses else None
        problem = Barycenter(
            self.chunks,
            self.problem.weights,
            self._log_open,
            self.cost_range,
            request,
            self.problem.start,
            support,
            home=CPU if self.executor.is_remote else self.request.device,
        )
        self.solver = self.selection.solver.build(problem)

    def _goal(self) -> Goal:
        return self.request.scaled(self.cost_range, self._default_reg).goal

    def is_answered_by(self, variables: Variables) -> bool:
        reg = self.request.goal.reg
        is_default = reg is not None and math.isnan(reg)
        return (is_default and bool(variables["reg"] == 0)) or super().is_answered_by(variables)

    def _metered(self, chunks: Chunks) -> Chunks:
        """A scaling study puts its meter here."""
        return chunks

    def _inspect(self, shared: Any) -> None:
        """Learn what only the loaded measures and costs can tell."""
        if isinstance(shared, BlockOperator):
            found = range_of(shared.unsplit)
        else:
            found, *others = self.chunks(_Chunk.cost_ranges, len(self.spaces) == 1)
            for other in others:
                found = found.joined(other)
        if self._support() is True and not found.symmetric:
            raise InputError("debias=True needs a symmetric cost.")
        self._default_reg = step_within_support(self.spaces[0], found)
        self._log_open = self._open_bins() if found.forbidden else np.zeros(self.problem.size)
        if isinstance(self.spaces[0], Points):
            self._constants["support"] = self.spaces[0].y
        self._digests = self.chunks(getattr, "digests")
        self._constants |= previews.of_inputs(self.problem, lambda shape: self.chunks(_Chunk.previews, shape))
        # A barycenter never ends on a vertex, so between points too it needs a scale for a cost of zero.
        self._cost_range = replace(found, least=found.least or 1e-3 * self._default_reg)

    def _open_bins(self) -> HostArray:
        log_open = np.where(np.isfinite(self.chunks(Measures.closed_columns)), 0.0, -np.inf)
        if stuck := self.chunks(Measures.stuck, log_open):
            raise InputError(
                f"The problem is infeasible: measure {stuck[0]} has mass that can reach no bin open to all measures."
            )
        return log_open

    def result(self, state: Any) -> Variables:
        bounds = self.solver.finish(state)
        found = {"barycenter": bounds.barycenter.reshape(self.problem.shape), "costs": bounds.costs}
        return found | bound_variables(bounds) | self._constants

    def _new_rows(self, slot: "Slot") -> "Rows":
        return slot.new_rows(
            (len(self.problem.weights), self.problem.size), (self.plan.measures_per_chunk, self.problem.size)
        )

    def save(self, state: Any, slot: "Slot") -> Progress:
        return self.solver.save(state, self._new_rows(slot).write)

    def load(self, saved: Any, slot: "Slot") -> Progress:
        if not self._can_resume(saved):
            return self.solver.start()
        self.solver.load(saved, slot.rows().read)
        return saved

    def save_potentials(self, slot: "Slot") -> None:
        self.solver.whole_chunks()(Measures.write_potentials, self._new_rows(slot).write)
