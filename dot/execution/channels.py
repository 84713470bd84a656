"""What a job with channels does beside the job of each: weighing them, and keeping their stores together."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_device_of, to_host
from dot.errors import InputError
from dot.execution.persistence import finished_store
from dot.execution.scan import scanned
from dot.execution.workers.executor import Executor
from dot.io.collection import shape_of
from dot.problems.channels import Channels
from dot.problems.measures import masses_of
from dot.problems.options import Storage


def _shares(
    piece: Any, first: int, labels: list[str] | None, shape: tuple[int, ...], axis: int, areas: Any
) -> HostArray:
    measures = masses_of(piece, first, labels).reshape(-1, *shape)
    measures = measures if areas is None else measures * to_device_of(areas, measures)
    totals = to_host(measures.sum(axis=tuple(other + 1 for other in range(len(shape)) if other != axis)))
    return totals / totals.sum(axis=1, keepdims=True)


def shares_of_mass(executor: Executor, channels: Channels, areas: list[Any]) -> list[HostArray]:
    """For each side, (measures, channels). A channel must be empty in all measures or in none."""
    shares = [
        np.concatenate(scanned(executor, side, _shares, shape_of(side, 0), channels.axis, own))
        for side, own in zip(channels.sides, areas, strict=True)
    ]
    together = np.concatenate(shares)
    if (lacking := np.argwhere((together == 0) & together.any(axis=0))).size:
        measure, channel = lacking[0]
        raise InputError(
            f"Channel {channel} of measure {measure} has no mass, so the others have nowhere to move theirs. "
            "Leave that channel out, or add a little to every pixel."
        )
    return shares


@contextlib.contextmanager
def holding(storage: Storage, job: Mapping[str, Any], shares: list[HostArray]) -> Iterator[list[Any]]:
    """Claims the store for the jobs of the channels, whose results go into the list."""
    results: list[Any] = []
    if storage.store is None or finished_store(storage, job) is not None:
        yield results
        return
    from dot.store.root import claim

    with claim(storage.store, job, storage.overwrite) as store:
        variables = {f"shares_{side}": ((f"measure_{side}", "channel"), own) for side, own in enumerate(shares)}
        store.add(variables)
        store.commit(variables=list(variables))
        yield results
        store.commit(finished=all(result.converged for result in results))
