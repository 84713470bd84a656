"""Numbers that a GPU or a cluster has yet to compute. Asking for a pass's numbers last makes one wait serve all."""

from collections.abc import Callable
from typing import Any

from dot.parallel.chunks import add


class Pending:
    def __init__(self, get: Callable[[], Any]) -> None:
        self.get = get

    def __add__(self, other: Any) -> Any:
        return when_ready(add, self, other)

    __radd__ = __add__

    def __neg__(self) -> "Pending":
        return Pending(lambda: -self.get())

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other


def result_of(value: Any) -> Any:
    return value.get() if isinstance(value, Pending) else value


def when_ready(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``: at once, unless that would mean waiting."""
    if any(isinstance(each, Pending) for each in args):
        return Pending(lambda: function(*map(result_of, args)))
    return function(*args)
