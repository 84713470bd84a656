"""The worker's side of chunks that stay in place.

They are kept outside Dask's data, so that they can change in place, are never spilled or moved,
and leave no history on the scheduler. Their tasks are pinned, and the driver watches for losses.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from dot.chunks import Combine, apply
from dot.runtime.allocator import reuse_freed_memory
from dot.runtime.executor import Task, WorkersLost


@dataclass
class Sealed:
    """Keeps Dask from searching a value for collections, keys and futures."""

    value: Any


@dataclass
class _Seat:
    owner: str
    chunks: list[Any]
    last: tuple[str, Any] | None = None


_SEATS: dict[str, _Seat] = {}


def opened(value: Any) -> Any:
    return value.value if isinstance(value, Sealed) else value


class Loaded(int):
    """Stands for the argument that Dask computes as this number of its list."""


def run_task(task: Any, shared: Any, loaded: list[Any]) -> Any:
    reuse_freed_memory()
    function, arguments = opened(task)
    return function(opened(shared), *(loaded[value] if isinstance(value, Loaded) else value for value in arguments))


def install(name: str, owner: str, tasks: Sealed, shared: Any, loaded: list[Any]) -> None:
    listed: list[Task] = tasks.value
    _SEATS[name] = _Seat(owner, [run_task(task, shared, loaded) for task in listed])


def call(name: str, token: str, request: Sealed) -> Any:
    if (seat := _SEATS.get(name)) is None:
        raise WorkersLost("a worker was restarted")
    last = seat.last
    if last is None or last[0] != token:  # Dask may run a task twice, but a pass must happen once
        function: Callable[..., Any]
        combine: Combine
        function, args, combine = request.value
        last = seat.last = token, apply(seat.chunks, function, *args, combine=combine)
    return last[1]


def release(names: Collection[str], clients: Collection[str]) -> None:
    """Drop these seats, and those that were left by a client that is gone."""
    for name, seat in list(_SEATS.items()):
        if name in names or seat.owner not in clients:
            _SEATS.pop(name, None)
