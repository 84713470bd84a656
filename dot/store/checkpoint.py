"""Checkpoints: slots that are written whole, and then named in one commit.

The last two are kept. Every chunk carries a checksum, and nothing is pickled.
"""

import io
import json
import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import zarr

from dot.arrays import Array, to_host
from dot.errors import InputError
from dot.state import State
from dot.store.failures import reading, writing
from dot.store.root import Store, flush

logger = logging.getLogger("dot")
T = TypeVar("T")

_CHECKSUM: Any = (zarr.codecs.Crc32cCodec(),)  # potentials hardly compress
_KEPT = 2


def encode(state: State) -> Array:
    """An .npz file, as bytes. Its entry `tree` is JSON that refers to the other entries."""
    arrays: dict[str, Any] = {}

    def tree(value: Any) -> Any:
        if isinstance(value, State):
            return {"state": {name: tree(part) for name, part in vars(value).items()}}
        if isinstance(value, list):
            return [tree(part) for part in value]
        if isinstance(value, np.generic):
            return value.item()
        if not hasattr(value, "shape"):
            return value
        array = to_host(value)
        arrays[name := str(len(arrays))] = np.array(array.tolist(), dtype=str) if array.dtype.kind == "T" else array
        return {"array": name}

    buffer, text = io.BytesIO(), json.dumps(tree(state))
    np.savez(buffer, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
    return np.frombuffer(buffer.getbuffer(), np.uint8)


def decode(data: Array) -> State:
    with np.load(io.BytesIO(data.tobytes()), allow_pickle=False) as arrays:

        def restore(node: dict[str, Any]) -> Any:
            return State(**{name: restore_any(part) for name, part in node["state"].items()})

        def restore_any(node: Any) -> Any:
            if isinstance(node, dict):
                return arrays[node["array"]] if "array" in node else restore(node)
            return [restore_any(part) for part in node] if isinstance(node, list) else node

        return restore(json.loads(arrays["tree"].tobytes()))  # type: ignore[no-any-return]


@dataclass
class Rows:
    """A slot's array with one row per measure. Workers get this, and each writes whole chunks."""

    array: Any
    location: str

    def write(self, first: int, values: Array) -> None:
        with writing(self.location):
            self.array[first : first + len(values)] = values

    def read(self, start: int, stop: int) -> Array:
        with reading(self.location, "a checkpoint"):
            values = self.array[start:stop]
            if np.isnan(values).any():
                raise ValueError(f"rows {start} to {stop - 1} are missing")
        return values


class Slot:
    def __init__(self, store: Store, name: str) -> None:
        self._store, self.path = store, f"checkpoint/{name}"

    def _create(self, name: str, **layout: Any) -> Any:
        with writing(self._store.location):
            return self._store.group.create_array(f"{self.path}/{name}", compressors=_CHECKSUM, **layout)

    def new_rows(self, shape: tuple[int, int], rows_per_chunk: int) -> Rows:
        array = self._create("rows", shape=shape, chunks=(rows_per_chunk, shape[1]), dtype="float64", fill_value=np.nan)
        return Rows(array, self._store.location)

    def rows(self) -> Rows:
        return Rows(self._store.array(f"{self.path}/rows"), self._store.location)

    def put(self, name: str, state: State) -> None:
        data = encode(state)
        with writing(self._store.location):
            self._create(name, shape=data.shape, chunks=(min(data.size, 2**26),), dtype="uint8")[:] = data

    def get(self, name: str) -> State:
        with reading(self._store.location, "a checkpoint"):
            return decode(self._store.read(f"{self.path}/{name}"))


@contextmanager
def new_slot(store: Store) -> Iterator[Slot]:
    """The slot counts only once the body has ended. Its name is new, so a late task of a killed job cannot touch it."""
    name = uuid.uuid4().hex[:12]
    slot = Slot(store, name)
    try:
        yield slot
        with writing(store.location):
            flush(store.location, slot.path)
    except Exception:
        store.remove(slot.path)
        raise
    # The variables at the root, if any, are now older than this.
    keep_only(store, [name, *store.attributes["checkpoints"]][:_KEPT], variables=[])


def keep_only(store: Store, names: list[str], **changes: Any) -> None:
    store.commit(checkpoints=names, **changes)
    for name in set(store.members("checkpoint")) - set(names):
        store.remove(f"checkpoint/{name}")


def newest(store: Store, read: Callable[[Slot], T]) -> T | None:
    """Read the newest checkpoint that is whole; None if none was made."""
    damage = None
    for name in store.attributes["checkpoints"]:
        try:
            return read(Slot(store, name))
        except InputError as error:
            damage = error
            logger.warning("%s Trying the checkpoint before it.", f"{error}.")
    if damage is not None:
        raise InputError(f"{damage}. No whole checkpoint is left: start again with overwrite=True (--overwrite).")
    return None
