"""Putting off Ctrl-C and SIGTERM until the work is saved. A second signal acts at once."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []
helper = threading.local()  # in a thread of a job, `dismissed` is an event


def requested() -> bool:
    """Whether to wind up: a signal came, or the job that this thread works for has ended."""
    return bool(_received) or (hasattr(helper, "dismissed") and helper.dismissed.is_set())


def raise_if_requested() -> None:
    if _received and threading.current_thread() is threading.main_thread():
        number = _received[0]
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def _note(number: int, _: FrameType | None) -> None:
    _received.append(number)
    if len(_received) > 1:
        raise_if_requested()


@contextlib.contextmanager
def deferred(active: bool) -> Iterator[None]:
    """The body should ask `requested`, save, and end; the signal then takes its effect."""
    if not active or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        yield
        raise_if_requested()
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def dask_setup(_: object) -> None:
    """A preload for workers that we start. Signals reach a whole process group, and the workers must live to save."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
