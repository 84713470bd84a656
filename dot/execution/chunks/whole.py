"""A job that is too small to gain from a cluster, or cannot be cut: its whole solver runs in one task.

If it takes longer than a second, a further task goes on from what the last one left, and so on. Between them the
driver sees to limits, progress and checkpoints. Dask may run a task twice, so it copies the arrays that it may change.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from dot.arrays.blockwise import unique
from dot.arrays.functions import on_gpu, on_host
from dot.execution.chunks.packing import put_together, taken_apart
from dot.execution.deadline import Deadline
from dot.execution.workers.allocator import reusing_freed_memory
from dot.geometry.operator import Operator
from dot.parallel import limits
from dot.parallel.chunks import idle_threads, map_in_threads, read_only, with_idle_threads
from dot.problems.request import MAX_ITER
from dot.solvers.entropic.diffusion import Diffusion
from dot.solvers.state import Progress

if TYPE_CHECKING:
    from dot.execution.workers.lineage import TracedCluster
    from dot.execution.workers.tasks import Call
    from dot.problems.options import Options

TASK_SECONDS = 1.0  # of the first task
_LONGEST_TASK = 3.0


@dataclass
class LoadedSolver:
    """A solver where its data are. A job sees the same of one that is `InOneTask`."""

    solver: Any
    facts: Any  # what only the data can tell
    chunks: Any = None
    constants: Sequence[Any] = ()  # arrays that no call changes

    @property
    def known_facts(self) -> Any:
        """Those that take no further task."""
        return self.facts

    def ask(self, function: Callable[..., Any], state: Any, *args: Any) -> Any:
        """``function(built, state, *args)``."""
        return function(self, state, *args)

    def resume(self, function: Callable[..., Progress], saved: Progress, *args: Any) -> Progress:
        """The same, for a function that gives the state to go on from."""
        return function(self, saved, *args)


def finished(built: LoadedSolver, state: Progress) -> tuple[Any, dict[str, float]]:
    """To `ask` for: the bounds, and the row of the history that has gained them."""
    return built.solver.finish(state), state.report


class PastIteration(NamedTuple):
    iteration: int
    report: dict[str, float]
    seconds_ago: float


@dataclass(kw_only=True)
class TaskProgress(Progress):
    """The small part of a state that the driver reads, with the iterations before the last."""

    passed: list[PastIteration] = field(default_factory=list)


class _Ended(NamedTuple):
    """What the last task gives in place of the solver."""

    progress: TaskProgress
    facts: Any
    answer: Any


def _is_array(value: Any) -> bool:
    return bool(on_host(value) or on_gpu(value)) and value.ndim > 0


def _is_large(value: Any) -> bool:
    return _is_array(value) or isinstance(value, Operator | Diffusion)


def _left(built: LoadedSolver, state: Progress | None, progress: TaskProgress) -> dict[str, Any]:
    """With the arrays in plain sight, so that Dask counts them and dask-cuda spills them."""
    rest, parts = taken_apart((built, state), _is_large)
    constants = set(map(id, built.constants))
    changing = {number for number, part in enumerate(parts) if _is_array(part) and id(part) not in constants}
    return {"rest": rest, "parts": dict(enumerate(parts)), "changing": changing, "progress": progress}


def _copy_of(left: dict[str, Any], is_read_only: bool) -> tuple[LoadedSolver, Any]:
    """Operators only keep caches, and need no copy."""
    parts = list(left["parts"].values())
    numbers = [] if is_read_only else sorted(left["changing"])
    for number, copy in zip(
        numbers, map_in_threads(_copy, [parts[each] for each in numbers], idle_threads.get()), strict=True
    ):
        parts[number] = copy
    built, state = put_together(left["rest"], parts)
    return built, state


def _copy(array: Any) -> Any:
    return array.copy(order="K")


def _summary(state: Progress) -> TaskProgress:
    return TaskProgress(iterations=state.iterations, status=state.status, report=state.report)


def _iterated(
    built: LoadedSolver,
    state: Any,
    seconds: float,
    deadline: Deadline,
    max_iter: int,
    answer: Callable[..., Any] | None,
) -> Any:
    state = state or built.solver.start()
    began = time.monotonic()
    passed: list[tuple[int, dict[str, float], float]] = []
    while True:
        with limits.watching(limits.Watch(deadline.has_passed)):
            built.solver.step(state)
        now = time.monotonic()
        if (has_ended := state.status or state.iterations >= max_iter) or now > began + seconds:
            break
        passed.append((state.iterations, state.report, now))
    progress = _summary(state)
    progress.passed = [PastIteration(iteration, report, now - then) for iteration, report, then in passed]
    if has_ended and answer is not None:
        return _Ended(progress, built.facts, answer(built, state))
    return _left(built, state, progress)


def _resumed(built: LoadedSolver, _: Any, function: Callable[..., Progress], *args: Any) -> dict[str, Any]:
    state = function(built, *args)
    return _left(built, state, _summary(state))


def _waiting(built: LoadedSolver, _: None) -> dict[str, Any]:
    return _left(built, None, TaskProgress())


@read_only
def _facts(built: LoadedSolver, _: Any) -> Any:
    return built.facts


def _first(threads: int, function: Callable[..., Any], args: tuple[Any, ...], build: Any, *values: Any) -> Any:
    with reusing_freed_memory(), with_idle_threads(threads):
        return function(build(*values), None, *args)


def _next(threads: int, function: Callable[..., Any], args: tuple[Any, ...], left: dict[str, Any]) -> Any:
    with reusing_freed_memory(), with_idle_threads(threads):
        return function(*_copy_of(left, getattr(function, "is_read_only", False)), *args)


def _progress_of(left: dict[str, Any]) -> TaskProgress:
    progress: TaskProgress = left["progress"]
    return progress


class InOneTask:
    """The driver's side. `build` gives a `LoadedSolver`, and `answer` is what the job will `ask` of that at its end."""

    def __init__(
        self, cluster: "TracedCluster", build: "Call", answer: Callable[..., Any], options: "Options", threads: int
    ) -> None:
        self._threads = threads
        self._seconds = TASK_SECONDS
        self._cluster = cluster
        self._build = build
        self._answer = answer
        self._options = options
        self._left: Any = None  # an array of one block
        self._ended: _Ended | None = None
        self._facts: Any = None

    @property
    def solver(self) -> "InOneTask":
        return self

    def _task(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        from dot.execution.workers.tasks import Call

        if self._left is None:
            call = Call(_first, self._threads, function, args, self._build, *self._build.needs)
        else:
            call = Call(_next, self._threads, function, args, self._left.to_delayed(optimize_graph=False)[0, 0])
        return self._cluster.persist(self._cluster.blocks(name, [call]))[0]

    def _advance(self, name: str, function: Callable[..., Any], *args: Any) -> TaskProgress:
        cluster = self._cluster
        left = self._task(name, function, *args)
        (future,) = cluster.futures_of(left)
        cluster.wait(future)
        if future.type is _Ended:
            (self._ended,) = cluster.gather([future])
            assert self._ended is not None
            return self._ended.progress
        with cluster.connected():
            report = cluster.client.submit(_progress_of, future, key=unique("progress"))
        progress: TaskProgress = cluster.gather([report])[0]
        (self._left,) = cluster.lineage.cut(left) if cluster.lineage.is_due() else (left,)
        return progress

    @property
    def facts(self) -> Any:
        if self._ended is not None:
            return self._ended.facts
        if self._facts is None:
            if self._left is None:
                self._advance("set-up", _waiting)
            self._facts = self.ask(_facts, TaskProgress())
        return self._facts

    @property
    def known_facts(self) -> Any:
        return self._facts

    def start(self) -> TaskProgress:
        return TaskProgress()

    def step(self, state: TaskProgress) -> None:
        options = self._options
        left = options.limits.ends - time.time()
        seconds = min(self._seconds, left, options.storage.checkpoint_every or left)
        self._seconds = min(2 * self._seconds, _LONGEST_TASK)  # so the copies between tasks weigh ever less
        answer = self._answer if options.storage.store is None else None  # a store may want the state too
        limit = Deadline.of(options.limits), options.limits.max_iter or MAX_ITER
        vars(state).update(vars(self._advance("solve", _iterated, seconds, *limit, answer)))

    def ask(self, function: Callable[..., Any], _: Any, *args: Any) -> Any:
        if self._ended is not None:
            assert function is self._answer
            return self._ended.answer
        task = self._task(getattr(function, "func", function).__name__, function, *args)
        return self._cluster.gather(self._cluster.futures_of(task))[0]

    def resume(self, function: Callable[..., Progress], saved: Progress, *args: Any) -> Progress:
        progress = self._advance("resume", _resumed, function, saved, *args)
        (self._left,) = self._cluster.lineage.cut(self._left)  # it may have read a checkpoint that a later one removes
        return progress
