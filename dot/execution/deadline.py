"""When `max_time` is up. Compiling does not count."""

import logging
import math
import time
from dataclasses import dataclass

from dot.execution import signals
from dot.execution.workers.executor import Executor
from dot.kernels import compiling
from dot.problems.options import Limits


@dataclass
class Deadline:
    began: float  # on the clock of time.time
    seconds: float
    compiled: float = 0.0  # the longest that any process is known to have compiled since

    @classmethod
    def of(cls, limits: Limits) -> "Deadline":
        return cls(limits.began, math.inf if limits.max_time is None else limits.max_time)

    def _seems_over(self, ahead: float) -> bool:
        return time.time() + ahead - self.began - self.compiled >= self.seconds

    def has_passed(self, executor: Executor | None = None, ahead: float = 0.0) -> bool:
        """Or will have, so many seconds `ahead`. With `executor`, its workers are asked how long they compiled."""
        if not self._seems_over(ahead):
            return False
        self.compiled = max(self.compiled, compiling.seconds_since(self.began))
        if executor is not None and executor.is_remote and self._seems_over(ahead):
            longest = max(executor.on_each(compiling.seconds_since, self.began).values())
            if longest > self.compiled + 1 and not self.compiled:
                logging.getLogger("dot").warning("The workers are compiling kernels, which max_time does not count.")
            self.compiled = max(self.compiled, longest)
        return self._seems_over(ahead)

    def seconds_left(self) -> float:
        return 0.0 if self.has_passed() else max(self.began + self.seconds + self.compiled - time.time(), 0.0)

    def is_over(self, executor: Executor | None = None) -> bool:
        """Whether it has passed, or a signal came, or this thread's work is no longer wanted."""
        return signals.requested() or self.has_passed(executor)
