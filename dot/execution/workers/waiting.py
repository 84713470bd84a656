"""Waiting for a cluster, within the user's limits."""

import logging
import time

from dot.errors import JobError
from dot.execution import signals
from dot.execution.workers.executor import OutOfTime

logger = logging.getLogger("dot")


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


def scheduler_lost() -> JobError:
    return JobError("The connection to the scheduler is lost. Run the job again to go on.")
