"""Taking the large parts out of any object, and putting the same or others back in."""

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    is_part: Callable[[Any], bool]
    parts: dict[int, tuple[int, Any]]  # by id, with their numbers

    def persistent_id(self, value: Any) -> int | None:
        return self.parts.setdefault(id(value), (len(self.parts), value))[0] if self.is_part(value) else None


class _Unpickler(pickle.Unpickler):
    parts: Sequence[Any]

    def persistent_load(self, number: int) -> Any:
        return self.parts[number]


def taken_apart(whole: Any, is_part: Callable[[Any], bool]) -> tuple[bytes, list[Any]]:
    """The rest, and each part once."""
    pickler = _Pickler(rest := io.BytesIO())
    pickler.is_part = is_part
    pickler.parts = {}
    pickler.dump(whole)
    return rest.getvalue(), [part for _, part in pickler.parts.values()]


def put_together(rest: bytes, parts: Sequence[Any]) -> Any:
    """A new object like the one that was `taken_apart`."""
    unpickler = _Unpickler(io.BytesIO(rest))
    unpickler.parts = parts
    return unpickler.load()
