"""Jobs whose answers are rows of a labelled dataset. With a store, those are saved as they come and taken up again."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.memory import require_room
from dot.errors import JobError
from dot.execution.job import Job, R
from dot.results.base import dimensions_of
from dot.solvers.state import FINAL

if TYPE_CHECKING:
    from dot.store.root import Store

_CHUNK_NUMBERS = 2**18


class Record:
    """Its `status` has an entry for each piece of work. That is written last, so a piece counts only when whole."""

    def __init__(self, store: "Store | None", description: Mapping[str, Any]) -> None:
        self.store = store
        self.description = dict(description if store is None else store.attributes)
        self._large = list(self.description.get("in_boxes", ()))
        self.variables: dict[str, Any] = {}
        for name in store.attributes["variables"] if store else ():
            self.variables[name] = store and (store.whole(name) if name in self._large else store.read(name))
        self._unsaved: dict[str, set[int]] = defaultdict(set)

    def open_pieces(self, count: int) -> list[int]:
        """Return the numbers of the pieces that more work would change, of so many in all."""
        status = self.variables.get("status", np.zeros(count))
        return np.flatnonzero(~np.isin(status, FINAL)).tolist()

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
        self.save(variables=list(self.variables), **description, **{"in_boxes": self._large} if self._large else {})

    def add_large(self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]) -> None:
        """Make room for a variable that a store holds in place of memory. It is committed by the next `add`."""
        if (store := self.store) is None:
            require_room(16.0 * math.prod(shape), f"A result of shape {shape}", "Give a store.")
            self.variables[name] = np.full(shape, np.nan if dtype is float else 0, dtype)
            return
        store.add(
            {name: (dimensions_of(self.description["layout"], name), np.dtype(dtype))}, shape=shape, chunks=chunks
        )
        self.variables[name] = store.array(name)
        self._large.append(name)

    def lost_boxes(self) -> Iterator[tuple[slice, ...]]:
        """Yield the boxes of the large variables that have no file, although their status says otherwise."""
        from dot.store.lost import missing_chunks

        status = self.variables["status"]
        for name in self._large if self.store else ():
            array = self.variables[name]
            for place in missing_chunks(self.store.location, name, array) if self.store and name != "status" else ():
                box = tuple(
                    slice(own * length, (own + 1) * length) for own, length in zip(place, array.chunks, strict=True)
                )
                if np.any(status[box[: status.ndim]]):
                    yield box

    def to_read(self) -> dict[str, Any]:
        """Return the variables as a result takes them."""
        store = self.store
        return self.variables | {name: store.unread(name) for name in self._large if store}

    def put(self, name: str, index: Any, values: Any) -> None:
        array = self.variables[name]
        if self.store is not None and name in self._large:
            from dot.store.failures import writing

            self.store.check_claim()
            with writing(self.store.location):
                array[index] = values
            return
        array[index] = values
        rows = index[0] if isinstance(index, tuple) and index else index
        self._unsaved[name].update(np.arange(len(array))[rows].ravel().tolist() if array.ndim else [0])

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
