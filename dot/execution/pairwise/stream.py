"""Streaming the blocks of a pairwise job through the workers."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.execution.deadline import Deadline
from dot.execution.pairwise.blocks import Block, BlockOutput, BlockSpec, Tally, solve_block
from dot.execution.pairwise.tasks import self_terms
from dot.execution.workers.executor import RETURN_SECONDS, Executor, Task
from dot.io import collection as collections
from dot.io.collection import Collection
from dot.solvers.batch.solver import PairSolver
from dot.solvers.state import Status
from dot.store.ledger import Entry, Place
from dot.store.matrices import Matrices

_MOST_IDLE_ROUNDS = 3


def held_pieces(executor: Executor, measures: Collection, rows: int) -> list[Any]:
    return executor.hold(*collections.pieces_to_hold(measures, rows))


@dataclass
class PairRun:
    """`sides` has one collection, or two. `edge` is the side of a block, and of a chunk of the matrices."""

    executor: Executor
    sides: list[Collection]
    operator: Any
    template: PairSolver
    matrices: Matrices
    edge: int
    debias: bool
    deadline: Deadline
    first_slice: int  # see `blocks.BlockSpec`
    retry: bool = False  # solve again what stopped at a lower max_iter
    tally: Tally = field(default_factory=Tally)
    entries: dict[Place, Entry] = field(default_factory=dict)  # of the blocks whose content is known
    touched: set[Place] = field(default_factory=set)  # the blocks that hold anything

    @property
    def counts(self) -> Counter[int]:
        """By status. Each solved problem counts once."""
        counts = Counter[int]()
        for entry in self.entries.values():
            counts.update(entry.counts)
        return counts

    @property
    def skips_diagonal(self) -> bool:
        return len(self.sides) == 1 and self.template.cost_range.vanishes and self.template.request.goal.reg is None

    @property
    def total(self) -> int:
        count = len(self.sides[0])
        if len(self.sides) == 2:
            return count * len(self.sides[1])
        return (count * (count + 1) // 2 if self.matrices.mirrored else count**2) - count * self.skips_diagonal

    def blocks(self) -> Iterator[Block]:
        rows, columns = (
            [slice(start, min(start + self.edge, len(side))) for start in range(0, len(side), self.edge)]
            for side in (self.sides[0], self.sides[-1])
        )
        is_square = len(self.sides) == 1
        mirrored = self.matrices.mirrored
        retry_from = 0 if self.retry else None
        for i, j in itertools.product(range(len(rows)), range(len(columns))):
            if j > i or not (mirrored or (is_square and i == j)):
                yield Block((i, j), rows[i], columns[j], False, mirrored, self.skips_diagonal, retry_from)
        for i, own in enumerate(rows if is_square else ()):  # half the work, so at the end they even out the load
            yield Block((i, i), own, own, True, mirrored, self.skips_diagonal, retry_from)

    def _done(self, block: Block) -> int:
        """The pairs of a block that are known to need no more work."""
        counts = self.entries[block.place].counts if block.place in self.entries else Counter()
        return counts.total() - (counts[Status.MAX_ITER] if block.retry_from == 0 else 0)

    def _self_terms(self, pieces: list[list[Any]]) -> list[list[HostArray]]:
        terms = []
        for own in pieces:
            solves = (
                Task(self_terms, (self.template, piece, number, self.deadline)) for number, piece in enumerate(own)
            )
            found = dict(self.executor.stream(solves, self.operator))
            terms.append([found[number] for number in range(len(own))])
        return terms

    def _task(self, block: Block, pieces: list[list[Any]], terms: list[list[HostArray]] | None) -> Task:
        i, j = block.place
        spec = BlockSpec(
            self.template, block, self.deadline, self.first_slice, (terms[0][i], terms[-1][j]) if terms else None
        )
        if self.executor.is_remote:
            spec = replace(spec, return_seconds=RETURN_SECONDS)
        if self.matrices.fence is not None:
            spec = replace(spec, matrices=self.matrices)
        elif block.place in self.touched:
            spec = replace(spec, values=self.matrices.read(block.rows, block.columns))
        return Task(solve_block, (pieces[0][i], pieces[-1][j], spec))

    def _outcomes(self) -> Generator[BlockOutput, None, None]:
        """In rounds, since a task may hand back the rest of its block."""
        pieces = [held_pieces(self.executor, side, self.edge) for side in self.sides]
        terms = self._self_terms(pieces) if self.debias else None
        blocks: Iterable[Block] = (
            block for block in self.blocks() if block.place not in self.entries or self._done(block) < block.count
        )
        idle_rounds = 0
        while blocks and idle_rounds < _MOST_IDLE_ROUNDS:
            wanted = itertools.takewhile(lambda _: not self.deadline.is_over(self.executor), blocks)
            tasks = (self._task(block, pieces, terms) for block in wanted)
            blocks = []
            idle_rounds += 1
            with contextlib.closing(self.executor.stream(tasks, self.operator)) as outcomes:
                for outcome in outcomes:
                    blocks += [outcome.rest] if outcome.rest else []
                    idle_rounds *= not outcome.solved
                    yield outcome

    def _enter(self, outcome: BlockOutput) -> None:
        block, _, entry, tally, _, values = outcome
        self.touched.add(block.place)
        self.tally.add(tally)
        if values is not None:
            self.matrices.write(block.rows, block.columns, values)
        if entry is not None:
            self.entries[block.place] = entry if entry.stamp else entry._replace(stamp=self.matrices.stamp(block.place))

    @property
    def done(self) -> int:
        """The pairs that need no more work."""
        counts = self.counts
        return counts.total() - counts[Status.MAX_ITER] * self.retry

    def advances(self) -> Generator[tuple[int, int], None, None]:
        """Solve what is missing. After each task, yield by how much `done` has grown, and how many it solved."""
        with contextlib.closing(self._outcomes()) as outcomes:
            for outcome in outcomes:
                before = self._done(outcome.block)
                self._enter(outcome)
                more = self._done(replace(outcome.block, retry_from=None)) - before
                if more or outcome.solved or not outcome.block.count:
                    yield more, outcome.solved

    def agrees_with_matrices(self) -> bool:
        """Solve the stored pairs again, and return whether the new bounds overlap theirs."""
        pieces = [held_pieces(self.executor, side, self.edge) for side in self.sides]
        read = self.matrices.read
        begun = (block for block in self.blocks() if read(block.rows, block.columns)["status"].any())
        specs = (BlockSpec(self.template, block, Deadline(0.0, math.inf), self.first_slice) for block in begun)
        solves = (
            Task(solve_block, (pieces[0][spec.block.place[0]], pieces[-1][spec.block.place[1]], spec)) for spec in specs
        )
        for block, *_, found in self.executor.stream(solves, self.operator):
            stored = read(block.rows, block.columns)
            upper = np.minimum(stored["cost"], found["cost"])
            if (np.maximum(stored["lower"], found["lower"]) > upper + 1e-9 * np.abs(upper)).any():
                return False
        return True
