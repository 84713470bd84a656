"""What a job tells the loop that runs it. `loop.py` has the order in which these methods are called."""

import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from dot.execution.progress import Report, counted
from dot.execution.watch import Watcher
from dot.execution.workers.executor import Executor, OutOfTime
from dot.problems.options import Options

if TYPE_CHECKING:  # Zarr is slow to import, and many jobs never need it
    from dot.store.root import Store

R = TypeVar("R")


class Job(ABC, Generic[R]):
    """A job whose result is an R."""

    kind: str
    workers_write = False  # to the store, so they must see it
    save_seconds = 5.0
    done = 0  # the iterations or the pieces that it has got through
    store: "Store | None" = None  # once the loop has claimed it
    watcher: Watcher  # the loop's

    def __init__(self, options: Options, executor: Executor) -> None:
        self.options = options
        self.executor = executor
        self.overwrites = options.storage.overwrite

    def prepare(self) -> None:
        """Read and check the input. This comes before the store is touched, and again after workers were lost."""

    @abstractmethod
    def description(self) -> Mapping[str, Any]:
        """Return its `settings` and, as far as they are known, the `layout`, `solver` and `reason` of its result."""

    @abstractmethod
    def fingerprint(self) -> Mapping[str, Any]:
        """Return what tells its input from any other."""

    @abstractmethod
    def stored_result(self, store: "Store") -> R | None:
        """Return the result that a finished store of this job holds, or None if that needs more work."""

    def take_up(self) -> R | None:
        """Make room for the answers, or find those in the store. Return the result if there is nothing to do."""
        return None

    @abstractmethod
    def steps(self) -> Generator[Report, None, None]:
        """Do the work until it is done or a limit is reached. The job can be saved after each report."""

    def look_round(self) -> None:
        """Called every few seconds, to tell a cluster that adapts how many workers would help."""

    def save(self) -> None:
        """Write what has been found to the store."""

    @abstractmethod
    def end(self) -> R:
        """Make the last commit to the store, if there is one, and return the result."""

    @abstractmethod
    def so_far(self) -> R:
        """Return what is known without more work, after the time ran out in the middle of some."""


class Pieces(Job[R]):
    """A job of many pieces, each of which is kept as soon as it is solved."""

    total: int
    per_task = 1.0  # pieces
    found = 0  # of those that count as done, the ones that turned out to be in the store

    @abstractmethod
    def pieces(self) -> Generator[Report, None, None]:
        """Enter the answers as they come and count them in `done`. After each, yield what else a report should say."""

    def steps(self) -> Generator[Report, None, None]:
        began, before = time.monotonic(), self.done
        try:
            with contextlib.suppress(OutOfTime), contextlib.closing(self.pieces()) as pieces:
                for more in pieces:
                    yield (
                        counted(self.done, self.total, self.done - before - self.found, time.monotonic() - began) | more
                    )
        finally:
            if self.store is not None:
                self.save()

    def look_round(self) -> None:
        self.executor.ask_for(math.ceil((self.total - self.done) / self.per_task))
