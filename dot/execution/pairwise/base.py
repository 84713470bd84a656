"""What a matrix and a search share: reading the measures, and choosing the device, the solvers and the blocks."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU
from dot.errors import InputError
from dot.execution import costs, planner
from dot.execution.job import Pieces, R
from dot.execution.machines import Machines, machines_for
from dot.execution.pairwise import tasks
from dot.execution.plan import ExecutionPlan
from dot.execution.scan import NUMBERS_AT_ONCE, scanned
from dot.execution.workers.executor import Executor, Task
from dot.execution.workers.threads import Threads
from dot.geometry.cost_range import range_of
from dot.geometry.spaces import Points
from dot.io import collection as collections
from dot.problems import fingerprints
from dot.problems.options import Options
from dot.problems.pairwise import PairwiseProblem
from dot.solvers.batch.candidates import PAIRS
from dot.solvers.batch.solver import PairSolver
from dot.solvers.candidate import Outline, Placement, SpaceTraits
from dot.solvers.select import select, suits_gpu

_NOT_BEGUN = {"solver": "none", "reason": "the max_time ran out while the input was read"}


class PairsJob(Pieces[R]):
    plan: ExecutionPlan | None = None  # once the job is prepared

    def __init__(self, problem: PairwiseProblem, options: Options, executor: Executor) -> None:
        super().__init__(options, executor)
        if options.storage.checkpoint_every is not None:
            raise InputError(
                "A pairwise job stores each block as it ends, so checkpoint_every does not apply. "
                "Set its size with chunks."
            )
        self.problem = problem
        self.space = problem.largest_space()
        self._use(machines_for(executor, options.resources, wants_gpus=options.resources.device == "gpu"))
        (self._edge,) = options.resources.chunk_sizes("the number of measures along each side of a block", 1)

    def _use(self, machines: Machines) -> None:
        self.machines = machines
        self.outline = Outline(replace(self.problem.request, device=machines.device), SpaceTraits.of(self.space))
        self.placement = Placement(machines.memory / (4 * max(each.threads for each in machines.workers)))

    @abstractmethod
    def _plan(self, edge: int | None, pair_seconds: float, dense_bytes: float) -> ExecutionPlan: ...

    @property
    def _pair_count(self) -> float:
        return math.prod(self.problem.shape) / (3 - len(self.problem.sides))

    def _choose_device(self, rows: float, columns: float) -> None:
        """By a typical pair, which has so many bins with mass."""
        resources = self.options.resources
        self._use(host := machines_for(self.executor, resources, wants_gpus=False))
        typical = replace(self.outline, rows=rows, columns=columns)
        if suits_gpu(PAIRS, typical, self.placement, resources.device == "gpu", self._pair_count / host.threads):
            gpus = machines_for(self.executor, resources, wants_gpus=True)
            self._use(gpus if typical.geometry.device_bytes < gpus.memory / 2 else host)
        if self.machines.device == GPU and not self.executor.is_remote:
            self.executor = Threads(min(host.threads, planner.BLOCKS_ON_GPU))

    def make_plan(self) -> ExecutionPlan:
        """This reads and checks every measure."""
        self._plan(self._edge or 1, math.inf, 0.0)  # refuse what cannot fit before reading anything
        self._digests, supports = zip(*map(self._inspect, range(len(self.problem.sides))), strict=True)
        if self.options.resources.device != "cpu":
            self._choose_device(np.mean(supports[0]), np.mean(supports[-1]))
        usual, smallest, largest = (
            replace(self.outline, rows=pick(supports[0]), columns=pick(supports[-1])) for pick in (np.mean, min, max)
        )
        selections = [select(PAIRS, outline, self.placement) for outline in (usual, smallest, largest)]
        held = [each.solver.dense_bytes(largest) for each in selections if each.solver.dense_bytes is not None]
        dense_bytes = max(held, default=0.0)
        if self.outline.request.method == "auto":  # a pair that would need more goes to another solver
            dense_bytes = min(dense_bytes, self.placement.memory)
        dense_bytes = max(dense_bytes, self.problem.pair_bytes)
        self._pair_seconds = float(selections[0].solver.seconds(usual))
        plan = self._plan(self._edge, self._pair_seconds, dense_bytes)
        reason = selections[0].reason
        return replace(
            plan,
            device=self.outline.request.device.label,
            solver=" and ".join(dict.fromkeys(each.solver.name for each in selections)),
            reason=f"for a typical pair, {reason}" if self.outline.request.method == "auto" else reason,
        ).logged()

    def _inspect(self, side: int) -> tuple[bytes, HostArray]:
        """Check every measure of a side. Returns the digests of all, and the number of bins with mass in each."""
        what = ("measure", "other measure")[side]
        asked = what, self.options.storage.store is not None, self.problem.request.mass
        numbers = int(min(NUMBERS_AT_ONCE, self.placement.memory / 64))
        found = scanned(self.executor, self.problem.sides[side], tasks.inspect, *asked, numbers=numbers)
        digests, supports = zip(*found, strict=True)
        return b"".join(digests), np.concatenate(supports)

    def _hash_costs(self, edge: int) -> str:
        """A user's function is known only by its values, so all are read. That takes a small part of the job's time."""
        problem = self.problem
        runs = [list(zip(itertools.count(0, edge), collections.pieces(side, edge))) for side in problem.sides]
        between = ((left, right, (i, j), 0) for (i, left), (j, right) in itertools.product(runs[0], runs[-1]))
        debiased = runs if problem.request.debias else []
        within = ((run, run, (i, i), kind) for kind, side in enumerate(debiased, 1) for i, run in side)
        hashes = (Task(tasks.hash_costs, (problem.cloud_cost, *each)) for each in itertools.chain(between, within))
        return fingerprints.digest(str(sum(self.executor.stream(hashes, None))))

    def prepare(self) -> None:
        """`operator` may be a Dask object that makes it, and `template` is the solver without it."""
        problem = self.problem
        plan = self.make_plan()
        if problem.space is None:
            self.operator = None
            cost_range = problem.cloud_range()
        else:
            self.operator = costs.for_one_task(problem.space, plan, self.outline.request.device)
            cost_range = next(self.executor.stream([Task(range_of, ())], self.operator))
        self.outline.request.scaled(cost_range)  # refuses a reg that is lost in rounding
        self.template = PairSolver(None, problem.cloud_cost, cost_range, self.outline, self.placement)
        self.edge = plan.measures_per_chunk
        self.plan = plan

    def description(self) -> dict[str, Any]:
        choice = _NOT_BEGUN if self.plan is None else {"solver": self.plan.solver, "reason": self.plan.reason}
        return {"settings": self.problem.settings()} | choice

    def fingerprint(self) -> Mapping[str, Any]:
        from dot.store.released import with_old_arcs

        problem = self.problem
        found = problem.fingerprint(list(map(fingerprints.digest, self._digests)), self.template.cost_range)
        if problem.space is not None:
            return with_old_arcs(self.options.storage, found, [problem.space], [problem.space])
        if problem.request.alpha is not None:
            return found
        if callable(problem.cost):
            return found | {"costs": self._hash_costs(self.edge)}
        first, last = problem.sides[0]._data[0], problem.sides[-1]._data[-1]
        sample = Points(first.points[:64], last.points[:64], problem.cost)
        return with_old_arcs(self.options.storage, found, [], [sample])

    @property
    def is_mirrored(self) -> bool:
        is_even = len(set(self.problem.request.unbalanced or [0])) == 1
        return len(self.problem.sides) == 1 and self.template.cost_range.symmetric and is_even
