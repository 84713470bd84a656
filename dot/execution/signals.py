"""Putting off Ctrl-C and SIGTERM until the work is saved. A second signal acts at once."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []
_is_dismissed: ContextVar[Callable[[], bool]] = ContextVar("is_dismissed", default=bool)


def requested() -> bool:
    """Whether to wind up: a signal came, or this thread's work is no longer wanted here."""
    return bool(_received) or _is_dismissed.get()()


@contextlib.contextmanager
def dismissed_when(condition: Callable[[], bool]) -> Iterator[None]:
    token = _is_dismissed.set(condition)
    try:
        yield
    finally:
        _is_dismissed.reset(token)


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
