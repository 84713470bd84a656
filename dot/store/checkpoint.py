"""Checkpoints: slots that are written whole, and then named in one commit.

The last two are kept. Every chunk carries a checksum, and nothing is pickled.
"""

import contextlib
import io
import json
import logging
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import zarr

from dot.arrays import HostArray, to_host
from dot.errors import InputError, JobError, StoreUnseen
from dot.locations import shown
from dot.parts import InParts
from dot.state import Progress, from_format, to_format
from dot.store import format_1
from dot.store.failures import reading, writing
from dot.store.fence import Fence
from dot.store.root import Store, flush
from dot.zarr_guard import is_visible

logger = logging.getLogger("dot")
T = TypeVar("T")

_CHECKSUM: Any = (zarr.codecs.Crc32cCodec(),)  # potentials hardly compress
_KEPT = 2


def encode(entries: Mapping[str, Any]) -> HostArray:
    """An .npz file, as bytes. Its entry `tree` is JSON that refers to the other entries."""
    arrays: dict[str, Any] = {}

    def tree(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {"state": {name: tree(part) for name, part in value.items()}}
        if isinstance(value, InParts):
            return {"parts": list(value)}
        if isinstance(value, list):
            return [tree(part) for part in value]
        if isinstance(value, np.generic):
            return value.item()
        if not hasattr(value, "shape"):
            return value
        array = to_host(value)
        arrays[name := str(len(arrays))] = np.array(array.tolist(), dtype=str) if array.dtype.kind == "T" else array
        return {"array": name}

    buffer = io.BytesIO()
    text = json.dumps(tree(entries))
    np.savez(buffer, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
    return np.frombuffer(buffer.getbuffer(), np.uint8)


def decode(data: HostArray) -> dict[str, Any]:
    with np.load(io.BytesIO(data.tobytes()), allow_pickle=False) as arrays:

        def restore(node: Any) -> Any:
            if isinstance(node, list):
                return [restore(part) for part in node]
            if not isinstance(node, dict):
                return node
            if "parts" in node:
                name, shape, dtype = node["parts"]
                return InParts(name, tuple(shape), dtype)
            if "array" in node:
                return arrays[node["array"]]
            return {name: restore(part) for name, part in node["state"].items()}

        return dict(restore(json.loads(arrays["tree"].tobytes())))


@dataclass
class Rows:
    """A slot's array of rows of bins. Workers get this, and each writes whole chunks."""

    array: Any
    location: str
    fence: Fence | None = None  # to write

    def write(self, first: int, values: HostArray, bins: slice) -> None:
        assert self.fence is not None
        self.fence.check()
        with writing(self.location):
            self.fence.around(self.array)[first : first + len(values), bins] = values

    def read(self, start: int, stop: int, bins: slice) -> HostArray:
        with reading(self.location, "a checkpoint"):
            values = self.array[start:stop, bins]
            is_whole = not np.isnan(values).any()
            if not is_whole and is_visible(self.array):
                raise ValueError(f"rows {start} to {stop - 1} are missing")
        if not is_whole:
            raise StoreUnseen(
                f"A worker cannot see the store {shown(self.location)}. Every worker needs it on a shared file "
                "system, or on S3. What it held is kept."
            )
        return values

    def read_part(self, whole: InParts, bins: slice) -> HostArray:
        return self.read(0, self.array.shape[0], bins).astype(whole.dtype).reshape(*whole.shape[:-1], -1)


class Slot:
    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self.name = name
        self.path = f"checkpoint/{name}"

    def _create(self, name: str, **layout: Any) -> Any:
        with writing(self._store.location):
            return self._store.group.create_array(f"{self.path}/{name}", compressors=_CHECKSUM, **layout)

    def new_rows(self, shape: tuple[int, int], chunks: tuple[int, int], name: str = "rows") -> Rows:
        array = self._create(name, shape=shape, chunks=chunks, dtype="float64", fill_value=np.nan)
        return Rows(array, self._store.location, self._store.fence)

    def rows(self, name: str = "rows") -> Rows:
        return Rows(self._store.array(f"{self.path}/{name}"), self._store.location)

    def whole(self, array: Any) -> Any:
        """An array of a state, which workers may have written in parts."""
        return self.rows(array.name).read_part(array, slice(None)) if isinstance(array, InParts) else array

    def put(self, name: str, entries: Mapping[str, Any]) -> None:
        data = encode(entries)
        with writing(self._store.location):
            self._create(name, shape=data.shape, chunks=(min(data.size, 2**26),), dtype="uint8")[:] = data

    def get(self, name: str) -> dict[str, Any]:
        with reading(self._store.location, "a checkpoint"):
            return decode(self._store.read(f"{self.path}/{name}"))

    def put_state(self, state: Progress, history: Mapping[str, HostArray]) -> None:
        self.put("state", {"solver": to_format(state), "history": history})

    def get_state(self) -> tuple[Progress, dict[str, HostArray]]:
        saved = self.get("state")
        state = saved["solver"] if "type" in saved["solver"] else format_1.upgraded(saved["solver"])
        with reading(self._store.location, "a checkpoint"):
            return from_format(state), saved["history"]


@contextlib.contextmanager
def new_slot(store: Store) -> Iterator[Slot]:
    """It is on the disk once the body has ended, and counts once a commit names it.

    Its name is new, so a late task of a killed job cannot touch it.
    """
    slot = Slot(store, uuid.uuid4().hex[:12])
    try:
        yield slot
        with writing(store.location):
            flush(store.location, slot.path)
    except Exception:
        with contextlib.suppress(JobError):  # the next commit removes it
            store.remove(slot.path)
        raise


def commit_checkpoint(store: Store, slot: Slot, **changes: Any) -> None:
    # The variables at the root, if any, are now older than this.
    keep_only(store, [slot.name, *store.attributes["checkpoints"]][:_KEPT], variables=[], potentials=None, **changes)


def keep_only(store: Store, names: list[str], **changes: Any) -> None:
    store.commit(checkpoints=names, **changes)
    for name in set(store.members("checkpoint")) - {*names, store.attributes.get("potentials")}:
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


def stored_variables(store: Store) -> dict[str, Any]:
    """The result at the root, or else that of the newest checkpoint; empty before the first."""
    if names := store.attributes["variables"]:
        large = store.attributes.get("in_parts", ())
        return {name: store.unread(name) if name in large else store.read(name) for name in names}
    return newest(store, lambda slot: slot.get("result")) or {}


def stored_potentials(store: Store) -> Rows | None:
    """What a barycenter left for a later one to start from."""
    name = store.attributes.get("potentials")
    return None if name is None else Slot(store, name).rows()
