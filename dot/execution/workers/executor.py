"""What jobs need from Dask, whether that is threads in this process or a cluster."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from dot.chunks import Chunks

FAN_IN = 8  # results that one task of the tree combines


class WorkersLost(Exception):
    """Some chunks are gone with their worker. The driver recovers from this."""


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    memory: float  # bytes that a job's arrays may take


class Task(NamedTuple):
    """``function(shared, *arguments)``. Arguments that are Dask collections arrive computed."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Executor(Protocol):
    task_seconds: float  # what one more task adds to a pass
    is_remote: bool

    def workers(self, at_least: int = 1) -> list[Worker]:
        """The present workers, after waiting for `at_least` of them if more can come."""

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """The result of a quick call on each worker, by address."""

    def place(self, tasks: Sequence[Task], shared: Any, addresses: Sequence[str]) -> Chunks:
        """Make one chunk per task and keep it in place. `addresses` has a worker's address for each thread to use."""

    def release(self) -> None:
        """Drop all chunks."""

    def hold(self, pieces: Sequence[Any], size: float) -> list[Any]:
        """Compute the Dask collections among `pieces` once, for many tasks to use. They take `size` bytes."""

    def stream(self, tasks: Iterable[Task], shared: Any) -> Generator[Any, None, None]:
        """Results as they come, with a bounded number of tasks in flight. Tasks must be safe to repeat."""


def is_dask(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def spread(items: Sequence[Any], count: int) -> list[Sequence[Any]]:
    """At most `count` runs of neighbouring items, as even as can be."""
    count = min(count, len(items))
    return [items[len(items) * part // count : len(items) * (part + 1) // count] for part in range(count)]
