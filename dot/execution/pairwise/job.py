"""From a pairwise problem to its plan, and from that to its result."""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import GPU
from dot.execution import costs, persistence, planner
from dot.execution.deadline import Deadline
from dot.execution.machines import Machines, machines_for
from dot.execution.pairwise import extension, tasks
from dot.execution.pairwise.blocks import SLICE_SECONDS
from dot.execution.pairwise.stored import history, recorded, run_stored
from dot.execution.pairwise.stream import PairRun
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import listening
from dot.execution.scan import NUMBERS_AT_ONCE, scanned
from dot.execution.watch import Watcher
from dot.execution.workers.executor import Executor, Task
from dot.execution.workers.threads import Threads
from dot.geometry.cost_range import range_of
from dot.geometry.spaces import Points, sizes
from dot.io import collection as collections
from dot.parallel.limits import Stopped
from dot.problems import fingerprints
from dot.problems.options import Options
from dot.problems.pairwise import PairwiseProblem
from dot.results.base import described
from dot.results.pairwise import DIMENSIONS, PairwiseResult
from dot.solvers.batch.candidates import PAIRS
from dot.solvers.batch.solver import PairSolver, batch_size
from dot.solvers.candidate import Outline, Placement, SpaceTraits
from dot.solvers.select import select, suits_gpu
from dot.store import matrices

NOT_BEGUN = {"solver": "none", "reason": "the max_time ran out while the input was read"}


class PairwiseJob:
    def __init__(self, problem: PairwiseProblem, options: Options, executor: Executor) -> None:
        self.problem = problem
        self.options = options
        self.executor = executor
        self.space = problem.largest_space()
        self._use(machines_for(executor, options.resources, wants_gpus=options.resources.device == "gpu"))
        (self._edge,) = options.resources.chunk_sizes("the number of measures along each side of a block", 1)

    def _use(self, machines: Machines) -> None:
        self.machines = machines
        self.outline = Outline(replace(self.problem.request, device=machines.device), SpaceTraits.of(self.space))
        self.placement = Placement(machines.memory / (4 * max(each.threads for each in machines.workers)))

    def _plan(self, edge: int | None, pair_seconds: float, dense_bytes: float) -> ExecutionPlan:
        stored = len(matrices.dtypes(self.options.debias)) if self.options.storage.store else 0
        return planner.for_pairwise(
            self.space, self.problem.shape, self.machines, edge, pair_seconds, dense_bytes, stored
        )

    def _choose_device(self, rows: float, columns: float) -> None:
        """By a typical pair, which has so many bins with mass."""
        resources = self.options.resources
        self._use(host := machines_for(self.executor, resources, wants_gpus=False))
        typical = replace(self.outline, rows=rows, columns=columns)
        pairs = math.prod(self.problem.shape) / (3 - len(self.problem.sides))
        if suits_gpu(PAIRS, typical, self.placement, resources.device == "gpu", pairs / host.threads):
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

    def prepared(self, plan: ExecutionPlan) -> tuple[Any, PairSolver]:
        """The operator, perhaps as a Dask object that makes it; and the solver, without that."""
        problem = self.problem
        if problem.space is None:
            operator = None
            self._cost_range = problem.cloud_range()
        else:
            operator = costs.for_one_task(problem.space, plan, self.outline.request.device)
            self._cost_range = next(self.executor.stream([Task(range_of, ())], operator))
        self.outline.request.scaled(self._cost_range)  # refuses a reg that is lost in rounding
        return operator, PairSolver(None, problem.cloud_cost, self._cost_range, self.outline, self.placement)

    def fingerprint(self, plan: ExecutionPlan) -> dict[str, Any]:
        found = self.problem.fingerprint(list(map(fingerprints.digest, self._digests)), self._cost_range)
        if self.problem.space is None and callable(self.problem.cost):
            found["costs"] = self._hash_costs(plan.measures_per_chunk)
        if not (type(self.space) is Points and fingerprints.has_arcs(self.space.cost)):
            return found
        spaces = sampled = [self.space]
        if self.problem.space is None:
            first, last = self.problem.sides[0]._data[0], self.problem.sides[-1]._data[-1]
            spaces, sampled = [], [Points(first.points[:64], last.points[:64], self.space.cost)]
        return persistence.as_released(
            self.options.storage, found, lambda: fingerprints.released_digest(spaces, sampled)
        )

    def is_mirrored(self, template: PairSolver) -> bool:
        is_even = len(set(self.problem.request.unbalanced or [0])) == 1
        return len(self.problem.sides) == 1 and template.cost_range.symmetric and is_even

    def made_ready(self) -> tuple[ExecutionPlan, Any, PairSolver, dict[str, Any]] | None:
        """The plan, what is `prepared`, and the fingerprint for a store. None if the time ran out first."""
        with (
            listening(self.options.progress) as listener,
            contextlib.suppress(Stopped),
            Watcher(self.options, self.executor, listener).phase("reading the measures and costs"),
        ):
            plan = self.make_plan()
            return plan, *self.prepared(plan), {} if self.options.storage.store is None else self.fingerprint(plan)
        return None

    def _unsolved(self) -> PairwiseResult:
        shape = self.problem.shape
        one = matrices.unsolved((1, 1), self.options.debias)
        arrays = {name: np.broadcast_to(value, shape) for name, value in one.items()}
        total = math.prod(shape) if len(self.problem.sides) == 2 else math.comb(shape[0], 2)
        tally = {"total": total or 1, "counts": {}, "iterations": 0, "marginal_error": 0.0, "reg": None}
        layout = {"dimensions": DIMENSIONS, "tally": tally | {"uncertified": False}}
        return PairwiseResult(
            arrays | self.problem.labels(), {"settings": self.problem.settings(), "layout": layout} | NOT_BEGUN
        )

    def solve(self, extend: bool = False) -> PairwiseResult:
        problem = self.problem
        if (ready := self.made_ready()) is None:
            return self._unsolved()
        plan, operator, template, fingerprint = ready
        request = self.outline.request
        run = PairRun(
            executor=self.executor,
            sides=problem.sides,
            operator=operator,
            template=template,
            matrices=matrices.Matrices({}, mirrored=self.is_mirrored(template)),
            edge=plan.measures_per_chunk,
            debias=request.debias,
            deadline=Deadline.of(self.options.limits),
            first_slice=max(
                batch_size(max(sizes(self.space)), request.device), int(SLICE_SECONDS / self._pair_seconds)
            ),
        )
        description = {"settings": problem.settings(), "solver": plan.solver, "reason": plan.reason}
        if self.options.storage.store is not None:
            identity = {"kind": "pairwise", "fingerprint": fingerprint, **description}
            if extend:
                extension.take_over(self.options.storage.store, identity, self._digests, problem.labels(), run.total)
            return run_stored(run, self.options, identity, problem.labels(), self._digests)
        run.matrices.arrays = matrices.unsolved(problem.shape, request.debias)
        with listening(self.options.progress) as listener:
            run.run(listener, None)
        description |= described(plan.solver, plan.reason, run.tally.was_finished)
        layout = {"dimensions": DIMENSIONS, "tally": recorded(run)}
        return PairwiseResult(
            {**run.matrices.arrays, **problem.labels(), **history(run)}, description | {"layout": layout}
        )
