"""A job's checkpoints, in its store or in a scratch one."""

import contextlib
import logging
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from dot.errors import InputError, StoreUnseen
from dot.execution.driver import Checkpoints, History
from dot.execution.job import Job, Variables
from dot.execution.visibility import workers_see
from dot.execution.workers.executor import Executor
from dot.parts import InParts
from dot.state import Progress, Status, map_arrays
from dot.stored import Unread

if TYPE_CHECKING:  # Zarr is slow to import, and many jobs never need it
    from dot.store.root import Store

logger = logging.getLogger("dot")

_NO_SCRATCH = "The workers share no temporary folder with this process, so losing one restarts the job. Give a store."


class StoredCheckpoints:
    """`opened` gives the store. A scratch store is made only when a job lasts until its first checkpoint."""

    def __init__(self, opened: Callable[[], "Store"], lasts: bool) -> None:
        self.lasts = lasts
        self._opened = opened
        self._is_usable = True
        self._store = opened() if lasts else None

    def save(self, job: Job, state: Progress, history: History, result: Variables | None) -> None:
        try:
            if self._is_usable:
                self._save(job, state, history, result)
        except StoreUnseen:  # by a worker that came later
            if self.lasts:
                raise
            logger.warning(_NO_SCRATCH)
            self._is_usable = False

    def _save(self, job: Job, state: Progress, history: History, result: Variables | None) -> None:
        from dot.store import checkpoint

        self._store = self._store or self._opened()
        if result is None and self.lasts:
            with contextlib.suppress(InputError):  # damage must not keep a new checkpoint from being made
                result = checkpoint.stored_variables(self._store)
            result = result and result | {"status": Status.UNSOLVED}
        with checkpoint.new_slot(self._store) as slot:
            slot.put_state(job.save(state, slot), history)
            shown = {name: value for name, value in (result or {}).items() if not isinstance(value, InParts | Unread)}
            slot.put("result", shown)
        description = job.description()
        checkpoint.commit_checkpoint(self._store, slot, solver=description["solver"], reason=description["reason"])
        logger.info("Checkpoint at iteration %d.", state.iterations)

    def note(self, row: dict[str, float]) -> None:
        if self._store is not None and self.lasts:
            self._store.commit(latest={name: float(value) for name, value in row.items() if math.isfinite(value)})

    def load(self, job: Job) -> tuple[Progress, History] | None:
        if self._store is None:
            return None
        from dot.store import checkpoint

        def read(slot: checkpoint.Slot) -> tuple[Progress, History]:
            saved, history = slot.get_state()
            state = job.load(saved if job.is_split else map_arrays(slot.whole, saved), slot)
            return state, history if state.iterations else {}

        try:
            found = checkpoint.newest(self._store, read)
        except StoreUnseen:
            if self.lasts:
                raise
            logger.warning(_NO_SCRATCH)
            self._store = None
            self._is_usable = False
            return None
        if found is not None:
            logger.info("Resuming from iteration %d.", found[0].iterations)
        return found


@contextlib.contextmanager
def scratch_checkpoints(executor: Executor | None, workers_write: bool) -> Iterator[Checkpoints | None]:
    """Without a store, checkpoints against the loss of workers go to Dask's temporary directory."""
    if executor is None or not executor.is_remote:
        yield None
        return
    import dask

    folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    if not os.path.isdir(folder) or (workers_write and not workers_see(executor, folder)):
        logger.warning(_NO_SCRATCH)
        yield None
        return
    with contextlib.ExitStack() as stack:

        def opened() -> "Store":
            from dot.store.root import claim

            place = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="dask-ot-", dir=folder, ignore_cleanup_errors=True)
            )
            return stack.enter_context(claim(place, {}, False))

        yield StoredCheckpoints(opened, lasts=False)
