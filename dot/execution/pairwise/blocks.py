"""The task that solves one block of pairs. It is safe to repeat, and saves as it goes."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import Superseded
from dot.execution.deadline import Deadline
from dot.execution.pairwise.tasks import side_of
from dot.geometry.operator import Operator
from dot.solvers.batch.data import OUTCOME, Side
from dot.solvers.batch.solver import PairSolver
from dot.solvers.bounds.divergence import divergence, term_name
from dot.solvers.state import Status
from dot.store.ledger import Entry, Place
from dot.store.matrices import Matrices, by_status, unsolved

Values = dict[str, HostArray]

SAVE_SECONDS = 45.0
SLICE_SECONDS = 2.0  # the pairs go in slices of about this, and a save comes between two of them


@dataclass
class Tally:
    """Over the pairs that were solved."""

    iterations: int = 0
    error: float = 0.0
    reg: float = math.inf
    was_finished: bool = False

    def add(self, other: "Tally") -> None:
        self.iterations = max(self.iterations, other.iterations)
        self.error = max(self.error, other.error)
        self.reg = min(self.reg, other.reg)
        self.was_finished = self.was_finished or other.was_finished

    @classmethod
    def of(cls, found: HostArray) -> "Tally":
        return cls(
            iterations=int(found["iterations"].max(initial=0)),
            error=float(found["error"].max(initial=0)),
            reg=float(found["reg"].min(initial=math.inf)),
            was_finished=bool(found["was_finished"].any()),
        )

    def to_format(self) -> dict[str, Any]:
        """Return the tally under the names of the store format."""
        reg = self.reg if math.isfinite(self.reg) else None
        return {
            "iterations": self.iterations,
            "marginal_error": self.error,
            "reg": reg,
            "was_finished": self.was_finished,
        }

    @classmethod
    def from_format(cls, stored: dict[str, Any]) -> "Tally":
        reg = math.inf if stored["reg"] is None else stored["reg"]
        return cls(stored["iterations"], stored["marginal_error"], reg, stored.get("was_finished", False))


@dataclass(frozen=True)
class Block:
    place: Place
    rows: slice
    columns: slice
    is_diagonal: bool  # the same measures on both sides
    mirrored: bool
    skips_diagonal: bool  # a measure is at no cost from itself
    retry_from: int | None  # the entry from which to solve again what stopped at a lower max_iter

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def count(self) -> int:
        """Of its pairs."""
        n, k = self.shape
        if not self.is_diagonal:
            return n * k
        return (n * (n + 1) // 2 if self.mirrored else n * n) - n * self.skips_diagonal

    def its_pairs(self) -> HostArray:
        """Which entries this block solves. The others follow from them."""
        own = np.ones(self.shape, bool)
        if self.is_diagonal:
            own = np.triu(own) if self.mirrored else own
            np.fill_diagonal(own, not self.skips_diagonal)
        return own

    def missing(self, status: HostArray) -> HostArray:
        is_missing = status == Status.UNSOLVED
        if self.retry_from is not None:
            is_missing.ravel()[self.retry_from :] |= status.ravel()[self.retry_from :] == Status.MAX_ITER
        return self.its_pairs() & is_missing

    def entry(self, values: Values) -> Entry:
        is_uncertified = np.isinf(values["cost"]) & np.isfinite(values["lower"])
        return Entry(by_status(values["status"][self.its_pairs()]), bool(is_uncertified.any()))


@dataclass(frozen=True)
class BlockSpec:
    template: PairSolver
    block: Block
    deadline: Deadline
    first_slice: int  # pairs
    self_costs: tuple[HostArray, HostArray] | None = None
    matrices: Matrices | None = None  # to read and write the block; without, it is returned
    values: Values | None = None  # what the driver has of it
    return_seconds: float = math.inf  # after which it hands back the rest of its block


class BlockOutput(NamedTuple):
    block: Block
    rest: Block | None  # to be solved by another task
    entry: Entry | None
    tally: Tally
    solved: int = 0  # by this task
    values: Values | None = None


def _solve_slice(
    solver: PairSolver, sides: tuple[Side, Side], numbers: HostArray, spec: BlockSpec, values: Values
) -> HostArray:
    """Enter these pairs in `values`. Returns the outcomes of those that were solved."""
    block = spec.block
    self_costs = spec.self_costs
    new = {}
    if self_costs is None:
        found = solver.solve(*sides, numbers, spec.deadline.is_over)
    else:
        known = (numbers[:, 0] == numbers[:, 1]) & block.is_diagonal
        found = np.empty(len(numbers), OUTCOME)
        found[~known] = solver.solve(*sides, numbers[~known], spec.deadline.is_over)
        found[known] = self_costs[0][numbers[known, 0]]
        terms = self_costs[0][numbers[:, 0]], self_costs[1][numbers[:, 1]]
        for term in terms:  # a divergence is only as good as its three parts
            found["status"] = np.where(found["status"] == Status.CONVERGED, term["status"], found["status"])
        goal = solver.request.goal
        between, within_a, within_b = (each[term_name(goal)] for each in (found, *terms))
        difference = divergence(between, within_a, within_b, goal)
        new["divergence"] = np.where(found["status"] == Status.CONVERGED, difference, np.nan)
    solved: Any = slice(None) if found["status"].all() else found["status"] != Status.UNSOLVED
    rows, columns = np.ascontiguousarray(numbers[solved].T)
    for name, array in values.items():
        array[rows, columns] = own = (new[name] if name in new else found[name])[solved]
        if block.is_diagonal and block.mirrored:
            array[columns, rows] = own
    return found[solved]


def _solve_at_once(
    solver: PairSolver, sides: tuple[Side, Side], block: Block, is_missing: HostArray, values: Values
) -> int:
    """Enter the pairs that a closed form settles, and take them off `is_missing`. Returns their number."""
    if (found := solver.at_once(*sides)) is None:
        return 0
    cost, lower, is_settled = found
    is_settled &= is_missing
    is_missing &= ~is_settled
    is_entered = is_settled | is_settled.T if block.is_diagonal and block.mirrored else is_settled
    for name, new in (("cost", cost), ("lower", lower), ("status", np.uint8(Status.CONVERGED))):
        np.copyto(values[name], new, where=is_entered)
    return int(np.count_nonzero(is_settled))


def _solve(
    solver: PairSolver, left: Any, right: Any, spec: BlockSpec, values: Values, save: Callable[[], None]
) -> BlockOutput:
    block = spec.block
    is_unsaved = not values["status"].any()
    if block.is_diagonal and block.skips_diagonal:
        for name, array in values.items():
            np.fill_diagonal(array, Status.CONVERGED if name == "status" else 0)
    is_missing = block.missing(values["status"])
    rows = side_of(left, solver.request)
    sides = rows, rows if block.is_diagonal else side_of(right, solver.request)
    solved = (
        0 if spec.self_costs or spec.deadline.is_over() else _solve_at_once(solver, sides, block, is_missing, values)
    )
    tally = Tally(iterations=1, reg=0.0) if solved else Tally()
    is_unsaved |= solved > 0
    numbers = np.argwhere(is_missing)
    size = spec.first_slice
    began = saved = time.monotonic()
    while len(numbers):
        before = time.monotonic()
        found = _solve_slice(solver, sides, numbers[:size], spec, values)
        tally.add(Tally.of(found))
        solved += len(found)
        is_unsaved |= len(found) > 0
        if len(found) < len(numbers[:size]):
            break
        numbers = numbers[size:]
        now = time.monotonic()
        size = max(1, int(size * min(4.0, SLICE_SECONDS / max(now - before, 1e-6))))
        if now > began + spec.return_seconds:
            break
        if now > saved + SAVE_SECONDS:
            save()
            is_unsaved = False
            saved = now
    if is_unsaved:
        save()
    rest = None
    if len(numbers):
        reached = int(np.ravel_multi_index(tuple(numbers[0]), block.shape))
        rest = block if block.retry_from is None else replace(block, retry_from=max(reached, block.retry_from))
    return BlockOutput(block, rest, block.entry(values), tally, solved)


def solve_block(operator: Operator | None, left: Any, right: Any, spec: BlockSpec) -> BlockOutput:
    """Solve what the block lacks."""
    solver = replace(spec.template, operator=operator)
    block = spec.block
    if spec.matrices is None:
        given = spec.values or unsolved(block.shape, spec.self_costs is not None)
        values = {name: array.copy() for name, array in given.items()}
        outcome = _solve(solver, left, right, spec, values, lambda: None)
        return outcome._replace(values=values if outcome.solved or spec.values is None else None)
    try:
        with spec.matrices.owning(block.place) as matrices:
            values = matrices.read(block.rows, block.columns)
            outcome = _solve(
                solver, left, right, spec, values, partial(matrices.write, block.rows, block.columns, values)
            )
            assert outcome.entry is not None
            return outcome._replace(entry=outcome.entry._replace(stamp=matrices.stamp(block.place)))
    except Superseded:
        return BlockOutput(block, block, None, Tally())
