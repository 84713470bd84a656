"""The one loop that runs every solver: limits, history, progress, checkpoints and recovery."""

import logging
import math
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.errors import JobError
from dot.execution import signals
from dot.execution.checkpoints import Checkpoints, History
from dot.execution.chunks.whole import TaskProgress
from dot.execution.job import Job, Variables
from dot.execution.progress import Listener
from dot.execution.watch import Watcher
from dot.execution.workers.executor import WorkersLost
from dot.kernels import compiling
from dot.parallel.limits import Stopped
from dot.problems.options import Options
from dot.solvers.state import Progress, Status

if TYPE_CHECKING:
    from dot.store.root import Store

logger = logging.getLogger("dot")

_CHECKPOINT_SECONDS = 60.0
_CHECKPOINT_SHARE = 0.03  # of the time, at most, unless the user names an interval
_RESULT_EVERY = 400  # iterations; the bounds that let a running job be looked at take about six
_BOUND_PASSES = 6
_LOOK_SECONDS = 2.0
_MOST_LOSSES = 3
_FULL_HISTORY = 1000  # beyond this many iterations the history thins out


class Driver:
    def __init__(self, job: Job, options: Options, listener: Listener | None) -> None:
        self.job = job
        self.limits = options.limits
        self._checkpoint_every = options.storage.checkpoint_every
        self.listener = listener
        self.checkpoints: Checkpoints | None = None
        self._watcher = Watcher(options, job.executor, listener)
        self._state: Progress | None = None
        self._is_unsaved = False
        self._paces = [0.0, 0.0]  # the seconds of an iteration, in the last two steps
        self._rows: list[dict[str, float]] = []
        self._furthest = 0
        self._shown_at = 0

    @property
    def _lasts(self) -> bool:
        return self.checkpoints is not None

    def place(self, with_fingerprint: bool) -> dict[str, Any]:
        """This comes before the store is opened, and so before there is anything to recover from."""
        losses = 0
        while True:
            try:
                with self._watcher.phase("reading the measures and costs"):
                    self.job.place()
                    return self.job.fingerprint() if with_fingerprint else {}
            except WorkersLost as loss:
                _give_up_if_hopeless(losses := losses + 1, loss)

    def run(self, store: "Store | None") -> Variables:
        """The variables of the result, which will go to `store`. After `Stopped`, see `so_far`.

        Dask makes up for lost workers. Only where it gives up does the job go back to its last checkpoint.
        """
        self.checkpoints = None if store is None else Checkpoints(store)
        losses = 0
        furthest = -1
        is_placed = True
        with signals.deferred(self._lasts):
            while True:
                try:
                    if not is_placed:
                        self.place(False)
                    is_placed = False
                    return self.job.delivered(self._attempt(), store)
                except WorkersLost as loss:
                    losses = 1 if self._furthest > furthest else losses + 1
                    furthest = self._furthest
                    _give_up_if_hopeless(losses, loss)
                    signals.raise_if_requested()
                except Stopped:
                    signals.raise_if_requested()
                    raise

    def so_far(self) -> Variables:
        """Of a job that ran out of time within a pass."""
        variables = self.job.so_far(self._state)
        iterations = int(self._rows[-1]["iteration"]) if self._rows else 0
        if not self._rows:
            known = {name: variables[name] for name in ("reg", "marginal_error", "cost", "lower")}
            self._rows = [{"iteration": 0, "seconds": time.time() - self.limits.began, **known}]
            if self.listener is not None:
                self.listener(dict(self._rows[0]))
        history = {f"history_{name}": values for name, values in self._history().items()}
        return variables | history | {"status": np.uint8(Status.MAX_TIME), "iterations": iterations}

    def _attempt(self) -> Variables:
        """Run from the last checkpoint to the end."""
        saved = self.checkpoints.load(self.job) if self.checkpoints else None
        with self._watcher.phase("finding a start"):
            state, history = saved or (self.job.solver.start(), {})
        self._rows = [dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)]
        now = time.monotonic()
        began = now - (self._rows[-1]["seconds"] if self._rows else 0.0)
        checkpoint_due = now + (self._checkpoint_every or _CHECKPOINT_SECONDS)
        look_due = now + _LOOK_SECONDS
        while True:
            state = self._step(state)
            now = time.monotonic()
            self._note_step(state, now - began)
            if status := state.status or self._limit_reached(state):
                return self._end(state, status)
            if now >= look_due:
                self._look_round()
                look_due = now + _LOOK_SECONDS
            if self._lasts and now >= checkpoint_due:
                checkpoint_due = self._checkpoint(state)

    def _step(self, state: Progress) -> Progress:
        before = state.iterations
        began = time.time()
        with self._watcher.phase(f"iteration {before + 1:,}", may_stop=not self._is_unsaved):
            self._state = state = self.job.stepped(state)
        seconds = time.time() - began - compiling.seconds_since(began)
        self._paces = [self._paces[1], seconds / max(state.iterations - before, 1)]
        self._is_unsaved = self._lasts
        return state

    def _end(self, state: Progress, status: Status) -> Variables:
        try:
            with self._watcher.phase("evaluating the bounds", may_stop=status != Status.CONVERGED, graces=2):
                final = self._result(state, status)
        except Stopped:
            self._save(state, None)
            raise
        if self._lasts and status != Status.CONVERGED:
            self._save(state, final)
        elif self._lasts and self.job.has_sequel:
            self._save(state, final | {"status": Status.UNSOLVED})
        return final

    def _look_round(self) -> None:
        if self.checkpoints is not None:
            self.checkpoints.note(self._rows[-1])
        self.job.ask_for_workers()

    def _checkpoint(self, state: Progress) -> float:
        """Returns when the next one is due."""
        result = self._interim(state)
        began = time.monotonic()
        self._save(state, result)
        ended = time.monotonic()
        return ended + (self._checkpoint_every or max(_CHECKPOINT_SECONDS, (ended - began) / _CHECKPOINT_SHARE))

    def _limit_reached(self, state: Progress) -> Status:
        if signals.requested():
            return Status.INTERRUPTED
        if state.iterations >= self.limits.most_iterations:
            return Status.MAX_ITER
        # Where passes are slow, those that the bounds take must start before the time is up.
        ahead = max(_BOUND_PASSES * min(self._paces) - 1, 0) if state.report.get("reg") else 0
        return Status.MAX_TIME if self._watcher.has_no_time_for(ahead) else Status.UNSOLVED

    def _note_step(self, state: Progress, seconds: float) -> None:
        self._furthest = max(self._furthest, state.iterations)
        for passed in state.passed if isinstance(state, TaskProgress) else ():
            self._note(passed.iteration, passed.report, seconds - passed.seconds_ago)
        self._note(state.iterations, state.report, seconds)

    def _note(self, iteration: int, report: dict[str, float], seconds: float) -> None:
        row = {"iteration": iteration, "seconds": seconds, **report}
        for name in ("marginal_error", "value"):
            if not math.isfinite(row.get(name, 0.0)):
                raise JobError(
                    f"The {name.replace('_', ' ')} became {row[name]} at iteration {iteration}. "
                    "The problem's numbers may be too large or too small for float64."
                )
        rows = self._rows
        is_close = len(rows) > 1 and row["iteration"] - rows[-2]["iteration"] <= row["iteration"] // _FULL_HISTORY
        if is_close and not math.isfinite(rows[-1].get("cost", math.nan)):
            rows.pop()
        rows.append(row)
        if self.listener is not None:
            self.listener(dict(row))

    def _history(self) -> History:
        return {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]}

    def _result(self, state: Progress, status: Status) -> Variables:
        result = self.job.result(state)
        self._rows[-1] |= state.report  # finishing may add bounds
        history = {f"history_{name}": values for name, values in self._history().items()}
        return result | history | {"status": np.uint8(status), "iterations": state.iterations}

    def _interim(self, state: Progress) -> Variables | None:
        """A result to look at, unless it would slow the job."""
        is_cheap = state.iterations >= self._shown_at + _RESULT_EVERY
        if not (is_cheap or self._checkpoint_every):
            return None
        self._shown_at = state.iterations
        return self._result(state, Status.UNSOLVED)

    def _save(self, state: Progress, result: Variables | None) -> None:
        if self.checkpoints is not None:
            self.checkpoints.save(self.job, state, self._history(), result)
            self._is_unsaved = False


def _give_up_if_hopeless(losses: int, loss: WorkersLost) -> None:
    if losses >= _MOST_LOSSES:
        raise JobError(
            f"Workers were lost {losses} times in a row with no progress between ({loss}). They may be running "
            "out of memory: give them more, or lower memory_limit. What was stored is kept."
        ) from loss
    logger.warning("Recovering, because %s.", loss)
    time.sleep(0.5 * losses)  # the scheduler needs a moment to notice
