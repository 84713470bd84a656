"""What the jobs that are made of other jobs share: running those as tasks, knowing their input, and reporting."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.errors import InputError, quietly
from dot.execution import costs
from dot.execution.deadline import Deadline
from dot.execution.progress import Listener
from dot.execution.workers.connect import connect
from dot.execution.workers.executor import OutOfTime, Task
from dot.execution.workers.threads import Threads
from dot.geometry.cost_range import range_of
from dot.geometry.domain import Domain
from dot.geometry.spaces import Space, resolved
from dot.io.collection import Collection, has_clouds, pieces, shape_of
from dot.problems import fingerprints
from dot.problems.options import Options
from dot.problems.spaces import check_space

_NUMBERS_AT_ONCE = 2**21


def seconds_left(deadline: Deadline) -> float | None:
    """As the `max_time` of an inner job."""
    if deadline.seconds == math.inf:
        return None
    return (
        0.0 if deadline.has_passed() else max(deadline.began + deadline.seconds + deadline.compiled - time.time(), 0.0)
    )


def resources_of(options: Options) -> dict[str, Any]:
    """For an inner job that has the whole cluster."""
    return {name: getattr(options, name) for name in ("client", "worker_timeout", "memory_limit")}


def share_of_memory(options: Options) -> tuple[int, float]:
    """The threads, and the bytes that each may take."""
    with connect(options) as executor:
        workers = executor.workers()
    least = min(min(each.memory, options.memory_limit or math.inf) / each.threads for each in workers)
    return sum(each.threads for each in workers), least


class Piece(NamedTuple):
    number: int
    measures: Collection
    options: Mapping[str, Any]


class _Common(NamedTuple):
    function: Callable[..., Any]
    options: Mapping[str, Any]
    deadline: Deadline
    memory: float


def _run(common: _Common, data: Any, piece: Piece) -> tuple[int, Any]:
    alone = {"client": Threads(1, common.memory), "max_time": seconds_left(common.deadline)}
    with quietly():
        return piece.number, common.function(
            replace(piece.measures, _data=data), **common.options, **piece.options, **alone
        )


def as_tasks(
    function: Callable[..., Any], shared: Mapping[str, Any], work: Iterable[Piece], options: Options
) -> Iterator[tuple[int, Any]]:
    """``function(measures, **options)`` for each piece, on one thread each, with its number, as they end."""
    if isinstance(space := shared.get("space"), Domain) and resolved(space) is space:
        space.paths  # noqa: B018  # set up here once, and not on every worker
    common = _Common(function, shared, Deadline.of(options.limits), share_of_memory(options)[1])
    with connect(options) as executor, contextlib.suppress(OutOfTime):

        def tasks() -> Iterator[Task]:
            for count, piece in enumerate(work):
                if count and common.deadline.has_passed(executor):
                    return
                (data,) = pieces(piece.measures, len(piece.measures))
                yield Task(_run, (data, piece._replace(measures=replace(piece.measures, _data=None))))

        yield from executor.stream(tasks(), common)


def _digests(_: None, piece: Any, number: int) -> tuple[int, bytes]:
    return number, fingerprints.row_digests(np.ma.filled(piece, 0) if np.ma.isMaskedArray(piece) else piece)


def identity_of(
    kind: str, measures: Collection, space: Space | None, options: Options, settings: Mapping[str, Any], *more: Any
) -> dict[str, Any]:
    """What tells this job from another in a store. Without one, nothing is read."""
    if space is not None:
        check_space(space)
        space = resolved(space)
    described = fingerprints.describe(space, options.cost) | {"density": options.density or None}
    job = {"kind": kind, "settings": described | dict(settings)}
    if options.store is None:
        return job
    if has_clouds(measures) and callable(options.cost):
        raise InputError("A store could not tell this cost function from another. Name a cost, or leave the store out.")
    rows = max(1, _NUMBERS_AT_ONCE // math.prod(shape_of(measures, 0)))
    with connect(options) as executor:
        tasks = (Task(_digests, (piece, number)) for number, piece in enumerate(pieces(measures, rows)))
        digests = b"".join(found for _, found in sorted(executor.stream(tasks, None)))
        costs_digest = space and fingerprints.space_digest(
            [space], next(executor.stream([Task(range_of, ())], costs.whole(space, 0)))
        )
    bins = fingerprints.digest(shape_of(measures, 0), measures.spacing or (), *measures._axes.values())
    parts = {"measures": fingerprints.digest(digests), "labels": fingerprints.digest(*measures.labels or ())}
    return job | {
        "fingerprint": parts | {"space": f"{costs_digest} {bins}", "other inputs": fingerprints.digest(*more)}
    }


def counting(listener: Listener | None, done: int, total: int, unit: str) -> Callable[[int], None]:
    """A function to call with the number of pieces that have just ended."""
    began, before = time.monotonic(), done

    def advance(count: int) -> None:
        nonlocal done
        done += count
        seconds = time.monotonic() - began
        rate = (done - before) / seconds
        if listener is not None:
            left = (total - done) / rate
            listener({"done": done, "total": total, "seconds": seconds, "rate": rate, "seconds_left": left, unit: done})

    return advance
