"""The root of a store: whose it is, what job it holds, and its variables."""

import contextlib
import json
import os
import warnings
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import WrapperStore

from dot.arrays import HostArray
from dot.arrays.stored import Unread, as_dask
from dot.errors import InputError, shown
from dot.io.locations import absolute, filesystem, is_url, names_in, remove, require_writable, storage_options
from dot.problems.fingerprints import NAMES_OF_BINS
from dot.store.failures import reading, writing
from dot.store.fence import Fence, fenced
from dot.store.lock import locked
from dot.store.lost import ALL_CHUNKS, require_chunks

FORMAT = "dask-ot"
VERSION = 2
_LATER_PARTS = (NAMES_OF_BINS,)  # of a fingerprint, which the first stores of this format lack
_SYNCS_AT_ONCE = 32  # each waits for the disk, or for a file server
CHECKSUMMED: Any = (zarr.codecs.ZstdCodec(level=1), zarr.codecs.Crc32cCodec())
EVERY_CHUNK: Any = {"write_empty_chunks": True}  # Zarr would delete one that is all fill


def _sync(path: Path) -> None:
    with contextlib.suppress(PermissionError, FileNotFoundError):  # a worker's chunk may be replaced meanwhile
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def flush(location: str, *names: str) -> None:
    """Wait until these files or folders of a store, and their entries in its own folders, are on the disk.

    Zarr does not wait, and a commit must not get there before what it names.
    """
    if not is_url(location) and os.name == "posix":
        tops = [Path(location, name) for name in names]
        paths = [*(path for top in tops for path in (*top.rglob("*"), top)), *{top.parent for top in tops}]
        with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
            list(pool.map(_sync, paths))


def attributes(location: str, is_patient: bool = True) -> dict[str, Any] | None:
    """Those of our store at `location`; None if there is none."""
    files, root = filesystem(location, is_patient)
    try:
        found = json.loads(files.cat_file(f"{root}/zarr.json")).get("attributes", {})
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, AttributeError):
        return None
    except Exception as error:  # remote file systems have their own
        raise InputError(f"Cannot reach {shown(location)}: {shown(error)}") from None
    if found.get("format") != FORMAT:
        return None
    if found.get("format_version") not in range(1, VERSION + 1):
        raise InputError(
            f"The store {shown(location)} has format version {found.get('format_version')}, which is newer than "
            f"version {VERSION} of this release. Upgrade dask-ot. The store is unchanged."
        )
    return dict(found)


def check_target(location: str) -> dict[str, Any] | None:
    """Refuse a place that is not ours or cannot be written. Returns the attributes of a store that is there."""
    if (found := attributes(location, is_patient=False)) is None:
        files, root = filesystem(location)
        names = names_in(location) if files.exists(root) else []
        # A job that was killed while it made the store leaves its lock, and perhaps half a file.
        began = any(files.exists(f"{root}/checkpoint/{name}") for name in ("lock", "lease")) if names else False
        if files.isfile(root) or any(
            not (began and (name == "checkpoint" or name.endswith(".partial"))) for name in names
        ):
            raise InputError(
                f"{shown(location)} exists and is not a dask-ot store, so it is left alone, even with overwrite. "
                "Choose another place."
            )
    if found is None or not found["finished"]:
        require_writable(location)
    return found


def require_same_job(location: str, found: Mapping[str, Any], job: Mapping[str, Any]) -> None:
    differences = [f"it holds a {found['kind']} job"] if found["kind"] != job["kind"] else []
    if not differences:
        for name, value in job["settings"].items():
            if (stored := found["settings"].get(name)) != value:
                differences.append(f"{name} is {stored!r} there and {value!r} here")
        known = found["fingerprint"]
        is_older = found["format_version"] < VERSION  # its fingerprint lacks some parts
        parts = [name for name in job["fingerprint"] if name in known or not (is_older or name in _LATER_PARTS)]
        inputs = [name for name in parts if known.get(name) != job["fingerprint"][name]]
        differences += [f"the input differs in its {' and '.join(inputs)}"] if inputs else []
    if differences:
        raise another_job(location, "; ".join(differences))


def another_job(location: str, difference: str) -> InputError:
    return InputError(
        f"The store {shown(location)} belongs to another job: {difference}. "
        "Choose another store, or replace this one with overwrite=True (--overwrite)."
    )


class _WithoutMarkers(WrapperStore):
    """On S3, Zarr takes a folder's own marker for a group inside it, and descends for ever."""

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for name in super().list_dir(prefix):
            if name.strip("/"):
                yield name


class Store:
    """Opened for reading, or claimed by a job. Writing the root's attributes commits."""

    fence: Fence  # of a claimed store

    def __init__(self, location: Any, check_claim: Callable[[], None] | None = None) -> None:
        self.location = absolute(location)
        self._check_claim = check_claim
        if (found := attributes(self.location, is_patient=check_claim is not None)) is None:
            raise InputError(f"There is no dask-ot store at {shown(location)}.")
        self.attributes = found
        self.group = self._open()

    def _open(self) -> zarr.Group:
        mode: Any = "r" if self._check_claim is None else "r+"
        options = storage_options(self.location)
        with reading(self.location, "the root"):
            return zarr.open_group(
                self.location, mode=mode, zarr_format=3, use_consolidated=False, storage_options=options
            )

    def check_claim(self) -> None:
        assert self._check_claim is not None, "the store is open for reading"
        self._check_claim()

    def commit(self, **changes: Any) -> None:
        self.check_claim()
        changes["updated"] = datetime.now(UTC).isoformat(timespec="seconds")
        variables = changes.get("variables", self.attributes["variables"])
        known = () if changes.get("finished") else self.attributes["variables"]
        with writing(self.location):
            flush(self.location, *set(variables).difference(known))
            self.group.update_attributes(changes)
            flush(self.location, "zarr.json")
        self.attributes |= changes

    def upgrade(self, fingerprint: Mapping[str, Any]) -> None:
        """Once the job has seen to what an older format could hold wrongly. All else of it is valid in this one."""
        if self.attributes["format_version"] < VERSION:
            self.commit(format_version=VERSION, fingerprint=dict(fingerprint))

    def remove(self, name: str) -> None:
        with writing(self.location):
            remove(f"{self.location}/{name}")

    def members(self, group: str = "") -> list[str]:
        """The Zarr nodes in a group. Other files there are the user's."""
        files, root = filesystem(self.location)
        with reading(self.location, "the list of its arrays"):
            names = names_in(f"{self.location}/{group}")
        return [name for name in names if files.exists("/".join(filter(None, (root, group, name, "zarr.json"))))]

    def add(self, variables: Mapping[str, tuple[tuple[str, ...], Any]], **layout: Any) -> None:
        """Write whole variables. Without values, given as a dtype, `layout` has their shape and chunks."""
        self.check_claim()
        self.group = self._open()
        said = self.attributes.get("layout", {}).get("attributes", {})
        with writing(self.location):
            for name, (dimensions, values) in variables.items():
                array = None if isinstance(values, np.dtype) else np.asarray(values)
                dtype = values if array is None else array.dtype
                options = layout if array is None else {"shape": array.shape}
                self.remove(name)
                stored = self.group.create_array(
                    name, dtype=str if dtype.kind in "UTO" else dtype, fill_value=np.nan if dtype.kind == "f" else None,
                    dimension_names=dimensions or None, compressors=CHECKSUMMED, config=EVERY_CHUNK,
                    attributes={ALL_CHUNKS: True} | said.get(name, {}), **options,
                )  # fmt: skip
                if array is not None and array.size:
                    stored[...] = array

    def write_rows(self, name: str, values: HostArray, rows: Iterable[int]) -> None:
        """The chunks of a variable that hold these rows of its `values`."""
        array = self.array(name)
        length = array.chunks[0] if array.ndim else 1
        with writing(self.location):
            for start in {row - row % length for row in rows}:
                own = slice(start, start + length) if array.ndim else ...
                array[own] = values[own]

    def consolidate(self) -> None:
        """Lets xarray open the store in one read. Our own reads never rely on it."""
        with writing(self.location), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that this is not yet in the Zarr 3 specification, and the lock file
            zarr.consolidate_metadata(_WithoutMarkers(self.group.store))
            self.group = zarr.open_group(self.group.store, mode="r+", zarr_format=3)
            flush(self.location, "zarr.json")

    def array(self, name: str) -> Any:
        with reading(self.location, name):
            found = self.group[name]
        return zarr.Array(zarr.AsyncArray(found.metadata, found.store_path, EVERY_CHUNK))

    def whole(self, name: str) -> Any:
        """Return the Zarr array of a variable, or raise an error if it has lost a chunk."""
        require_chunks(self.location, name, array := self.array(name), self.attributes)
        return array

    def read(self, name: str) -> HostArray:
        with reading(self.location, name):
            return self.whole(name)[...]

    def unread(self, name: str) -> Unread:
        array = self.whole(name)
        return Unread(partial(_read_later, self.location, name, self.attributes), array.shape, partial(as_dask, array))


def _read_later(location: str, name: str, then: Mapping[str, Any]) -> HostArray:
    store = Store(location)
    # The boxes of a job are only ever added to, so it may be looked at while it runs.
    watched = ("fingerprint", "settings", *(() if name in then.get("in_boxes", ()) else ("updated", "checkpoints")))
    if any(store.attributes.get(key) != then.get(key) for key in watched):
        raise InputError(f"A job has changed the store {shown(location)} since this result was made. Open it again.")
    return store.read(name)


def _made_afresh(location: str, job: Mapping[str, Any], check: Callable[[], None], exists: bool) -> Store:
    """The root is replaced first, so that it never names what is then removed."""
    fresh = {"format": FORMAT, "format_version": VERSION, **job, "finished": False, "variables": [], "checkpoints": []}
    files, root = filesystem(location)
    with writing(location):
        if not exists:
            zarr.create_group(location, attributes=fresh, zarr_format=3, storage_options=storage_options(location))
        store = Store(location, check)
        store.group.attrs.put(fresh)
        store.attributes = fresh
        files.pipe_file(f"{root}/checkpoint/zarr.json", b'{"zarr_format": 3, "node_type": "group"}')
    if exists:
        slots = [f"checkpoint/{name}" for name in store.members("checkpoint")]
        for name in {*store.members(), *slots} - {"checkpoint"}:
            store.remove(name)
    return store


@contextlib.contextmanager
def claim(location: str, job: Mapping[str, Any], overwrite: bool) -> Iterator[Store]:
    """Lock the store for `job` (its kind, settings and fingerprint), making it or starting afresh as needed."""
    with contextlib.ExitStack() as stack:
        try:
            check = stack.enter_context(locked(location))
        except OSError as error:
            raise InputError(f"Cannot write {shown(location)}: {shown(error)}. Choose another place.") from None
        if (found := attributes(location)) is not None and not overwrite:
            require_same_job(location, found, job)
        with writing(location):
            fence = stack.enter_context(fenced(location))
        exists = found is not None
        store = Store(location, check) if exists and not overwrite else _made_afresh(location, job, check, exists)
        store.fence = fence
        yield store
