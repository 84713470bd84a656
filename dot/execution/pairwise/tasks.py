"""The tasks of a pairwise job, which run on the workers. Each is safe to repeat."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.execution import signals
from dot.execution.deadline import Deadline
from dot.geometry.costs import Cost
from dot.geometry.operator import Operator
from dot.geometry.spaces import Cloud
from dot.problems import fingerprints
from dot.problems.measures import masses_of, normalised
from dot.solvers.batch.data import OUTCOME, Side
from dot.solvers.batch.solver import PairSolver
from dot.solvers.bounds.divergence import divergence, term_name
from dot.state import Status
from dot.store.matrices import Matrices, by_status, unsolved


@dataclass
class Tally:
    """What the driver knows of the pairs. It does not grow with their number."""

    counts: Counter[int] = field(default_factory=Counter)  # by status; each solved problem counts once
    iterations: int = 0
    error: float = 0.0
    reg: float = math.inf
    uncertified: bool = False
    was_finished: bool = False

    def add(self, other: "Tally") -> None:
        self.counts.update(other.counts)
        self.iterations = max(self.iterations, other.iterations)
        self.error = max(self.error, other.error)
        self.reg = min(self.reg, other.reg)
        self.uncertified = self.uncertified or other.uncertified
        self.was_finished = self.was_finished or other.was_finished


@dataclass(frozen=True)
class Block:
    rows: slice
    columns: slice
    is_diagonal: bool  # the same measures on both sides
    mirrored: bool
    skips_diagonal: bool  # a measure is at no cost from itself
    retry: bool  # solve again what stopped at a lower max_iter

    def its_pairs(self) -> HostArray:
        """Which entries this block solves. The others follow from them."""
        own = np.ones((self.rows.stop - self.rows.start, self.columns.stop - self.columns.start), bool)
        if self.is_diagonal:
            own = np.triu(own) if self.mirrored else own
            np.fill_diagonal(own, not self.skips_diagonal)
        return own

    def missing(self, status: HostArray) -> HostArray:
        return self.its_pairs() & ((status == Status.UNSOLVED) | (self.retry & (status == Status.MAX_ITER)))


def inspect(
    _: Any, piece: Any, first: int, labels: list[str] | None, what: str, digests: bool
) -> tuple[int, bytes, HostArray]:
    """Check a run of measures. Returns `first`, their digests and the sizes of their supports."""
    rows = piece if isinstance(piece[0], Cloud) else masses_of(piece, first, labels, what)
    sizes = [np.count_nonzero(row.weights if isinstance(row, Cloud) else row) for row in rows]
    return first, fingerprints.row_digests(rows) if digests else b"", np.array(sizes)


def hash_costs(_: Any, cost: Cost, left: list[Cloud], right: list[Cloud], firsts: tuple[int, int], kind: int) -> int:
    """Of all pairs of two runs of clouds, or for a `kind` above 0 of each cloud with itself."""
    pairs = [(i, i) for i in range(len(left))] if kind else np.ndindex(len(left), len(right))
    return sum(
        fingerprints.of_pair(cost, (kind, firsts[0] + i, firsts[1] + j), left[i].points, right[j].points)
        for i, j in pairs
    )


def is_over(deadline: Deadline) -> bool:
    return signals.requested() or deadline.has_passed()


def _side(piece: Any) -> Side:
    if isinstance(piece[0], Cloud):
        return Side([normalised(cloud.weights) for cloud in piece], piece)
    return Side(normalised(masses_of(piece, 0, None)))


def self_terms(
    operator: Operator | None, template: PairSolver, piece: Any, first: int, deadline: Deadline
) -> tuple[int, HostArray]:
    side = _side(piece)
    diagonal = np.arange(len(piece))[:, None].repeat(2, axis=1)
    return first, replace(template, operator=operator).solve(side, side, diagonal, partial(is_over, deadline))


def solve_block(
    operator: Operator | None,
    template: PairSolver,
    left: Any,
    right: Any,
    block: Block,
    values: dict[str, HostArray] | None,
    matrices: Matrices | None,
    self_costs: tuple[HostArray, HostArray] | None,
    deadline: Deadline,
) -> tuple[Block, Tally, dict[str, HostArray] | None]:
    """Solve what `values` lacks, by default everything. Write the block to `matrices`, or else return it."""
    values = values or unsolved(block.its_pairs().shape, self_costs is not None)
    values = {name: array.copy() for name, array in values.items()}
    numbers = np.argwhere(block.missing(values["status"]))
    known = (
        np.zeros(len(numbers), bool) if self_costs is None or not block.is_diagonal else numbers[:, 0] == numbers[:, 1]
    )
    found = np.empty(len(numbers), OUTCOME)
    found[~known] = replace(template, operator=operator).solve(
        _side(left), _side(right), numbers[~known], partial(is_over, deadline)
    )
    new = {}
    if self_costs is not None:
        found[known] = self_costs[0][numbers[known, 0]]
        terms = self_costs[0][numbers[:, 0]], self_costs[1][numbers[:, 1]]
        for term in terms:  # a divergence is only as good as its three parts
            found["status"] = np.where(found["status"] == Status.CONVERGED, term["status"], found["status"])
        goal = template.request.goal
        between, within_a, within_b = (each[term_name(goal)] for each in (found, *terms))
        difference = divergence(between, within_a, within_b, goal)
        new["divergence"] = np.where(found["status"] == Status.CONVERGED, difference, np.nan)
    solved = found["status"] != Status.UNSOLVED
    for name, array in values.items():
        array[*numbers[solved].T] = (new[name] if name in new else found[name])[solved]
        if block.is_diagonal and block.mirrored:
            array[*numbers[solved].T[::-1]] = array[*numbers[solved].T]
        if block.is_diagonal and block.skips_diagonal:
            np.fill_diagonal(array, Status.CONVERGED if name == "status" else 0)
    if matrices is not None:
        matrices.write(block.rows, block.columns, values)
    found = found[solved]
    tally = Tally(
        by_status(found["status"]),
        int(found["iterations"].max(initial=0)),
        float(found["error"].max(initial=0)),
        float(found["reg"].min(initial=math.inf)),
        bool((np.isinf(found["cost"]) & np.isfinite(found["lower"])).any()),
        bool(found["was_finished"].any()),
    )
    return block, tally, values if matrices is None else None
