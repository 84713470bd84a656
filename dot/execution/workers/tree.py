"""Chunks on a cluster. A call goes to one worker, which passes it on, so the driver's part does not grow with them."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
from distributed import get_worker

from dot.chunks import Combine, add
from dot.execution.workers.executor import FAN_IN, WorkersLost, spread
from dot.execution.workers.host import Reply, calling, host_of
from dot.execution.workers.tasks import Sealed, run_task
from dot.execution.workers.team import WorkerTeam
from dot.execution.workers.tenancy import Group, Node


@dataclass
class Tree:
    """It can be sent to a worker, whose chunks then call these in turn."""

    tenant: str
    name: str
    root: str
    ask: Callable[..., Reply] | None = field(default=None, repr=False)  # on the driver

    def __reduce__(self) -> tuple[Any, ...]:
        return Tree, (self.tenant, self.name, self.root)

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        message = {"tenant": self.tenant, "name": self.name, "request": cloudpickle.dumps((function, args, combine))}
        if self.ask is not None:
            return pickle.loads(self.ask(self.root, **message)["value"])
        host, tenancy = calling.get()
        reply = host.wait_for(host.ask(self.root, **message))
        tenancy.is_losing_workers |= reply["is_losing_workers"]
        return pickle.loads(reply["value"])


def children_of(addresses: Sequence[str]) -> dict[str, list[str]]:
    """Each worker heads a run of neighbours, so results combine in the order of the addresses."""
    runs = spread(addresses[1:], FAN_IN)
    children = {addresses[0]: [run[0] for run in runs]}
    for run in runs:
        children |= children_of(run)
    return children


class Seat(NamedTuple):
    """Where one thread's chunks go."""

    tenant: str
    name: str
    thread: int
    threads: int
    children: list[str]
    team: Sequence[str]


def install(seat: Sealed, first: int, tasks: Sealed, shared: Any, loaded: list[Any]) -> None:
    """The task that makes a thread's chunks from number `first` on. Dask may run it twice."""
    tenant, name, thread, threads, children, members = seat.value
    chunks = [run_task(task, shared, loaded) for task in tasks.value]
    if (host := host_of(get_worker())) is None:
        raise WorkersLost("a worker was restarted")
    team = WorkerTeam(host, tenant, name.partition("/")[0], members) if members else None
    node = host.tenancy(tenant).nodes.setdefault(name, Node([Group() for _ in range(threads)], children, team))
    node.groups[thread].chunks[first:] = chunks
