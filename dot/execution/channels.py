"""What a job with channels does beside the job of each: weighing them, and keeping their stores together."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dot.arrays import HostArray, to_host
from dot.errors import InputError
from dot.execution.persistence import finished_store
from dot.execution.workers.executor import Executor, Task
from dot.io.collection import Collection, pieces, shape_of
from dot.problems.channels import Channels
from dot.problems.measures import masses_of
from dot.problems.options import Options

_NUMBERS_AT_ONCE = 2**21


def _totals(_: None, piece: Any, first: int, shape: tuple[int, ...], axis: int) -> tuple[int, HostArray]:
    measures = masses_of(piece, first, None).reshape(-1, *shape)
    return first, to_host(measures.sum(axis=tuple(other + 1 for other in range(len(shape)) if other != axis)))


def _of_side(executor: Executor, side: Collection, axis: int) -> HostArray:
    shape = shape_of(side, 0)
    rows = max(1, _NUMBERS_AT_ONCE // math.prod(shape))
    tasks = (Task(_totals, (piece, number * rows, shape, axis)) for number, piece in enumerate(pieces(side, rows)))
    totals = np.concatenate([found for _, found in sorted(executor.stream(tasks, None), key=lambda each: each[0])])
    return totals / totals.sum(axis=1, keepdims=True)


def shares_of_mass(executor: Executor, channels: Channels) -> list[HostArray]:
    """For each side, (measures, channels). A channel must be empty in all measures or in none."""
    shares = [_of_side(executor, side, channels.axis) for side in channels.sides]
    together = np.concatenate(shares)
    if (lacking := np.argwhere((together == 0) & together.any(axis=0))).size:
        measure, channel = lacking[0]
        raise InputError(
            f"Channel {channel} of measure {measure} has no mass, so the others have nowhere to move theirs. "
            "Leave that channel out, or add a little to every pixel."
        )
    return shares


@contextlib.contextmanager
def holding(options: Options, job: Mapping[str, Any], shares: list[HostArray]) -> Iterator[list[Any]]:
    """Claims the store for the jobs of the channels, whose results go into the list."""
    results: list[Any] = []
    if options.store is None or finished_store(options, job) is not None:
        yield results
        return
    from dot.store.root import claim

    with claim(options.store, job, options.overwrite) as store:
        variables = {f"shares_{side}": ((f"measure_{side}", "channel"), own) for side, own in enumerate(shares)}
        store.add(variables)
        store.commit(variables=list(variables))
        yield results
        store.commit(finished=all(result.converged for result in results))
