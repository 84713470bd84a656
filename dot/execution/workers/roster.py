"""A cluster's workers: who is there, waiting for more, and asking for them."""

import logging
import math
import time

from distributed import Client, Future
from distributed.system import MEMORY_LIMIT

from dot.errors import InputError, JobError
from dot.execution import signals
from dot.execution.workers.executor import OutOfTime, Worker
from dot.execution.workers.tasks import unique

logger = logging.getLogger("dot")

_FIRST_WAIT = 60.0
_LATER_WAIT = 3600.0
_USABLE = 0.7  # Dask pauses a worker at 0.8 of its limit
_PROCESS_BYTES = 3e8  # the interpreter, the libraries and the compiled kernels
_TASKS_PER_THREAD = 10  # Dask expects a new task to take half a second, and adapts to end all in five
_MOST_ASKED = 4  # times the threads that are there, so that the scheduler is not flooded


class TooFewWorkers(InputError, JobError):
    """For this job. The first release refused it at once, with an InputError."""


class Roster:
    """`patience` is the user's worker_timeout. `until` is when their max_time is up, on the clock of time.time."""

    def __init__(self, client: Client, patience: float | None, until: float) -> None:
        self.client = client
        self._patience = patience
        self._until = until
        self._threads = 1  # of a worker
        self._has_started = False
        self._wanted: list[Future] = []

    def present(self) -> list[Worker]:
        try:
            workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        except (OSError, AttributeError) as error:  # a closed client has no scheduler
            raise scheduler_lost() from error
        return [
            Worker(address, info["nthreads"], _USABLE * (info["memory_limit"] or MEMORY_LIMIT) - _PROCESS_BYTES)
            for address, info in sorted(workers.items())
            if info.get("status", "running") in ("running", "paused")
        ]

    def workers(self, at_least: int, why: str) -> list[Worker]:
        wait = self.new_wait("workers" if at_least == 1 else f"{at_least} workers", is_first=not self._has_started)
        while len(present := self.present()) < at_least:
            self._threads = max((worker.threads for worker in present), default=self._threads)
            self.ask_for(at_least * self._threads, at_least * self._threads)
            if wait.is_over():
                remedy = "Start some, or raise worker_timeout if they are still in a queue."
                raise (TooFewWorkers if why else JobError)(
                    f"The cluster had {'no' if at_least == 1 else f'fewer than {at_least}'} workers for "
                    f"{wait.patience:g} seconds. {remedy} {why}".strip()
                )
        return present

    def note_start(self) -> None:
        """From here on there is work to lose, so the job waits longer."""
        self._has_started = True

    def new_wait(self, what: str, is_first: bool = False) -> "Wait":
        return Wait(what, self._patience or (_FIRST_WAIT if is_first else _LATER_WAIT), self._until)

    def ask_for(self, threads: int, present: int) -> None:
        """An adaptive cluster grows only for tasks, so this submits some that no worker can run."""
        cluster = self.client.cluster
        if cluster is not None and getattr(cluster, "_adaptive", True) is None:
            return
        count = _TASKS_PER_THREAD * min(threads, max(_MOST_ASKED * present, 16))
        keys = [unique("wanted") for _ in range(len(self._wanted), count)]
        if keys:
            self._wanted += self.client.map(math.sqrt, range(len(keys)), key=keys, resources={"dask-ot-wanted": 1})
        del self._wanted[count:]


class Wait:
    def __init__(self, what: str, patience: float, until: float) -> None:
        self.what = what
        self.patience = patience
        self._until = until
        self._began = time.monotonic()
        self._has_warned = False

    def is_over(self, pause: float = 0.2) -> bool:
        """If not, it pauses."""
        waited = time.monotonic() - self._began
        if time.time() > self._until:
            raise OutOfTime(f"The max_time ran out while the job waited for {self.what}. What it stored is kept.")
        if waited > self.patience:
            return True
        if waited > 2 and not self._has_warned:
            self._has_warned = True
            logger.warning("Waiting for %s, for up to %g seconds.", self.what, self.patience)
        signals.raise_if_requested()
        time.sleep(pause)
        return False


def scheduler_lost() -> JobError:
    return JobError("The connection to the scheduler is lost. Run the job again to go on.")
