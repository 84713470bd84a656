"""Vectors that are Dask arrays, chunked along their bins: all that the mathematics knows about a split grid.

NumPy's own functions build lazy arrays from them. These add the few steps that start work or wait for it.
A batch is (rows, bins), and a single vector is (bins,).
"""

import contextlib
import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np

from dot.parallel.pending import Pending

_FAN_IN = 2  # blocks that a task of a sum holds


class Scheduler(Protocol):
    """A cluster, or Dask's threads."""

    before_tasks: Callable[[], object]  # for them to call where they run

    def persist(self, *arrays: Any) -> tuple[Any, ...]: ...

    def compute(self, *collections: Any) -> tuple[Any, ...]: ...


_scheduler: ContextVar[Scheduler] = ContextVar("scheduler")
_waiting: ContextVar[dict[str, Any]] = ContextVar("waiting")  # sums that nobody has asked for yet


@contextlib.contextmanager
def scheduled_on(scheduler: Scheduler) -> Iterator[None]:
    tokens = _scheduler.set(scheduler), _waiting.set({})
    try:
        yield
    finally:
        _scheduler.reset(tokens[0])
        _waiting.reset(tokens[1])


def is_chunked(array: object) -> bool:
    return type(array) is not np.ndarray and hasattr(type(array), "__dask_graph__")


def unique(name: str) -> str:
    """For Dask's keys. Left to itself, Dask would hash all arguments."""
    return f"{name.strip('_').replace('_', '-')}-{uuid.uuid4().hex}"


def persisted(array: Any) -> Any:
    """For what is used more than once, or outlives a pass. An array in memory stays as it is."""
    return array if type(array) is np.ndarray or not is_chunked(array) else persist(array)[0]


def persist(*arrays: Any) -> tuple[Any, ...]:
    return _scheduler.get().persist(*arrays)


def compute(array: Any) -> Any:
    scheduler = _scheduler.get(None)
    return array.compute() if scheduler is None else scheduler.compute(array)[0]


def zeros(*chunks: tuple[int, ...], dtype: Any = float) -> Any:
    import dask.array as da

    return da.zeros(tuple(map(sum, chunks)), chunks=chunks, dtype=dtype, name=unique("zeros"))


@dataclass(frozen=True)
class PerRow:
    """An argument with an entry for each row of a batch. A block gets those of its own rows, as of a column."""

    values: Any


class _OnBlocks:
    """A function with its small arguments, where Dask does not look for keys."""

    def __init__(self, function: Callable[..., Any], args: Sequence[Any], rows: Sequence[int]) -> None:
        self.function = function
        self.prepare = _scheduler.get().before_tasks
        self.firsts = [0, *itertools.accumulate(rows)]
        column = self.firsts[-1], 1
        self.args = [
            ... if is_chunked(each) else PerRow(each) if getattr(each, "shape", None) == column else each
            for each in args
        ]

    def __call__(self, *blocks: Any, block_id: tuple[int, ...] = (0,)) -> Any:
        self.prepare()
        rows = slice(self.firsts[block_id[0]], self.firsts[block_id[0] + 1])
        given = map(np.ascontiguousarray, blocks)
        args = [
            next(given) if each is ... else each.values[rows] if isinstance(each, PerRow) else each
            for each in self.args
        ]
        with np.errstate(divide="ignore", invalid="ignore"):  # empty bins
            return self.function(*args)


def map_blocks(function: Callable[..., Any], *args: Any, name: str = "", dtype: Any = float, chunks: Any = None) -> Any:
    """``function(*args)`` for each block of those `args` that are Dask arrays. By default it keeps their shape."""
    import dask.array as da

    arrays = [each for each in args if is_chunked(each)]
    widest = max(arrays, key=lambda array: (array.ndim, array.numblocks, array.shape))
    arrays = [each.rechunk(widest.chunks) if each.shape == widest.shape else each for each in arrays]
    return da.map_blocks(
        _OnBlocks(function, args, widest.chunks[0]),
        *arrays,
        name=unique(name or function.__name__),
        chunks=chunks or widest.chunks,
        meta=np.empty((0,) * widest.ndim, dtype),
    )


def _as_columns(function: Callable[..., Any], *args: Any) -> Any:
    values = function(*args)
    return values.reshape(len(values), -1)


def reduce_blocks(
    function: Callable[..., Any], *args: Any, join: Any = np.add, shape: tuple[int, ...] = (), name: str = ""
) -> Pending:
    """A few numbers for each row, of this `shape`: what `function` gives for each block, joined by a ufunc.

    Sums that are asked for after they were all made are computed together, in one round trip.
    """
    widest = max((each for each in args if is_chunked(each)), key=lambda array: (array.ndim, array.shape))
    if widest.ndim == 1:
        rows = [each[None] if is_chunked(each) else each for each in args]
        found = reduce_blocks(function, *rows, join=join, shape=shape, name=name)
        return Pending(lambda: found.get()[0])
    rows, parts = widest.chunks
    chunks = rows, (int(np.prod(shape)),) * len(parts)
    lazy = map_blocks(_as_columns, function, *args, name=name or function.__name__, chunks=chunks)
    waiting = _waiting.get()
    entry = waiting[lazy.name] = [lazy]

    def get() -> Any:
        if is_chunked(entry[0]):
            entries = list(waiting.values())
            for each, values in zip(entries, _scheduler.get().compute(*(each[0] for each in entries)), strict=True):
                each[0] = values
            waiting.clear()
        return join.reduce(entry[0].reshape(sum(rows), len(parts), *shape), axis=1)

    return Pending(get)


def _sum_of_blocks(function: Callable[..., Any], weights: Sequence[Any], blocks: Sequence[Any]) -> Any:
    return reduce(np.add, map(function, weights, blocks))


def weighted_sum(function: Callable[..., Any], weights: Any, batch: Any) -> Any:
    """Of the rows, by a tree whose leaves each take a few blocks. ``function(weights, rows)`` sums one block."""
    name = unique("mean")
    shares = np.split(weights, np.cumsum(batch.chunks[0])[:-1])
    groups = [range(start, min(start + _FAN_IN, len(shares))) for start in range(0, len(shares), _FAN_IN)]
    graph = {
        (name, *[number] * (len(groups) > 1), slab): (
            partial(_sum_of_blocks, function, [shares[row] for row in rows]),
            [(batch.name, row, slab) for row in rows],
        )
        for number, rows in enumerate(groups)
        for slab in range(batch.numblocks[1])
    }
    if len(groups) == 1:
        return from_graph(name, graph, batch.chunks[1:], [batch])
    sums = from_graph(name, graph, ((1,) * len(groups), batch.chunks[1]), [batch])
    return sums.map_blocks(np.atleast_2d, meta=np.empty((0, 0))).sum(axis=0)


def from_graph(name: str, graph: dict[Any, Any], chunks: Any, needs: Sequence[Any] = (), dtype: Any = float) -> Any:
    """The array whose blocks have this `name` in `graph`. Its tasks may refer to the keys of `needs`."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(HighLevelGraph.from_collections(name, graph, needs), name, chunks, meta=meta)
