"""Jobs whose answers are rows of a labelled dataset. With a store, those are saved as they come and taken up again."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import JobError
from dot.execution.job import Job, R
from dot.results.base import dimensions_of
from dot.solvers.state import Status

if TYPE_CHECKING:
    from dot.store.root import Store

_CHUNK_NUMBERS = 2**18


class Record:
    """Its `status` has an entry for each piece of work. That is written last, so a piece counts only when whole."""

    def __init__(self, store: "Store | None", description: Mapping[str, Any]) -> None:
        self.store = store
        self.description = dict(description if store is None else store.attributes)
        self.variables: dict[str, Any] = (
            {name: store.read(name) for name in store.attributes["variables"]} if store else {}
        )
        self._unsaved: dict[str, set[int]] = defaultdict(set)

    def open_pieces(self, count: int) -> list[int]:
        """Return the numbers of the pieces that more work would change, of so many in all."""
        status = self.variables.get("status", np.zeros(count))
        return np.flatnonzero(~np.isin(status, (Status.CONVERGED, Status.STALLED))).tolist()

    def add(self, variables: Mapping[str, Any], **description: Any) -> None:
        """Add variables. The `description`, new or old, must have a layout with their dimensions."""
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

    def save(self, **changes: Any) -> None:
        """Write the rows that have changed, and commit them with these changes of the description."""
        self.description |= changes
        if (store := self.store) is None:
            return
        store.check_claim()
        for name in sorted(self._unsaved, key="status".__eq__):
            store.write_rows(name, self.variables[name], self._unsaved[name])
        self._unsaved.clear()
        store.commit(**changes)


def unsolved(count: int, like: Any) -> HostArray:
    """Return a row for each piece, of NaN or else of zeros."""
    like = np.asarray(like)
    return np.full((count, *like.shape), np.nan if like.dtype.kind == "f" else 0, like.dtype)


class Recorded(Job[R]):
    """A job that keeps a `Record`."""

    record: Record

    @abstractmethod
    def result_of(self, record: Record) -> R:
        """Return the result that a record of this job holds."""

    def is_finished(self) -> bool:
        return bool(self.record.variables) and not self.record.open_pieces(0)

    def stored_result(self, store: "Store") -> R:
        return self.result_of(Record(store, {}))

    def take_up(self) -> R | None:
        self.record = Record(self.store, {"kind": self.kind, **self.description()})
        return None

    def save(self) -> None:
        self.record.save()

    def end(self) -> R:
        self.record.save(finished=self.is_finished())
        return self.result_of(self.record)

    def so_far(self) -> R:
        raise JobError("The max_time ran out while the input was read. Raise it.")
