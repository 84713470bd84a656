"""The driver's side of a job's stay on some workers: anchoring it, loading its chunks, and calling them."""

import asyncio
import contextlib
import time
import warnings
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from distributed import Client, Future

from dot.errors import JobError
from dot.execution.workers import host
from dot.execution.workers.executor import Task, WorkersLost, culled, is_dask, spread, waves
from dot.execution.workers.roster import scheduler_lost
from dot.execution.workers.tasks import Sealed, explained, unique, without_futures
from dot.execution.workers.tree import Seat, Tree, children_of, install

_WATCH_SECONDS = 1.0
_ANSWER_SECONDS = 3.0  # for a worker that the scheduler has given up


class Placing(NamedTuple):
    """The arguments of `Executor.place`."""

    tasks: Sequence[Task]
    addresses: Sequence[str]


@contextlib.contextmanager
def by_value() -> Iterator[None]:
    """Large inputs go in the graph on purpose: scattered data would be lost with its worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def started(client: Client, pieces: Sequence[Any]) -> list[Any]:
    """With futures in place of the Dask collections."""
    lazy = [piece for piece in pieces if is_dask(piece)]
    with by_value():
        futures = iter(client.compute(culled(lazy)) if lazy else ())
    return [next(futures) if is_dask(piece) else piece for piece in pieces]


def require_dask_ot(results: Mapping[str, Any]) -> None:
    """Among the results of ``client.run``, an OSError is only a worker that has gone."""
    for result in results.values():
        if isinstance(result, Exception) and not isinstance(result, OSError):
            raise JobError(f"A worker cannot run dask-ot; is it installed there? It said: {result!r}")


class Stay:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.tenant = unique("job")
        self.anchors: dict[str, Future] = {}
        self.is_losing_workers = False

    def _pinned(self, address: str, prefix: str, *call: Any) -> Future:
        return self.client.submit(*call, key=unique(prefix), workers=[address], allow_other_workers=False)

    def _polling(self) -> Iterator[None]:
        """A task that is pinned to a dead worker would wait for ever, so this watches the workers meanwhile."""
        began = watched = time.monotonic()
        while True:
            now = time.monotonic()
            time.sleep(min(0.002 + (now - began) / 10, 0.1))
            if now > watched + _WATCH_SECONDS:
                watched = now
                if gone := set(self.anchors) - set(self._sync(self.client.scheduler.ncores)):
                    raise WorkersLost(f"worker {min(gone)} is gone")
            yield

    def _sync(self, function: Any, *args: Any) -> Any:
        try:
            return self.client.sync(function, *args)
        except (OSError, AttributeError) as error:  # a closed client has no scheduler
            raise scheduler_lost() from error

    def anchor(self, capacities: Mapping[str, float], memory: float) -> bool:
        """False if other jobs leave no room on one of these workers."""
        waiting = [address for address in capacities if address not in self.anchors]
        for address in waiting:
            self.anchors[address] = self._pinned(address, "stay", host.anchor, self.tenant, memory, capacities[address])
        polling = self._polling()
        while waiting:
            next(polling)
            ask = partial(self.client.run, host.is_admitted, self.tenant, workers=waiting, on_error="return")
            found = self._sync(self._watched, ask)
            require_dask_ot(found)
            waiting = [address for address in waiting if found[address] is not True]
            if ended := [self.anchors[address] for address in waiting if self.anchors[address].done()]:
                _raise_if_failed(ended[0])
                return False
        return True

    def _send(self, value: Any, address: str) -> Future:
        try:
            return self.client.scatter(Sealed(value), workers=[address], hash=False, timeout=5)
        except (OSError, KeyError, ValueError, AssertionError) as error:
            if not isinstance(error, OSError) and address in self._sync(self.client.scheduler.ncores):
                raise
            raise WorkersLost(f"worker {address} is gone") from error

    def place(
        self, placings: Sequence[Placing], shared: Any, at_once: int | None, teams: Sequence[Sequence[str]] = ()
    ) -> list[Tree]:
        """A tree for each placing. They load side by side. A worker in one of `teams` has one thread of one of them."""
        channel = unique("chunks")
        team_of = {address: team for team in teams for address in team}
        trees = []
        seats = []
        groups = []
        for number, (tasks, addresses) in enumerate(placings):
            groups += spread(tasks, len(addresses))
            threads = Counter(addresses[: len(tasks)])
            children = children_of(list(threads))
            trees.append(Tree(self.tenant, f"{channel}/{number}", addresses[0], self._ask))
            seats += [
                (address, Seat(self.tenant, trees[-1].name, thread, count, children[address], team_of.get(address, ())))
                for address, count in threads.items()
                for thread in range(count)
            ]
        if shared is not None:
            shared = started(self.client, [shared])[0] if is_dask(shared) else self._send(shared, seats[0][0])
        for number, wave in enumerate(waves(groups, at_once)):
            self._load(
                [(*seat, own) for seat, own in zip(seats, wave, strict=True) if own], number * (at_once or 0), shared
            )
        return trees

    def _load(self, wave: list[tuple[str, Seat, Sequence[Task]]], first: int, shared: Any) -> None:
        lazy: list[list[Any]] = [[] for _ in wave]
        plain = [[without_futures(task, own) for task in tasks] for (*_, tasks), own in zip(wave, lazy, strict=True)]
        loaded = started(self.client, [value for own in lazy for value in own])[::-1]
        installs = [
            self._pinned(
                address,
                "load",
                install,
                Sealed(seat),
                first,
                self._send(tasks, address),
                shared,
                [loaded.pop() for _ in own],
            )
            for (address, seat, _), tasks, own in zip(wave, plain, lazy, strict=True)
        ]
        polling = self._polling()
        while installs:
            next(polling)
            for ended in [future for future in installs if future.done()]:
                _raise_if_failed(ended)
                installs.remove(ended)

    async def _tell(self, addresses: Sequence[str], operation: str, **message: Any) -> dict[str, Any]:
        """By way of the scheduler, which can reach even a worker that it has let go."""
        message["op"] = operation
        return dict(await self.client.scheduler.broadcast(msg=message, workers=list(addresses), on_error="ignore"))

    async def _still_there(self, addresses: Sequence[str], seconds: float) -> set[str]:
        """A worker that leaves in good order still answers."""
        try:
            found = await asyncio.wait_for(self._tell(addresses, "dask_ot_has", tenant=self.tenant), seconds)
        except TimeoutError:
            return set()
        return {address for address, has in found.items() if has}

    async def _call(self, root: str, **message: Any) -> Any:
        """The scheduler cuts its connections to a worker that retires, and a reply may be lost with them."""
        replies = await self._tell([root], "dask_ot_call", **message)
        if root not in replies and await self._still_there([root], _WATCH_SECONDS):
            replies = await self._tell([root], "dask_ot_call", **message)
        return replies.get(root)

    async def _watched(self, start: Callable[[], Awaitable[Any]]) -> Any:
        """A call to a dead worker would try to connect for half a minute, and one to a lost host may hang."""
        call = asyncio.ensure_future(start())
        try:
            while not (await asyncio.wait([call], timeout=_WATCH_SECONDS))[0]:
                gone = set(self.anchors) - set(await self.client.scheduler.ncores())
                gone -= await self._still_there(list(gone), _ANSWER_SECONDS)
                if gone:
                    raise WorkersLost(f"worker {min(gone)} is gone")
            return call.result()
        finally:
            call.cancel()

    def _ask(self, root: str, **message: Any) -> host.Reply:
        call = partial(self._call, root, key=unique("call"), **message)
        reply = host.checked(self._sync(self._watched, call), root)
        self.is_losing_workers |= reply["is_losing_workers"]
        return reply

    def end(self) -> None:
        async def evict() -> None:
            """Also from workers that seem gone: one that is closing would wait for this job."""
            is_whole = self.anchors.keys() <= set(await self.client.scheduler.ncores())
            seconds = _ANSWER_SECONDS if is_whole else _WATCH_SECONDS
            await asyncio.wait_for(self._tell(list(self.anchors), "dask_ot_evict", tenant=self.tenant), seconds)

        if self.anchors:
            with contextlib.suppress(JobError, RuntimeError):  # the cluster may be gone already
                self._sync(evict)
        for anchor in self.anchors.values():
            anchor.release()


def _raise_if_failed(future: Future) -> None:
    if future.status != "finished":
        with explained():
            future.result(timeout=_ANSWER_SECONDS)
