"""Writes by workers, which count only while the job that sent them owns the store.

Dask cannot stop a running task, so one may write long after its job has ended. On a file system each
job therefore has a folder of its own, in which chunks are written and from which they are renamed into
place. The folder goes with the job's claim, and with it any way to write. Where nothing can be renamed,
workers write only to slots that no other job uses, and look for the job's mark first.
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
from zarr.storage import LocalStore, StorePath

from dot.errors import JobError, StoreUnseen, Superseded
from dot.locations import filesystem, is_url, shown
from dot.store.failures import writing

_PREFIX = "writer-"


class _FencedStore(LocalStore):
    folder: Path

    async def _open(self, **_: Any) -> None:
        self._is_open = True  # without making the root, as a worker that cannot see it would

    def _write(self, key: str, data: bytes) -> None:
        staged = self.folder / uuid.uuid4().hex
        staged.write_bytes(data)
        (self.root / key).parent.mkdir(parents=True, exist_ok=True)
        staged.replace(self.root / key)

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._write, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        """Zarr deletes a chunk that holds only the fill value."""
        with contextlib.suppress(FileNotFoundError):
            (self.root / key).replace(self.folder / uuid.uuid4().hex)


@dataclass(frozen=True)
class Fence:
    """It can be sent to a worker."""

    location: str
    name: str

    @property
    def is_tight(self) -> bool:
        """Whether workers may write to arrays that a later job writes to as well."""
        return not is_url(self.location)

    def check(self) -> None:
        files, root = filesystem(self.location)
        with writing(self.location), contextlib.suppress(FileNotFoundError):
            files.info(f"{root}/checkpoint/{self.name}")  # `exists` would take an outage for an answer
            return
        raise StoreUnseen(
            f"A worker cannot see the store {shown(self.location)}, or another job has taken it over. "
            "Every worker needs it on a shared file system, or on S3. What it held is kept."
        )

    @contextlib.contextmanager
    def sole_writer(self, name: str) -> Iterator["Fence"]:
        """A fence within this one, which the next to ask for that name takes down.

        A task that was given up for lost may still run, and must not undo what its successor has written.
        """
        self.check()
        folder = Path(self.location, "checkpoint", self.name, name)
        own = folder / uuid.uuid4().hex
        with writing(self.location):
            folder.mkdir(exist_ok=True)
            own.mkdir()
            for other in set(folder.iterdir()) - {own}:
                with contextlib.suppress(FileNotFoundError):
                    shutil.rmtree(other.rename(folder.with_name(uuid.uuid4().hex)), ignore_errors=True)
        try:
            yield Fence(self.location, f"{self.name}/{name}/{own.name}")
        except JobError:
            if own.exists():
                raise
            self.check()
            raise Superseded from None
        finally:
            shutil.rmtree(own, ignore_errors=True)

    def around(self, array: Any) -> Any:
        """An array of the store, to be written through this fence."""
        if not self.is_tight:
            return array
        store = _FencedStore(self.location)
        store.folder = Path(self.location, "checkpoint", self.name)
        return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


def _take_down(location: str, prefix: str) -> None:
    files, root = filesystem(location)
    for path in files.ls(f"{root}/checkpoint", detail=False):
        if not path.rpartition("/")[2].startswith(prefix):
            continue
        if is_url(location):
            files.rm_file(path)
        else:  # renaming is one step, and emptying a folder is many
            shutil.rmtree(Path(path).rename(f"{path}.gone"), ignore_errors=True)


@contextlib.contextmanager
def fenced(location: str) -> Iterator[Fence]:
    """For the holder of the lock. Tasks of earlier jobs can no longer write, nor afterwards those of this one."""
    _take_down(location, _PREFIX)
    fence = Fence(location, _PREFIX + uuid.uuid4().hex[:12])
    files, root = filesystem(location)
    path = f"{root}/checkpoint/{fence.name}"
    if fence.is_tight:
        files.mkdir(path)
    else:
        files.pipe_file(path, b"")
    try:
        yield fence
    finally:
        with contextlib.suppress(JobError), writing(location):  # the next job takes it down
            _take_down(location, fence.name)
