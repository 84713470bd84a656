"""What a solver is to the driver: start, step and finish over a plain state."""

from collections.abc import Callable
from enum import IntEnum
from types import SimpleNamespace
from typing import Any, Protocol


class Status(IntEnum):
    """How a solve ended. The numbers are those of the `status` arrays in a store."""

    UNSOLVED = 0
    CONVERGED = 1
    MAX_ITER = 2
    MAX_TIME = 3
    INTERRUPTED = 4
    STALLED = 5
    INFEASIBLE = 6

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
        }[self]


class State(SimpleNamespace):
    """Named numbers, strings, arrays, lists and other states: all that a checkpoint must hold."""


class Solver(Protocol):
    """A solver's state has `iterations`, `status` (UNSOLVED while it runs) and `record`.

    `record` is a State of the numbers that the last step adds to the history.
    """

    def start(self) -> State: ...

    def step(self, state: State) -> None: ...

    def finish(self, state: State) -> Any: ...


def new_state(**entries: Any) -> State:
    return State(iterations=0, status=Status.UNSOLVED, record=State(), **entries)


def map_arrays(function: Callable[[Any], Any], value: Any) -> Any:
    """A copy of a state with `function` applied to each array in it."""
    if isinstance(value, State):
        return State(**{name: map_arrays(function, part) for name, part in vars(value).items()})
    if isinstance(value, list):
        return [map_arrays(function, part) for part in value]
    return function(value) if hasattr(value, "shape") else value
