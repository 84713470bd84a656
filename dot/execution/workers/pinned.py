"""Passes over chunks that stay on the workers of a cluster."""

import asyncio
import contextlib
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from distributed import Client, Future, KilledWorker, worker_client
from distributed.comm import CommClosedError

from dot.chunks import Combine, add
from dot.errors import InputError, JobError
from dot.execution.workers import residents
from dot.execution.workers.executor import FAN_IN, WorkersLost

_WATCH_SECONDS = 1.0
LOSSES = (KilledWorker, CancelledError, asyncio.CancelledError, CommClosedError)


def unique(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Sort what a task can end in: a loss to recover from, the user's input, or a failure."""
    try:
        yield
    except LOSSES as error:
        raise WorkersLost("a worker died") from error
    except (InputError, JobError, WorkersLost):
        raise
    except Exception as error:
        raise JobError(f"A task failed on a worker with {type(error).__name__}: {error}") from error


def gather_watching(client: Client, futures: Sequence[Future], addresses: Collection[str]) -> list[Any]:
    """Gather results. A task pinned to a dead worker would wait for ever, so watch the workers meanwhile."""

    async def watch() -> Any:
        results = asyncio.ensure_future(client.gather(list(futures), asynchronous=True))
        try:
            while not (await asyncio.wait([results], timeout=_WATCH_SECONDS))[0]:
                if gone := set(addresses) - set(await client.nthreads()):
                    raise WorkersLost(f"worker {min(gone)} is gone")
            if results.cancelled():
                raise WorkersLost("a worker died")
            return results.result()
        finally:
            results.cancel()

    with explained():
        return list(client.sync(watch))


def _combine(combine: Combine, *results: Any) -> Any:
    return reduce(combine, results)


@dataclass
class Pinned:
    """`Chunks` on a cluster. It can be sent to a worker, whose chunk then calls these chunks in turn."""

    groups: list[tuple[str, str]]  # name and address
    client: Client | None = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pinned, (self.groups, None)

    def __call__(self, function: Callable[..., Any], *args: Any, combine: Combine = add) -> Any:
        request = residents.Sealed((function, args, combine))
        if self.client is not None:
            return self._run(self.client, request, combine)
        with worker_client() as client, explained():
            # Scattered on this worker, the vectors go from worker to worker and not through the scheduler.
            return self._run(client, client.scatter(request, hash=False), combine)

    def _run(self, client: Client, request: Any, combine: Combine) -> Any:
        def pinned(address: str, prefix: str, *call: Any) -> tuple[str, Future]:
            return address, client.submit(*call, key=unique(prefix), workers=[address], allow_other_workers=False)

        token = unique("call")
        level = [pinned(address, "pass", residents.call, name, token, request) for name, address in self.groups]
        while len(level) > FAN_IN:
            groups = [level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN)]
            level = [
                pinned(group[0][0], "combine", _combine, combine, *(future for _, future in group)) for group in groups
            ]
        addresses = [address for _, address in self.groups]
        return reduce(combine, gather_watching(client, [future for _, future in level], addresses))
