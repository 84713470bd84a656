"""Running on a `distributed` cluster."""

import contextlib
import itertools
import queue
import random
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any

from distributed import Client, Future

from dot.chunks import Chunks
from dot.errors import InputError, JobError
from dot.execution.workers.executor import Executor, Task, Worker, WorkersLost, is_dask
from dot.execution.workers.roster import Roster, Wait
from dot.execution.workers.stay import Placing, Stay, by_value, require_dask_ot, started
from dot.execution.workers.tasks import Sealed, explained, opened, random_word, run_task, unique, without_futures

_TRIES = 3
_CONNECT_SECONDS = 10.0
_MOST_BY_VALUE = 2**16  # bytes of a piece that go with each task that needs it


class Cluster:
    is_remote = True

    def __init__(self, client: Client, patience: float | None, until: float) -> None:
        self.client = client
        self._roster = Roster(client, patience, until)
        self._stay = Stay(client)
        self._workers: list[Worker] = []
        self._job = random_word()

    @property
    def is_losing_workers(self) -> bool:
        return self._stay.is_losing_workers

    def workers(self, at_least: int = 1, why: str = "") -> list[Worker]:
        self._workers = self._roster.workers(at_least, why)
        return self._workers

    def ask_for(self, threads: int) -> None:
        self._roster.ask_for(threads, sum(worker.threads for worker in self._workers))

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        while True:
            addresses = [worker.address for worker in self.workers()]
            results = self.client.run(function, *args, workers=addresses, on_error="return")
            require_dask_ot(results)
            if alive := {address: result for address, result in results.items() if not isinstance(result, OSError)}:
                return alive
            time.sleep(0.2)

    def reserve(self, addresses: Sequence[str], memory: float) -> None:
        known = {worker.address: worker.memory for worker in self._workers}
        if gone := set(addresses) - set(known) - set(self._stay.anchors):
            raise WorkersLost(f"worker {min(gone)} is gone")
        wait = self._roster.new_wait("another job to leave room on the workers")
        while not self._stay.anchor({address: known.get(address, 0.0) for address in addresses}, memory):
            self.release()  # or two jobs could each hold what the other waits for
            if wait.is_over(pause=random.uniform(0.2, 1.0)):
                raise JobError(
                    f"Other jobs held the workers' memory for {wait.patience:g} seconds. Run this one after them, "
                    "add workers, or raise worker_timeout."
                )
        self._roster.note_start()

    def place(self, tasks: Sequence[Task], shared: Any, addresses: Sequence[str], at_once: int | None = None) -> Chunks:
        self.reserve(addresses, 0.0)
        return self._stay.place([Placing(tasks, addresses)], shared, at_once)[0]

    def place_parts(
        self, parts: Sequence[Sequence[Task]], teams: Sequence[Sequence[str]], at_once: int | None = None
    ) -> list[Chunks]:
        """The tasks of each part are shared out among the teams, and go to the member that has that part."""
        placings = [Placing(tasks, [team[number] for team in teams]) for number, tasks in enumerate(parts)]
        return list(self._stay.place(placings, None, at_once, teams))

    def place_team(self, tasks: Sequence[Task], team: Sequence[str]) -> Chunks:
        """One task for each member. They are called together."""
        return self._stay.place([Placing(tasks, team)], None, None, [team])[0]

    def release(self) -> None:
        self._stay.end()
        self._stay = Stay(self.client)

    def _lasting(self, value: Any) -> Future:
        """A task, not scattered data, so that it outlives the workers that hold it."""
        with by_value():
            if isinstance(value, Future):
                return value
            if is_dask(value):
                return self.client.compute(value)
            return self.client.submit(opened, Sealed(value), key=unique("shared"))

    def hold(self, pieces: Sequence[Any], size: float) -> list[Any]:
        """Dask spills what does not fit."""
        if is_dask(pieces[0]) or size <= _MOST_BY_VALUE * len(pieces):
            return started(self.client, pieces)
        return [self._lasting(piece) for piece in pieces]

    def stream(self, tasks: Iterable[Task], shared: Any) -> Generator[Any, None, None]:
        common = self._lasting(shared)
        running: dict[Future, tuple[Task, int]] = {}
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()

        def submit(task: Task, tries: int) -> None:
            futures: list[Any] = []
            sealed = Sealed(without_futures(task, futures))
            # Dask times a task by others of its prefix, and moves none that seems short to an idle worker.
            key = unique(f"{getattr(task.function, '__name__', 'task')}-{self._job}")
            with by_value():
                future = self.client.submit(run_task, sealed, common, started(self.client, futures), key=key)
            running[future] = task, tries
            future.add_done_callback(finished.put)

        tasks = iter(tasks)
        checked = -1.0
        window = 0
        try:
            while True:
                if time.monotonic() > checked + 1 + len(self._workers) / 100:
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
                    self._roster.note_start()
                    yield result
        finally:
            with contextlib.suppress(OSError, AttributeError, RuntimeError):  # the cluster may be gone already
                if running:
                    self.client.cancel(list(running))


@contextlib.contextmanager
def cluster(client: Any, patience: float | None, until: float) -> Iterator[Executor]:
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(connect_to(client, patience))
        if not isinstance(client, Client):
            raise InputError(
                f"Expected client to be a distributed.Client or an address, but got {type(client).__name__}."
            )
        if client.status != "running":
            raise InputError(f"The client is {client.status}. Connect a new one.")
        executor = Cluster(client, patience, until)
        stack.callback(executor.ask_for, 0)
        stack.callback(executor.release)
        yield executor


def connect_to(address: str, patience: float | None = None) -> Client:
    """A scheduler that starts together with its job may take as long to come as a worker."""
    wait = Wait(f"the scheduler at {address}", patience or 0.0, float("inf"))
    while True:
        try:
            return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            if not isinstance(error, OSError) or wait.is_over():
                raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
