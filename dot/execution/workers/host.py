"""The worker's side of chunks that stay in place.

They are kept outside Dask's data, so that they can change in place and leave no history on the scheduler.
A long-running task, the anchor, stands for them: while it runs, an adaptive cluster keeps the worker, and when
its client dies, the chunks go. Calls come down a tree of workers, over Dask's own connections.
"""

import asyncio
import contextlib
import pickle
import threading
import time
import traceback
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import reduce
from typing import Any, TypedDict

import cloudpickle
from distributed import WorkerPlugin, secede

from dot.chunks import Combine, apply, in_threads
from dot.execution.workers.allocator import reusing_freed_memory
from dot.execution.workers.executor import WorkersLost
from dot.execution.workers.tasks import CurrentTask, explained, is_leaving, unique
from dot.execution.workers.tenancy import Node, Tenancy
from dot.parts import as_member

NAME = "dask-ot"
_LINGER_SECONDS = 20.0  # that a closing worker waits for its job's next call
_lock = threading.Lock()
calling: ContextVar[tuple["Host", Tenancy]] = ContextVar("calling")


class Reply(TypedDict):
    value: bytes  # pickled
    is_error: bool
    is_losing_workers: bool


def checked(reply: Any, address: str) -> Reply:
    """What is no reply is the error of a connection, or the silence of a worker that was restarted."""
    if not isinstance(reply, dict):
        raise WorkersLost(f"worker {address} is gone")
    if reply["is_error"]:
        raise pickle.loads(reply["value"])
    return Reply(value=reply["value"], is_error=False, is_losing_workers=reply["is_losing_workers"])


def _failure(error: Exception) -> Reply:
    if error.__cause__ is not None and not isinstance(error, WorkersLost):
        error.add_note("On the worker:\n" + "".join(traceback.format_exception(error.__cause__)))
    return Reply(value=cloudpickle.dumps(error), is_error=True, is_losing_workers=False)


def _combined(combine: Combine, own: Any, replies: list[Reply]) -> bytes:
    return bytes(cloudpickle.dumps(reduce(combine, (pickle.loads(reply["value"]) for reply in replies), own)))


class Host(WorkerPlugin):
    def setup(self, worker: Any) -> None:
        self.worker = worker
        self.tenancies: dict[str, Tenancy] = {}
        self._closed = threading.Event()
        self._loop = asyncio.get_running_loop()
        # Not the worker's own threads: a call may wait for other workers, which may call back.
        self._threads = ThreadPoolExecutor(1024, "dask-ot-call")
        worker.handlers.update(dask_ot_call=self.call_once, dask_ot_post=self.post, dask_ot_evict=self.evict)
        worker.handlers.update(dask_ot_has=self.has)

    async def teardown(self, worker: Any) -> None:
        """A worker that closes in good order stays until its jobs have saved."""
        began = time.monotonic()
        while any(each.may_go_on(began, _LINGER_SECONDS) for each in list(self.tenancies.values())):
            await asyncio.sleep(0.05)
        self._closed.set()
        for tenant in list(self.tenancies):
            self.evict(tenant)
        self._threads.shutdown(wait=False)

    def admit(self, tenant: str, memory: float, capacity: float) -> Tenancy | None:
        with _lock:
            taken = sum(each.memory for each in list(self.tenancies.values()))
            if taken and taken + memory > capacity:
                return None
            return self.tenancies.setdefault(tenant, Tenancy(memory))

    def evict(self, tenant: str) -> None:
        if (tenancy := self.tenancies.pop(tenant, None)) is not None:
            tenancy.end()

    def has(self, tenant: str) -> bool:
        return tenant in self.tenancies

    def tenancy(self, tenant: str) -> Tenancy:
        if (tenancy := self.tenancies.get(tenant)) is None:
            raise WorkersLost("a worker was restarted")
        return tenancy

    def wait_for(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        """From any thread but the event loop's. That loop may stop, and a thread left waiting would block the exit."""
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        while not wait([future], timeout=1).done:
            if self._closed.is_set():
                raise WorkersLost("a worker has closed")
        return future.result()

    async def send(self, address: str, operation: str, **message: Any) -> Any:
        """None if that worker cannot be reached. It tries twice: Dask cuts all connections to one that retires."""
        for _ in range(2):
            with contextlib.suppress(OSError, RuntimeError):  # the second from a pool that is closing
                return await getattr(self.worker.rpc(address), operation)(**message)
        return None

    async def ask(self, address: str, **message: Any) -> Reply:
        if address == self.worker.address:
            return checked(await self.call(**message), address)
        return checked(await self.send(address, "dask_ot_call", key=unique("call"), **message), address)

    def post(self, tenant: str, key: Any, value: Any) -> bool:
        if (tenancy := self.tenancies.get(tenant)) is not None:
            tenancy.deliver(tuple(key), value)
        return tenancy is not None

    async def call_once(self, tenant: str, name: str, request: bytes, key: str) -> Reply:
        """A call that comes again, because its reply was lost, gets the same reply. Its chunks have moved on."""
        latest = self.tenancies[tenant].latest if tenant in self.tenancies else {}
        if name not in latest or latest[name][0] != key:
            latest[name] = key, asyncio.ensure_future(self.call(tenant, name, request))
        return await asyncio.shield(latest[name][1])

    async def call(self, tenant: str, name: str, request: bytes) -> Reply:
        """Run a request on the chunks here and further down the tree, and combine the results."""
        try:
            with explained():
                tenancy = self.tenancy(tenant)
                tenancy.calls += 1
                try:
                    return await self._relay(tenancy, tenant, name, request)
                finally:
                    tenancy.calls -= 1
                    tenancy.last_call = time.monotonic()
        except Exception as error:
            return _failure(error)

    async def _relay(self, tenancy: Tenancy, tenant: str, name: str, request: bytes) -> Reply:
        node = tenancy.nodes[name]
        # The first error is passed up at once: the other members of a team would wait for ever.
        (combine, own), *replies = await asyncio.gather(
            self._loop.run_in_executor(self._threads, self._run, tenancy, node, request),
            *(self.ask(child, tenant=tenant, name=name, request=request) for child in node.children),
        )
        value = await self._loop.run_in_executor(self._threads, _combined, combine, own, replies)
        tenancy.is_losing_workers |= is_leaving(self.worker) or any(reply["is_losing_workers"] for reply in replies)
        return Reply(value=value, is_error=False, is_losing_workers=tenancy.is_losing_workers)

    def _run(self, tenancy: Tenancy, node: Node, request: bytes) -> Any:
        function, args, combine = pickle.loads(request)

        def run(number: int) -> Any:
            token = calling.set((self, tenancy))
            try:
                with node.groups[number].lock, as_member(node.team):
                    return apply(node.groups[number].chunks, function, *args, combine=combine)
            finally:
                calling.reset(token)

        return combine, reduce(combine, in_threads(run, len(node.groups)))


def host_of(worker: Any) -> Host | None:
    host: Host | None = worker.plugins.get(NAME)
    return host


async def _added(worker: Any) -> Host:
    if host_of(worker) is None:
        await worker.plugin_add(plugin=Host(), name=NAME, catch_errors=False)
    return worker.plugins[NAME]


def anchor(tenant: str, memory: float, capacity: float) -> None:
    """The task that lasts as long as a job stays on this worker. It ends at once if other jobs leave no room."""
    task = CurrentTask()
    secede()
    host = asyncio.run_coroutine_threadsafe(_added(task.worker), task.worker.loop.asyncio_loop).result()
    if (tenancy := host.admit(tenant, memory, capacity)) is None:
        return
    with reusing_freed_memory():
        while not tenancy.ended.wait(0.25):
            if task.is_cancelled():
                host.evict(tenant)


def is_admitted(tenant: str, dask_worker: Any = None) -> bool:
    host = host_of(dask_worker)
    return host is not None and host.has(tenant)
