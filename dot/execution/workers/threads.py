"""Running in this process, on as many threads as Dask would use."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import dask
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from dot.arrays.devices import gpu_memory
from dot.arrays.memory import process_memory
from dot.execution import signals
from dot.execution.workers.allocator import reusing_freed_memory
from dot.execution.workers.executor import Executor, Task, Worker, culled, is_dask, usable_memory
from dot.parallel import limits
from dot.parallel.chunks import with_idle_threads

_GPU_BYTES = 4e10  # of a card that is not known yet
_LOOK_SECONDS = 0.2  # not on every system does Ctrl-C end a wait


def computed(values: Sequence[Any], scheduler: str) -> list[Any]:
    lazy = [value for value in values if is_dask(value)]
    results = iter(dask.compute(*culled(lazy), scheduler=scheduler) if lazy else ())
    return [next(results) if is_dask(value) else value for value in values]


class Threads:
    is_remote = False

    def __init__(self, count: int | None = None, memory: float | None = None) -> None:
        self.before_tasks: Callable[[], object] = tuple
        self._worker = Worker(
            "this process", count or dask.config.get("num_workers", None) or CPU_COUNT, memory or process_memory()
        )

    def workers(self, at_least: int = 1, why: str = "") -> list[Worker]:
        return [self._worker]

    def ask_for(self, threads: int) -> None:
        """No more can come."""

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        return {self._worker.address: function(*args)}

    def persist(self, *arrays: Any) -> tuple[Any, ...]:
        return tuple(dask.persist(*arrays, scheduler="threads", optimize_graph=False))

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        return tuple(dask.compute(*collections, scheduler="threads", optimize_graph=False))

    def hold(self, pieces: Sequence[Any], size: float) -> list[Any]:
        return computed(pieces, "threads") if size < self._worker.memory / 4 else list(pieces)

    def stream(self, tasks: Iterable[Task], shared: Any) -> Generator[Any, None, None]:
        (shared,) = computed([shared], "threads")
        tasks = iter(tasks)
        dismissed = threading.Event()
        watch = limits.current().or_when(dismissed.is_set)

        def run(task: Task) -> Any:
            # A task that is a whole job sets watches of its own, and hears of this as of a signal.
            with signals.dismissed_when(dismissed.is_set), limits.watching(watch):
                limits.check()
                return task.function(shared, *computed(task.arguments, "synchronous"))

        with ThreadPoolExecutor(self._worker.threads) as pool:
            try:
                running = {pool.submit(run, task) for task in itertools.islice(tasks, self._worker.threads)}
                while running:
                    done, running = wait(running, _LOOK_SECONDS, return_when=FIRST_COMPLETED)
                    for future in done:
                        yield future.result()
                    running |= {pool.submit(run, task) for task in itertools.islice(tasks, len(done))}
            finally:
                dismissed.set()  # or Ctrl-C would wait for the longest task


class Requested(Threads):
    """Workers that have only been asked for. A job can be planned for them, and what that reads is read here."""

    is_remote = True

    def __init__(self, count: int, threads: int, memory: float, has_gpus: bool) -> None:
        super().__init__()
        self._requested = [Worker(f"worker {number}", threads, usable_memory(memory)) for number in range(count)]
        self._gpu = (_GPU_BYTES, "a GPU") if has_gpus else (0, "no GPU is asked for")

    def workers(self, at_least: int = 1, why: str = "") -> list[Worker]:
        return self._requested

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        answer = self._gpu if function is gpu_memory else function(*args)
        return {worker.address: answer for worker in self._requested}


@cache
def _blas() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def threads() -> Iterator[Executor]:
    """Our threads already fill the cores, so BLAS gets one. threadpoolctl's own `limit` is slow for a small job."""
    counts = [library.num_threads for library in _blas()]
    for library in _blas():
        library.set_num_threads(1)
    try:
        executor = Threads()
        with reusing_freed_memory(), with_idle_threads(executor.workers()[0].threads):
            yield executor
    finally:
        for library, count in zip(_blas(), counts, strict=True):
            library.set_num_threads(count)
