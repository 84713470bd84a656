"""How threads share one long compiled call.

Each thread makes the same call. The work comes in phases, each of which is cut into pieces. A thread takes the next
piece that is free, and at the end of a phase waits until all its pieces are done. No thread is needed, so a call also
ends if some are late or never come. The pieces do not depend on the number of threads, and so neither do the sums.

    while takes_piece(team, count):
        work_on(held(team))
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from dot.arrays import HostArray
from dot.kernels.jit import inlined, kernel
from dot.parallel.chunks import idle_threads, in_threads

PIECE = 2**13  # bins, which stay in a core's own cache
_WORK_PER_THREAD = 2**15  # bins of a simple loop. With fewer, waking a thread takes longer than it saves.
_TAKEN, _DONE = 0, 16  # the places of the shared counters, on cache lines of their own
_BASE, _HELD = 0, 1  # of a thread's own: the pieces of all earlier phases, and the one that it has now or -1
_START = np.array([0, -1])
_YIELD = "SwitchToThread" if os.name == "nt" else "sched_yield"


class Team(NamedTuple):
    """One thread's view of the team."""

    counters: HostArray
    own: HostArray


@intrinsic
def _add(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Add atomically, and return what was there."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "acq_rel")

    return types.int64(array, types.intp, types.int64), generate


@intrinsic
def _read(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return types.int64(array, types.intp), generate


@intrinsic
def _replaced(_: Any, array: Any, index: Any, old: Any, new: Any) -> Any:
    """Replace a value atomically if it is still the `old` one, and return whether it was."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        outcome = builder.cmpxchg(builder.gep(data, [values[1]]), values[2], values[3], "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(array, types.intp, types.int64, types.int64), generate


@intrinsic
def _give_way(_: Any) -> Any:
    """Let another thread have this core, in case there are more threads than cores."""

    def generate(context: Any, builder: Any, *_: Any) -> None:
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), _YIELD), [])

    return types.none(), generate


@inlined
def takes_piece(team: Team, count: int) -> bool:
    """Take a piece of this phase, which has so many. Returns False once all of them are done."""
    counters, own = team
    if own[_HELD] >= 0:
        _add(counters, _DONE, 1)
    end = own[_BASE] + count
    taken = _read(counters, _TAKEN)
    while taken < end:
        if _replaced(counters, _TAKEN, taken, taken + 1):
            own[_HELD] = taken - own[_BASE]
            return True
        taken = _read(counters, _TAKEN)
    while _read(counters, _DONE) < end:
        _give_way()
    own[_BASE], own[_HELD] = end, -1
    return False


@inlined
def held(team: Team) -> int:
    """Return the number of the piece that this thread has taken."""
    return team.own[_HELD]


@inlined
def pieces_of(size: int) -> int:
    return (size + PIECE - 1) // PIECE


@inlined
def bins_of(piece: int, size: int) -> tuple[int, int]:
    return piece * PIECE, min(piece * PIECE + PIECE, size)


@kernel
def alone() -> Team:
    """Return a team of one, for a kernel that has its thread to itself."""
    return Team(np.zeros(_DONE + 1, np.int64), _START.copy())


def together(function: Callable[..., object], size: int, *arguments: Any, effort: int = 1) -> None:
    """Call ``function(team, *arguments)`` on the idle threads, as far as vectors of this `size` have work for them.

    `effort` says about how many simple loops over the vectors the call is worth.
    """
    counters = np.zeros(_DONE + 1, np.int64)
    count = max(1, min(idle_threads.get(), size * effort // _WORK_PER_THREAD, size // PIECE))
    if count == 1:
        function(Team(counters, _START.copy()), *arguments)
    else:
        in_threads(lambda _: function(Team(counters, _START.copy()), *arguments), count)
