"""Bounding the history of an iteration. Dask keeps every task that led to an array, to replay it if a worker dies.

So now and then the workers write the array to Zarr, and the job goes on from what they read back. Unlike a
checkpoint, that copy is exact and serves this job alone, so the iteration does not notice.
"""

import contextlib
import itertools
import logging
import pickle
import time
import uuid
import zlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from dot.arrays import HostArray
from dot.arrays.blockwise import from_graph, unique
from dot.errors import JobError, StoreUnseen, shown
from dot.execution.workers.cluster import Cluster
from dot.execution.workers.tasks import Call
from dot.execution.workers.visibility import SharedFolder, shared_folder
from dot.io.locations import remove, storage_options
from dot.store.failures import reading, writing

logger = logging.getLogger("dot")

SECONDS = 120.0  # the longest replay, unless a cut would then take over a tenth of the time:
_MOST_SECONDS = 300.0
_STEPS = 64
_MOST_BY_VALUE = 2**28  # bytes that the scheduler is asked to keep
_ALIGNMENT = 64
_NO_FOLDER = "The workers share no temporary folder with this process, so losing one restarts the job. Give a store."


class _Header(NamedTuple):
    """A block without its arrays. It stays in the graph, so nothing that is read from a disk is unpickled."""

    pickled: bytes
    places: list[range]  # of the arrays' bytes
    checksum: int


def _write(path: str | None, block: Any) -> tuple[_Header, HostArray | None]:
    """Without a path, the bytes are returned."""
    buffers: list[pickle.PickleBuffer] = []
    pickled = cloudpickle.dumps(block, protocol=5, buffer_callback=buffers.append)
    sizes = [buffer.raw().nbytes for buffer in buffers]
    starts = [0, *itertools.accumulate(-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes)]
    places = [range(start, start + size) for start, size in zip(starts, sizes, strict=False)]
    data = np.zeros(starts[-1] + 1, np.uint8)
    for place, buffer in zip(places, buffers, strict=True):
        data[place.start : place.stop] = buffer.raw()
    header = _Header(pickled, places, zlib.crc32(data.data))
    if path is None:
        return header, data
    import zarr

    from dot.store.root import EVERY_CHUNK

    with writing(path):
        remove(path)
        options: Any = {"compressors": None, "config": EVERY_CHUNK, "storage_options": storage_options(path)}
        zarr.create_array(path, data=data, chunks=(min(len(data), 2**24),), **options)
    return header, None


def _read(header: _Header, source: str | HostArray) -> Any:
    if isinstance(source, str):
        import zarr

        try:
            with reading(source, "the job's state"):
                data = zarr.open_array(source, mode="r", storage_options=storage_options(source))[:]
        except ValueError:
            data = np.zeros(0, np.uint8)
        if not data.size or zlib.crc32(data.data) != header.checksum:
            raise StoreUnseen(
                f"A worker cannot read {shown(source)}, which another has written. Give a store that all can see."
            )
    else:
        data = source.copy()  # what came over the wire may be read-only
    return pickle.loads(header.pickled, buffers=[data[place.start : place.stop] for place in header.places])


def _remove(location: str) -> None:
    with contextlib.suppress(JobError), writing(location):
        remove(location)


class Lineage:
    """The copies go to the job's store, or else to a temporary folder, or else through the driver."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.seconds: float | None = None  # between cuts, if the user chose that
        self._took = 0.0
        self.temporary: SharedFolder | None = None
        self._in_store: str | None = None
        self._last: str | None = None
        self._steps = 0
        self._known: set[str] = set()
        self._since = time.monotonic()
        self._has_warned = False

    @contextlib.contextmanager
    def kept_in(self, location: str) -> Iterator[None]:
        outer, self._in_store = self._in_store, location
        try:
            yield
        finally:
            self._in_store = outer
            _remove(location)

    def is_due(self, weight: int = 1) -> bool:
        """After a step. One of more `weight` leaves as many times the usual tasks."""
        self._steps += weight
        seconds = self.seconds or min(max(SECONDS, 10 * self._took), _MOST_SECONDS)
        return self._steps >= _STEPS or time.monotonic() > self._since + seconds

    def has_new_workers(self) -> bool:
        """Since this was last true. Dask would hardly move an array to them by itself, but a cut does."""
        if time.monotonic() < self._since + 5 * self._took:
            return False
        known, self._known = self._known, {worker.address for worker in self.cluster.recent_workers()}
        return bool(known) and not known >= self._known

    def _new_location(self) -> str | None:
        if self._in_store is None:
            self.temporary = self.temporary or shared_folder(self.cluster)
        folder = self._in_store or (self.temporary.path if self.temporary else None)
        return folder and f"{folder}/{uuid.uuid4().hex[:12]}"

    def _through_driver(self, data: HostArray, count: int) -> Any:
        """One of so many blocks. Scattered data costs the scheduler nothing, but Dask cannot make it again."""
        if data.nbytes * count <= _MOST_BY_VALUE:
            return data
        if not self._has_warned:
            self._has_warned = True
            logger.warning(_NO_FOLDER)
        with self.cluster.connected():
            return self.cluster.client.scatter(data, hash=False)

    def cut(self, *arrays: Any) -> tuple[Any, ...]:
        """The same arrays without a history. They must be all that the job goes on from: the last copy is removed.

        The tasks that read them depend on nothing, so Dask spreads them over all workers, the new ones too.
        """
        cluster = self.cluster
        began = time.monotonic()
        location = self._new_location()
        blocks = [block for array in arrays for block in array.to_delayed(optimize_graph=False).ravel()]
        paths = [location and f"{location}/{number}" for number in range(len(blocks))]
        writes = cluster.blocks("write-state", [Call(_write, *each) for each in zip(paths, blocks, strict=True)])
        futures = cluster.futures_of(*cluster.persist(writes))
        found = cluster.gather(futures) if location else (cluster.gather([future])[0] for future in futures)
        reads = (
            Call(_read, header, path or self._through_driver(data, len(paths)))
            for path, (header, data) in zip(paths, found, strict=True)
        )
        copies = []
        for array in arrays:
            name = unique("read-state")
            own = zip(np.ndindex(array.numblocks), reads, strict=False)
            graph = {(name, *index): (call, *call.needs) for index, call in own}
            copies.append(from_graph(name, graph, array.chunks, dtype=array.dtype))
        started = cluster.persist(*copies)
        if self._last is not None:
            _remove(self._last)
        self._last = location
        self._steps = 0
        self._since = time.monotonic()
        self._took = self._since - began
        return started


class TracedCluster(Cluster):
    """A cluster on which a job can cut the history of its arrays."""

    @cached_property
    def lineage(self) -> Lineage:
        return Lineage(self)
