"""Writes by workers, which count only while the job that sent them owns the store.

Dask cannot stop a running task, so one may write long after its job has ended. Each job therefore has a folder of
its own, in which chunks are staged, and from which they are renamed into place. The folder goes with the job's
claim, and with it any way to write. S3 has no folders and no renaming: there a task stages its chunk, looks for
the job's mark, and has the server copy the chunk. The mark is removed first, and then all that was staged.
"""

import asyncio
import contextlib
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr
from zarr.storage import StorePath, WrapperStore

from dot.errors import JobError, StoreUnseen, Superseded, shown
from dot.io.locations import filesystem, is_url, names_in, remove
from dot.store.failures import writing

_WRITER = "writer-"
_SCRATCH = "state-"
_MARK = "mark"


def _put_up(location: str, name: str) -> None:
    files, root = filesystem(location)
    if is_url(location):
        files.pipe_file(f"{root}/checkpoint/{name}/{_MARK}", b"")
        return
    folder = Path(root, "checkpoint", name)
    folder.parent.mkdir(exist_ok=True)  # but no further up, where a fence may have been taken down
    folder.mkdir()
    (folder / _MARK).touch()


def _take_down(location: str, name: str) -> None:
    files, root = filesystem(location)
    path = f"{root}/checkpoint/{name}"
    with contextlib.suppress(FileNotFoundError):
        if is_url(location):
            files.rm_file(f"{path}/{_MARK}")
            remove(f"{location}/checkpoint/{name}")
        else:  # renaming is one step, and emptying a folder is many
            gone = Path(root, "checkpoint", f"{_WRITER}{uuid.uuid4().hex}.gone")
            shutil.rmtree(Path(path).rename(gone), ignore_errors=True)


class _FencedStore(WrapperStore):
    """It wraps a store that is read-only, so that any other way to write that Zarr may have fails."""

    fence: "Fence"

    @property
    def read_only(self) -> bool:
        return False

    def set_sync(self, key: str, value: Any) -> None:
        self.fence.put(key, value.to_bytes())

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)


@dataclass(frozen=True)
class Fence:
    """It can be sent to a worker."""

    location: str
    name: str
    outer: "Fence | None" = None

    @property
    def scratch(self) -> str:
        """A place for what only this job reads. The next one removes it."""
        return f"{self.location}/checkpoint/{self.name.replace(_WRITER, _SCRATCH)}"

    def _stands(self) -> bool:
        files, root = filesystem(self.location)
        with writing(self.location), contextlib.suppress(FileNotFoundError):
            files.info(f"{root}/checkpoint/{self.name}/{_MARK}")  # `exists` would take an outage for an answer
            return self.outer is None or self.outer._stands()
        return False

    def check(self) -> None:
        if not self._stands():
            raise StoreUnseen(
                f"A worker cannot see the store {shown(self.location)}, or another job has taken it over. "
                "Every worker needs it on a shared file system, or on S3. What it held is kept."
            )

    def put(self, key: str, data: bytes) -> None:
        files, root = filesystem(self.location)
        staged = f"{root}/checkpoint/{self.name}/{uuid.uuid4().hex}"
        if not is_url(self.location):
            Path(staged).write_bytes(data)
            Path(root, key).parent.mkdir(parents=True, exist_ok=True)
            Path(staged).replace(Path(root, key))
            return
        files.pipe_file(staged, data)
        try:
            self.check()
            files.cp_file(staged, f"{root}/{key}")
        finally:
            files.rm_file(staged)

    @contextlib.contextmanager
    def sole_writer(self, name: str) -> Iterator["Fence"]:
        """A fence within this one, which the next to ask for that name takes down.

        A task that was given up for lost may still run, and must not undo what its successor has written.
        """
        self.check()
        folder = f"{self.name}/{name}"
        token = uuid.uuid4().hex
        own = Fence(self.location, f"{folder}/{token}", self)
        with writing(self.location):
            _put_up(self.location, own.name)
            for other in set(names_in(f"{self.location}/checkpoint/{folder}")) - {token}:
                _take_down(self.location, f"{folder}/{other}")
        try:
            yield own
        except JobError:
            if own._stands():
                raise
            self.check()
            raise Superseded from None
        finally:
            with contextlib.suppress(JobError), writing(self.location):
                _take_down(self.location, own.name)

    def target(self, array: Any) -> "_Target":
        """As `around`, for `dask.array.store`."""
        return _Target(self, array)

    def around(self, array: Any) -> Any:
        """An array of the store, to be written through this fence. Zarr would delete a chunk that is all fill."""
        store = _FencedStore(array.store.with_read_only(True))
        store.fence = self
        return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path), {"write_empty_chunks": True}))


@dataclass
class _Target:
    fence: Fence
    array: Any

    def __setitem__(self, index: Any, values: Any) -> None:
        self.fence.check()
        with writing(self.fence.location):
            self.fence.around(self.array)[index] = values


@contextlib.contextmanager
def fenced(location: str) -> Iterator[Fence]:
    """For the holder of the lock. Tasks of earlier jobs can no longer write, nor afterwards those of this one."""
    for name in names_in(f"{location}/checkpoint"):
        if name.startswith((_WRITER, _SCRATCH)):
            _take_down(location, name)
    fence = Fence(location, _WRITER + uuid.uuid4().hex[:12])
    _put_up(location, fence.name)
    try:
        yield fence
    finally:
        with contextlib.suppress(JobError), writing(location):  # the next job takes it down
            _take_down(location, fence.name)
