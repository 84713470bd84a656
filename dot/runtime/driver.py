"""The one loop that runs every solver: limits, history, progress, checkpoints and recovery."""

import logging
import math
import time
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dot.errors import JobError
from dot.runtime import signals
from dot.runtime.executor import WorkersLost
from dot.runtime.progress import Listener
from dot.state import Solver, State, Status

logger = logging.getLogger("dot")

_CHECKPOINT_SECONDS = 60.0
_CHECKPOINT_SHARE = 0.03  # of the time, at most, unless the user names an interval
_RESULT_EVERY = 400  # iterations; the bounds that let a running job be looked at take about six
_LOOK_SECONDS = 2.0
_MOST_LOSSES = 5
_FULL_HISTORY = 1000  # beyond this many iterations the history thins out


class Work:
    """A solver with all that ties it to its workers. This base runs wholly in the driver's process."""

    solver: Solver
    has_sequel = False  # more solves follow, so even a state that has converged is worth saving

    def seat(self) -> None:
        """Load the problem on the workers that are there now."""

    def has_new_workers(self) -> bool:
        return False

    def result(self, state: State) -> dict[str, Any]:
        """The variables of the result, beyond those that the driver knows."""
        return dict(self.solver.finish(state))

    def save(self, state: State, slot: Any) -> State:
        """Have the workers write their part to `slot`, and return the part that the driver writes."""
        return state

    def load(self, saved: State, slot: Any) -> State:
        return saved


class Keeper(Protocol):
    """Where checkpoints go."""

    lasts: bool  # whether they outlive this call

    def save(self, work: Work, state: State, history: State, result: dict[str, Any] | None) -> None:
        """Without a `result`, the one that was stored last stays on show."""

    def load(self, work: Work) -> tuple[State, State] | None: ...

    def note(self, row: dict[str, float]) -> None:
        """Tell those who look at the store how far the job is."""


@dataclass(frozen=True)
class Limits:
    max_iter: int
    deadline: float = math.inf  # on the clock of time.time
    checkpoint_every: float | None = None


class Driver:
    def __init__(self, work: Work, limits: Limits, keeper: Keeper | None, listener: Listener | None) -> None:
        self.work, self.limits, self.keeper, self.listener = work, limits, keeper, listener
        self._rows: list[dict[str, float]] = []
        self._furthest = self._shown_at = 0

    def run(self) -> dict[str, Any]:
        """The variables of the result. The work must be seated."""
        losses, furthest, seated = 0, -1, True
        with signals.deferred(self.keeper is not None and self.keeper.lasts):
            while True:
                try:
                    if not seated:
                        self.work.seat()
                    seated = False
                    if (result := self._attempt()) is not None:
                        return result
                except WorkersLost as loss:
                    losses = 1 if self._furthest > furthest else losses + 1
                    furthest = self._furthest
                    give_up_if_hopeless(losses, loss)
                    signals.raise_if_requested()

    def _attempt(self) -> dict[str, Any] | None:
        """Run from the last checkpoint to the end, or until the work should be spread anew."""
        saved = self.keeper.load(self.work) if self.keeper else None
        state, history = saved or (self.work.solver.start(), State())
        state.status = Status.UNSOLVED
        self._rows = [dict(zip(vars(history), row, strict=True)) for row in zip(*vars(history).values(), strict=True)]
        now = time.monotonic()
        began = now - (self._rows[-1]["seconds"] if self._rows else 0.0)
        due, look = now + (self.limits.checkpoint_every or _CHECKPOINT_SECONDS), now + _LOOK_SECONDS
        while True:
            self.work.solver.step(state)
            now, self._furthest = time.monotonic(), max(self._furthest, state.iterations)
            for iteration, record, earlier in (*vars(state).pop("passed", ()), (state.iterations, state.record, 0.0)):
                self._note(iteration, record, now - began + earlier)
            status = Status(state.status) or self._limit_reached(state)
            if status != Status.UNSOLVED:
                final = self._result(state, status)
                if self.keeper and self.keeper.lasts and (status > Status.CONVERGED or self.work.has_sequel):
                    self._save(state, final if status > Status.CONVERGED else final | {"status": Status.UNSOLVED})
                return final
            if now >= look:
                if self.keeper is not None:
                    self.keeper.note(self._rows[-1])
                # Without checkpoints, moving means starting again, which pays only at the very start.
                if (self.keeper or now - began < 3 * _LOOK_SECONDS) and self.work.has_new_workers():
                    logger.info("New workers: spreading the work anew at iteration %d.", state.iterations)
                    self._save(state, None)
                    return None
                look = now + _LOOK_SECONDS
            if now >= due:
                result, now = self._interim(state), time.monotonic()
                self._save(state, result)
                took = time.monotonic() - now
                due = now + took + (self.limits.checkpoint_every or max(_CHECKPOINT_SECONDS, took / _CHECKPOINT_SHARE))

    def _limit_reached(self, state: State) -> Status:
        if signals.requested():
            return Status.INTERRUPTED
        if state.iterations >= self.limits.max_iter:
            return Status.MAX_ITER
        return Status.MAX_TIME if time.time() >= self.limits.deadline else Status.UNSOLVED

    def _note(self, iteration: int, record: State, seconds: float) -> None:
        row = {"iteration": iteration, "seconds": seconds, **vars(record)}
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

    def _history(self) -> State:
        return State(**{name: np.array([row[name] for row in self._rows]) for name in self._rows[0]})

    def _result(self, state: State, status: Status) -> dict[str, Any]:
        result = self.work.result(state)
        self._rows[-1] |= vars(state.record)  # finishing may add bounds
        history = {f"history_{name}": values for name, values in vars(self._history()).items()}
        return result | history | {"status": np.uint8(status), "iterations": state.iterations}

    def _interim(self, state: State) -> dict[str, Any] | None:
        """A result to look at, unless it would slow the job."""
        is_cheap = state.iterations >= self._shown_at + _RESULT_EVERY
        if not (self.keeper and self.keeper.lasts and (is_cheap or self.limits.checkpoint_every)):
            return None
        self._shown_at = state.iterations
        return self._result(state, Status.UNSOLVED)

    def _save(self, state: State, result: dict[str, Any] | None) -> None:
        if self.keeper is not None:
            self.keeper.save(self.work, state, self._history(), result)


def give_up_if_hopeless(losses: int, loss: WorkersLost) -> None:
    if losses >= _MOST_LOSSES:
        raise JobError(
            f"Workers were lost {losses} times in a row with no progress between ({loss}). They may be running "
            "out of memory: give them more, or lower memory_limit. What was stored is kept."
        ) from loss
    logger.warning("Recovering, because %s.", loss)
    time.sleep(0.5 * losses)  # the scheduler needs a moment to notice


def seat_first(work: Work) -> None:
    """The first seating comes before the store is opened, and so before the driver can recover."""
    for losses in range(1, _MOST_LOSSES + 1):
        try:
            return work.seat()
        except WorkersLost as loss:
            give_up_if_hopeless(losses, loss)
