"""How a long loop learns that its job is out of time, or was interrupted."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


class Stopped(Exception):
    """The work was given up half way, so whatever it was changing is of no use."""


@dataclass(frozen=True)
class Watch:
    is_up: Callable[[], bool] = bool  # the job should end as soon as it can without loss
    must_stop: Callable[[], bool] = bool  # it cannot wait for that
    naming: Callable[[str], AbstractContextManager[object]] = (
        contextlib.nullcontext
    )  # tells the user what is being done

    def or_when(self, condition: Callable[[], bool]) -> "Watch":
        return Watch(lambda: condition() or self.is_up(), lambda: condition() or self.must_stop())


_UNWATCHED = Watch()
_watch: ContextVar[Watch] = ContextVar("watch", default=_UNWATCHED)


def current() -> Watch:
    return _watch.get()


@contextlib.contextmanager
def watching(watch: Watch) -> Iterator[None]:
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


def check() -> None:
    if _watch.get().must_stop():
        raise Stopped


def heeded(pieces: Iterable[T]) -> Iterator[T]:
    """For a loop, each of whose pieces takes well under a second."""
    for piece in pieces:
        check()
        yield piece
