"""What jobs need from Dask, whether that is threads in this process or a cluster."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from dot.arrays.blockwise import Scheduler
from dot.errors import JobError

RETURN_SECONDS = 5.0  # Dask cannot stop a task, so on a cluster none runs for long
_FEW_TASKS = 64
_USABLE = 0.7  # Dask pauses a worker at 0.8 of its limit
_PROCESS_BYTES = 3e8  # the interpreter, the libraries and the compiled kernels
_LEAST_USABLE = 0.1


class WorkersLost(Exception):
    """Dask has given up on some chunks, or cannot make them again. The driver goes back to a checkpoint."""


class OutOfTime(JobError):
    """The user's max_time ran out during a wait for workers."""


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    memory: float  # bytes that a job's arrays may take


def usable_memory(limit: float) -> float:
    """What a job's arrays may take on a worker with this limit."""
    return max(_USABLE * limit - _PROCESS_BYTES, _LEAST_USABLE * limit)


class Task(NamedTuple):
    """``function(shared, *arguments)``. Arguments that are Dask collections arrive computed."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Executor(Scheduler, Protocol):
    is_remote: bool

    def workers(self, at_least: int = 1, why: str = "") -> list[Worker]:
        """The present workers, after waiting for `at_least` of them if more can come."""

    def ask_for(self, threads: int) -> None:
        """Tell a cluster that adapts how many threads the job could use."""

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """The result of a quick call on each worker, by address."""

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


def _each(shared: Any, functions: list[Callable[..., Any]], counts: list[int], *arguments: Any) -> list[Any]:
    given = iter(arguments)
    return [
        function(shared, *(next(given) for _ in range(count)))
        for function, count in zip(functions, counts, strict=True)
    ]


def joined(tasks: Sequence[Task]) -> Task:
    """One task that gives the list of their results."""
    arguments = (value for task in tasks for value in task.arguments)
    return Task(_each, ([task.function for task in tasks], [len(task.arguments) for task in tasks], *arguments))
