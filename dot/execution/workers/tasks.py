"""Our tasks as Dask's: how they are sent and run, and what their failures mean."""

import asyncio
import contextlib
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from distributed import Future, KilledWorker, Status, get_worker
from distributed.comm import CommClosedError

from dot.errors import InputError, JobError
from dot.execution import signals
from dot.execution.workers.allocator import reusing_freed_memory
from dot.execution.workers.executor import Task, WorkersLost, is_dask

_LOSSES = (KilledWorker, CancelledError, asyncio.CancelledError, CommClosedError)


def unique(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


def random_word() -> str:
    """Of letters alone, so that Dask takes it as part of a key's prefix."""
    return uuid.uuid4().hex[:6].translate(str.maketrans("0123456789", "ghijklmnop"))


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Sort what a task can end in: a loss to recover from, the user's input, or a failure."""
    try:
        yield
    except _LOSSES as error:
        raise WorkersLost("a worker died") from error
    except (InputError, JobError, WorkersLost):
        raise
    except Exception as error:
        raise JobError(f"A task failed on a worker with {type(error).__name__}: {error}") from error


@dataclass
class Sealed:
    """Keeps Dask from searching a value for collections, keys and futures."""

    value: Any


def opened(value: Any) -> Any:
    return value.value if isinstance(value, Sealed) else value


class _Loaded(int):
    """Stands for the argument that Dask computes as this number of its list."""


def without_futures(task: Task, futures: list[Any]) -> Task:
    """Move the arguments that Dask must supply to the end of `futures`."""
    arguments = []
    for value in task.arguments:
        if is_dask(value) or isinstance(value, Future):
            futures.append(value)
            value = _Loaded(len(futures) - 1)
        arguments.append(value)
    return Task(task.function, tuple(arguments))


def is_leaving(worker: Any) -> bool:
    return worker.status in (Status.closing_gracefully, Status.closing, Status.closed)


class CurrentTask:
    """Dask cannot stop a task that runs, but the task can look whether it is still wanted."""

    def __init__(self) -> None:
        self.worker = get_worker()
        self._state = self.worker.state.tasks[self.worker.get_current_task()]

    def is_cancelled(self) -> bool:
        return bool(self._state.state == "cancelled")

    def should_end(self) -> bool:
        return self.is_cancelled() or is_leaving(self.worker)


def run_task(task: Any, shared: Any, loaded: list[Any]) -> Any:
    function, arguments = opened(task)
    arguments = [opened(loaded[value]) if isinstance(value, _Loaded) else value for value in arguments]
    with reusing_freed_memory(), signals.dismissed_when(CurrentTask().should_end):
        return function(opened(shared), *arguments)
