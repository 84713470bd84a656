"""A barycenter on free points, with its clouds on their workers."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays.functions import normalised
from dot.execution import planner
from dot.execution.chunks.local import LocalChunks
from dot.execution.chunks.whole import InOneTask, LoadedSolver, finished
from dot.execution.driver import Output
from dot.execution.machines import Machines
from dot.execution.placed import PlacedJob
from dot.execution.plan import ExecutionPlan
from dot.execution.solve import Variables
from dot.execution.workers.executor import Executor, Task
from dot.geometry.spaces import Points
from dot.parallel.chunks import Chunks
from dot.problems.free_support import FreeSupportProblem
from dot.problems.measures import labels_of
from dot.problems.options import Options
from dot.results import previews
from dot.results.barycenter import BarycenterResult, layout_of, origins_of
from dot.results.base import bound_variables
from dot.solvers.barycenter import free
from dot.solvers.barycenter.free import FREE_SUPPORT, FreeBarycenter, Member
from dot.solvers.bounds.any_support import lower_bound
from dot.solvers.candidate import Outline, Placement, SpaceTraits
from dot.solvers.problem import Certificate
from dot.solvers.state import Progress

_NODE_BYTES = 200  # of a tree, or of a sparse simplex's start


def _members(_: None, members: list[Member]) -> list[Member]:
    """Without their last plans."""
    return [Member(member.points, member.masses, member.weight) for member in members]


def _built(chunks: Chunks | list[Task], threads: int, *problem: Any) -> LoadedSolver:
    members = chunks if callable(chunks) else LocalChunks(chunks, None, _members, threads)
    return LoadedSolver(FREE_SUPPORT.build(FreeBarycenter(members, *problem)), None)


class FreeSupportJob(PlacedJob):
    kind = "barycenter"

    def __init__(self, problem: FreeSupportProblem, options: Options, executor: Executor) -> None:
        super().__init__([FREE_SUPPORT], problem.request, options, executor)
        self.problem = problem
        self.members = [
            Member(cloud.points[cloud.weights > 0], normalised(cloud.weights[cloud.weights > 0]), float(weight))
            for cloud, weight in zip(problem.measures._data, problem.weights, strict=True)
        ]

    def result_of(self, output: Output) -> BarycenterResult:
        return BarycenterResult(output.variables, output.description)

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
        return Outline(self.request, SpaceTraits.of(Points(largest, self._first)), measures=len(self.members))

    def _placement(self, machines: Machines) -> Placement:
        return Placement(machines.memory)

    def _plan(self, machines: Machines) -> ExecutionPlan:
        (rows,) = self.options.resources.chunk_sizes("the clouds in a chunk", 1)
        count = len(self.members)
        points = sum(len(member.points) for member in self.members)
        plan = planner.new_plan(self.kind, machines, float(points * self.problem.count))
        seconds = 1e-8 * plan.work_per_pass
        plan.is_one_task = machines.is_too_short(seconds) and (rows or count) >= count
        machines = machines.one_worker() if plan.is_one_task else machines
        threads = (
            machines.threads
            if rows
            else max(
                machines.useful_threads(seconds, 2 * self._first.nbytes),
                len(machines.workers) * (points * 400 > machines.memory),
            )
        )
        plan.measures_per_chunk = min(rows or math.ceil(count / machines.block_count(seconds, threads)), count)
        plan.measure_chunks = math.ceil(count / plan.measures_per_chunk)
        plan.addresses = machines.addresses(min(threads, plan.measure_chunks))
        plan.pass_seconds = machines.pass_seconds(seconds, len(plan.addresses), 2 * self._first.nbytes)
        held = (points + count * self.problem.count) * (_NODE_BYTES + self._first[0].nbytes) / len(plan.addresses)
        held *= 2 if self.executor.is_remote else 1  # a task works on a copy
        working = 24.0 * min(math.prod(self._outline().geometry.sizes), free.MOST_DENSE)
        plan.require((held + working) * max(map(plan.addresses.count, set(plan.addresses))), "Add workers or memory.")
        return plan

    def _build(self) -> LoadedSolver | InOneTask:
        rows = self.plan.measures_per_chunk
        groups = [self.members[start : start + rows] for start in range(0, len(self.members), rows)]
        chunks = [Task(_members, (group,)) for group in groups]
        if self.executor.is_remote and not self.plan.is_one_task:
            chunks = self._chunks("clouds", chunks, None, _members, list(map(len, groups)))
        points = sum(len(member.points) for member in self.members)
        problem = self.problem.weights, self._first, self._bound, self.request.goal.tol, self.problem.masses, points
        return self._whole(finished, _built, chunks, len(self.plan.addresses), *problem)

    def result(self, state: Progress) -> Variables:
        bounds, state.report = self.built.ask(finished, state)
        return self._variables(bounds)

    def so_far(self, state: Progress | None) -> Variables:
        bounds = getattr(vars(self).get("solver"), "last_bounds", None)
        unknown = Certificate(math.inf, 0.0, 0.0, math.nan, 0.0, certified=False)
        masses = np.full(self.problem.count, 1 / self.problem.count)
        costs = np.full(len(self.members), math.inf)
        return self._variables(bounds or replace(unknown, barycenter=masses, support=self._first, costs=costs))

    def _variables(self, bounds: Certificate) -> Variables:
        return bound_variables(bounds) | {
            "barycenter": bounds.barycenter,
            "support": bounds.support,
            "costs": bounds.costs,
            "weights": self.problem.weights,
            "label": labels_of(self.problem.measures),
            "preview_points": previews.of_clouds(
                [(each.points, each.masses) for each in self.members[: previews.COUNT]]
            ),
        }
