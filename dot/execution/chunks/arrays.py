"""Chunks on a cluster, as Dask arrays: one of what was loaded, and one of the state that each pass makes anew.

A pass is `map_blocks` and a tree reduction. Its tasks are pure, so Dask can move, spill and recompute them all.
"""

import operator
import pickle
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np

from dot.arrays import HostArray
from dot.arrays.blockwise import unique
from dot.arrays.functions import on_gpu, on_host, to_host
from dot.execution.chunks.local import View, as_they_are
from dot.execution.machines import FAN_IN, tasks_per_call
from dot.execution.workers.executor import Task
from dot.execution.workers.lineage import TracedCluster
from dot.execution.workers.tasks import Call, same
from dot.parallel.chunks import Combine, add, with_idle_threads
from dot.parallel.pending import result_of

_MOST_BY_VALUE = 2**20  # bytes of a call that the scheduler sends to all blocks together; more go from worker to worker
_OBJECTS = np.empty((0, 0), object)


def _copied(state: Any, with_arrays: bool) -> Any:
    if isinstance(state, dict):
        return {name: _copied(value, with_arrays) for name, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(_copied(value, with_arrays) for value in state)
    return state.copy() if with_arrays and (on_host(state) or on_gpu(state)) else state


def _on_host(value: Any) -> Any:
    """The driver of a cluster of GPUs may have none."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_on_host, value))
    return to_host(value) if on_gpu(value) else result_of(value)


def _chunks(view: View, shared: Any, loaded: Any, last: Any, overwrites: bool = False) -> Any:
    """One at a time, so that a copy is still in the cache when it is used."""
    for number, chunk in enumerate(view(shared, loaded)):
        if last is not None:
            chunk.state = _copied(last["states"][number], overwrites)
        yield chunk


def _step(view: View, call: bytes, shared: Any, loaded: Any, last: Any) -> dict[str, Any]:
    prepare, calls, combine, keeps_state, threads = pickle.loads(call)
    prepare()
    states = []
    results = []
    overwrites = any(getattr(function, "is_in_place", False) for function, _ in calls)
    for chunk in _chunks(view, shared, loaded, last, overwrites):
        with with_idle_threads(threads):
            results.append([function(chunk, *args) for function, args in calls][-1])
        results = [reduce(combine, results)]
        states += [chunk.state] if keeps_state else []
    return {"states": states, "result": _on_host(results[0])}


def _load(view: View, shared: Any, loaded: Any, rows: HostArray) -> dict[str, Any]:
    chunks = view(shared, loaded)
    for chunk in chunks:
        chunk.load(rows[chunk.rows.start - chunks[0].first : chunk.rows.stop - chunks[0].first])
    return {"states": [chunk.state for chunk in chunks]}


def _rows(view: View, rows_of: Callable[[Any], Any], shared: Any, loaded: Any, last: Any) -> HostArray:
    return np.concatenate([to_host(rows_of(chunk)) for chunk in _chunks(view, shared, loaded, last)])


def _result(block: dict[str, Any], **_: Any) -> dict[str, Any]:
    return {"result": block["result"]}


def _combined(combine: Combine, blocks: Any, **_: Any) -> dict[str, Any]:
    blocks = blocks if isinstance(blocks, list) else [blocks]
    return {"result": reduce(combine, map(operator.itemgetter("result"), blocks))}


def _name_of(function: Callable[..., Any]) -> str:
    """For the dashboard, such as ibp-step."""
    return f"{function.__module__.rpartition('.')[2]}-{function.__name__.strip('_')}"


class DaskChunks:
    """A block for each task, with so many `rows` of measures. Chunks without `rows` have no state.

    Where a worker has more threads than blocks, each call may use so many `threads`.
    """

    def __init__(
        self,
        cluster: TracedCluster,
        name: str,
        tasks: Sequence[Task],
        shared: Any,
        view: View = as_they_are,
        rows: Sequence[int] | None = None,
        threads: int = 1,
    ) -> None:
        self._threads = threads
        self._cluster = cluster
        self._view = view
        self._has_state = rows is not None
        loads = [Call(function, None if self._has_state else shared, *arguments) for function, arguments in tasks]
        self._loads = partial(cluster.blocks, name, loads, rows)
        (self.shared,) = cluster.persist(cluster.blocks("cost", [Call(same, shared if self._has_state else None)]))
        self._load()
        self.state: Any = None
        self._deferred: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []

    def _load(self) -> None:
        (self.loaded,) = self._cluster.persist(self._loads())

    @property
    def tasks_per_call(self) -> int:
        return tasks_per_call(self.loaded.npartitions)

    def _map(self, name: str, call: Call, last: Any, **layout: Any) -> Any:
        options = {"name": unique(name), "chunks": self.loaded.chunks, "meta": _OBJECTS} | layout
        return da.map_blocks(call, *call.needs, self.shared, self.loaded, last, **options)

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        keeps_state = self._has_state and not getattr(function, "is_read_only", False)
        if not keeps_state:
            self._catch_up()
        self._deferred.append((function, args))
        return None if getattr(function, "is_deferred", False) else self._pass(combine, keeps_state)

    def _catch_up(self) -> None:
        if self._deferred:
            self._pass(add, True)

    def _pass(self, combine: Combine, keeps_state: bool) -> Any:
        cluster = self._cluster
        calls, self._deferred = self._deferred, []
        call: Any = cloudpickle.dumps((cluster.before_tasks, calls, combine, keeps_state, self._threads))
        if len(call) * self.loaded.npartitions > _MOST_BY_VALUE:
            call = cluster.blocks("arguments", [Call(same, call)])
        blocks = self._map(_name_of(calls[-1][0]), Call(_step, self._view, call), self.state)
        # A level of the tree takes as long as a short pass over a few blocks of costs.
        total = blocks if not self._has_state and blocks.npartitions <= FAN_IN else _sum(blocks, combine)
        total, *kept = cluster.persist(total, *[blocks] * keeps_state)
        del blocks
        if keeps_state:
            (self.state,) = kept  # so each block of the last state goes as soon as its successor is there
        found = cluster.gather(cluster.futures_of(total))
        if keeps_state and cluster.lineage.has_new_workers() | cluster.lineage.is_due():
            (self.state,) = cluster.lineage.cut(self.state)
        elif not self._has_state and cluster.lineage.has_new_workers():
            self._load()
        return _combined(combine, found)["result"]

    def load(self, source: Any) -> None:
        """Give each chunk its rows of an array with one for each measure."""
        self._deferred = []
        chunks = self.loaded.chunks[0], -1
        if isinstance(source, da.Array):
            rows = source.rechunk(chunks)
        else:
            rows = da.from_array(source, chunks, name=unique("read-potentials"), fancy=False, meta=np.empty((0, 0)))
        # The source may be a checkpoint, which a later one removes.
        (self.state,) = self._cluster.lineage.cut(self._map("load-potentials", Call(_load, self._view), rows))

    def rows(self, rows_of: Callable[[Any], HostArray], shape: tuple[int, int]) -> Any:
        """Such an array, lazily."""
        self._catch_up()
        layout = {"chunks": (self.loaded.chunks[0], shape[1:]), "meta": np.empty((0, 0))}
        return self._map("potentials", Call(_rows, self._view, rows_of), self.state, **layout)

    def store(self, rows_of: Callable[[Any], HostArray], target: Any) -> None:
        self._cluster.compute(da.store(self.rows(rows_of, target.shape), target, lock=False, compute=False))


def _sum(blocks: Any, combine: Combine) -> Any:
    """Only the results travel: the first level runs where its block lies."""
    join = partial(_combined, combine)
    options = {"concatenate": False, "split_every": FAN_IN, "meta": _OBJECTS}
    return da.reduction(blocks, _result, join, axis=0, keepdims=True, dtype=object, name="sum", **options)
