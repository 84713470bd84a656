"""Waiting for a cluster, within the user's limits."""

import logging
import time
from collections.abc import Mapping
from typing import Any

from dot.errors import JobError
from dot.execution import signals
from dot.execution.workers.executor import OutOfTime

logger = logging.getLogger("dot")

_LONGEST_STANDSTILL = 600.0
_NOT_BEGUN = ("waiting", "ready", "constrained")


class Wait:
    """For up to `patience` seconds. `until` is when max_time is up, on the clock of time.time."""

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


class Standstill:
    """Watches for a cluster on which nothing runs, because all workers, or some that hold tasks, are paused.

    Dask pauses a worker whose memory is nearly full, and leaves it its tasks. If spilling cannot free enough, that
    lasts for ever.
    """

    def __init__(self, patience: float | None, until: float) -> None:
        self._patience = min(patience or _LONGEST_STANDSTILL, _LONGEST_STANDSTILL)
        self._until = until
        self._holders: list[str] = []
        self._wait: Wait | None = None

    def see(self, workers: Mapping[str, Any]) -> None:
        """Take note of the workers, as `Client.scheduler_info` describes them."""
        counts = {address: info["metrics"]["task_counts"] for address, info in workers.items()}
        paused = [address for address, info in workers.items() if info.get("status") == "paused"]
        if len(paused) < len(workers):
            paused = [address for address in paused if any(map(counts[address].get, _NOT_BEGUN))]
        self._holders = [] if any(own.get("executing") for own in counts.values()) else paused
        if not self._holders:
            self.end()

    def end(self) -> None:
        self._wait = None

    def check(self) -> None:
        """Call this while the job waits for a result."""
        if not self._holders:
            return
        self._wait = self._wait or Wait("workers that are paused for lack of memory", self._patience, self._until)
        if self._wait.is_over(pause=0):
            raise JobError(
                f"Nothing has run for {self._patience:g} seconds, since Dask has paused the worker {self._holders[0]} "
                "for lack of memory. Give the workers more memory, and run the job again. What it stored is kept."
            )


def scheduler_lost() -> JobError:
    return JobError("The connection to the scheduler is lost. Run the job again to go on.")
