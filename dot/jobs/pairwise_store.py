"""A pairwise job in its store: starting it, taking it up again, and reading it."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.errors import InputError
from dot.jobs import keeping
from dot.jobs.options import Options
from dot.jobs.pairwise_blocks import Tally, by_status
from dot.jobs.pairwise_result import DIMENSIONS, PairwiseResult
from dot.jobs.pairwise_run import PairRun
from dot.runtime.progress import listening
from dot.state import Status
from dot.store import pairs
from dot.store.failures import reading

if TYPE_CHECKING:
    from dot.store.root import Store


def _named(counts: Counter[int]) -> dict[str, int]:
    return {str(Status(status)): count for status, count in counts.items()}


def recorded(run: PairRun) -> dict[str, Any]:
    tally = run.tally
    return {
        "total": run.total,
        "counts": _named(tally.counts),
        "iterations": tally.iterations,
        "marginal_error": tally.error,
        "reg": tally.reg if math.isfinite(tally.reg) else None,
        "uncertified": tally.uncertified,
        "max_iter": run.template.most_iterations,
    }


def history(run: PairRun) -> dict[str, Any]:
    return {
        "history_seconds": np.array([row[0] for row in run.history]),
        "history_pairs": np.array([row[1] for row in run.history]),
    }


def stored_result(store: "Store") -> PairwiseResult:
    names = store.attributes["variables"]
    if not names:
        raise InputError("This job has stored nothing yet. Try again in a moment, or run it again.")
    variables = {name: store.array(name) if len(DIMENSIONS.get(name, ())) == 2 else store.read(name) for name in names}
    layout = store.attributes["layout"]
    if not store.attributes["finished"]:  # the tally lags behind the workers
        with reading(store.location, "status"):
            counts = _named(_count(variables["status"], layout))
        layout = layout | {"tally": layout["tally"] | {"counts": counts}}
    return PairwiseResult(variables, store.attributes["settings"], layout)


def _count(status: Any, layout: dict[str, Any]) -> Counter[int]:
    """From the statuses alone, for speed. A job that resumes checks each block whole."""
    counts, height = Counter[int](), status.chunks[0]
    for start in range(0, status.shape[0], height):
        strip = status[start : start + height, start if layout["mirrored"] else 0 :]
        if layout["skips_diagonal"]:
            np.fill_diagonal(strip[:, 0 if layout["mirrored"] else start :], 0)
        counts += by_status(np.triu(strip) if layout["mirrored"] else strip)
    return counts


def run_stored(run: PairRun, given: Options, job: dict[str, Any], labels: dict[str, Any]) -> PairwiseResult:
    from dot.store.root import Store, claim

    if (done := keeping.finished_store(given, job)) is not None:
        return stored_result(done)
    keeping.require_workers_see(run.executor, given.store)
    with claim(given.store, job, given.overwrite) as store:
        dtypes, is_new = pairs.dtypes(run.debias), not store.attributes["variables"]
        if is_new:
            store.add(
                {name: (("row", "column"), dtype) for name, dtype in dtypes.items()},
                shape=tuple(map(len, labels.values())),
                chunks=(run.edge,) * 2,
            )
            store.add({name: ((name,), values) for name, values in labels.items()})
        run.matrices.arrays, run.matrices.location = {name: store.array(name) for name in dtypes}, store.location
        run.edge, stock = run.matrices.arrays["status"].chunks[0], None
        if not is_new:
            earlier = store.attributes["layout"]["tally"]
            # Pairs that stopped at max_iter get another try, unless the last run ended with them at this limit.
            run.retry = not (
                "history_pairs" in store.attributes["variables"] and run.template.most_iterations <= earlier["max_iter"]
            )
            run.tally = Tally(
                Counter(),
                earlier["iterations"],
                earlier["marginal_error"],
                math.inf if earlier["reg"] is None else earlier["reg"],
                earlier["uncertified"],
            )
            stock = run.take_stock()

        def note(**changes: Any) -> None:
            layout = {
                "dimensions": DIMENSIONS,
                "mirrored": run.matrices.mirrored,
                "skips_diagonal": run.skips_diagonal,
                "tally": recorded(run),
            }
            store.commit(layout=layout, **changes)

        note(variables=[*dtypes, *labels])
        store.consolidate()
        with listening(given.progress) as listener:
            run.run(stock, listener, note)
        store.add({name: (("record",), values) for name, values in history(run).items()})
        counts = run.tally.counts
        note(
            variables=[*dtypes, *labels, *history(run)],
            finished=counts.total() == run.total and not counts[Status.MAX_ITER],
        )
        store.consolidate()
    return stored_result(Store(given.store))
