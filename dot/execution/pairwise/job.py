"""The job for a matrix of all pairs, in memory or in a store."""

import math
import time
from collections.abc import Generator, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.execution import planner
from dot.execution.deadline import Deadline
from dot.execution.pairwise import extension
from dot.execution.pairwise.base import PairsJob
from dot.execution.pairwise.blocks import SLICE_SECONDS, Block, Tally, Values
from dot.execution.pairwise.stream import PairRun
from dot.execution.plan import ExecutionPlan
from dot.execution.progress import Report
from dot.results.base import described
from dot.results.pairwise import DIMENSIONS, PairwiseResult, named_counts
from dot.solvers.batch.solver import batch_size
from dot.solvers.state import Status
from dot.store import ledger, matrices

if TYPE_CHECKING:
    from dot.store.root import Store


class PairwiseJob(PairsJob[PairwiseResult]):
    kind = "pairwise"
    workers_write = True
    save_seconds = 10.0

    def _plan(self, edge: int | None, pair_seconds: float, dense_bytes: float) -> ExecutionPlan:
        stored = len(matrices.dtypes(self.options.debias)) if self.options.storage.store else 0
        return planner.for_pairwise(
            self.space, self.problem.shape, self.machines, edge, pair_seconds, dense_bytes, stored
        )

    def prepare(self) -> None:
        if self.plan is not None:  # its tasks hold nothing that a worker could take with it
            return
        super().prepare()
        request = self.outline.request
        self.run = PairRun(
            executor=self.executor,
            sides=self.problem.sides,
            operator=self.operator,
            template=self.template,
            matrices=matrices.Matrices({}, mirrored=self.is_mirrored),
            edge=self.edge,
            debias=request.debias,
            deadline=Deadline.of(self.options.limits),
            first_slice=max(batch_size(max(self.space.sizes), request.device), int(SLICE_SECONDS / self._pair_seconds)),
        )
        self.total = self.run.total
        self._history: list[tuple[float, int]] = []

    def fingerprint(self) -> Mapping[str, Any]:
        """With `extend`, a store that holds the first measures is made this job's before the two are compared."""
        self._fingerprint = super().fingerprint()
        if self.problem.extends:
            identity = {"kind": self.kind, "fingerprint": self._fingerprint, **self.description()}
            extension.take_over(self.options.storage.store, identity, self._digests, self.problem.labels(), self.total)
        return self._fingerprint

    def _attach(self, store: "Store") -> None:
        stored = self.run.matrices
        stored.arrays = {name: store.array(name) for name in matrices.dtypes(self.run.debias)}
        stored.location = store.location
        self.run.edge = stored.arrays["status"].chunks[0]

    def _doubtful_blocks(self, store: "Store") -> Iterator[tuple[Block, Values]]:
        """Yield the blocks of an older store that have pairs to solve again, with those marked as unsolved."""
        from dot.store import released
        from dot.store.root import another_job

        if not (released.is_of_format_1(store) and store.attributes["variables"]):
            return
        if "costs" in self._fingerprint and not self.run.agrees_with_matrices():  # it hashed only a few of them
            raise another_job(store.location, "the input differs in its costs")
        for block in self.run.blocks():
            values = self.run.matrices.read(block.rows, block.columns)
            if released.without_doubtful(values, self.template.request.goal):
                yield block, values

    def stored_result(self, store: "Store") -> PairwiseResult | None:
        self._attach(store)
        return None if any(self._doubtful_blocks(store)) else PairwiseResult.in_store(store)

    def take_up(self) -> None:
        run, store, labels = self.run, self.store, self.problem.labels()
        if store is None:
            run.matrices.arrays = matrices.unsolved(self.problem.shape, run.debias)
            return
        dtypes = matrices.dtypes(run.debias)
        if is_new := not store.attributes["variables"]:
            layout = {"shape": self.problem.shape, "chunks": (run.edge,) * 2}
            store.add({name: (("row", "column"), dtype) for name, dtype in dtypes.items()}, **layout)
            store.add({name: ((name,), values) for name, values in labels.items()})
        extension.make_room(store, list(dtypes), labels)
        extension.keep_digests(store, self._digests)
        self._attach(store)
        run.matrices.fence = store.fence
        for block, values in self._doubtful_blocks(store):
            store.commit(finished=False)
            run.matrices.write(block.rows, block.columns, values)
        if not is_new:
            self._resume(store)
        self._commit(store, variables=[*dtypes, *labels])
        store.consolidate()

    def _resume(self, store: "Store") -> None:
        run, earlier = self.run, store.attributes["layout"]["tally"]
        # Pairs that stopped at max_iter get another try, unless the last run ended with them at this limit.
        has_ended = "history_pairs" in store.attributes["variables"]
        run.retry = not (has_ended and self.template.max_iter <= earlier["max_iter"])
        run.tally = Tally.from_format(earlier)
        stamps = ledger.stamps(store.location, run.matrices.arrays, run.matrices.mirrored)
        run.touched = set(stamps)
        run.entries = ledger.load(store.location, stamps)
        self.done = run.done

    def pieces(self) -> Generator[Report, None, None]:
        began, history = time.monotonic(), self._history
        self.per_task = self.run.edge**2
        for more, solved in self.run.advances():
            self.found += more - solved
            self.done += more
            row = time.monotonic() - began, self.done
            if len(history) < 2 or row[0] > 1.02 * history[-2][0]:
                history.append(row)
            history[-1] = row
            if solved or not more or self.done == self.total:
                yield {}

    def _outcome(self) -> dict[str, Any]:
        """Return the description as far as the pairs have been solved."""
        run, description = self.run, self.description()
        tally = run.tally.to_format() | {
            "total": self.total,
            "counts": named_counts(run.counts),
            "uncertified": any(entry.uncertified for entry in run.entries.values()),
            "max_iter": self.template.max_iter,
        }
        layout = {"dimensions": DIMENSIONS, "mirrored": run.matrices.mirrored, "skips_diagonal": run.skips_diagonal}
        choice = described(description["solver"], description["reason"], run.tally.was_finished)
        return {"layout": layout | {"tally": tally}, **choice}

    def _commit(self, store: "Store", **changes: Any) -> None:
        store.commit(**self._outcome(), **changes)
        ledger.save(store.location, self.run.entries)

    def save(self) -> None:
        """The workers write the blocks, so only the tally is left to record."""
        if self.store is not None:
            self._commit(self.store)

    def end(self) -> PairwiseResult:
        seconds, pairs = ([row[column] for row in self._history] for column in range(2))
        history = {"history_seconds": np.array(seconds), "history_pairs": np.array(pairs)}
        if (store := self.store) is None:
            variables = {**self.run.matrices.arrays, **self.problem.labels(), **history}
            return PairwiseResult(variables, self.description() | self._outcome())
        from dot.store.root import Store

        store.add({name: (("record",), values) for name, values in history.items()})
        counts = self.run.counts
        is_finished = counts.total() == self.total and not counts[Status.MAX_ITER]
        self._commit(store, variables=[*store.attributes["variables"], *history], finished=is_finished)
        if is_finished:
            store.remove(ledger.NAME)
        return PairwiseResult.in_store(Store(store.location))

    def so_far(self) -> PairwiseResult:
        shape = self.problem.shape
        one = matrices.unsolved((1, 1), self.options.debias)
        arrays = {name: np.broadcast_to(value, shape) for name, value in one.items()}
        total = math.prod(shape) if len(self.problem.sides) == 2 else math.comb(shape[0], 2)
        tally = Tally().to_format() | {"total": total or 1, "counts": {}, "uncertified": False}
        layout = {"dimensions": DIMENSIONS, "tally": tally}
        return PairwiseResult(arrays | self.problem.labels(), self.description() | {"layout": layout})
