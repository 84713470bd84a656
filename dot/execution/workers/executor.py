"""What jobs need from Dask, whether that is threads in this process or a cluster."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from dot.chunks import Chunks
from dot.errors import JobError

FAN_IN = 4  # workers that one worker passes a call on to


_FEW_TASKS = 64


class WorkersLost(Exception):
    """Some chunks are gone with their worker. The driver recovers from this."""


class OutOfTime(JobError):
    """The user's max_time ran out during a wait for workers."""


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
    is_remote: bool

    @property
    def is_losing_workers(self) -> bool:
        """Whether some with chunks are about to leave, and wait only for a checkpoint."""

    def workers(self, at_least: int = 1, why: str = "") -> list[Worker]:
        """The present workers, after waiting for `at_least` of them if more can come."""

    def ask_for(self, threads: int) -> None:
        """Tell a cluster that adapts how many threads the job could use."""

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """The result of a quick call on each worker, by address."""

    def reserve(self, addresses: Sequence[str], memory: float) -> None:
        """Take so many bytes on each of these workers until `release`, after waiting for other jobs to leave room."""

    def place(self, tasks: Sequence[Task], shared: Any, addresses: Sequence[str], at_once: int | None = None) -> Chunks:
        """Make one chunk per task and keep it in place. `addresses` has a worker's address for each thread to use.

        A thread's arguments are read `at_once` tasks at a time, by default all together.
        """

    def release(self) -> None:
        """Drop all chunks."""

    def hold(self, pieces: Sequence[Any], size: float) -> list[Any]:
        """Bring `pieces` to the workers once, for many tasks to use. They take `size` bytes."""

    def stream(self, tasks: Iterable[Task], shared: Any) -> Generator[Any, None, None]:
        """Results as they come, with a bounded number of tasks in flight. Tasks must be safe to repeat."""


def is_dask(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def culled(lazy: Sequence[Any]) -> list[Any]:
    """Each piece of a Dask array carries the graph of them all, which would be sent again with each batch."""
    from dask.delayed import Delayed
    from dask.optimization import cull

    keys = defaultdict(list)
    graphs = {}
    for piece in lazy:
        if isinstance(piece, Delayed) and len(getattr(piece.dask, "layers", ())) == 1 and len(piece.dask) > _FEW_TASKS:
            keys[id(piece.dask)].append(piece.key)
            graphs[id(piece.dask)] = piece.dask
    graphs = {name: cull(graph, keys[name])[0] for name, graph in graphs.items()}
    return [
        Delayed(piece.key, graphs[id(piece.dask)]) if id(getattr(piece, "dask", None)) in graphs else piece
        for piece in lazy
    ]


def spread(items: Sequence[Any], count: int) -> list[Sequence[Any]]:
    """At most `count` runs of neighbouring items, as even as can be."""
    count = min(count, len(items))
    return [items[len(items) * part // count : len(items) * (part + 1) // count] for part in range(count)]


def waves(groups: Sequence[Sequence[Task]], at_once: int | None) -> list[list[Sequence[Task]]]:
    """The first `at_once` tasks of each group, then the next, and so on."""
    longest = max(map(len, groups))
    step = at_once or longest
    return [[group[start : start + step] for group in groups] for start in range(0, longest, step)]


def tree_depth(workers: int) -> int:
    """How often a call is passed on before it has reached all."""
    return 0 if workers <= 1 else 1 + tree_depth(-(-(workers - 1) // FAN_IN))
