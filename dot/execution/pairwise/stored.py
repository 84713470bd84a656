"""A pairwise job in its store: starting it, and taking it up again."""

import math
from collections import Counter
from typing import Any

import numpy as np

from dot.execution.pairwise.stream import PairRun
from dot.execution.pairwise.tasks import Tally
from dot.execution.persistence import finished_store
from dot.execution.progress import listening
from dot.execution.visibility import require_workers_see
from dot.problems.options import Options
from dot.results.pairwise import DIMENSIONS, PairwiseResult, named_counts
from dot.state import Status
from dot.store import matrices


def recorded(run: PairRun) -> dict[str, Any]:
    tally = run.tally
    return {
        "total": run.total,
        "counts": named_counts(tally.counts),
        "iterations": tally.iterations,
        "marginal_error": tally.error,
        "reg": tally.reg if math.isfinite(tally.reg) else None,
        "uncertified": tally.uncertified,
        "max_iter": run.template.max_iter,
    }


def history(run: PairRun) -> dict[str, Any]:
    return {
        "history_seconds": np.array([row[0] for row in run.history]),
        "history_pairs": np.array([row[1] for row in run.history]),
    }


def run_stored(run: PairRun, options: Options, job: dict[str, Any], labels: dict[str, Any]) -> PairwiseResult:
    from dot.store.root import Store, claim

    if (done := finished_store(options, job)) is not None:
        return PairwiseResult.in_store(done)
    require_workers_see(run.executor, options.store)
    with claim(options.store, job, options.overwrite) as store:
        dtypes = matrices.dtypes(run.debias)
        is_new = not store.attributes["variables"]
        if is_new:
            store.add(
                {name: (("row", "column"), dtype) for name, dtype in dtypes.items()},
                shape=tuple(map(len, labels.values())),
                chunks=(run.edge,) * 2,
            )
            store.add({name: ((name,), values) for name, values in labels.items()})
        run.matrices.arrays = {name: store.array(name) for name in dtypes}
        run.matrices.location = store.location
        run.edge = run.matrices.arrays["status"].chunks[0]
        stock = None
        if not is_new:
            earlier = store.attributes["layout"]["tally"]
            # Pairs that stopped at max_iter get another try, unless the last run ended with them at this limit.
            run.retry = not (
                "history_pairs" in store.attributes["variables"] and run.template.max_iter <= earlier["max_iter"]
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
        with listening(options.progress) as listener:
            run.run(stock, listener, note)
        store.add({name: (("record",), values) for name, values in history(run).items()})
        counts = run.tally.counts
        note(
            variables=[*dtypes, *labels, *history(run)],
            finished=counts.total() == run.total and not counts[Status.MAX_ITER],
        )
        store.consolidate()
    return PairwiseResult.in_store(Store(options.store))
