"""What barycenter and transport share in placing their work on workers."""

import bisect
import contextlib
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from dot.devices import GPU
from dot.execution import costs
from dot.execution.job import Job, Variables
from dot.execution.machines import Machines, machines_for
from dot.execution.plan import DoesNotFit, ExecutionPlan
from dot.execution.streamed import require_scratch
from dot.execution.workers.executor import Executor
from dot.geometry.blocks import BlockOperator
from dot.geometry.build import is_compiled
from dot.geometry.cost_range import CostRange
from dot.geometry.spaces import Space
from dot.problems.options import Options
from dot.problems.request import Goal, Request
from dot.solvers.candidate import Candidate, Outline, Resources
from dot.solvers.select import Selection, select, suits_gpu
from dot.state import Progress

_GROWTH = 4  # times its workers: as many as a job asks an adaptive cluster for at once


class PlacedJob(Job):
    executor: Executor

    def __init__(self, table: Sequence[Candidate], request: Request, options: Options, executor: Executor) -> None:
        self.table = table
        self.request = request
        self.options = options
        self.executor = executor
        self._selection: Selection | None = None
        self._cost_range: CostRange | None = None

    @abstractmethod
    def _outline(self) -> Outline: ...

    @abstractmethod
    def _resources(self, machines: Machines) -> Resources: ...

    @abstractmethod
    def _plan(self, machines: Machines) -> ExecutionPlan: ...

    @abstractmethod
    def _load(self) -> None:
        """Follow `self.plan`, and make the solver."""

    @property
    def selection(self) -> Selection:
        """Once made it stays, since a checkpoint fits one solver."""
        if self._selection is None:
            self._selection = select(self.table, self._outline(), self._resources(self.machines))
        return self._selection

    @property
    def cost_range(self) -> CostRange:
        assert self._cost_range is not None, "the job is not placed yet"
        return self._cost_range

    def find_machines(self) -> None:
        """The device is chosen once, like the solver."""
        wants_gpus = self.request.device == GPU
        if self.options.device == "auto" and self._selection is None:
            on_cpus = machines_for(self.executor, self.options, False)
            wants_gpus = suits_gpu(self.table, self._outline(), self._resources(on_cpus))
        self.machines = machines_for(self.executor, self.options, wants_gpus)
        if self.machines.device != self.request.device:
            self.request = replace(self.request, device=self.machines.device)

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
        self.executor.release()
        self.plan = plan = self.make_plan(waits=True)
        self._has_asked = False
        require_scratch(self.executor, plan)
        self.executor.reserve(plan.addresses + plan.cost_addresses, plan.memory_per_worker)
        self._load()

    def has_new_workers(self) -> bool:
        """Whether workers have come that a new plan would use. It also asks for those that would help."""
        if not self.executor.is_remote:
            return False
        if not self._has_asked:
            self._has_asked = True
            with contextlib.suppress(DoesNotFit):
                dream = self.best_plan(self.machines.grown_to(_GROWTH * len(self.machines.workers)))
                self.executor.ask_for(
                    len({*dream.addresses, *dream.cost_addresses}) * self.machines.workers[-1].threads
                )
        known = {worker.address for worker in self.machines.workers}
        if known.issuperset(worker.address for worker in self.executor.workers()):
            return False
        self.find_machines()
        try:
            plan = self.best_plan(self.machines)
        except DoesNotFit:  # others have left meanwhile, as the next pass will find
            return False
        is_wider = len(plan.addresses + plan.cost_addresses) > len(self.plan.addresses + self.plan.cost_addresses)
        return is_wider and (self.options.chunks is not None or plan.pass_seconds < self.plan.pass_seconds)

    def is_answered_by(self, variables: Variables) -> bool:
        goal = self._goal()
        if goal.reg is not None:
            return bool(variables["reg"] == goal.reg)
        return bool(goal.accepts(variables["cost"], variables["lower"]))

    def _goal(self) -> Goal:
        return self.request.scaled(self.cost_range).goal

    def _can_resume(self, saved: Progress) -> bool:
        """Change to the solver that wrote `saved`, unless other chunks or memory rule that out."""
        if not self.selection.solver.resumes(saved):
            other = select(self.table, self._outline(), self._resources(self.machines), resuming=saved)
            if not other.solver.resumes(saved):
                return False
            self._selection = other
            self.place()
        return True

    @property
    def _lone_threads(self) -> int:
        """The threads that a single chunk may use within its worker."""
        return min(worker.threads for worker in self.machines.workers)

    def _split_cost(self, space: Space) -> BlockOperator:
        groups, tasks, shared = costs.blocks(space, self.plan, self.request.device)
        return BlockOperator(
            groups, self.executor.place(tasks, shared, self.plan.cost_addresses), shared if is_compiled(space) else None
        )
