"""A barycenter on free points, with its clouds on their workers."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import normalised
from dot.chunks import Combine, add, apply
from dot.execution import persistence, planner
from dot.execution.job import Variables
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob
from dot.execution.plan import ExecutionPlan
from dot.execution.workers.executor import Executor, Task
from dot.geometry.spaces import Points
from dot.problems.free_support import FreeSupportProblem
from dot.problems.measures import labels_of
from dot.problems.options import Options
from dot.results import previews
from dot.results.barycenter import BarycenterResult, layout_of, origins_of
from dot.results.base import bound_variables
from dot.solvers.barycenter import free
from dot.solvers.barycenter.free import FREE_SUPPORT, FreeBarycenter, Member
from dot.solvers.bounds.any_support import lower_bound
from dot.solvers.candidate import Geometry, Outline, Resources
from dot.state import Progress

_NODE_BYTES = 200  # of a tree, or of a sparse simplex's start


def _copied(_: None, members: list[Member]) -> list[Member]:
    return [Member(member.points, member.masses, member.weight) for member in members]


def _each(members: list[Member], function: Any, args: tuple[Any, ...], combine: Combine) -> Any:
    return apply(members, function, *args, combine=combine)


class FreeSupportJob(PlacedJob):
    kind = "barycenter"

    def __init__(self, problem: FreeSupportProblem, options: Options, executor: Executor) -> None:
        super().__init__([FREE_SUPPORT], problem.request, options, executor)
        self.problem = problem
        self.members = [
            Member(cloud.points[cloud.weights > 0], normalised(cloud.weights[cloud.weights > 0]), float(weight))
            for cloud, weight in zip(problem.measures._data, problem.weights, strict=True)
        ]

    def solve(self) -> BarycenterResult:
        variables, description, _ = persistence.run(self, self.options)
        return BarycenterResult(variables, description)

    def description(self) -> dict[str, Any]:
        return {
            "settings": self.problem.settings(),
            "layout": layout_of({}, (self.problem.count,))[0] | origins_of(self.problem.measures, ()),
            "solver": FREE_SUPPORT.name,
            "reason": self.selection.reason,
        }

    def fingerprint(self) -> dict[str, Any]:
        return self.problem.fingerprint()

    @cached_property
    def _first(self) -> Any:
        given = self.problem.first
        return free.first_support(self.members, self.problem.count) if given is None else given

    @cached_property
    def _bound(self) -> float:
        clouds = [member.points for member in self.members]
        masses = [member.masses for member in self.members]
        return lower_bound(clouds, masses, self.problem.weights, lambda *pair: free.solved(*pair).lower)

    def _outline(self) -> Outline:
        largest = max((member.points for member in self.members), key=len)
        return Outline(self.request, Geometry.of(Points(largest, self._first)), measures=len(self.members))

    def _resources(self, machines: Machines) -> Resources:
        return Resources(machines.memory)

    def _plan(self, machines: Machines) -> ExecutionPlan:
        (rows,) = self.options.chunk_sizes("the clouds in a chunk", 1)
        count = len(self.members)
        points = sum(len(member.points) for member in self.members)
        plan = planner.new_plan(self.kind, machines, float(points * self.problem.count))
        seconds = 1e-8 * plan.work_per_pass
        threads = (
            machines.threads
            if rows
            else max(
                machines.useful_threads(seconds, 2 * self._first.nbytes),
                len(machines.workers) * (points * 400 > machines.memory),
            )
        )
        plan.measures_per_chunk = min(rows or math.ceil(count / threads), count)
        plan.measure_chunks = math.ceil(count / plan.measures_per_chunk)
        plan.addresses = machines.addresses(min(threads, plan.measure_chunks))
        plan.pass_seconds = machines.pass_seconds(seconds, len(plan.addresses), 2 * self._first.nbytes)
        held = (points + count * self.problem.count) * (_NODE_BYTES + self._first[0].nbytes) / len(plan.addresses)
        working = 24.0 * min(math.prod(self._outline().geometry.sizes), free.MOST_DENSE)
        plan.require((held + working) * max(map(plan.addresses.count, set(plan.addresses))), "Add workers or memory.")
        return plan

    def _load(self) -> None:
        rows = self.plan.measures_per_chunk
        tasks = [Task(_copied, (self.members[start : start + rows],)) for start in range(0, len(self.members), rows)]
        chunks = self.executor.place(tasks, None, self.plan.addresses)

        def members(function: Any, *args: Any, combine: Combine = add) -> Any:
            return chunks(_each, function, args, combine, combine=combine)

        problem = FreeBarycenter(members, self.problem.weights, self._first, self._bound, self.request.goal.tol)
        self.solver = FREE_SUPPORT.build(problem)

    def result(self, state: Progress) -> Variables:
        bounds = self.solver.finish(state)
        return bound_variables(bounds) | {
            "barycenter": np.full(self.problem.count, 1 / self.problem.count),
            "support": bounds.barycenter,
            "costs": bounds.costs,
            "weights": self.problem.weights,
            "label": labels_of(self.problem.measures),
            "preview_points": previews.of_clouds(
                [(each.points, each.masses) for each in self.members[: previews.COUNT]]
            ),
        }
