"""Running a job with its store: resuming, checkpoints, and the result."""

import contextlib
import logging
import math
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from dot.errors import ConvergenceWarning, InputError
from dot.jobs.options import Running
from dot.locations import is_url, nearest_folder, shown
from dot.runtime.driver import Driver, Keeper, Work
from dot.runtime.executor import Executor
from dot.runtime.progress import listening
from dot.state import State, Status

if TYPE_CHECKING:
    from dot.store.root import Store

logger = logging.getLogger("dot")

Variables = dict[str, Any]


def check_store(options: Running) -> None:
    """Refuse an output that cannot be used, before any work."""
    if options.store is not None:
        from dot.store.root import check_target

        check_target(options.store)


def workers_see(executor: Executor, location: str) -> bool:
    if is_url(location) or not executor.is_remote:
        return True
    with tempfile.NamedTemporaryFile(dir=nearest_folder(location), prefix=".dask-ot-") as probe:
        return all(executor.on_each(os.path.exists, probe.name).values())


def require_workers_see(executor: Executor, location: str) -> None:
    if not workers_see(executor, location):
        raise InputError(
            f"Not every worker can see {shown(location)}, and workers write to it. Use a shared file system or S3."
        )


def finished_store(options: Running, job: Mapping[str, Any]) -> "Store | None":
    """The store, if it already holds this job's answer. That needs no lock and no right to write."""
    from dot.store.root import Store, attributes, require_same_job

    if options.overwrite or (found := attributes(options.store)) is None:
        return None
    require_same_job(options.store, found, job)
    return Store(options.store) if found["finished"] else None


def stored_variables(store: "Store") -> Variables:
    """The result at the root, or else that of the newest checkpoint; empty before the first."""
    from dot.store import checkpoint

    if names := store.attributes["variables"]:
        return {name: store.read(name) for name in names}
    return vars(checkpoint.newest(store, lambda slot: slot.get("result")) or State())


class _StoreKeeper:
    """`opened` gives the store. A scratch store is made only when a job lasts until its first checkpoint."""

    def __init__(self, opened: Callable[[], "Store"], lasts: bool) -> None:
        self._opened, self.lasts = opened, lasts
        self._store = opened() if lasts else None

    def save(self, work: Work, state: State, history: State, result: Variables | None) -> None:
        from dot.store import checkpoint

        self._store = self._store or self._opened()
        if result is None and self.lasts:
            with contextlib.suppress(InputError):  # damage must not keep a new checkpoint from being made
                result = stored_variables(self._store)
            result = result and result | {"status": Status.UNSOLVED}
        with checkpoint.new_slot(self._store) as slot:
            slot.put("state", State(solver=work.save(state, slot), history=history))
            slot.put("result", State(**result or {}))
        logger.info("Checkpoint at iteration %d.", state.iterations)

    def note(self, row: dict[str, float]) -> None:
        if self._store is not None and self.lasts:
            self._store.commit(latest={name: float(value) for name, value in row.items() if math.isfinite(value)})

    def load(self, work: Work) -> tuple[State, State] | None:
        if self._store is None:
            return None
        from dot.store import checkpoint

        def read(slot: checkpoint.Slot) -> tuple[State, State]:
            saved = slot.get("state")
            return work.load(saved.solver, slot), saved.history

        if (found := checkpoint.newest(self._store, read)) is not None:
            logger.info("Resuming from iteration %d.", found[0].iterations)
        return found


@contextlib.contextmanager
def _scratch(executor: Executor | None, workers_write: bool) -> Iterator[Keeper | None]:
    """Without a store, checkpoints against the loss of workers go to Dask's temporary directory."""
    if executor is None or not executor.is_remote:
        yield None
        return
    import dask

    folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    if not os.path.isdir(folder) or (workers_write and not workers_see(executor, folder)):
        logger.warning(
            "The workers share no temporary folder with this process, so losing one restarts the job. Give a store."
        )
        yield None
        return
    with contextlib.ExitStack() as stack:

        def opened() -> "Store":
            from dot.store.root import claim

            place = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="dask-ot-", dir=folder, ignore_cleanup_errors=True)
            )
            return stack.enter_context(claim(place, {}, False))

        yield _StoreKeeper(opened, lasts=False)


def run(
    work: Work, options: Running, job: Callable[[], dict[str, Any]], dimensions: Callable[[str], tuple[str, ...]],
    executor: Executor | None = None, workers_write: bool = False, complete: Callable[[Variables], Variables] = dict,
) -> Variables:  # fmt: skip
    """Drive seated work to its end. `job` gives the store's identity, and `complete` adds what needs more solves."""

    def drive(keeper: Keeper | None) -> Variables:
        with listening(options.progress) as listener:
            variables = Driver(work, options.limits, keeper, listener).run()
        if variables["status"] == Status.INFEASIBLE:
            raise InputError("The problem is infeasible: no plan with these masses avoids the forbidden moves.")
        return complete(variables)

    if options.store is None:
        if options.checkpoint_every is not None and (executor is None or not executor.is_remote):
            raise InputError("The option checkpoint_every needs a store, or a cluster. Give one, or leave it out.")
        with _scratch(executor, workers_write) as keeper:
            return drive(keeper)
    from dot.store import checkpoint
    from dot.store.root import claim

    identity = job()
    if (done := finished_store(options, identity)) is not None:
        return stored_variables(done)
    if executor is not None and workers_write:
        require_workers_see(executor, options.store)
    with claim(options.store, identity, options.overwrite) as store:
        if store.attributes["variables"]:
            earlier = stored_variables(store)
            if store.attributes["finished"] or earlier["iterations"] >= options.limits.max_iter:
                return earlier
        variables = drive(_StoreKeeper(lambda: store, lasts=True))
        finished = bool(variables["status"] in (Status.CONVERGED, Status.STALLED))
        if store.attributes["variables"]:
            store.commit(variables=[])
        store.add({name: (dimensions(name), values) for name, values in variables.items()})
        checkpoint.keep_only(
            store, [] if finished else store.attributes["checkpoints"], finished=finished, variables=list(variables)
        )
        store.consolidate()
    return variables


def warn_if_short(converged: bool, message: str, depth: int = 3) -> None:
    if not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=depth)
