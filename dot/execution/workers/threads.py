"""Running in this process, on as many threads as Dask would use."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from dot.chunks import Chunks, Combine, add, apply, in_threads
from dot.execution import signals
from dot.execution.workers.allocator import reuse_freed_memory
from dot.execution.workers.executor import Executor, Task, Worker, is_dask, spread


@cache
def process_memory() -> float:
    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return 0.8 * float(limit)


def computed(values: Sequence[Any], scheduler: str) -> list[Any]:
    lazy = [value for value in values if is_dask(value)]
    results = iter(dask.compute(*lazy, scheduler=scheduler) if lazy else ())
    return [next(results) if is_dask(value) else value for value in values]


def _call(groups: list[list[Any]], function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
    return reduce(
        combine, in_threads(lambda group: apply(groups[group], function, *args, combine=combine), len(groups))
    )


class Threads:
    task_seconds, is_remote = 1e-3, False  # mostly waking up, and waiting for the GIL

    def __init__(self) -> None:
        self._worker = Worker("this process", dask.config.get("num_workers", None) or CPU_COUNT, process_memory())

    def workers(self, at_least: int = 1) -> list[Worker]:
        return [self._worker]

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        return {self._worker.address: function(*args)}

    def place(self, tasks: Sequence[Task], shared: Any, addresses: Sequence[str]) -> Chunks:
        shared, *flat = computed([shared, *(value for task in tasks for value in task.arguments)], "threads")
        flat.reverse()
        loaded = [Task(task.function, tuple(flat.pop() for _ in task.arguments)) for task in tasks]
        groups = spread(loaded, len(addresses))
        made = in_threads(lambda group: [make(shared, *arguments) for make, arguments in groups[group]], len(groups))
        return partial(_call, made)

    def release(self) -> None:
        """Chunks go with the last reference to them."""

    def hold(self, pieces: Sequence[Any], size: float) -> list[Any]:
        return computed(pieces, "threads") if size < self._worker.memory / 4 else list(pieces)

    def stream(self, tasks: Iterable[Task], shared: Any) -> Generator[Any, None, None]:
        (shared,), tasks = computed([shared], "threads"), iter(tasks)

        dismissed = threading.Event()

        def run(task: Task) -> Any:
            signals.helper.dismissed = dismissed
            return task.function(shared, *computed(task.arguments, "synchronous"))

        with ThreadPoolExecutor(self._worker.threads) as pool:
            try:
                running = {pool.submit(run, task) for task in itertools.islice(tasks, self._worker.threads)}
                while running:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in done:
                        yield future.result()
                    running |= {pool.submit(run, task) for task in itertools.islice(tasks, len(done))}
            finally:
                dismissed.set()  # or Ctrl-C would wait for the longest task


@cache
def _blas() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def threads() -> Iterator[Executor]:
    """Our threads already fill the cores, so BLAS gets one. threadpoolctl's own `limit` is slow for a small job."""
    reuse_freed_memory()
    counts = [library.num_threads for library in _blas()]
    for library in _blas():
        library.set_num_threads(1)
    try:
        yield Threads()
    finally:
        for library, count in zip(_blas(), counts, strict=True):
            library.set_num_threads(count)
