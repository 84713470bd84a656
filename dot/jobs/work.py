"""What barycenter and transport share in placing their work on workers."""

from abc import ABC, abstractmethod
from dataclasses import replace

from dot.geometry.blocks import BlockOperator
from dot.geometry.build import operator_for
from dot.geometry.operator import Operator
from dot.geometry.spaces import Matrix, Space
from dot.geometry.survey import Survey, survey
from dot.jobs.options import Options
from dot.runtime import costs
from dot.runtime.driver import Work
from dot.runtime.executor import Executor
from dot.runtime.layout import Layout, Machines
from dot.solvers.catalog import Choice


class Spread(Work, ABC):
    def __init__(self, options: Options, choice: Choice, executor: Executor) -> None:
        self.options, self.choice, self.executor = options, choice, executor

    @abstractmethod
    def _plan(self, machines: Machines) -> Layout: ...

    @abstractmethod
    def _load(self, layout: Layout) -> None: ...

    def plan(self) -> Layout:
        self.machines, self.choice = self.options.machines(self.executor, self.choice)
        return replace(self._plan(self.machines), device=self.choice.device.label).logged()

    def seat(self) -> None:
        self.executor.release()
        self.layout = self.plan()
        self._load(self.layout)

    def has_new_workers(self) -> bool:
        """Whether workers have come that a new plan would use."""
        known = {worker.address for worker in self.machines.workers}
        if not self.executor.is_remote or known.issuperset(worker.address for worker in self.executor.workers()):
            return False
        self.machines = self.options.machines(self.executor, self.choice)[0]
        layout = self._plan(self.machines)
        return len(layout.seats + layout.cost_seats) > len(self.layout.seats + self.layout.cost_seats)

    @property
    def lone_threads(self) -> int:
        """The threads that a single chunk may use within its worker."""
        return min(worker.threads for worker in self.machines.workers)

    def split_cost(self, space: Space, layout: Layout) -> BlockOperator:
        groups, tasks, shared = costs.blocks(space, layout, self.choice.device)
        return BlockOperator(groups, self.executor.seat(tasks, shared, layout.cost_seats))

    @staticmethod
    def survey_of(space: Space, blocks: Operator) -> Survey:
        """Named costs are known from their coordinates; the others are read where their blocks are."""
        return survey(blocks if isinstance(space, Matrix) or callable(space.cost) else operator_for(space))
