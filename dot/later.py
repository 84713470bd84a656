"""Numbers that a GPU or a cluster has yet to compute. Asking for a pass's numbers last makes one wait serve all."""

from collections.abc import Callable
from typing import Any

from dot.chunks import add


class Later:
    def __init__(self, get: Callable[[], Any]) -> None:
        self.get = get

    def __add__(self, other: Any) -> Any:
        return later(add, self, other)

    __radd__ = __add__


def now(value: Any) -> Any:
    return value.get() if isinstance(value, Later) else value


def later(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``: at once, unless that would mean waiting."""
    if any(isinstance(each, Later) for each in args):
        return Later(lambda: function(*map(now, args)))
    return function(*args)
