"""The job for distances along named dimensions. The result is cut into boxes, and a task solves the pairs of one."""

import itertools
import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.execution import planner
from dot.execution.deadline import Deadline
from dot.execution.labelled import base
from dot.execution.labelled.survey import Survey, surveyed
from dot.execution.pairwise.base import PairsJob
from dot.execution.pairwise.tasks import side_of
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import Report
from dot.execution.record import Record, Recorded
from dot.execution.workers.executor import Executor, Task
from dot.geometry.operator import Operator
from dot.io.collection import pieces, taken
from dot.problems.labelled import LabelledDistances
from dot.problems.options import Options
from dot.results.base import as_distance
from dot.results.labelled import LabelledDistanceResult
from dot.solvers.batch.solver import PairSolver
from dot.solvers.bounds.divergence import divergence, term_name
from dot.solvers.state import FINAL, Status

Box = tuple[slice, ...]
_BOX_SECONDS = 2.0
_MOST_PAIRS = 2**16  # in a box


class _Work(NamedTuple):
    """The pairs of layers in a box, as numbers of the measures that go with the task."""

    box: Box
    places: HostArray  # flat, in the box: those that this task solves
    owners: HostArray  # for each pair, which of those it belongs to
    shares: HostArray  # and its share in that cost
    pairs: HostArray
    deadline: Deadline


def _solve(
    operator: Operator | None, template: PairSolver, left: Any, right: Any, work: _Work
) -> tuple[_Work, dict[str, HostArray]]:
    solver, is_over = replace(template, operator=operator), work.deadline.is_over
    sides = side_of(left, solver.request), side_of(right, solver.request)
    found = solver.solve(*sides, work.pairs, is_over)
    values, statuses = {name: found[name] for name in ("cost", "lower")}, [found["status"]]
    if solver.request.debias:
        name, terms = term_name(solver.request.goal), []
        for side, numbers in zip(sides, work.pairs.T, strict=True):
            terms.append(solver.solve(side, side, np.arange(len(side.masses))[:, None].repeat(2, 1), is_over)[numbers])
        statuses += [each["status"] for each in terms]
        own = divergence(found[name], terms[0][name], terms[1][name], solver.request.goal)
        values["divergence"] = np.where(np.all(np.equal(statuses, Status.CONVERGED), axis=0), own, np.nan)
    sums = {name: np.bincount(work.owners, work.shares * own, len(work.places)) for name, own in values.items()}
    worst = np.full(len(work.places), 255, np.uint8)
    for own in statuses:
        np.minimum.at(worst, work.owners, np.where(own == Status.CONVERGED, 255, own).astype(np.uint8))
    return work, sums | {"status": np.where(worst == 255, np.uint8(Status.CONVERGED), worst)}


class LabelledDistancesJob(Recorded[LabelledDistanceResult], PairsJob[LabelledDistanceResult]):
    kind = "labelled distances"

    def __init__(self, problem: LabelledDistances, options: Options, executor: Executor) -> None:
        PairsJob.__init__(self, problem.pairs, options, executor)
        self.labelled = problem
        self.total = math.prod(problem.shape)
        self._surveys: dict[int, Survey] = {}
        first, second = problem.stacks[0], problem.stacks[-1]
        self._numbers = first.numbers(problem.sizes), second.numbers(problem.sizes, problem.renamed)
        self._names = ["cost", "lower", *["divergence"] * options.debias, "distance", "status"]
        others = second.coordinates.drop_dims(second.core, errors="ignore")
        moved = [
            name
            for name, own in others.coords.items()
            if any(problem.renamed.get(each, each) != each for each in own.dims)
        ]
        others = others.rename(
            {
                name: f"other_{name}"
                for name in (
                    *moved,
                    *(set(others.dims) & {name for name, new in problem.renamed.items() if name != new}),
                )
            }
        )
        own = first.coordinates.drop_dims(first.core, errors="ignore")
        both = own.merge(others.drop_vars(set(others.coords) & set(own.coords)), join="exact", compat="override")
        found = base.coordinates_along(both, problem.sizes, self._names)
        self._coordinates = found.variables
        layers = problem.layers
        self._settings: dict[str, Any] = problem.pairs.settings() | {
            "signed": layers.is_signed,
            "channels": layers.channels and layers.channels.axis,
        }
        attributes = base.units_of(first, problem.pairs.space, problem.has_own_space, self._settings["cost"])
        self._layout = base.layout_of(found, {name: list(problem.sizes) for name in self._names}, attributes)
        self._layout["across"] = len(problem.renamed)

    @property
    def _pair_count(self) -> float:
        return self.total * self.labelled.layers.count

    def _inspect(self, side: int) -> tuple[bytes, HostArray]:
        stack, wants_digest = self.labelled.stacks[side], self.options.storage.store is not None
        self._surveys[side] = survey = surveyed(self.executor, self.problem.sides[side], stack, wants_digest)
        if (mass := self.problem.request.mass) and (
            short := np.flatnonzero((survey.totals > 0) & (survey.totals * (1 + 1e-6) < mass))
        ).size:
            total = survey.totals.flat[short[0]]
            raise InputError(
                f"Expected mass to be at most {total:.12g}, the total at {stack.name_of(short[0])}, "
                f"but got {mass:.12g}."
            )
        return survey.digest.encode(), survey.supports[survey.totals > 0]

    def _plan(self, edge: int | None, pair_seconds: float, dense_bytes: float) -> ExecutionPlan:
        """A box has no more measures on a side than a block of a matrix would, and about as much work."""
        side = math.isqrt(self.total - 1) + 1
        plan = planner.for_pairwise(self.space, (side, side), self.machines, edge, pair_seconds, dense_bytes, 1)
        layers, threads = self.labelled.layers.count, self.machines.threads
        roomy = int(self.placement.memory / (48.0 * layers * max(self.space.sizes)))
        pairs = min(_BOX_SECONDS / (pair_seconds * layers), self.total / (4 * threads), _MOST_PAIRS)
        pairs = plan.measures_per_chunk**2 if edge or self.machines.device.label != "cpu" else pairs
        self._chunks = self._box_of(max(1, int(pairs)), max(1, edge or roomy))
        plan.tasks = math.prod(-(-length // own) for length, own in zip(self.labelled.shape, self._chunks, strict=True))
        return replace(plan, job="paired" if not self.labelled.renamed else plan.job, measure_chunks=0)

    def _box_of(self, pairs: int, measures: int) -> tuple[int, ...]:
        """Return the sides of a box with up to so many pairs, and measures on either side. A matrix is cut evenly."""
        shape, across = self.labelled.shape, len(self.labelled.renamed)
        is_square = self._is_symmetric
        steps = [[axis] for axis in reversed(range(len(shape) - 2 * across * is_square))]
        steps[:0] = [[len(shape) - 1 - axis, len(shape) - 1 - axis - across] for axis in range(across * is_square)]
        box = [1] * len(shape)
        for axes in steps:
            room = (pairs / math.prod(box)) ** (1 / len(axes))
            for numbers in self._numbers:
                if any(numbers.strides[axis] for axis in axes):
                    room = min(
                        room,
                        measures / math.prod(own for own, stride in zip(box, numbers.strides, strict=True) if stride),
                    )
            for axis in axes:
                box[axis] = math.ceil(shape[axis] / math.ceil(shape[axis] / max(1, int(room))))
        return tuple(box)

    @property
    def _is_symmetric(self) -> bool:
        """Whether both sides are the same measures."""
        return len(self.labelled.stacks) == 1

    def prepare(self) -> None:
        if self.plan is None:
            super().prepare()

    def description(self) -> dict[str, Any]:
        return super().description() | {"settings": self._settings, "layout": self._layout}

    def fingerprint(self) -> Mapping[str, Any]:
        if self.problem.space is None and callable(self.problem.cost):
            raise InputError(
                "A store could not tell this cost function from another. Name a cost, or leave the store out."
            )
        digests = [each.digest for each in self._surveys.values()]
        values = [*self._coordinates.values(), *(np.array(each.strides) for each in self._numbers)]
        return base.fingerprint_of(self.executor, digests, self.problem.space, self._layout, values)

    def take_up(self) -> None:
        Recorded.take_up(self)
        record = self.record
        if not record.variables:
            for name in self._names:
                record.add_large(name, self.labelled.shape, np.uint8 if name == "status" else float, self._chunks)
            record.add(self._coordinates)
        self._chunks = getattr(record.variables["status"], "chunks", self._chunks)
        for box in record.lost_boxes():
            record.put("status", box, Status.UNSOLVED)
        self._is_finished = False

    def _boxes(self) -> Iterator[Box]:
        runs = (
            [slice(start, min(start + own, length)) for start in range(0, length, own)]
            for length, own in zip(self.labelled.shape, self._chunks, strict=True)
        )
        return itertools.product(*runs)

    def _mirrored(self, values: Any) -> Any:
        """Return a box, or the values in one, with the two sides of each matrix exchanged."""
        across, count = len(self.labelled.renamed), len(self.labelled.shape)
        order = [*range(count - 2 * across), *range(count - across, count), *range(count - 2 * across, count - across)]
        return tuple(values[axis] for axis in order) if isinstance(values, tuple) else values.transpose(order)

    def _enter(self, box: Box, places: HostArray, found: Mapping[str, Any]) -> None:
        """Write the values of some flat places of a box. The status goes last, so they count only when whole."""
        costs = np.maximum(found["divergence"], 0) if "divergence" in found else found["cost"]
        found = {**found, "distance": as_distance(costs, self._settings["cost"])}
        other = self._mirrored(box) if self._is_symmetric and self.is_mirrored else None
        for name in self._names:
            values = np.array(self.record.variables[name][box])
            values.flat[places] = found[name]
            if other == box:
                values = np.where(self._numbers[0][box] > self._numbers[1][box], self._mirrored(values), values)
            elif other is not None:
                self.record.put(name, other, self._mirrored(values))
            self.record.put(name, box, values)

    def _count(self, box: Box, places: HostArray) -> int:
        """Return how many entries of the result follow from these places."""
        left, right = (each[box].ravel()[places] for each in self._numbers)
        return len(places) + (int(np.count_nonzero(left != right)) if self.is_mirrored else 0)

    def _task(self, box: Box, deadline: Deadline) -> Task | None:
        """Enter what needs no solve, and return the task for the rest of a box."""
        left, right = (each[box].ravel() for each in self._numbers)
        is_own = left <= right if self.is_mirrored else np.ones(len(left), bool)
        if not is_own.any():
            return None
        is_done = np.isin(np.ravel(self.record.variables["status"][box]), FINAL)
        if self.is_mirrored:
            is_done &= np.isin(self._mirrored(self.record.variables["status"][self._mirrored(box)]).ravel(), FINAL)
        self.found += (known := self._count(box, np.flatnonzero(is_own & is_done)))
        self.done += known
        places = np.flatnonzero(is_own & ~is_done)
        ours, theirs = (
            self._surveys[0].totals[:, left[places]],
            self._surveys[len(self._surveys) - 1].totals[:, right[places]],
        )
        is_empty = ((ours > 0) != (theirs > 0)).any(axis=0) | ~ours.any(axis=0)
        is_free = self._is_symmetric and self.template.cost_range.vanishes and self.template.request.goal.reg is None
        is_trivial = is_empty | (is_free & (left[places] == right[places]))
        if is_trivial.any():
            zeros = np.where(is_empty, np.nan, 0.0)[is_trivial]
            status = np.where(is_empty, Status.EMPTY, Status.CONVERGED)[is_trivial]
            self._enter(box, places[is_trivial], dict.fromkeys(self._names[:-2], zeros) | {"status": status})
            self.done += self._count(box, places[is_trivial])
        if is_trivial.all():
            return None
        places, ours, theirs = places[~is_trivial], ours[:, ~is_trivial], theirs[:, ~is_trivial]
        layers, owners = np.nonzero(ours)
        shares = (ours / ours.sum(axis=0) + theirs / theirs.sum(axis=0))[layers, owners] / 2
        data, pairs = [], []
        for side, numbers in ((self.problem.sides[0], left), (self.problem.sides[-1], right)):
            used, own = np.unique(layers * (len(side) // len(ours)) + numbers[places][owners], return_inverse=True)
            data += pieces(taken(side, used), len(used))
            pairs.append(own)
        shares = np.ones(len(shares)) if self.options.unbalanced else shares
        return Task(
            _solve, (self.template, *data, _Work(box, places, owners, shares, np.column_stack(pairs), deadline))
        )

    def pieces(self) -> Generator[Report, None, None]:
        deadline, is_whole = Deadline.of(self.options.limits), True
        self.done = self.found = 0
        self.per_task = math.prod(self._chunks)

        def tasks() -> Iterator[Task]:
            nonlocal is_whole
            for box in self._boxes():
                if deadline.is_over(self.executor):
                    is_whole = False
                    return
                if (task := self._task(box, deadline)) is not None:
                    yield task

        for work, found in self.executor.stream(tasks(), self.operator):
            is_solved = found["status"] != Status.UNSOLVED
            self._enter(work.box, work.places[is_solved], {name: own[is_solved] for name, own in found.items()})
            self.done += self._count(work.box, work.places[is_solved])
            is_whole &= bool(np.isin(found["status"], FINAL).all())
            yield {}
        self._is_finished = is_whole

    def is_finished(self) -> bool:
        return self._is_finished

    def result_of(self, record: Record) -> LabelledDistanceResult:
        return LabelledDistanceResult(record.to_read(), record.description)
