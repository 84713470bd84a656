"""Functions that treat each bin by itself, or sum over the bins, and so can take a long vector in pieces.

Of a Dask array the pieces are its blocks. In memory they are strips, whose temporaries stay in the cache, and
which idle threads share. Arguments without the bins as their last axis go to every piece as they are.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from dot.arrays import blockwise
from dot.parallel.chunks import Function, idle_threads, in_threads, map_in_threads

LONG = 2**18  # bins
_STRIP = 2**15
_STRIPS_PER_THREAD = 4
_SLABS = 32


def in_strips(function: Callable[[slice], Any], size: int, width: int = _STRIP) -> list[Any]:
    """``function(strip)`` for all of so many bins."""
    if size < LONG:
        return [function(slice(0, size))]
    strips = [slice(start, min(start + width, size)) for start in range(0, size, width)]
    threads = max(1, min(idle_threads.get(), size // (_STRIP * _STRIPS_PER_THREAD)))

    def share(number: int) -> list[Any]:
        own = strips[len(strips) * number // threads : len(strips) * (number + 1) // threads]
        with np.errstate(divide="ignore", invalid="ignore"):  # empty bins
            return list(map(function, own))

    return [result for results in in_threads(share, threads) for result in results]


def in_slabs(function: Callable[[slice], Any], length: int, size: int) -> list[Any]:
    """Return ``function(places)`` for runs of the first axis, which has this `length`, of a grid of so many bins."""
    count = 1 if size < LONG else min(length, _SLABS)
    slabs = [slice(length * number // count, length * (number + 1) // count) for number in range(count)]
    return map_in_threads(function, slabs, min(idle_threads.get(), size // _STRIP + 1))


def _on_strip(function: Callable[..., Any], args: tuple[Any, ...], size: int, strip: slice) -> Any:
    return function(*(each[..., strip] if np.shape(each)[-1:] == (size,) else each for each in args))


def _is_long(values: Any) -> bool:
    return type(values) is np.ndarray and values.ndim > 0 and values.shape[-1] >= LONG


def per_bin(function: Function) -> Function:
    """For a function of vectors that gives another. Its first argument says where they are."""

    @wraps(function)
    def run(*args: Any) -> Any:
        if type(args[0]) is np.ndarray and args[0].size < LONG:  # a small problem makes thousands of these calls
            return function(*args)
        if not _is_long(args[0]):
            return blockwise.map_blocks(run, *args) if blockwise.is_chunked(args[0]) else function(*args)
        dtype = np.result_type(*(each for each in args if isinstance(each, np.ndarray)), 1.0)
        out = np.empty(np.broadcast_shapes(*map(np.shape, args)), dtype)
        size = out.shape[-1]
        in_strips(lambda strip: np.copyto(out[..., strip], _on_strip(function, args, size, strip)), size)
        return out

    return run  # type: ignore[return-value]


def over_bins(join: np.ufunc = np.add, waits: bool = True) -> Callable[[Function], Function]:
    """For a function with a number for each row, which `join` combines. Unless it `waits`, that may be `Pending`."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def run(*args: Any) -> Any:
            if type(args[0]) is np.ndarray and args[0].size < LONG:
                return function(*args)
            if _is_long(args[0]):
                size = args[0].shape[-1]
                return join.reduce(in_strips(lambda strip: _on_strip(function, args, size, strip), size))
            if not blockwise.is_chunked(args[0]):
                return function(*args)
            found = blockwise.reduce_blocks(run, *args, join=join)
            return found.get() if waits else found

        return run  # type: ignore[return-value]

    return decorate
