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
from typing import Any, NamedTuple, TypeVar

import numpy as np
import zarr

from dot.arrays import HostArray
from dot.arrays.blockwise import is_chunked
from dot.arrays.functions import to_host
from dot.arrays.stored import Unread
from dot.arrays.zarr_guard import is_visible
from dot.errors import InputError, JobError, StoreUnseen, shown
from dot.io.locations import is_url
from dot.solvers.state import Progress, Status, from_format, map_arrays, to_format
from dot.store import format_1
from dot.store.failures import reading, writing
from dot.store.fence import Fence
from dot.store.root import EVERY_CHUNK, Store, flush

logger = logging.getLogger("dot")
T = TypeVar("T")

_CHECKSUM: Any = (zarr.codecs.Crc32cCodec(),)  # potentials hardly compress
_KEPT = 2


class InParts(NamedTuple):
    """Stands for an array of a state that the workers have written, as rows of this name."""

    name: str
    shape: tuple[int, ...]
    dtype: str = "float64"

    @property
    def ndim(self) -> int:
        return len(self.shape)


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
    """An array with a row of bins for each measure or vector. Workers get it, and each writes whole chunks."""

    array: Any
    location: str
    fence: Fence | None = None  # of a store, to write
    folder: Any = None  # a temporary one, which lasts as long as this

    ndim = 2
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        rows, bins = self.array.shape
        return rows, bins

    def __setitem__(self, index: Any, values: HostArray) -> None:
        array = self.array
        if self.fence is not None:
            self.fence.check()
            # No other job writes to a slot, so on S3 the check will do, and spares a copy.
            array = array if is_url(self.location) else self.fence.around(array)
        with writing(self.location):
            array[index] = values

    def __getitem__(self, index: Any) -> HostArray:
        with reading(self.location, "a checkpoint"):
            values = self.array[index]
            is_whole = not np.isnan(values).any()
            if not is_whole and is_visible(self.array):
                raise ValueError("some of its rows are missing")
        if not is_whole:
            raise StoreUnseen(
                f"A worker cannot see the store {shown(self.location)}. Every worker needs it on a shared file "
                "system, or on S3. What it held is kept."
            )
        return values


def temporary_rows(folder: Any, shape: tuple[int, int], chunks: tuple[int, int]) -> Rows:
    """In the `path` of a temporary folder."""
    with writing(folder.path):
        array = zarr.create_array(folder.path, compressors=_CHECKSUM, **_layout(shape, chunks))
    return Rows(array, folder.path, folder=folder)


def _layout(shape: tuple[int, int], chunks: tuple[int, int]) -> dict[str, Any]:
    return {"shape": shape, "chunks": chunks, "dtype": "float64", "fill_value": np.nan}


class Slot:
    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self.name = name
        self.path = f"checkpoint/{name}"

    def _create(self, name: str, **layout: Any) -> Any:
        with writing(self._store.location):
            return self._store.group.create_array(
                f"{self.path}/{name}", compressors=_CHECKSUM, config=EVERY_CHUNK, **layout
            )

    def new_rows(self, shape: tuple[int, int], chunks: tuple[int, int], name: str = "rows") -> Rows:
        array = self._create(name, **_layout(shape, chunks))
        return Rows(array, self._store.location, self._store.fence)

    def rows(self, name: str = "rows") -> Rows:
        return Rows(self._store.array(f"{self.path}/{name}"), self._store.location)

    def _whole(self, array: Any) -> Any:
        if not isinstance(array, InParts):
            return array
        return self.rows(array.name)[:].astype(array.dtype).reshape(array.shape)

    def put(self, name: str, entries: Mapping[str, Any]) -> None:
        data = encode(entries)
        with writing(self._store.location):
            self._create(name, shape=data.shape, chunks=(min(data.size, 2**26),), dtype="uint8")[:] = data

    def get(self, name: str) -> dict[str, Any]:
        with reading(self._store.location, "a checkpoint"):
            return decode(self._store.read(f"{self.path}/{name}"))

    def put_state(self, state: Progress, history: Mapping[str, HostArray]) -> None:
        self.put("state", {"solver": to_format(state), "history": history})

    def get_state(self, is_whole: bool = True) -> tuple[Progress, dict[str, HostArray]]:
        """Unless it `is_whole`, what the workers have written stays `InParts`."""
        saved = self.get("state")
        state = saved["solver"] if "type" in saved["solver"] else format_1.upgraded(saved["solver"])
        with reading(self._store.location, "a checkpoint"):
            found = from_format(state)
        return map_arrays(self._whole, found) if is_whole else found, saved["history"]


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
        large = [*store.attributes.get("in_parts", ()), *store.attributes.get("in_boxes", ())]
        return {name: store.unread(name) if name in large else store.read(name) for name in names}
    return newest(store, lambda slot: slot.get("result")) or {}


def on_show(store: Store, result: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return what a checkpoint shows of a result: its small variables. Without one, those that were stored last."""
    if result is None:
        with contextlib.suppress(InputError):  # damage must not keep a new checkpoint from being made
            result = (earlier := stored_variables(store)) and earlier | {"status": Status.UNSOLVED}
    return {name: own for name, own in (result or {}).items() if not (is_chunked(own) or isinstance(own, Unread))}


def stored_potentials(store: Store) -> Rows | None:
    """What a barycenter left for a later one to start from."""
    name = store.attributes.get("potentials")
    return None if name is None else Slot(store, name).rows()
