"""Running a job to its end, with or without a store."""

import contextlib
import logging
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from dot.arrays.blockwise import is_chunked
from dot.errors import InputError
from dot.execution.driver import Driver
from dot.execution.job import Job, Variables
from dot.execution.progress import listening
from dot.execution.workers.executor import WorkersLost, as_cluster
from dot.execution.workers.visibility import require_workers_see, workers_see
from dot.parallel.limits import Stopped
from dot.problems.options import Options, Storage
from dot.results.base import dimensions_of
from dot.solvers.state import Status

if TYPE_CHECKING:  # Zarr is slow to import, and many jobs never need it
    from dot.store.root import Store

logger = logging.getLogger("dot")


class JobOutput(NamedTuple):
    variables: Variables
    description: Mapping[str, Any]
    store: "Store | None" = None
    was_stopped: bool = False  # within a pass, so that it has no potentials


def check_store(storage: Storage) -> None:
    """Refuse an output that cannot be used, before any work."""
    if storage.store is not None:
        from dot.store.root import check_target

        check_target(storage.store)


def as_released(storage: Storage, fingerprint: dict[str, Any], released: Callable[[], str]) -> dict[str, Any]:
    """For great circles, whose space release 59a105c knew by a hash of all its costs. That is `released`."""
    from dot.store.root import attributes

    found = None if storage.overwrite else attributes(storage.store)
    is_same = found is None or found["fingerprint"].get("space") == fingerprint["space"]
    return fingerprint if is_same else fingerprint | {"space": released()}


def finished_store(storage: Storage, job: Mapping[str, Any]) -> "Store | None":
    """The store, if it already holds this job's answer. That needs no lock and no right to write."""
    from dot.store.root import Store, attributes, require_same_job

    if storage.overwrite or (found := attributes(storage.store)) is None:
        return None
    require_same_job(storage.store, found, job)
    return Store(storage.store) if found["finished"] else None


def run(job: Job, options: Options) -> JobOutput:
    if options.storage.store is None and options.storage.checkpoint_every is not None:
        if (cluster := as_cluster(job.executor)) is None:
            raise InputError("The option checkpoint_every needs a store, or a cluster. Give one, or leave it out.")
        cluster.lineage.seconds = options.storage.checkpoint_every
    with listening(options.progress) as listener:
        driver = Driver(job, options, listener)
        try:
            fingerprint = driver.place(with_fingerprint=options.storage.store is not None)
            if options.storage.store is not None:
                return _run_in_store(driver, options, fingerprint)
            return JobOutput(_drive(driver, None), job.description())
        except Stopped:
            return JobOutput(driver.so_far(), job.description(), was_stopped=True)


def _drive(driver: Driver, store: "Store | None") -> Variables:
    variables = driver.run(store)
    if variables["status"] == Status.INFEASIBLE:
        raise InputError("The problem is infeasible: no plan with these masses avoids the forbidden moves.")
    return driver.job.completed(variables)


def _run_in_store(driver: Driver, options: Options, fingerprint: dict[str, Any]) -> JobOutput:
    from dot.store.checkpoint import stored_variables
    from dot.store.root import VERSION, claim

    job = driver.job
    identity = {"kind": job.kind, "fingerprint": fingerprint, **job.description()}
    overwrite = options.storage.overwrite
    if (done := finished_store(options.storage, identity)) is not None:
        earlier = _confirmed(job, done, stored_variables(done))
        if done.attributes["format_version"] == VERSION or job.is_answered_by(earlier):
            return JobOutput(earlier, done.attributes, done)
        logger.warning("The result in the store is less accurate than was asked for, so it is solved again.")
        overwrite = True
    if job.executor is not None and job.workers_write:
        require_workers_see(job.executor, options.storage.store)
    with claim(options.storage.store, identity, overwrite) as store:
        if store.attributes["variables"]:
            earlier = _confirmed(job, store, stored_variables(store))
            if store.attributes["finished"] or earlier["iterations"] >= options.limits.most_iterations:
                return JobOutput(earlier, store.attributes, store)
        store.upgrade(identity["fingerprint"])
        with _lineage_in(store, job):
            variables = _drive(driver, store)
            _store_result(job, store, variables)
    unread = {name: store.unread(name) for name in store.attributes["in_parts"]}
    return JobOutput(variables | unread, store.attributes, store)


def _lineage_in(store: "Store", job: Job) -> contextlib.AbstractContextManager[None]:
    cluster = as_cluster(job.executor)
    if cluster is None or not (job.workers_write or workers_see(cluster, store.location)):
        return contextlib.nullcontext()
    return cluster.lineage.kept_in(store.fence.scratch)


def _confirmed(job: Job, store: "Store", variables: Variables) -> Variables:
    from dot.store.root import another_job

    if not job.confirms(variables):
        raise another_job(store.location, "your function gives other values at the solution that it holds")
    return variables


def _store_result(job: Job, store: "Store", variables: Variables) -> None:
    from dot.store import checkpoint

    description = job.description()
    is_finished = bool(variables["status"] in (Status.CONVERGED, Status.STALLED))
    if store.attributes["variables"]:
        store.commit(variables=[])
    written = [name for name, values in variables.items() if is_chunked(values)]  # by the workers
    others = {name: values for name, values in variables.items() if name not in written}
    store.add({name: (dimensions_of(description["layout"], name), values) for name, values in others.items()})
    checkpoint.keep_only(
        store,
        [] if is_finished else store.attributes["checkpoints"],
        finished=is_finished,
        variables=list(variables),
        in_parts=written,
        solver=description["solver"],
        reason=description["reason"],
        potentials=_store_potentials(job, store) if job.keeps_potentials else None,
    )
    store.consolidate()


def _store_potentials(job: Job, store: "Store") -> str | None:
    from dot.store import checkpoint

    try:
        with checkpoint.new_slot(store) as slot:
            job.save_potentials(slot)
    except WorkersLost:  # the result is whole without them
        return None
    return slot.name
