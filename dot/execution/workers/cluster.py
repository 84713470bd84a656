"""Running on a `distributed` cluster."""

import contextlib
import itertools
import logging
import queue
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any

import dask
from distributed import Client, Future
from distributed.system import MEMORY_LIMIT

from dot.chunks import Chunks
from dot.errors import InputError, JobError
from dot.execution import signals
from dot.execution.workers import residents
from dot.execution.workers.executor import Executor, Task, Worker, WorkersLost, is_dask, spread
from dot.execution.workers.pinned import Pinned, explained, gather_watching, unique
from dot.execution.workers.residents import Loaded, Sealed

logger = logging.getLogger("dot")

_FIRST_WAIT = 60.0
_LATER_WAIT = 3600.0
_USABLE = 0.7  # Dask pauses a worker at 0.8 of its limit
_PROCESS_BYTES = 3e8  # the interpreter, the libraries and the compiled kernels
_TRIES = 3


def _clients(dask_scheduler: Any) -> list[str]:
    return list(dask_scheduler.clients)


def _without_futures(task: Task, futures: list[Any]) -> Task:
    """Move the arguments that Dask must supply to the end of `futures`."""
    arguments = []
    for value in task.arguments:
        if is_dask(value) or isinstance(value, Future):
            futures.append(value)
            value = Loaded(len(futures) - 1)
        arguments.append(value)
    return Task(task.function, tuple(arguments))


class Cluster:
    task_seconds = 2.4e-3
    is_remote = True

    def __init__(self, client: Client, patience: float | None) -> None:
        self.client = client
        self._patience = patience
        self._seen_workers = False
        self._names: list[str] = []
        self._warned = 0.0

    def workers(self, at_least: int = 1) -> list[Worker]:
        patience = self._patience or (_LATER_WAIT if self._seen_workers else _FIRST_WAIT)
        began = time.monotonic()
        while len(present := self._present()) < at_least:
            if time.monotonic() - began > patience:
                raise JobError(
                    f"The cluster had {'no' if at_least == 1 else f'fewer than {at_least}'} workers for "
                    f"{patience:g} seconds. Start some, "
                    "or raise worker_timeout if they are still in a queue."
                )
            if time.monotonic() - began > 2 and self._warned < began:
                self._warned = time.monotonic()
                logger.warning("Waiting for workers, for up to %g seconds.", patience)
            signals.raise_if_requested()
            time.sleep(0.2)
        self._seen_workers = True
        return present

    def _present(self) -> list[Worker]:
        try:
            workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        except (OSError, AttributeError) as error:  # a closed client has no scheduler
            raise JobError("The connection to the scheduler is lost. Run the job again to go on.") from error
        return [
            Worker(address, info["nthreads"], _USABLE * (info["memory_limit"] or MEMORY_LIMIT) - _PROCESS_BYTES)
            for address, info in sorted(workers.items())
            if info.get("status", "running") in ("running", "paused")
        ]

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        while True:
            self.workers()
            results = self.client.run(function, *args, on_error="return")
            alive = {address: result for address, result in results.items() if not isinstance(result, OSError)}
            for result in alive.values():
                if isinstance(result, Exception):
                    raise JobError(f"A worker cannot run dask-ot; is it installed there? It said: {result!r}")
            if alive:
                return alive
            time.sleep(0.2)

    def hold(self, pieces: Sequence[Any], size: float) -> list[Any]:
        return self._started(pieces)  # Dask spills what does not fit

    def _started(self, pieces: Sequence[Any]) -> list[Any]:
        lazy = [piece for piece in pieces if is_dask(piece)]
        futures = iter(self.client.compute(lazy) if lazy else ())
        return [next(futures) if is_dask(piece) else piece for piece in pieces]

    def _send(self, value: Any, address: str) -> Future:
        try:
            return self.client.scatter(Sealed(value), workers=[address], hash=False, timeout=5)
        except (OSError, KeyError, ValueError, AssertionError) as error:
            if address in (worker.address for worker in self._present()) and not isinstance(error, OSError):
                raise
            raise WorkersLost(f"worker {address} is gone") from error

    def place(self, tasks: Sequence[Task], shared: Any, addresses: Sequence[str]) -> Chunks:
        self._drop([])
        groups = spread(tasks, len(addresses))
        placed = [(unique("group"), address) for address in addresses[: len(groups)]]
        self._names += [name for name, _ in placed]
        lazy: list[list[Any]] = [[] for _ in groups]
        plain = [[_without_futures(task, own) for task in group] for group, own in zip(groups, lazy, strict=True)]
        loaded = iter(self._started([value for own in lazy for value in own]))
        shared = self._started([shared])[0] if is_dask(shared) else self._send(shared, addresses[0])
        installs = [
            self.client.submit(
                residents.install,
                name,
                self.client.id,
                self._send(group, address),
                shared,
                [next(loaded) for _ in own],
                key=unique("load"),
                workers=[address],
                allow_other_workers=False,
            )
            for (name, address), group, own in zip(placed, plain, lazy, strict=True)
        ]
        gather_watching(self.client, installs, addresses[: len(groups)])
        return Pinned(placed, self.client)

    def _drop(self, names: list[str]) -> None:
        with contextlib.suppress(OSError, AttributeError, RuntimeError):  # the cluster may be gone already
            self.client.run(residents.release, names, self.client.run_on_scheduler(_clients), on_error="ignore")

    def release(self) -> None:
        if self._names:
            self._drop(self._names)
        self._names = []

    def stream(self, tasks: Iterable[Task], shared: Any) -> Generator[Any, None, None]:
        # A task, not scattered data, so that it outlives the workers that hold it.
        common = (
            self._started([shared])[0]
            if is_dask(shared)
            else self.client.submit(residents.opened, Sealed(shared), key=unique("shared"))
        )
        running: dict[Future, tuple[Task, int]] = {}
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()

        def submit(task: Task, tries: int) -> None:
            futures: list[Any] = []
            sealed = Sealed(_without_futures(task, futures))
            future = self.client.submit(residents.run_task, sealed, common, self._started(futures), key=unique("block"))
            running[future] = task, tries
            future.add_done_callback(finished.put)

        tasks = iter(tasks)
        checked = -1.0
        window = 0
        while True:
            if time.monotonic() > checked + 1:
                window = 2 * sum(worker.threads for worker in self.workers())
                checked = time.monotonic()
            for task in itertools.islice(tasks, max(0, window - len(running))):
                submit(task, 1)
            if not running:
                return
            try:
                future = finished.get(timeout=1)
            except queue.Empty:
                continue
            task, tries = running.pop(future)
            try:
                with explained():
                    result = future.result(timeout=5)
            except (WorkersLost, JobError) as error:
                if isinstance(error.__cause__, TimeoutError):  # lost before it was fetched
                    running[future] = task, tries
                    future.add_done_callback(finished.put)
                elif isinstance(error, JobError):
                    raise
                elif tries < _TRIES:
                    submit(task, tries + 1)
                else:
                    raise JobError(
                        "A task keeps killing its worker. It may need more memory: try a smaller `chunks`."
                    ) from error
            else:
                yield result


@contextlib.contextmanager
def cluster(client: Any, patience: float | None) -> Iterator[Executor]:
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(connect_to(client))
        if not isinstance(client, Client):
            raise InputError(
                f"Expected client to be a distributed.Client or an address, but got {type(client).__name__}."
            )
        if client.status != "running":
            raise InputError(f"The client is {client.status}. Connect a new one.")
        # Vectors go by value on purpose: scattered data would be lost with its worker.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        executor = Cluster(client, patience)
        stack.callback(executor.release)
        yield executor


def connect_to(address: str) -> Client:
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
