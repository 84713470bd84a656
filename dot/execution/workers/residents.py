"""The worker's side of chunks that stay in place.

They are kept outside Dask's data, so that they can change in place, are never spilled or moved,
and leave no history on the scheduler. Their tasks are pinned, and the driver watches for losses.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from dot.chunks import Combine, apply
from dot.execution.workers.allocator import reuse_freed_memory
from dot.execution.workers.executor import Task, WorkersLost


@dataclass
class Sealed:
    """Keeps Dask from searching a value for collections, keys and futures."""

    value: Any


@dataclass
class _Group:
    owner: str
    chunks: list[Any]
    last: tuple[str, Any] | None = None


_GROUPS: dict[str, _Group] = {}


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
    _GROUPS[name] = _Group(owner, [run_task(task, shared, loaded) for task in listed])


def call(name: str, token: str, request: Sealed) -> Any:
    if (group := _GROUPS.get(name)) is None:
        raise WorkersLost("a worker was restarted")
    last = group.last
    if last is None or last[0] != token:  # Dask may run a task twice, but a pass must happen once
        function: Callable[..., Any]
        combine: Combine
        function, args, combine = request.value
        last = group.last = token, apply(group.chunks, function, *args, combine=combine)
    return last[1]


def release(names: Collection[str], clients: Collection[str]) -> None:
    """Drop these groups, and those that were left by a client that is gone."""
    for name, group in list(_GROUPS.items()):
        if name in names or group.owner not in clients:
            _GROUPS.pop(name, None)
