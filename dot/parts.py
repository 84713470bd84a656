"""One measure in parts: all that solvers and geometries know about a grid that is split over workers.

Each member of a team runs the same code on its own bins. Whatever is summed over bins goes through
`over_parts`, so all members see the same numbers and take the same decisions. Without a team it does nothing.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


class Team(Protocol):
    number: int  # of this member
    count: int

    def exchange(self, outgoing: Mapping[int, NDArray[Any]], incoming: Iterable[int]) -> list[NDArray[Any]]:
        """Send arrays to some members, and wait for one from each of `incoming`. All members must call it."""


_team: ContextVar[Team | None] = ContextVar("team", default=None)


@contextlib.contextmanager
def as_member(team: Team | None) -> Iterator[None]:
    token = _team.set(team)
    try:
        yield
    finally:
        _team.reset(token)


def current_team() -> Team:
    team = _team.get()
    assert team is not None, "a part of a grid is used outside its team"
    return team


def over_parts(values: Any, combine: Callable[[Any, Any], Any] = np.add) -> Any:
    """A few numbers of this part, combined with those of all others."""
    team = _team.get()
    if team is None or team.count == 1:
        return values
    everyone = range(team.count)
    found = team.exchange({0: np.atleast_1d(values)}, everyone if team.number == 0 else ())
    (result,) = team.exchange(dict.fromkeys(everyone, reduce(combine, found)) if found else {}, [0])
    return result.reshape(np.shape(values)).copy()[()]


class InParts(NamedTuple):
    """Stands for an array whose bins lie in parts, on the workers or in a checkpoint."""

    name: str
    shape: tuple[int, ...]
    dtype: str = "float64"

    @property
    def ndim(self) -> int:
        return len(self.shape)
