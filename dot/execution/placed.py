"""What barycenter and transport share in placing their work on workers."""

import bisect
import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from dot.arrays.devices import GPU
from dot.arrays.functions import to_host
from dot.execution import costs
from dot.execution.chunks.local import LocalChunks, View, as_they_are
from dot.execution.chunks.whole import InOneTask, LoadedSolver
from dot.execution.driver import Driver, Output, drive
from dot.execution.machines import Machines, machines_for
from dot.execution.plan import DoesNotFit, ExecutionPlan
from dot.execution.solve import Solve, Variables
from dot.execution.spilling import require_scratch
from dot.execution.workers.allocator import reuse_freed_memory_for_a_while
from dot.execution.workers.connect import as_cluster
from dot.execution.workers.executor import Executor, Task, joined, spread
from dot.execution.workers.threads import computed
from dot.geometry.blocks import BlockOperator
from dot.geometry.build import is_compiled
from dot.geometry.cost_range import CostRange
from dot.geometry.spaces import Space
from dot.parallel.chunks import read_only
from dot.problems.options import Options
from dot.problems.request import Goal, Request
from dot.solvers.candidate import Candidate, Outline, Placement
from dot.solvers.exact.sparse import prices_on_gpu
from dot.solvers.problem import Certificate
from dot.solvers.select import Selection, select, suits_gpu
from dot.solvers.state import Progress, map_arrays

if TYPE_CHECKING:
    from dot.store.checkpoint import Slot

_ROOMY = 0.75
_BLOCK_ENTRIES = 2**24  # of the cost, in one task


@read_only
def _saved(_: LoadedSolver, state: Progress) -> Progress:
    return map_arrays(to_host, state)


def copied(_: LoadedSolver, saved: Progress) -> Progress:
    """To resume from, since Dask may run that task again."""
    return map_arrays(copy.copy, saved)


class PlacedJob(Solve):
    built: LoadedSolver | InOneTask
    solver: Any

    def __init__(self, table: Sequence[Candidate], request: Request, options: Options, executor: Executor) -> None:
        self.table = table
        self.request = request
        self.options = options
        self.executor = executor
        self._selection: Selection | None = None

    def solve(self) -> Any:
        """Run to the end, and return the result."""
        return self.result_of(drive(self, self.options))

    def unbegun(self) -> Any:
        """Return the result of a job that had no time at all."""
        self.find_machines()
        return self.result_of(Driver(self, self.options).so_far())

    @abstractmethod
    def result_of(self, output: Output) -> Any: ...

    @abstractmethod
    def _outline(self) -> Outline: ...

    @abstractmethod
    def _placement(self, machines: Machines) -> Placement: ...

    @abstractmethod
    def _plan(self, machines: Machines) -> ExecutionPlan: ...

    @abstractmethod
    def _build(self) -> LoadedSolver | InOneTask:
        """Follow `self.plan`, and make the solver."""

    @property
    def selection(self) -> Selection:
        """Once made it stays, since a checkpoint fits one solver."""
        if self._selection is None:
            self._selection = select(self.table, self._outline(), self._placement(self.machines))
        return self._selection

    def choose(self, selection: Selection) -> None:
        self._selection = selection

    @property
    def cost_range(self) -> CostRange:
        found: CostRange = self.built.facts.cost_range
        return found

    def find_machines(self) -> None:
        """The device is chosen once, like the solver."""
        resources = self.options.resources
        self.machines = machines_for(self.executor, resources, self.request.device == GPU)
        if resources.device == "cpu" or self._selection is not None:
            return
        on_cpus = machines_for(self.executor, resources, False)
        outline = self._outline()
        wants_gpus = suits_gpu(self.table, outline, self._placement(on_cpus), resources.device == "gpu")
        if resources.device == "auto" and (wants_gpus or prices_on_gpu(outline)):
            self.machines = machines_for(self.executor, resources, True)
        pricing = self.machines.device
        if not (wants_gpus and outline.geometry.device_bytes < self.machines.memory / 2):
            self.machines = on_cpus
        self.request = replace(self.request, device=self.machines.device, pricing=pricing)

    def best_plan(self, machines: Machines) -> ExecutionPlan:
        plans = []
        for some in machines.without_small_workers():
            try:
                plans.append(self._plan(some))
            except DoesNotFit as error:
                refusal = error
        if not plans:
            raise refusal
        return min(plans, key=lambda plan: plan.pass_seconds)

    def _fits(self, workers: int) -> bool:
        try:
            return bool(self.best_plan(self.machines.grown_to(workers)))
        except DoesNotFit:
            return False

    def _workers_needed(self) -> int | None:
        """The fewest like those that are there. None if no number would do."""
        present = len(self.machines.workers)
        doubled = (present * 2**power for power in range(1, 14))
        enough = next(filter(self._fits, doubled), None) if self.executor.is_remote else None
        return enough and bisect.bisect_left(range(enough), True, enough // 2, key=self._fits)

    def make_plan(self, waits: bool = False) -> ExecutionPlan:
        """If it takes more workers than there are, it `waits` for them, or else plans as if they had come."""
        while True:
            self.find_machines()
            try:
                plan = self.best_plan(self.machines)
            except DoesNotFit as refusal:
                if (needed := self._workers_needed()) is None:
                    raise
                if waits:
                    self.executor.workers(at_least=needed, why=str(refusal))
                    continue
                plan = self.best_plan(self.machines.grown_to(needed))
                plan.workers_missing = needed - len(self.machines.workers)
            plan.device = self.request.device.label
            plan.solver = self.selection.solver.name
            plan.reason = self.selection.reason
            return plan.logged()

    def place(self) -> None:
        self.plan = self.make_plan(waits=True)
        require_scratch(self.executor, self.plan)
        # Memory that is kept for reuse would hide from Dask what its spilling has freed.
        is_roomy = self.executor.is_remote and self.plan.memory_per_worker < _ROOMY * self.plan.memory_available
        self.executor.before_tasks = reuse_freed_memory_for_a_while if is_roomy else tuple
        self.built = self._build()
        self.solver = self.built.solver

    def ask_for_workers(self) -> None:
        """As many as there are chunks to give them."""
        plan = self.plan
        chunks = plan.cost_blocks if plan.cost_block else max(plan.measure_chunks, 1) * plan.parts
        self.executor.ask_for(1 if plan.is_one_task else chunks)

    def _whole(
        self, answer: Callable[..., Any], build: Callable[..., LoadedSolver], *arguments: Any
    ) -> LoadedSolver | InOneTask:
        """``build(*arguments)`` in this process, or else in one task. See `InOneTask` for the `answer`."""
        if not self.plan.is_one_task or (cluster := as_cluster(self.executor)) is None:
            return build(*computed(arguments, "threads"))
        from dot.execution.workers.tasks import Call

        return InOneTask(cluster, Call(build, *arguments), answer, self.options, self._lone_threads)

    def _chunks(
        self, name: str, tasks: Sequence[Task], shared: Any, view: View = as_they_are, rows: Sequence[int] | None = None
    ) -> Any:
        """What these tasks load, on the job's threads or workers. With `rows`, those are measures."""
        plan = self.plan
        if (cluster := as_cluster(self.executor)) is not None:
            from dot.execution.chunks.arrays import DaskChunks

            each = math.ceil(len(tasks) / len(self.machines.workers))
            return DaskChunks(cluster, name, tasks, shared, view, rows, max(1, self._lone_threads // each))
        threads = len(plan.addresses if rows else plan.cost_addresses)
        held = (plan.measure_chunks - plan.chunks_streamed) // threads if rows and plan.chunks_streamed else None
        return LocalChunks(tasks, shared, view, threads, held)

    def is_answered_by(self, variables: Variables) -> bool:
        goal = self._goal()
        if goal.reg is not None:
            return bool(variables["reg"] == goal.reg)
        return bool(goal.accepts(variables["cost"], variables["lower"]))

    def _bounds_so_far(self) -> Certificate:
        """The last that were evaluated here. Or else those that hold for any plan, if the costs have been read."""
        if (last := getattr(vars(self).get("solver"), "last_bounds", None)) is not None and not self.is_split:
            return cast(Certificate, last)
        bounds = Certificate(math.inf, -math.inf, math.nan, math.nan, math.nan, certified=False)
        facts = vars(self).get("built") and self.built.known_facts
        if not facts or self.request.unbalanced is not None:
            return replace(bounds, lower=0.0) if self._outline().geometry.is_nonnegative else bounds
        costs = facts.cost_range
        return replace(
            bounds, cost=math.inf if costs.forbidden else costs.high, lower=costs.low, certified=not costs.forbidden
        )

    def _goal(self) -> Goal:
        return self.request.scaled(self.cost_range).goal

    def save(self, state: Progress, slot: "Slot") -> Progress:
        saved: Progress = self.built.ask(_saved, state)
        return saved

    def load(self, saved: Progress, slot: "Slot") -> Progress:
        return self._resume(saved, slot) if self._can_resume(saved) else self.solver.start()

    def _resume(self, saved: Progress, slot: "Slot") -> Progress:
        return self.built.resume(copied, saved)

    def _can_resume(self, saved: Progress) -> bool:
        """Change to the solver that wrote `saved`, unless other chunks or memory rule that out."""
        if not self.selection.solver.resumes(saved):
            other = select(self.table, self._outline(), self._placement(self.machines), resuming=saved)
            if not other.solver.resumes(saved):
                return False
            self.choose(other)
            self.place()
        return True

    @property
    def _lone_threads(self) -> int:
        """The threads that a single chunk may use within its worker."""
        return min(worker.threads for worker in self.machines.workers)

    def _split_cost(self, space: Space) -> BlockOperator:
        groups, tasks, shared = costs.blocks(space, self.plan, self.request.device)
        threads = len(self.plan.cost_addresses)
        # Tiny blocks go together, since a task takes as long as a million costs.
        count = threads * math.ceil(math.prod(space.sizes) / _BLOCK_ENTRIES / threads)
        blocks = self._chunks("cost", [joined(some) for some in spread(tasks, count)], shared)
        return BlockOperator(groups, blocks, shared if is_compiled(space) else None)
