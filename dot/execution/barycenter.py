"""A barycenter's measures on their workers."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays.blockwise import is_chunked
from dot.arrays.devices import CPU
from dot.arrays.functions import normalised, on_host
from dot.errors import InputError, warn
from dot.execution import costs, measures, planner
from dot.execution.chunks.local import LocalChunks
from dot.execution.chunks.whole import InOneTask, LoadedSolver, finished
from dot.execution.driver import Output
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob, copied
from dot.execution.plan import ExecutionPlan
from dot.execution.solve import Variables
from dot.execution.workers.connect import as_cluster
from dot.execution.workers.executor import Executor, Task, WorkersLost, is_dask, joined
from dot.execution.workers.visibility import shared_folder
from dot.geometry.build import is_a_line, operator_for
from dot.geometry.points import PointsOperator
from dot.geometry.spaces import Space
from dot.io import collection as collections
from dot.parallel.chunks import read_only
from dot.problems.barycenter import BarycenterProblem
from dot.problems.options import Options
from dot.problems.request import Goal
from dot.results import previews
from dot.results.barycenter import BarycenterResult
from dot.results.base import described
from dot.results.frame import Frame
from dot.solvers.barycenter import exact
from dot.solvers.candidate import Outline, Placement, SpaceTraits
from dot.solvers.select import BARYCENTER
from dot.solvers.state import Progress

if TYPE_CHECKING:
    from dot.store.checkpoint import Rows, Slot

_MOST_GATHERED = 2**22  # potentials that are brought from a cluster that shares no folder with this process
_FEWEST_WRITTEN = 2**16  # and from any cluster, since they are not worth a folder


def _in_one_process(
    shared: Any, task: Any, threads: int, spec: measures.BarycenterSpec, *arguments: Any
) -> LoadedSolver:
    tasks = [Task(_as_a_list, (loaded,)) for loaded in task(shared, *arguments)]
    built = measures.build(LocalChunks(tasks, shared, measures.chunks_of, threads), spec)
    return replace(built, constants=[mass for each in tasks for mass in each.arguments[0]["log_masses"]])


def _as_a_list(_: Any, loaded: Any) -> list[Any]:
    return [loaded]


@read_only
def _potentials(built: LoadedSolver, _: Any, shape: tuple[int, int]) -> Any:
    return built.chunks.rows(built.solver.potentials(), shape)


def _with_potentials(target: "Rows | None", built: LoadedSolver, state: Progress) -> tuple[Any, ...]:
    """The potentials go to the `target`, or without one come back too."""
    bounds, report = finished(built, state)
    if target is not None:
        _write_potentials(built, state, target)
        return bounds, report, None
    return bounds, report, _potentials(built, state, (len(bounds.costs), bounds.barycenter.size))


@read_only
def _write_potentials(built: LoadedSolver, _: Any, target: "Rows") -> None:
    built.chunks.store(built.solver.potentials(), target)


@read_only
def _write_checkpoint(built: LoadedSolver, state: Progress, target: "Rows") -> Progress:
    if not built.solver.saves_rows:
        return state
    saved, rows_of = built.solver.save(state)
    built.chunks.store(rows_of, target)
    return saved


def _read_checkpoint(built: LoadedSolver, saved: Progress, source: Any) -> Progress:
    state = copied(built, saved)
    if built.solver.saves_rows:
        built.chunks.load(source)
        built.solver.load(state)
    return state


class BarycenterJob(PlacedJob):
    kind = "barycenter"
    workers_write = True
    keeps_potentials = True
    _is_told = False

    def __init__(self, problem: BarycenterProblem, options: Options, executor: Executor) -> None:
        super().__init__(BARYCENTER, problem.request, options, executor)
        self.problem = problem
        self.spaces = problem.spaces
        self.shape = len(problem.weights), problem.size
        self._frame = Frame(problem)
        self._last_potentials: Any = None
        self._was_finished = False

    def result_of(self, output: Output) -> BarycenterResult:
        variables, description, store, was_stopped = output
        if was_stopped:
            return BarycenterResult(variables, description)
        if store is not None:
            return BarycenterResult.in_store(variables, store)
        potentials = self._last_potentials
        with contextlib.suppress(WorkersLost):  # the result is whole without them
            potentials = self._lasting_potentials() if potentials is None else potentials
        return BarycenterResult(variables, description, potentials)

    def _temporary_rows(self) -> "Rows | None":
        from dot.store.checkpoint import temporary_rows

        folder = shared_folder(self.executor)
        return None if folder is None else temporary_rows(folder, self.shape, self._row_chunks)

    def _lasting_potentials(self) -> Any:
        """Without a store. In a temporary folder they pass no driver, hold no worker, and outlive the cluster."""
        executor = self.executor
        count = math.prod(self.shape)
        is_large = count > _FEWEST_WRITTEN if executor.is_remote else self.plan.chunks_streamed > 0
        if is_large and (rows := self._temporary_rows()) is not None:
            self.built.ask(_write_potentials, None, rows)
            return rows
        potentials = self.built.ask(_potentials, None, self.shape)
        if not is_chunked(potentials):
            return potentials
        if count <= _MOST_GATHERED or (cluster := as_cluster(executor)) is None:
            return executor.compute(potentials)[0]
        (potentials,) = cluster.persist(potentials)
        cluster.disown(potentials)
        return potentials

    def description(self) -> dict[str, Any]:
        solver = described(
            self.selection.solver.name, self.selection.reason, self._was_finished, self.selection.solver.sequel
        )
        return self._frame.description | solver

    def fingerprint(self) -> Mapping[str, Any]:
        from dot.store.released import with_old_arcs

        found = self.problem.fingerprint(self.built.facts.digests, self.cost_range)
        return with_old_arcs(self.options.storage, found, self.spaces, self.spaces)

    def _outline(self) -> Outline:
        geometry = SpaceTraits.of(self.spaces[0])
        if len(self.spaces) > 1:
            geometry = replace(geometry, diffuses=False, is_a_network=False, is_a_line=all(map(is_a_line, self.spaces)))
        return Outline(
            self.request, geometry, measures=len(self.problem.weights), has_start=self.problem.start is not None
        )

    def _placement(self, machines: Machines) -> Placement:
        return Placement(machines.memory)

    def chunk_sizes(self) -> tuple[int | None, ...]:
        return self.options.resources.chunk_sizes(
            "measures per chunk, or that and the side of a block of the cost", 2, True
        )

    def _plan(self, machines: Machines) -> ExecutionPlan:
        rows, edge = self.chunk_sizes()
        if len(self.spaces) > 1 and (edge or (rows or 1) > 1):
            raise InputError(
                "With one space per measure, each measure is a chunk of its own, so chunks does not apply."
            )
        solver = self.selection.solver
        demand = planner.Demand(
            spaces=self.spaces,
            count=self.shape[0],
            copies=solver.copies + (solver.more_copies(self._outline()) if solver.more_copies else 0),
            rows=rows,
            edge=edge,
            stored_rows=collections.stored_rows(self.problem.measures),
            truncates=self._truncates and machines.device == CPU,
        )
        return planner.for_barycenter(demand, machines)

    @property
    def estimated_seconds(self) -> float:
        """The planner's own estimate for a pass on one thread of the job's device."""
        return planner.Demand(self.spaces, self.shape[0], 0).work[1] / replace(self.machines, slowness=1.0).speed

    @cached_property
    def _truncates(self) -> bool:
        """Whether each measure will get a sparse kernel. The default blur, like that for a gap, is sharp."""
        if not self._outline().geometry.diffuses or self.spaces[0].domain is not None:
            return False
        operator = operator_for(self.spaces[0])
        reg = self.request.goal.reg
        return isinstance(operator, PointsOperator) and operator.truncates(reg if reg and reg > 0 else 1e-300)

    @cached_property
    def _log_areas(self) -> Any:
        """Debiasing takes out the blur, and with it what the areas would change."""
        areas = self.spaces[0].areas
        if not self.request.density or self.request.debias or np.ndim(areas) == 0:
            return None
        return np.log(np.maximum(areas / areas.mean(), 1e-12))

    def _support(self) -> Space | bool:
        if not self.request.debias:
            return False
        space = self.problem.support_space()
        return space is self.spaces[0] or space

    def _loads(self) -> list[Task]:
        """One for each chunk; or for each measure, where it has a cost of its own."""
        plan = self.plan
        given = self.problem.measures
        is_shared = len(self.spaces) == 1
        rows = plan.measures_per_chunk if is_shared else 1
        tasks = []
        for number, piece in enumerate(collections.pieces(given, rows)):
            own = slice(number * rows, (number + 1) * rows)
            part = measures.Part(
                first=own.start,
                weights=self.problem.weights[own],
                run=plan.measures_per_run,
                rows_here=rows * math.ceil(plan.measure_chunks / len(set(plan.addresses))) if is_shared else 1,
                labels=given.labels and given.labels[own],
                device=self.request.device,
                wants_digests=self.options.storage.store is not None,
                keeps_totals=self.request.keeps_masses,
                support=number == 0 and self._support(),
                log_areas=self._log_areas,
            )
            operator = None if is_shared else costs.whole(self.spaces[number], plan.cache_bytes)
            tasks.append(Task(measures.load, (piece, operator, part)))
        return tasks

    def _spec(self, is_with_chunks: bool) -> measures.BarycenterSpec:
        """The method's own vectors are on the device only if it runs in one process with the chunks."""
        return measures.BarycenterSpec(
            candidate=self.selection.solver,
            request=self.request,
            weights=self.problem.weights,
            start=self.problem.start,
            space=None if self.spaces[0].is_matrix else self.spaces[0],
            size=self.problem.size,
            is_shared=len(self.spaces) == 1,
            diffuses=self._outline().geometry.diffuses,
            needs_symmetry=self._support() is True,
            preview_shape=previews.shape_for(self.problem),
            cache_bytes=self.plan.cache_bytes,
            device=self.request.device if is_with_chunks else CPU,
            pass_seconds=self._outline().pass_seconds,
        )

    def _build(self) -> LoadedSolver | InOneTask:
        plan = self.plan
        shared: Any = None
        if plan.cost_block is not None:
            shared = self._split_cost(self.spaces[0])
        elif len(self.spaces) == 1:
            shared = costs.whole(self.spaces[0], plan.cache_bytes)
        loads = self._loads()
        if plan.is_one_task:
            task, arguments = joined(loads)
            spec = self._spec(is_with_chunks=True)
            if spec.start is not None:
                spec = replace(spec, start=replace(spec.start, potentials=self._here(spec.start.potentials)))
            is_large = math.prod(self.shape) > _MOST_GATHERED and self.options.storage.store is None
            self._last_potentials = self._temporary_rows() if is_large else None
            self._answer = partial(_with_potentials, self._last_potentials)
            return self._whole(self._answer, _in_one_process, shared, task, len(plan.addresses), spec, *arguments)
        each = 1 if len(self.spaces) == 1 else plan.measures_per_chunk
        tasks = [joined(loads[start : start + each]) for start in range(0, len(loads), each)]
        if plan.cost_block is not None and self.executor.is_remote:  # only the driver can call on the blocks
            tasks = [Task(function, tuple(map(self._here, arguments))) for function, arguments in tasks]
            return measures.build(LocalChunks(tasks, shared, measures.chunks_of), self._spec(is_with_chunks=True))
        rows = np.diff([*range(0, self.shape[0], plan.measures_per_chunk), self.shape[0]]).tolist()
        chunks = self._chunks("measures", tasks, shared, measures.chunks_of, rows)
        return measures.build(chunks, self._spec(is_with_chunks=not self.executor.is_remote))

    def _here(self, value: Any) -> Any:
        return self.executor.compute(value)[0] if is_dask(value) else value

    def place(self) -> None:
        super().place()
        if (advice := exact.out_of_reach(self.request, self.selection.solver, self._filled_bins)) and not self._is_told:
            self._is_told = True
            warn(advice)

    def _filled_bins(self) -> float:
        return float(self.built.facts.filled_bins)

    def _goal(self) -> Goal:
        return self.request.scaled(self.cost_range, self.built.facts.default_reg).goal

    def is_answered_by(self, variables: Variables) -> bool:
        reg = self.request.goal.reg
        is_default = reg is not None and math.isnan(reg)
        return (is_default and bool(variables["reg"] == 0)) or super().is_answered_by(variables)

    def result(self, state: Any) -> Variables:
        if self.plan.is_one_task and self.options.storage.store is None:
            bounds, state.report, potentials = self.built.ask(self._answer, state)
            self._last_potentials = self._last_potentials if potentials is None else potentials
        else:
            bounds, state.report = self.built.ask(finished, state)
        self._was_finished = bounds.was_finished
        bounds = replace(bounds, barycenter=self._in_usual_order(bounds.barycenter))
        return self._frame.variables(bounds, self.problem) | previews.of_inputs(self.problem, self.built.facts.previews)

    def _in_usual_order(self, barycenter: Any) -> Any:
        return barycenter

    def so_far(self, state: Any) -> Variables:
        bounds = self._bounds_so_far()
        if bounds.barycenter is None:
            count, size = self.shape
            iterate: Any = getattr(getattr(state, "inner", None), "log_barycenter", None)
            is_at_hand = on_host(iterate) and iterate.size == size
            barycenter = np.exp(iterate) if is_at_hand else np.broadcast_to(1 / size, size)
            if (domain := self.spaces[0].domain) is not None:
                barycenter = normalised(barycenter * domain.is_open)
            bounds = replace(bounds, barycenter=barycenter, costs=np.full(count, bounds.cost))
        return self._frame.variables(bounds, self.problem)

    @property
    def _row_chunks(self) -> tuple[int, int]:
        return self.plan.measures_per_chunk, self.problem.size

    def save(self, state: Any, slot: "Slot") -> Progress:
        saved: Progress = self.built.ask(_write_checkpoint, state, slot.new_rows(self.shape, self._row_chunks))
        return saved

    def _resume(self, saved: Progress, slot: "Slot") -> Progress:
        return self.built.resume(_read_checkpoint, saved, slot.rows())

    def save_potentials(self, slot: "Slot") -> None:
        self.built.ask(_write_potentials, None, slot.new_rows(self.shape, self._row_chunks))
