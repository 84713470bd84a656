"""Running on a `distributed` cluster."""

import contextlib
import itertools
import math
import queue
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import dask
from dask import task_spec as spec
from distributed import Client, Future, futures_of

from dot.arrays.blockwise import from_graph, unique
from dot.arrays.memory import machine_memory
from dot.errors import InputError, JobError
from dot.execution.workers.executor import Task, Worker, WorkersLost, culled, is_dask, usable_memory
from dot.execution.workers.tasks import Call, explained, random_word, same
from dot.execution.workers.waiting import Standstill, Wait, scheduler_lost
from dot.parallel import limits

_TRIES = 3
_CONNECT_SECONDS = 10.0
_MOST_BY_VALUE = 2**16  # bytes of a piece that go with each task that needs it
_FIRST_WAIT = 60.0
_LATER_WAIT = 3600.0
_LOOK_SECONDS = 0.5
_TASKS_PER_THREAD = 10  # Dask expects a new task to take half a second, and adapts to end all in five
_MOST_ASKED = 4  # times the threads that are there, so that the scheduler is not flooded


class Cluster:
    """`patience` is the user's worker_timeout. `until` is when their max_time is up, on the clock of time.time."""

    is_remote = True

    def __init__(self, client: Client, patience: float | None, until: float) -> None:
        self.client = client
        self.only_on: list[str] | None = None  # the workers that a scaling study is measuring
        self.before_tasks: Callable[[], object] = tuple
        self._patience = patience
        self._until = until
        self._has_started = False  # from then on there is work to lose, so it waits longer
        self._workers: list[Worker] = []
        self._standstill = Standstill(patience, until)
        self._looked = -math.inf
        self._fewest_threads = math.inf
        self._wanted: list[Future] = []
        self._futures: weakref.WeakSet[Future] = weakref.WeakSet()
        self._job = random_word()

    @classmethod
    @contextlib.contextmanager
    def opened(cls, client: Any, patience: float | None, until: float) -> Iterator[Self]:
        """Use a client, or connect to an address. What the job has put on the workers is released afterwards."""
        with contextlib.ExitStack() as stack:
            if isinstance(client, str):
                client = stack.enter_context(connect_to(client, patience))
            if not isinstance(client, Client):
                raise InputError(
                    f"Expected client to be a distributed.Client or an address, but got {type(client).__name__}."
                )
            if client.status != "running":
                raise InputError(f"The client is {client.status}. Connect a new one.")
            executor = cls(client, patience, until)
            stack.callback(executor.release)
            yield executor

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        """Around each use of the client, which may lose its scheduler at any moment."""
        if self.client.status != "running":
            raise scheduler_lost()
        try:
            with warnings.catch_warnings():
                # On purpose: scattered data would be lost with its worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                yield
        except Exception as error:
            if self.client.status != "running":
                raise scheduler_lost() from error
            raise

    # Workers

    def _present(self) -> list[Worker]:
        with self.connected():
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
        self._workers = [
            Worker(address, info["nthreads"], usable_memory(info["memory_limit"] or machine_memory()))
            for address, info in sorted(workers.items())
            if info.get("status", "running") in ("running", "paused")
        ]
        self._standstill.see(workers)
        self._looked = time.monotonic()
        self._fewest_threads = min(self._fewest_threads, sum(worker.threads for worker in self._workers))
        return self._workers

    def workers(self, at_least: int = 1, why: str = "") -> list[Worker]:
        patience = self._patience or (_LATER_WAIT if self._has_started else _FIRST_WAIT)
        wait = Wait("workers" if at_least == 1 else f"{at_least} workers", patience, self._until)
        while len(present := self._present()) < at_least:
            self._ask(at_least * max((worker.threads for worker in present), default=1))
            if wait.is_over():
                remedy = "Start some, or raise worker_timeout if they are still in a queue."
                raise JobError(
                    f"The cluster had {'no' if at_least == 1 else f'fewer than {at_least}'} workers for "
                    f"{patience:g} seconds. {remedy} {why}".strip()
                )
        return present

    def recent_workers(self) -> list[Worker]:
        """As `workers`, but cheap enough to ask for in each pass."""
        is_stale = time.monotonic() > self._looked + _LOOK_SECONDS * (1 + len(self._workers) / 100)
        return self.workers() if is_stale or not self._workers else self._workers

    def ask_for(self, threads: int) -> None:
        present = sum(worker.threads for worker in self._workers)
        self._ask(min(threads, max(_MOST_ASKED * present, 16)) if threads > self._fewest_threads else 0)

    def _ask(self, threads: int) -> None:
        """An adaptive cluster grows only for a backlog of tasks, so this submits some that no worker can run."""
        count = _TASKS_PER_THREAD * threads
        if keys := [unique("more-workers-wanted") for _ in range(len(self._wanted), count)]:
            with self.connected():
                self._wanted += self._own(self.client.map(same, range(len(keys)), key=keys, resources={"wanted": 1}))
        del self._wanted[count:]

    def on_each(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        while True:
            addresses = [worker.address for worker in self.workers()]
            with self.connected():
                results = self.client.run(function, *args, workers=addresses, on_error="return")
            alive = {address: result for address, result in results.items() if not isinstance(result, OSError)}
            for result in alive.values():
                if isinstance(result, Exception):
                    raise JobError(f"A worker cannot run dask-ot; is it installed there? It said: {result!r}")
            if alive:
                return alive
            time.sleep(0.2)

    # Arrays

    def _own(self, futures: list[Future]) -> list[Future]:
        """They are released with the job, even if a traceback keeps them alive."""
        self._futures.update(futures)
        return futures

    def disown(self, array: Any) -> None:
        """It outlives the job."""
        self._futures.difference_update(futures_of(array))

    def release(self) -> None:
        for future in list(self._futures):
            future.release()

    def persist(self, *arrays: Any) -> tuple[Any, ...]:
        """Without fusing tasks: a key that came again in another form would never be forgotten."""
        with self.connected():
            started = self.client.persist(list(arrays), optimize_graph=False, workers=self.only_on)
        self._own(futures_of(started))
        return tuple(started)

    def futures_of(self, array: Any) -> list[Future]:
        """Of a persisted array, in the order of its blocks."""
        return sorted(futures_of(array), key=lambda future: future.key)

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        with self.connected():
            futures = self._own(self.client.compute(list(collections), optimize_graph=False))
        return tuple(self.gather(futures))

    def _watching(self, action: Callable[[], Any]) -> Any:
        """Dask would wait for ever on a cluster without workers, so this watches them meanwhile."""
        outcome: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def run() -> None:
            try:
                outcome.put(action())
            except BaseException as error:
                outcome.put(error)

        threading.Thread(target=run, daemon=True).start()
        while True:
            with contextlib.suppress(queue.Empty):
                found = outcome.get(timeout=_LOOK_SECONDS)
                break
            self.recent_workers()
            limits.check()
            self._standstill.check()
        self._standstill.end()
        if isinstance(found, BaseException):
            self._present()  # a lost scheduler would explain it better
            with explained():
                raise found
        self._has_started = True
        return found

    def gather(self, futures: list[Future]) -> list[Any]:
        return list(self._watching(partial(self.client.gather, futures)))

    def wait(self, future: Future) -> None:
        """Until it has ended; if badly, that is raised."""
        self._watching(future.exception)

    def blocks(self, name: str, calls: Sequence[Call], rows: Sequence[int] | None = None) -> Any:
        """A lazy array with the result of a call in each block. It has one column, and these `rows`."""
        name = unique(name)
        needs = [[dask.delayed(value) for value in call.needs] for call in calls]
        graph = {
            (name, number, 0): spec.Task((name, number, 0), call, *(spec.TaskRef(value.key) for value in own))
            for number, (call, own) in enumerate(zip(calls, needs, strict=True))
        }
        chunks = tuple(rows or [1] * len(calls)), (1,)
        return from_graph(name, graph, chunks, list(itertools.chain(*needs)), object)

    # Independent tasks

    def _started(self, values: Sequence[Any]) -> list[Any]:
        """With futures in place of the Dask collections."""
        lazy = [value for value in values if is_dask(value)]
        with self.connected():
            futures = iter(self._own(self.client.compute(culled(lazy))) if lazy else ())
        return [next(futures) if is_dask(value) else value for value in values]

    def _submit(self, name: str, call: Call) -> Future:
        needs = self._started(call.needs)
        with self.connected():
            return self._own([self.client.submit(call, *needs, key=unique(name))])[0]

    def lasting(self, value: Any) -> Future:
        """A task, not scattered data, so that it outlives the workers that hold it."""
        if isinstance(value, Future):
            return value
        return self._started([value])[0] if is_dask(value) else self._submit("shared", Call(same, value))

    def hold(self, pieces: Sequence[Any], size: float) -> list[Any]:
        """Dask spills what does not fit."""
        if is_dask(pieces[0]) or size <= _MOST_BY_VALUE * len(pieces):
            return self._started(pieces)
        return [self.lasting(piece) for piece in pieces]

    def stream(self, tasks: Iterable[Task], shared: Any) -> Generator[Any, None, None]:
        common = None if shared is None else self.lasting(shared)
        running: dict[Future, tuple[Task, int]] = {}
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()

        def submit(task: Task, tries: int) -> None:
            # Dask times a task by others of its prefix, and moves none that seems short to an idle worker.
            name = f"{getattr(task.function, '__name__', 'task')}-{self._job}"
            future = self._submit(name, Call(task.function, common, *task.arguments))
            running[future] = task, tries
            future.add_done_callback(finished.put)

        tasks = iter(tasks)
        try:
            while True:
                window = 2 * sum(worker.threads for worker in self.recent_workers())
                for task in itertools.islice(tasks, max(0, window - len(running))):
                    submit(task, 1)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_LOOK_SECONDS)
                except queue.Empty:
                    self._standstill.check()
                    continue
                finally:
                    limits.check()
                task, tries = running.pop(future)
                try:
                    yield from self.gather([future])
                except WorkersLost as error:
                    if tries == _TRIES:
                        raise JobError(
                            "A task keeps killing its worker. It may need more memory: try a smaller `chunks`."
                        ) from error
                    submit(task, tries + 1)
        finally:
            for future in running:
                future.release()


def connect_to(address: str, patience: float | None = None) -> Client:
    """A scheduler that starts together with its job may take as long to come as a worker."""
    wait = Wait(f"the scheduler at {address}", patience or 0.0, float("inf"))
    while True:
        try:
            return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            if not isinstance(error, OSError) or wait.is_over():
                raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
