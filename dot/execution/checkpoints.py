"""A job's checkpoints in its store."""

import contextlib
import logging
import math
from typing import TYPE_CHECKING, TypeAlias

from dot.arrays import HostArray
from dot.arrays.blockwise import is_chunked
from dot.arrays.stored import Unread
from dot.errors import InputError
from dot.execution.job import Job, Variables
from dot.solvers.state import Progress, Status

if TYPE_CHECKING:  # Zarr is slow to import, and many jobs never need it
    from dot.store.root import Store

History: TypeAlias = dict[str, HostArray]

logger = logging.getLogger("dot")


class Checkpoints:
    def __init__(self, store: "Store") -> None:
        self._store = store

    def save(self, job: Job, state: Progress, history: History, result: Variables | None) -> None:
        """Without a `result`, the one that was stored last stays on show."""
        from dot.store import checkpoint

        if result is None:
            with contextlib.suppress(InputError):  # damage must not keep a new checkpoint from being made
                result = checkpoint.stored_variables(self._store)
            result = result and result | {"status": Status.UNSOLVED}
        shown = {
            name: value
            for name, value in (result or {}).items()
            if not (is_chunked(value) or isinstance(value, Unread))
        }
        with checkpoint.new_slot(self._store) as slot:
            slot.put_state(job.save(state, slot), history)
            slot.put("result", shown)
        description = job.description()
        checkpoint.commit_checkpoint(self._store, slot, solver=description["solver"], reason=description["reason"])
        logger.info("Checkpoint at iteration %d.", state.iterations)

    def note(self, row: dict[str, float]) -> None:
        """Tell those who look at the store how far the job is."""
        self._store.commit(latest={name: float(value) for name, value in row.items() if math.isfinite(value)})

    def load(self, job: Job) -> tuple[Progress, History] | None:
        from dot.store import checkpoint

        def read(slot: checkpoint.Slot) -> tuple[Progress, History]:
            saved, history = slot.get_state(is_whole=not job.is_split)
            state = job.load(saved, slot)
            return state, history if state.iterations else {}

        found = checkpoint.newest(self._store, read)
        if found is not None:
            logger.info("Resuming from iteration %d.", found[0].iterations)
        return found
