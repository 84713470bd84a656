"""Streaming the blocks of a pairwise job through the workers."""

import contextlib
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.execution import signals
from dot.execution.deadline import Deadline
from dot.execution.pairwise import tasks
from dot.execution.pairwise.tasks import Block, Tally
from dot.execution.progress import Listener
from dot.execution.workers.executor import Executor, Task
from dot.io import collection as collections
from dot.io.collection import Collection
from dot.solvers.batch.solver import PairSolver
from dot.store.matrices import Matrices, by_status

_NOTE_SECONDS = 10.0


def held_pieces(executor: Executor, measures: Collection, rows: int) -> list[Any]:
    size = 8.0 * len(measures) * math.prod(collections.shape_of(measures, 0))
    return executor.hold(collections.pieces(measures, rows), size)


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
    retry: bool = False
    tally: Tally = field(default_factory=Tally)
    history: list[tuple[float, int]] = field(default_factory=list)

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
        for i, j in itertools.product(range(len(rows)), range(len(columns))):
            if j > i or not (mirrored or (is_square and i == j)):
                yield Block(rows[i], columns[j], False, mirrored, self.skips_diagonal, self.retry)
        for own in rows if is_square else ():  # these are half the work, so at the end they even out the load
            yield Block(own, own, True, mirrored, self.skips_diagonal, self.retry)

    def take_stock(self) -> bytearray:
        """Count what a store holds. For each block: 0 if it is done, 1 if untouched, 2 if partly done."""
        stock = bytearray()
        self.tally.counts = Counter()
        for block in self.blocks():
            values = self.matrices.read(block.rows, block.columns)
            status = values["status"]
            missing = block.missing(status)
            self.tally.uncertified |= bool((np.isinf(values["cost"]) & np.isfinite(values["lower"]) & ~missing).any())
            self.tally.counts += by_status(status[block.its_pairs() & ~missing])
            stock.append(1 if not status.any() else 2 if missing.any() else 0)
        return stock

    def _self_terms(self, pieces: list[list[Any]]) -> list[list[HostArray]]:
        terms = []
        for own in pieces:
            solves = (
                Task(tasks.self_terms, (self.template, piece, number, self.deadline))
                for number, piece in enumerate(own)
            )
            found = dict(self.executor.stream(solves, self.operator))
            terms.append([found[number] for number in range(len(own))])
        return terms

    def run(self, stock: bytearray | None, listener: Listener | None, note: Callable[[], None] | None) -> None:
        """`note` records the tally in a store; with one, a signal waits for the blocks that are running."""
        pieces = [held_pieces(self.executor, side, self.edge) for side in self.sides]
        terms = self._self_terms(pieces) if self.debias else None

        def pending() -> Iterator[Task]:
            for block, state in zip(self.blocks(), stock or itertools.repeat(1), strict=False):
                if signals.requested() or self.deadline.has_passed(self.executor):
                    return
                if state:
                    i = block.rows.start // self.edge
                    j = block.columns.start // self.edge
                    values = self.matrices.read(block.rows, block.columns) if state == 2 else None
                    writing = (
                        self.matrices if self.matrices.workers_write else None,
                        terms and (terms[0][i], terms[-1][j]),
                        self.deadline,
                    )
                    yield Task(
                        tasks.solve_block,
                        (self.template, pieces[0][i], pieces[-1][j], block, values, *writing),
                    )

        began = noted = time.monotonic()
        before = self.tally.counts.total()
        with signals.deferred(note is not None), contextlib.ExitStack() as stack:
            if note is not None:
                stack.callback(note)
            results = stack.enter_context(contextlib.closing(self.executor.stream(pending(), self.operator)))
            for block, tally, values in results:
                if values is not None:
                    self.matrices.write(block.rows, block.columns, values)
                self.tally.add(tally)
                now = time.monotonic()
                done = self.tally.counts.total()
                if len(self.history) < 2 or now - began > 1.02 * self.history[-2][0]:
                    self.history.append((now - began, done))
                self.history[-1] = now - began, done
                if listener is not None:
                    rate = (done - before) / (now - began)
                    left = (self.total - done) / rate if rate else math.inf
                    listener(
                        {"done": done, "total": self.total, "seconds": now - began, "rate": rate, "seconds_left": left}
                    )
                if note is not None and now > noted + _NOTE_SECONDS:
                    note()
                    noted = now
