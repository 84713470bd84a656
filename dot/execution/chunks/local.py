"""Chunks in this process, which change in place and need no graph. Those that do not fit are spilled."""

import pickle
from collections.abc import Callable, MutableMapping, Sequence
from functools import partial, reduce
from typing import Any

from dot.arrays import HostArray
from dot.arrays.functions import empty_on_host, on_gpu, to_host
from dot.execution.workers.executor import Task, spread
from dot.execution.workers.threads import computed
from dot.execution.workers.visibility import SharedFolder, temporary_directory
from dot.parallel import limits
from dot.parallel.chunks import Combine, add, apply, in_threads, read_only
from dot.store.failures import spilling

View = Callable[[Any, Any], list[Any]]  # from what is shared and what a task has loaded, to the chunks

_TASKS_AT_ONCE = 8  # for each thread, where not all fit


def as_they_are(_: Any, chunks: list[Any]) -> list[Any]:
    return chunks


def _load(chunk: Any, source: Any) -> None:
    chunk.load(source[chunk.rows])


@read_only
def _store(chunk: Any, rows_of: Callable[[Any], Any], target: Any) -> None:
    target[chunk.rows] = to_host(rows_of(chunk))


@read_only
def _gather(chunk: Any, rows_of: Callable[[Any], Any], shape: tuple[int, int], target: dict[str, HostArray]) -> None:
    """The first chunk to come makes the array, since that tells which device it is filled from."""
    rows = rows_of(chunk)
    own = (target["all"] if target else target.setdefault("all", empty_on_host(shape, rows)))[chunk.rows]
    if on_gpu(rows):
        rows.get(out=own)
    else:
        own[...] = to_host(rows)


class _Spill:
    """On the library with which Dask's workers spill."""

    def __init__(self) -> None:
        import zict

        self.folder = SharedFolder(temporary_directory())
        dumps = partial(pickle.dumps, protocol=5)
        self.data: MutableMapping[str, Any] = zict.Func(dumps, pickle.loads, zict.File(self.folder.path))

    def put(self, key: str, value: Any) -> None:
        with spilling(self.folder.path):
            self.data[key] = value


class LocalChunks:
    """Each of the `threads` keeps what its first tasks load, as many as are `held`, and spills the rest."""

    def __init__(
        self, tasks: Sequence[Task], shared: Any, view: View = as_they_are, threads: int = 1, held: int | None = None
    ) -> None:
        (self._shared,) = computed([shared], "threads")
        self._view = view
        self._held = len(tasks) if held is None else held
        self._spill = None if held is None else _Spill()
        self._chunks: dict[int, list[Any]] = {}
        self._runs = spread(range(len(tasks)), threads)
        at_once = len(tasks) if held is None else _TASKS_AT_ONCE
        for start in range(0, max(map(len, self._runs)), at_once):
            self._make(tasks, [run[start : start + at_once] for run in self._runs])

    def _make(self, tasks: Sequence[Task], numbers: list[Sequence[int]]) -> None:
        values = iter(
            computed([value for own in numbers for each in own for value in tasks[each].arguments], "threads")
        )
        arguments = {each: [next(values) for _ in tasks[each].arguments] for own in numbers for each in own}

        def make(thread: int) -> None:
            for number in limits.heeded(numbers[thread]):
                loaded = tasks[number].function(self._shared, *arguments.pop(number))
                if self._spill is None or number - self._runs[thread][0] < self._held:
                    self._chunks[number] = self._view(self._shared, loaded)
                else:
                    self._spill.put(f"loaded-{number}", loaded)

        in_threads(make, len(numbers))

    def _on(self, number: int, action: Callable[[list[Any]], Any], keeps_state: bool) -> Any:
        if number in self._chunks:
            return action(self._chunks[number])
        assert self._spill is not None
        chunks = self._view(self._shared, self._spill.data[f"loaded-{number}"])
        for chunk, state in zip(chunks, self._spill.data.get(f"state-{number}", ()), strict=False):
            chunk.state = state
        result = action(chunks)
        if keeps_state:
            self._spill.put(f"state-{number}", [chunk.state for chunk in chunks])
        return result

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        if self._spill is None and len(self._chunks) == 1:
            return apply(self._chunks[0], function, *args, combine=combine)

        def action(chunks: list[Any]) -> Any:
            return apply(chunks, function, *args, combine=combine)

        def run(thread: int) -> Any:
            return apply(
                self._runs[thread], self._on, action, not getattr(function, "is_read_only", False), combine=combine
            )

        return reduce(combine, in_threads(run, len(self._runs)))

    def load(self, source: Any) -> None:
        """Give each chunk its rows of an array with one for each measure."""
        self(_load, source)

    def store(self, rows_of: Callable[[Any], HostArray], target: Any) -> None:
        """Fill such an array."""
        self(_store, rows_of, target)

    def rows(self, rows_of: Callable[[Any], HostArray], shape: tuple[int, int]) -> Any:
        self(_gather, rows_of, shape, target := dict[str, HostArray]())
        return target["all"]
