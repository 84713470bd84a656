"""The one loop that runs every job: its deadline, progress, the store's claim, checkpoints and recovery."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from dot.errors import JobError
from dot.execution import signals
from dot.execution.job import Job, R
from dot.execution.progress import Listener, listening
from dot.execution.watch import Watcher
from dot.execution.workers.connect import as_cluster
from dot.execution.workers.executor import WorkersLost
from dot.execution.workers.visibility import require_workers_see, workers_see
from dot.parallel.limits import Stopped
from dot.problems.options import Storage

if TYPE_CHECKING:  # Zarr is slow to import, and many jobs never need it
    from dot.store.root import Store

logger = logging.getLogger("dot")

_SAVING_SHARE = 0.03  # of the time, at most, unless the user names an interval
_LOOK_SECONDS = 2.0
_MOST_LOSSES = 3


def check_store(storage: Storage) -> None:
    """Refuse an output that cannot be used, before any work."""
    if storage.store is not None:
        from dot.store.root import check_target

        check_target(storage.store)


def run(job: Job[R]) -> R:
    """Run a job to its end or to a limit, from whatever its store holds, and return its result."""
    storage = job.options.storage
    with listening(job.options.progress) as listener, contextlib.ExitStack() as stack:
        job.watcher = Watcher(job.options, job.executor, listener)
        stack.enter_context(job.watcher.naming_phases())
        try:
            identity = _recovering(job, lambda _: _prepare(job, with_identity=storage.store is not None))
            if storage.store is None:
                return _solved(job, listener)
            if (done := _finished_store(storage, identity)) and (result := job.stored_result(done)) is not None:
                return result
            with _claimed(job, identity):
                return _solved(job, listener, identity["fingerprint"])
        except Stopped:
            return job.so_far()


def _prepare(job: Job[R], with_identity: bool = False) -> dict[str, Any]:
    """Return what the root of a store says of the job, if that is wanted."""
    with job.watcher.phase("reading the measures and costs"):
        job.prepare()
        return {"kind": job.kind, "fingerprint": job.fingerprint(), **job.description()} if with_identity else {}


def _finished_store(storage: Storage, identity: Mapping[str, Any]) -> "Store | None":
    """Return the store if it already holds this job's answer. That needs no lock and no right to write."""
    from dot.store.root import Store, attributes, require_same_job

    if storage.overwrite or (found := attributes(storage.store)) is None:
        return None
    require_same_job(storage.store, found, identity)
    return Store(storage.store) if found["finished"] else None


@contextlib.contextmanager
def _claimed(job: Job[R], identity: Mapping[str, Any]) -> Iterator[None]:
    """Meanwhile the store is the job's alone. A cluster keeps there the state from which it would replay."""
    from dot.store.root import claim

    location = job.options.storage.store
    if job.workers_write:
        require_workers_see(job.executor, location)
    with claim(location, identity, job.overwrites) as store, contextlib.ExitStack() as stack:
        job.store = store
        if (cluster := as_cluster(job.executor)) and (job.workers_write or workers_see(cluster, location)):
            stack.enter_context(cluster.lineage.kept_in(store.fence.scratch))
        yield
        store.consolidate()


def _solved(job: Job[R], listener: Listener | None, fingerprint: Mapping[str, Any] | None = None) -> R:
    """With a store, Ctrl-C and SIGTERM wait until the work is saved."""
    if (result := job.take_up()) is not None:
        return result
    if job.store is not None and fingerprint is not None:
        job.store.upgrade(fingerprint)

    def attempt(is_repeated: bool) -> None:
        if is_repeated:
            _prepare(job)
        _advance(job, listener)

    with signals.deferred(job.store is not None):
        try:
            _recovering(job, attempt)
        except Stopped:
            signals.raise_if_requested()
            raise
    with job.watcher.phase("saving the result" if job.store else "gathering the result", may_stop=False):
        return job.end()


def _advance(job: Job[R], listener: Listener | None) -> None:
    every = job.options.storage.checkpoint_every
    look_due = time.monotonic() + _LOOK_SECONDS
    save_due = time.monotonic() + (every or job.save_seconds)
    with contextlib.closing(job.steps()) as steps:
        for report in steps:
            if listener is not None:
                listener(report)
            if time.monotonic() >= look_due:
                job.look_round()
                look_due = time.monotonic() + _LOOK_SECONDS
            if job.store is not None and (began := time.monotonic()) >= save_due:
                job.save()
                ended = time.monotonic()
                save_due = ended + (every or max(job.save_seconds, (ended - began) / _SAVING_SHARE))


def _recovering(job: Job[R], attempt: Callable[[bool], Any]) -> Any:
    """Dask makes up for lost workers. Only where it gives up is the `attempt` repeated, and told that it is."""
    losses, furthest = 0, -1
    while True:
        try:
            return attempt(losses > 0)
        except WorkersLost as loss:
            losses = 1 if job.done > furthest else losses + 1
            furthest = max(furthest, job.done)
            if losses >= _MOST_LOSSES:
                raise JobError(
                    f"Workers were lost {losses} times in a row with no progress between ({loss}). They may be "
                    "running out of memory: give them more, or lower memory_limit. What was stored is kept."
                ) from loss
            logger.warning("Recovering, because %s.", loss)
            time.sleep(0.5 * losses)  # the scheduler needs a moment to notice
            signals.raise_if_requested()
