"""What a solver is to the driver: start, step and finish over a state that a store can hold."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from typing import Any, Protocol, TypeVar, dataclass_transform

T = TypeVar("T")


class Status(IntEnum):
    """How a solve ended. The numbers are those of the `status` arrays in a store."""

    UNSOLVED = 0
    CONVERGED = 1
    MAX_ITER = 2
    MAX_TIME = 3
    INTERRUPTED = 4
    STALLED = 5
    INFEASIBLE = 6
    EMPTY = 7

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def message(self) -> str:
        """The status in a few words, with the remedy if there is one."""
        return {
            Status.UNSOLVED: "not finished: run the same job again to go on",
            Status.CONVERGED: "the accuracy that was asked for is reached",
            Status.MAX_ITER: "stopped at max_iter: raise it to go on",
            Status.MAX_TIME: "stopped at max_time: raise it to go on",
            Status.INTERRUPTED: "interrupted: run the same job again to go on",
            Status.STALLED: "rounding prevents further progress: ask for less accuracy",
            Status.INFEASIBLE: "no plan avoids the forbidden moves",
            Status.EMPTY: "a measure has no mass, so there is nothing to solve",
        }[self]


FINAL = (Status.CONVERGED, Status.STALLED, Status.INFEASIBLE, Status.EMPTY)  # more work would not change these


_RECORDS: dict[str, type] = {}
_TYPE = "type"


def stored(name: str, *, default: Any = dataclasses.MISSING, factory: Any = dataclasses.MISSING) -> Any:
    """A field that checkpoints hold under `name`. That name is part of the store format, and the field's is not."""
    return dataclasses.field(default=default, default_factory=factory, metadata={"stored": name})


@dataclass_transform(kw_only_default=True, field_specifiers=(stored, dataclasses.field))
def record(name: str) -> Callable[[type[T]], type[T]]:
    """Make a dataclass that checkpoints know as `name`. Fields that are not `stored` come back at their defaults."""

    def register(cls: type[T]) -> type[T]:
        _RECORDS[name] = dataclasses.dataclass(kw_only=True)(cls)
        return cls

    return register


def stored_fields(cls: Any) -> dict[str, str]:
    """The fields of a record, by their names in a store."""
    return {field.metadata["stored"]: field.name for field in dataclasses.fields(cls) if field.metadata}


def to_format(value: Any) -> Any:
    """A state as plain dicts, lists, numbers and arrays, under the names of the store format."""
    if isinstance(value, list):
        return [to_format(part) for part in value]
    if not dataclasses.is_dataclass(value):
        return value
    name = next(name for name, cls in _RECORDS.items() if cls is type(value))
    return {_TYPE: name} | {key: to_format(getattr(value, field)) for key, field in stored_fields(value).items()}


def from_format(value: Any) -> Any:
    """The inverse of `to_format`."""
    if isinstance(value, list):
        return [from_format(part) for part in value]
    if not isinstance(value, dict):
        return value
    cls = _RECORDS[value[_TYPE]]
    return cls(**{field: from_format(value[key]) for key, field in stored_fields(cls).items() if key in value})


def map_arrays(function: Callable[[Any], Any], value: T) -> T:
    """A copy of a state with `function` applied to each array in it."""
    mapped: Any = value
    if dataclasses.is_dataclass(mapped):
        parts = {field.name: map_arrays(function, getattr(value, field.name)) for field in dataclasses.fields(mapped)}
        mapped = type(value)(**parts)
    elif isinstance(value, list):
        mapped = [map_arrays(function, part) for part in value]
    elif getattr(value, "ndim", 0):
        mapped = function(value)
    return mapped


@record("progress")
class Progress:
    """What the driver reads of a solver's state. Each solver extends it."""

    iterations: int = stored("iterations", default=0)
    sequel: Any = stored("sequel", default=None)  # the state of a solver that has taken over
    status: Status = Status.UNSOLVED
    report: dict[str, float] = dataclasses.field(default_factory=dict)  # the last step's row of the history


class Solver(Protocol):
    def start(self) -> Progress: ...

    def step(self, state: Any) -> None:
        """Advance `state` in place, and set its status once more steps would be of no use."""

    def finish(self, state: Any) -> Any:
        """The answer that `state` gives, whether or not it has converged."""
