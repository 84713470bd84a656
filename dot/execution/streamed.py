"""Chunks of measures that do not fit in memory. They wait on a scratch disk, and come in one at a time."""

import contextlib
import io
import pickle
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.utils import format_bytes

from dot.chunks import Chunks, Combine, add
from dot.errors import InputError, JobError
from dot.execution.plan import ExecutionPlan
from dot.execution.workers.executor import Executor, Task, spread
from dot.geometry.operator import Operator
from dot.solvers.entropic.diffusion import Diffusion

_NUMBERS_AT_ONCE = 2**20  # of the input, for each thread that loads
_REMEDY = "Point Dask's temporary-directory, or a worker's --local-directory, at a larger disk, or add workers."


def _folder(worker: Any = None) -> str:
    import dask

    if worker is None and "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            worker = sys.modules["distributed"].get_worker()
    return str(
        worker.local_directory if worker else dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    )


def _free_space(dask_worker: Any = None) -> int:
    return shutil.disk_usage(_folder(dask_worker)).free


class _Scratch:
    """One file without a name, so it goes with its last chunk, or with the process."""

    def __init__(self) -> None:
        self.folder = _folder()
        self.file = tempfile.TemporaryFile(dir=self.folder, prefix="dask-ot-")  # noqa: SIM115
        self.lock = threading.Lock()
        self.size = 0
        weakref.finalize(self, self.file.close)


_scratches: weakref.WeakValueDictionary[object, _Scratch] = weakref.WeakValueDictionary()


class _Pickler(pickle.Pickler):
    """Operators serve many chunks and keep kernels, so they stay in memory, but for a chunk's `own`."""

    staying: list[Any]
    own: Any

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Operator | Diffusion) or value is self.own:
            return None
        self.staying.append(value)
        return len(self.staying) - 1


class _Unpickler(pickle.Unpickler):
    staying: list[Any]

    def persistent_load(self, number: int) -> Any:
        return self.staying[number]


class _OnDisk:
    def __init__(self, shared: Any, key: str, has_own_cost: bool, make: Callable[..., Any], *arguments: Any) -> None:
        self._scratch = _scratches.setdefault(key, _scratches.get(key) or _Scratch())
        self._has_own_cost = has_own_cost
        self._place = range(0)
        self._put(make(shared, *arguments))

    def _put(self, chunk: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        pickler = _Pickler(rest := io.BytesIO(), protocol=5, buffer_callback=buffers.append)
        self._staying: list[Any] = []
        pickler.staying = self._staying
        pickler.own = chunk.operator if self._has_own_cost else None
        pickler.dump(chunk)
        self._rest = rest.getvalue()
        self._sizes = [buffer.raw().nbytes for buffer in buffers]
        scratch = self._scratch
        with scratch.lock:
            if sum(self._sizes) > len(self._place):
                self._place = range(scratch.size, scratch.size + sum(self._sizes))
                scratch.size = self._place.stop
            try:
                scratch.file.seek(self._place.start)
                scratch.file.writelines(buffer.raw() for buffer in buffers)
            except OSError as error:
                raise JobError(f"Cannot write scratch data to {scratch.folder}: {error.strerror}. {_REMEDY}") from None

    def _get(self) -> Any:
        buffers = [np.empty(size, np.uint8) for size in self._sizes]
        with self._scratch.lock:
            self._scratch.file.seek(self._place.start)
            for buffer in buffers:
                self._scratch.file.readinto(buffer.data)
        unpickler = _Unpickler(io.BytesIO(self._rest), buffers=buffers)
        unpickler.staying = self._staying
        return unpickler.load()

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        chunk = self._get()
        result = function(chunk, *args)
        self._put(chunk)
        return result


def _call(chunk: Any, function: Callable[..., Any], *args: Any) -> Any:
    return chunk.call(function, *args) if isinstance(chunk, _OnDisk) else function(chunk, *args)


def _through(chunks: Chunks, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
    return chunks(_call, function, *args, combine=combine)


def in_memory(chunks: Chunks) -> Chunks:
    """Each chunk is brought in for a call."""
    return partial(_through, chunks)


def streamed(tasks: list[Task], plan: ExecutionPlan, threads: int, has_own_costs: bool = False) -> list[Task]:
    """Each of the `threads` keeps its first chunks, as many as the plan holds, and puts the others on disk."""
    if not plan.chunks_streamed:
        return tasks
    held = (plan.measure_chunks - plan.chunks_streamed) // threads
    key = uuid.uuid4().hex
    return [
        task if number < held else Task(_OnDisk, (key, has_own_costs, task.function, *task.arguments))
        for group in spread(tasks, threads)
        for number, task in enumerate(group)
    ]


def tasks_at_once(plan: ExecutionPlan, bins: int) -> int:
    return max(1, min(8, _NUMBERS_AT_ONCE // (plan.measures_per_chunk * bins)))


def require_scratch(executor: Executor, plan: ExecutionPlan) -> None:
    if plan.chunks_streamed and (free := min(executor.on_each(_free_space).values())) < plan.scratch_per_worker:
        raise InputError(
            f"This {plan.job} job streams what does not fit in memory, and needs about "
            f"{format_bytes(int(plan.scratch_per_worker))} of scratch disk on each of {plan.workers} worker(s). "
            f"{format_bytes(free)} is available. {_REMEDY}"
        )
