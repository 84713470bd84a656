"""A pairwise job in its store: starting it, and taking it up again."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.execution.pairwise import extension, released
from dot.execution.pairwise.blocks import Tally
from dot.execution.pairwise.stream import PairRun
from dot.execution.persistence import finished_store
from dot.execution.progress import listening
from dot.execution.workers.visibility import require_workers_see
from dot.problems.options import Options
from dot.results.base import described
from dot.results.pairwise import DIMENSIONS, PairwiseResult, named_counts
from dot.solvers.state import Status
from dot.store import ledger, matrices

if TYPE_CHECKING:
    from dot.store.root import Store


def recorded(run: PairRun) -> dict[str, Any]:
    tally = run.tally
    return {
        "total": run.total,
        "counts": named_counts(run.counts),
        "iterations": tally.iterations,
        "marginal_error": tally.error,
        "reg": tally.reg if math.isfinite(tally.reg) else None,
        "uncertified": any(entry.uncertified for entry in run.entries.values()),
        "was_finished": tally.was_finished,
        "max_iter": run.template.max_iter,
    }


def history(run: PairRun) -> dict[str, Any]:
    return {
        "history_seconds": np.array([row[0] for row in run.history]),
        "history_pairs": np.array([row[1] for row in run.history]),
    }


def _attach(run: PairRun, store: "Store") -> None:
    run.matrices.arrays = {name: store.array(name) for name in matrices.dtypes(run.debias)}
    run.matrices.location = store.location
    run.edge = run.matrices.arrays["status"].chunks[0]


def _is_released(store: "Store") -> bool:
    return bool(store.attributes["format_version"] == 1 and store.attributes["variables"])


def _require_same_costs(run: PairRun, store: "Store", job: dict[str, Any]) -> None:
    from dot.store.root import another_job

    if "costs" in job["fingerprint"] and not released.has_these_costs(run):
        raise another_job(store.location, "the input differs in its costs")


def _take_up(run: PairRun, store: "Store") -> None:
    earlier = store.attributes["layout"]["tally"]
    # Pairs that stopped at max_iter get another try, unless the last run ended with them at this limit.
    has_ended = "history_pairs" in store.attributes["variables"]
    run.retry = not (has_ended and run.template.max_iter <= earlier["max_iter"])
    run.tally = Tally(
        iterations=earlier["iterations"],
        error=earlier["marginal_error"],
        reg=math.inf if earlier["reg"] is None else earlier["reg"],
        was_finished=earlier.get("was_finished", False),
    )
    stamps = ledger.stamps(store.location, run.matrices.arrays, run.matrices.mirrored)
    run.touched = set(stamps)
    run.entries = ledger.load(store.location, stamps)


def run_stored(
    run: PairRun, options: Options, job: dict[str, Any], labels: dict[str, Any], digests: Sequence[bytes]
) -> PairwiseResult:
    from dot.store.root import Store, claim

    if (done := finished_store(options.storage, job)) is not None:
        _attach(run, done)
        if not (_is_released(done) and any(released.doubtful_blocks(run))):
            if _is_released(done):
                _require_same_costs(run, done, job)
            return PairwiseResult.in_store(done)
    require_workers_see(run.executor, options.storage.store)
    with claim(options.storage.store, job, options.storage.overwrite) as store:
        dtypes = matrices.dtypes(run.debias)
        is_new = not store.attributes["variables"]
        if is_new:
            store.add(
                {name: (("row", "column"), dtype) for name, dtype in dtypes.items()},
                shape=tuple(map(len, labels.values())),
                chunks=(run.edge,) * 2,
            )
            store.add({name: ((name,), values) for name, values in labels.items()})
        extension.make_room(store, list(dtypes), labels)
        extension.keep_digests(store, digests)
        _attach(run, store)
        run.matrices.fence = store.fence
        if _is_released(store):
            _require_same_costs(run, store, job)
            store.commit(finished=False)
            for block, values in released.doubtful_blocks(run):
                run.matrices.write(block.rows, block.columns, values)
        store.upgrade(job["fingerprint"])
        if not is_new:
            _take_up(run, store)

        def note(**changes: Any) -> None:
            layout = {
                "dimensions": DIMENSIONS,
                "mirrored": run.matrices.mirrored,
                "skips_diagonal": run.skips_diagonal,
                "tally": recorded(run),
            }
            store.commit(layout=layout, **described(job["solver"], job["reason"], run.tally.was_finished), **changes)
            ledger.save(store.location, run.entries)

        note(variables=[*dtypes, *labels])
        store.consolidate()
        with listening(options.progress) as listener:
            run.run(listener, note)
        store.add({name: (("record",), values) for name, values in history(run).items()})
        counts = run.counts
        note(
            variables=[*dtypes, *labels, *history(run)],
            finished=counts.total() == run.total and not counts[Status.MAX_ITER],
        )
        if store.attributes["finished"]:
            store.remove(ledger.NAME)
        store.consolidate()
    return PairwiseResult.in_store(Store(options.storage.store))
