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
from dot.execution.scan import scanned
from dot.execution.workers.connect import connect
from dot.execution.workers.executor import Executor, OutOfTime, Task
from dot.execution.workers.threads import Threads
from dot.geometry.cost_range import range_of
from dot.geometry.domain import Domain
from dot.geometry.spaces import Space, Sphere, resolved
from dot.io.collection import Collection, has_clouds, pieces, shape_of
from dot.problems import fingerprints
from dot.problems.channels import Channels
from dot.problems.options import Options, Resources
from dot.problems.spaces import Placed, placed


def seconds_left(deadline: Deadline) -> float | None:
    """As the `max_time` of an inner job."""
    if deadline.seconds == math.inf:
        return None
    return (
        0.0 if deadline.has_passed() else max(deadline.began + deadline.seconds + deadline.compiled - time.time(), 0.0)
    )


def resources_of(resources: Resources) -> dict[str, Any]:
    """For an inner job that has the whole cluster."""
    return {name: getattr(resources, name) for name in ("client", "worker_timeout", "memory_limit")}


def share_of_memory(executor: Executor, resources: Resources) -> tuple[int, float]:
    """The threads, and the bytes that each may take."""
    workers = executor.workers()
    least = min(min(each.memory, resources.memory_limit or math.inf) / each.threads for each in workers)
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
    with connect(options) as executor, contextlib.suppress(OutOfTime):
        _, memory = share_of_memory(executor, options.resources)
        common = _Common(function, shared, Deadline.of(options.limits), memory)

        def tasks() -> Iterator[Task]:
            for count, piece in enumerate(work):
                if count and common.deadline.has_passed(executor):
                    return
                (data,) = pieces(piece.measures, len(piece.measures))
                yield Task(_run, (data, piece._replace(measures=replace(piece.measures, _data=None))))

        yield from executor.stream(tasks(), common)


def _digests(piece: Any, *_: Any) -> bytes:
    return fingerprints.row_digests(np.ma.filled(piece, 0) if np.ma.isMaskedArray(piece) else piece)


def placement_of(measures: Collection, space: Space | None, options: Options) -> Placed:
    """Return the space and the cost of each of the inner jobs."""
    if options.channels is None:
        return placed([measures], space, options, "the measures")
    channels = Channels.of([measures], options.channels)
    return placed(channels.layers(0), channels.space(space), options, "the measures")


def identity_of(
    kind: str, measures: Collection, space: Space | None, options: Options, settings: Mapping[str, Any], *more: Any
) -> dict[str, Any]:
    """What tells this job from another in a store. Without one, nothing is read."""
    found = placement_of(measures, space, options)
    space = space and resolved(space)
    # Of a space that was not given, the bins tell all but how they were taken.
    is_round = isinstance(found.space, Sphere) or any(getattr(found.space, "periodic", ()))
    described = fingerprints.describe(found.space if space is None and is_round else space, found.cost)
    described |= {"cost": fingerprints.describe(found.space, found.cost)["cost"], "density": found.density or None}
    job = {"kind": kind, "settings": described | dict(settings)}
    if options.storage.store is None:
        return job
    if has_clouds(measures) and callable(options.cost):
        raise InputError("A store could not tell this cost function from another. Name a cost, or leave the store out.")
    with connect(options) as executor:
        digests = b"".join(scanned(executor, measures, _digests))
        costs_digest = space and fingerprints.space_digest(
            [space], next(executor.stream([Task(range_of, ())], costs.whole(space, 0)))
        )
    bins = fingerprints.digest(shape_of(measures, 0), measures.spacing or (), *measures._bins.axes.values())
    parts = {"measures": fingerprints.digest(digests), "labels": fingerprints.digest(*measures.labels or ())}
    return job | {
        "fingerprint": parts | {"space": f"{costs_digest} {bins}", "other inputs": fingerprints.digest(*more)}
    }
