"""What barycenter and transport share in placing their work on workers."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from dot.execution import costs
from dot.execution.job import Job, Variables
from dot.execution.machines import Machines, machines_for
from dot.execution.plan import ExecutionPlan
from dot.execution.workers.executor import Executor
from dot.geometry.blocks import BlockOperator
from dot.geometry.build import is_compiled
from dot.geometry.cost_range import CostRange
from dot.geometry.spaces import Space
from dot.problems.options import Options
from dot.problems.request import Goal, Request
from dot.solvers.candidate import Candidate, Outline, Resources
from dot.solvers.select import Selection, eligible, select
from dot.state import Progress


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

    def _find_machines(self) -> None:
        solvers = eligible(self.table, self.request)
        self.machines, self.request = machines_for(self.executor, self.options, self.request, solvers)

    def make_plan(self) -> ExecutionPlan:
        self._find_machines()
        plan = self._plan(self.machines)
        selection = self.selection
        return replace(
            plan, device=self.request.device.label, solver=selection.solver.name, reason=selection.reason
        ).logged()

    def place(self) -> None:
        self.executor.release()
        self.plan = self.make_plan()
        self._load()

    def has_new_workers(self) -> bool:
        """Whether workers have come that a new plan would use."""
        known = {worker.address for worker in self.machines.workers}
        if not self.executor.is_remote or known.issuperset(worker.address for worker in self.executor.workers()):
            return False
        self._find_machines()
        plan = self._plan(self.machines)
        return len(plan.addresses + plan.cost_addresses) > len(self.plan.addresses + self.plan.cost_addresses)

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
