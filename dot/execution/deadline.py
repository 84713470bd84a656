"""When `max_time` is up. Compiling does not count."""

import logging
import math
import time
from dataclasses import dataclass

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

    def _seems_over(self) -> bool:
        return time.time() - self.began - self.compiled >= self.seconds

    def has_passed(self, executor: Executor | None = None) -> bool:
        """With `executor`, its workers are asked how long they compiled."""
        if not self._seems_over():
            return False
        self.compiled = max(self.compiled, compiling.seconds_since(self.began))
        if executor is not None and executor.is_remote and self._seems_over():
            longest = max(executor.on_each(compiling.seconds_since, self.began).values())
            if longest > self.compiled + 1:
                logging.getLogger("dot").warning("The workers compiled kernels for %.0f s, beyond max_time.", longest)
            self.compiled = max(self.compiled, longest)
        return self._seems_over()
