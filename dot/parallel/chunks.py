"""Block, combine, finalise: all that solvers and geometries know about running in parallel."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol, TypeAlias, TypeVar

from dot.parallel import limits

Combine: TypeAlias = Callable[[Any, Any], Any]
T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def add(left: Any, right: Any) -> Any:
    """Sum two results: tuples and dicts entry by entry, lists end to end."""
    if isinstance(left, tuple):
        sums = [add(*pair) for pair in zip(left, right, strict=True)]
        return getattr(left, "_make", tuple)(sums)  # a named tuple stays one
    if isinstance(left, dict):
        return merge(add, left, right)
    return None if left is None else left + right


def merge(combine: Combine, left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    return left | {key: combine(left[key], value) if key in left else value for key, value in right.items()}


class Chunks(Protocol):
    """Objects that stay where they were loaded: in this process, or in the blocks of a Dask array.

    All that a call changes in a chunk is its `state`: dicts and lists of arrays. Dask may run a task twice, so
    there a call gets a copy of those containers, and of the arrays too if it is marked `in_place`.
    """

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        """Run ``function(chunk, *args)`` for every chunk, and combine the results in order."""


def _mark(name: str) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        vars(function)[name] = True
        return function

    return decorate


in_place = _mark("is_in_place")  # the call overwrites arrays of its chunk's state
read_only = _mark("is_read_only")  # it changes nothing, so Dask need not keep a new state
deferred = _mark("is_deferred")  # it returns nothing, so it can run in the tasks of the next call


def apply(chunks: Sequence[Any], function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
    """`Chunks` for a list, in this thread."""
    result = function(chunks[0], *args)
    for chunk in limits.heeded(chunks[1:]):
        result = combine(result, function(chunk, *args))
    return result


_NAME = "dask-ot-pass"
idle_threads: ContextVar[int] = ContextVar("idle_threads", default=1)  # that the work on one vector may use


@contextlib.contextmanager
def with_idle_threads(count: int) -> Iterator[None]:
    token = idle_threads.set(count)
    try:
        yield
    finally:
        idle_threads.reset(token)


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix=_NAME)


def in_threads(function: Callable[[int], Any], count: int) -> list[Any]:
    """function(0) to function(count - 1) side by side, the first of them in this thread.

    A pass can be shorter than it takes to schedule a graph, so this goes straight to a pool.
    """
    if count == 1 or threading.current_thread().name.startswith(_NAME):
        return [function(number) for number in range(count)]
    failures: list[bool] = []
    watch = limits.current().or_when(lambda: bool(failures))

    def watched(number: int) -> Any:
        with limits.watching(watch):
            return function(number)

    others = [_pool(os.getpid()).submit(watched, number) for number in range(1, count)]
    try:
        with with_idle_threads(1):
            return [function(0), *(other.result() for other in others)]
    except BaseException:
        failures.append(True)
        wait(others)
        raise


def map_in_threads(function: Callable[[Any], T], pieces: Sequence[Any], count: int) -> list[T]:
    """For pieces of uneven work: each of `count` threads takes the next when it is free, and heeds the limits."""
    waiting = enumerate(pieces)
    found: dict[int, T] = {}

    def share(_: int) -> None:
        for number, piece in limits.heeded(waiting):
            found[number] = function(piece)

    in_threads(share, min(count, len(pieces)) or 1)
    return [found[number] for number in range(len(pieces))]
