"""The variables of a job that is made of other jobs. With a store they are saved as they come, and taken up again."""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.execution.persistence import finished_store
from dot.problems.options import Storage
from dot.results.base import dimensions_of
from dot.solvers.state import Status

if TYPE_CHECKING:
    from dot.store.root import Store

_SAVE_SECONDS = 5.0
_CHUNK_NUMBERS = 2**18


class Recording:
    """Its `status` has an entry for each piece of work. That is written last, so a piece counts only when whole."""

    def __init__(self, store: "Store | None", description: Mapping[str, Any]) -> None:
        self.store = store
        self.description = dict(description if store is None else store.attributes)
        self.variables: dict[str, Any] = (
            {name: store.read(name) for name in store.attributes["variables"]} if store else {}
        )
        self._unsaved: dict[str, set[int]] = defaultdict(set)
        self._saved = time.monotonic()

    def open_pieces(self, count: int) -> list[int]:
        status = self.variables.get("status", np.zeros(count))
        return np.flatnonzero(~np.isin(status, (Status.CONVERGED, Status.STALLED))).tolist()

    def add(self, variables: Mapping[str, Any], **description: Any) -> None:
        """New variables. `description` must have a layout with their dimensions."""
        self.description |= description
        self.variables |= variables
        if (store := self.store) is None:
            return
        for name, values in variables.items():
            dimensions = dimensions_of(self.description["layout"], name)
            if not dimensions or not values.size:
                store.add({name: (dimensions, values)})
                continue
            rows = max(1, min(len(values), _CHUNK_NUMBERS // math.prod(values.shape[1:])))
            store.add({name: (dimensions, values.dtype)}, shape=values.shape, chunks=(rows, *values.shape[1:]))
            self._unsaved[name] = set(range(len(values)))
        self.save(variables=list(self.variables), **description)

    def put(self, name: str, rows: int | HostArray, values: Any) -> None:
        self.variables[name][rows] = values
        self._unsaved[name].update(np.ravel(rows).tolist())

    def save_if_due(self) -> None:
        if time.monotonic() > self._saved + _SAVE_SECONDS:
            self.save()

    def save(self, **changes: Any) -> None:
        self.description |= changes
        self._saved = time.monotonic()
        if (store := self.store) is None:
            return
        store.check_claim()
        for name in sorted(self._unsaved, key="status".__eq__):
            store.write_rows(name, self.variables[name], self._unsaved[name])
        self._unsaved.clear()
        store.commit(**changes)


def unsolved(count: int, like: HostArray) -> HostArray:
    """A row for each piece."""
    like = np.asarray(like)
    return np.full((count, *like.shape), np.nan if like.dtype.kind == "f" else 0, like.dtype)


@contextlib.contextmanager
def recording(storage: Storage, job: Mapping[str, Any]) -> Iterator[Recording]:
    """`job` has the kind, the settings and the fingerprint. Whatever ends the body, what was put is saved."""
    if storage.store is None or (done := finished_store(storage, job)) is not None:
        yield Recording(None if storage.store is None else done, job)
        return
    from dot.store.root import claim

    with claim(storage.store, job, storage.overwrite) as store:
        record = Recording(store, job)
        try:
            yield record
        except BaseException:
            record.save()
            raise
        record.save(finished=bool(record.variables) and not record.open_pieces(0))
        store.consolidate()
