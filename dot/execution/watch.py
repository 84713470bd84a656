"""Watching a phase of a job from within its loops, for the limits and for the user."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator

from dot.execution import signals
from dot.execution.deadline import Deadline
from dot.execution.progress import Listener
from dot.execution.workers.executor import Executor
from dot.parallel import limits
from dot.problems.options import Options

_GRACE = 1.0  # seconds in which a phase may still end by itself, or a hundredth of max_time if that is more
_QUIET = 2.0  # seconds before a phase says that it is still running
_LOOK = 0.05


class Watcher:
    """A user's function hears only of iterations. A bar, or lines, also of the phases between them."""

    def __init__(self, options: Options, executor: Executor | None, listener: Listener | None) -> None:
        self.deadline = Deadline.of(options.limits)
        self._executor = executor
        self._listener = None if callable(options.progress) else listener
        self._grace = max(_GRACE, 0.01 * (options.limits.max_time or 0))
        self._thread = threading.current_thread()
        self._up_since = math.inf
        self._is_ending = False
        self._phase: tuple[str, float] | None = None  # what is being done, and since when

    @contextlib.contextmanager
    def naming_phases(self) -> Iterator[None]:
        """Meanwhile a thread of its own names any long phase, even one that is a single call or a wait."""
        if (listener := self._listener) is None:
            yield
            return
        has_ended = threading.Event()

        def tell() -> None:
            while not has_ended.wait(_QUIET / 4):
                if (phase := self._phase) is not None and (now := time.time()) > phase[1] + _QUIET:
                    listener({"doing": phase[0], "seconds": now - self.deadline.began})  # type: ignore[dict-item]

        (thread := threading.Thread(target=tell, daemon=True)).start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()

    def has_no_time_for(self, seconds: float) -> bool:
        """If so, the later phases leave out what they can."""
        self._is_ending = self.deadline.has_passed(self._executor, seconds)
        return self._is_ending

    def _is_up(self) -> bool:
        return signals.requested() or self.deadline.has_passed(self._asked())

    def _asked(self) -> Executor | None:
        return self._executor if threading.current_thread() is self._thread else None

    @contextlib.contextmanager
    def phase(self, doing: str, may_stop: bool = True, graces: int = 1) -> Iterator[None]:
        """Its loops raise `Stopped` so many `graces` after the job's limit, unless that would lose work."""
        look_at = time.time() + _LOOK
        last_call: Deadline | None = None

        def must_stop() -> bool:
            nonlocal look_at, last_call
            if (now := time.time()) < look_at:
                return False
            if may_stop and last_call is None and self._is_up():
                self._up_since = min(self._up_since, now)
                last_call = Deadline(now, max(graces * self._grace - (now - self._up_since), self._grace / 2))
            has_passed = last_call is not None and last_call.has_passed(self._asked())
            look_at = -math.inf if has_passed else now + _LOOK
            return has_passed

        with (
            self._named(doing),
            limits.watching(limits.Watch(lambda: self._is_ending or self._is_up(), must_stop, self._named)),
        ):
            yield

    @contextlib.contextmanager
    def _named(self, doing: str) -> Iterator[None]:
        outer, self._phase = self._phase, (doing, time.time())
        try:
            yield
        finally:
            self._phase = outer
