"""One solve as a job: its steps, its history, its checkpoints and its result."""

import contextlib
import logging
import math
import time
from collections.abc import Generator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dot.arrays.blockwise import is_chunked
from dot.errors import InputError, JobError
from dot.execution import loop, signals
from dot.execution.chunks.whole import TaskProgress
from dot.execution.history import History
from dot.execution.job import Job
from dot.execution.progress import Report
from dot.execution.solve import Solve, Variables
from dot.execution.workers.connect import as_cluster
from dot.execution.workers.executor import WorkersLost
from dot.kernels import compiling
from dot.parallel.limits import Stopped
from dot.problems.options import Options
from dot.problems.request import MAX_ITER
from dot.results.base import dimensions_of
from dot.solvers.state import Progress, Status

if TYPE_CHECKING:
    from dot.store.root import Store

logger = logging.getLogger("dot")

_CHECKPOINT_SECONDS = 60.0
_RESULT_EVERY = 400  # iterations; the bounds that let a running job be looked at take about six
_BOUND_PASSES = 6


class Output(NamedTuple):
    variables: Variables
    description: Mapping[str, Any]
    store: "Store | None" = None
    was_stopped: bool = False  # within a pass, so that it has no potentials


def drive(solve: Solve, options: Options) -> Output:
    """Run one solve to its end, with or without a store."""
    if options.storage.store is None and options.storage.checkpoint_every is not None:
        if (cluster := as_cluster(solve.executor)) is None:
            raise InputError("The option checkpoint_every needs a store, or a cluster. Give one, or leave it out.")
        cluster.lineage.seconds = options.storage.checkpoint_every
    return loop.run(Driver(solve, options))


class Driver(Job[Output]):
    def __init__(self, solve: Solve, options: Options) -> None:
        super().__init__(options, solve.executor)
        self.solve = solve
        self.kind = solve.kind
        self.workers_write = solve.workers_write
        self.save_seconds = _CHECKPOINT_SECONDS
        self._history = History()
        self._state: Progress | None = None
        self._is_unsaved = False
        self._reg = 0.0  # of the last step
        self._pace = 0.0  # the seconds of the quickest iteration at that, after the first
        self._is_paced = False
        self._shown_at = 0

    def prepare(self) -> None:
        self.solve.place()

    def description(self) -> Mapping[str, Any]:
        return self.solve.description()

    def fingerprint(self) -> Mapping[str, Any]:
        return self.solve.fingerprint()

    def _stored(self, store: "Store") -> Output:
        from dot.store.checkpoint import stored_variables
        from dot.store.root import another_job

        if not self.solve.confirms(variables := stored_variables(store)):
            raise another_job(store.location, "your function gives other values at the solution that it holds")
        return Output(variables, store.attributes, store)

    def stored_result(self, store: "Store") -> Output | None:
        from dot.store.released import is_of_format_1

        earlier = self._stored(store)
        if not is_of_format_1(store) or self.solve.is_answered_by(earlier.variables):
            return earlier
        logger.warning("The result in the store is less accurate than was asked for, so it is solved again.")
        self.overwrites = True
        return None

    def take_up(self) -> Output | None:
        if self.store is None or not self.store.attributes["variables"]:
            return None
        earlier = self._stored(self.store)
        is_spent = earlier.variables["iterations"] >= (self.options.limits.max_iter or MAX_ITER)
        return earlier if self.store.attributes["finished"] or is_spent else None

    def _start(self) -> Progress:
        """Return the state of the last checkpoint, or else a new one."""
        self._history = History()
        if self.store is not None:
            from dot.store import checkpoint

            def read(slot: checkpoint.Slot) -> tuple[Progress, Any]:
                saved, columns = slot.get_state(is_whole=not self.solve.is_split)
                return self.solve.load(saved, slot), columns

            if (found := checkpoint.newest(self.store, read)) is not None:
                state, columns = found
                logger.info("Resuming from iteration %d.", state.iterations)
                self._history = History(columns if state.iterations else None)
                return state
        with self.watcher.phase("finding a start"):
            return self.solve.solver.start()

    def steps(self) -> Generator[Report, None, None]:
        state = self._start()
        began = time.monotonic() - self._history.seconds
        while True:
            state = self._step(state)
            seconds = time.monotonic() - began
            passed = state.passed if isinstance(state, TaskProgress) else ()
            rows = [self._note(each.iteration, each.report, seconds - each.seconds_ago) for each in passed]
            yield from [*rows, self._note(state.iterations, state.report, seconds)]
            if status := self._ending(state):
                self._variables = self.solve.delivered(self._final(state, status), self.store)
                return

    def _step(self, state: Progress) -> Progress:
        before = state.iterations
        began = time.time()
        with self.watcher.phase(f"iteration {before + 1:,}", may_stop=not self._is_unsaved):
            self._state = state = self.solve.stepped(state)
        seconds = (time.time() - began - compiling.seconds_since(began)) / max(state.iterations - before, 1)
        is_same_stage = self._reg == (reg := state.report.get("reg", 0.0))
        self._pace = seconds if is_same_stage and not self._is_paced else min(seconds, self._pace)
        self._reg, self._is_paced = reg, is_same_stage
        self._is_unsaved = self.store is not None
        self.done = state.iterations
        return state

    def _note(self, iteration: int, report: Report, seconds: float) -> Report:
        for name in ("marginal_error", "value"):
            if not math.isfinite(report.get(name, 0.0)):
                raise JobError(
                    f"The {name.replace('_', ' ')} became {report[name]} at iteration {iteration}. "
                    "The problem's numbers may be too large or too small for float64."
                )
        return self._history.add(iteration, seconds, report)

    def _ending(self, state: Progress) -> Status:
        """Return the status with which the solve ends here, or UNSOLVED if it goes on."""
        if state.status or signals.requested():
            return state.status or Status.INTERRUPTED
        if state.iterations >= (self.options.limits.max_iter or MAX_ITER):
            return Status.MAX_ITER
        # Where passes are slow, those that the bounds take must start before the time is up.
        ahead = max(_BOUND_PASSES * self._pace - 1, 0) if self._reg else 0
        return Status.MAX_TIME if self.watcher.has_no_time_for(ahead) else Status.UNSOLVED

    def _result(self, state: Progress, status: Status) -> Variables:
        result = self.solve.result(state)
        self._history.rows[-1] |= state.report  # finishing may add bounds
        return result | self._history.variables() | {"status": np.uint8(status), "iterations": state.iterations}

    def _final(self, state: Progress, status: Status) -> Variables:
        try:
            with self.watcher.phase("evaluating the bounds", may_stop=status != Status.CONVERGED, graces=2):
                final = self._result(state, status)
        except Stopped:
            self._checkpoint(state, None)
            raise
        if status != Status.CONVERGED:
            self._checkpoint(state, final)
        elif self.solve.has_sequel:
            self._checkpoint(state, final | {"status": Status.UNSOLVED})
        return final

    def look_round(self) -> None:
        if self.store is not None:
            latest = self._history.rows[-1].items()
            self.store.commit(latest={name: float(value) for name, value in latest if math.isfinite(value)})
        self.solve.ask_for_workers()

    def save(self) -> None:
        """A result to look at goes with the checkpoint, unless it would slow the job."""
        state = self._state
        if state is None or not self._is_unsaved or self._ending(state):
            return
        result = None
        if state.iterations >= self._shown_at + _RESULT_EVERY or self.options.storage.checkpoint_every:
            self._shown_at = state.iterations
            with self.watcher.phase("evaluating the bounds", may_stop=False):
                result = self._result(state, Status.UNSOLVED)
        self._checkpoint(state, result)

    def _checkpoint(self, state: Progress, result: Variables | None) -> None:
        """Without a `result`, the one that was stored last stays on show."""
        if self.store is None:
            return
        from dot.store import checkpoint

        shown = checkpoint.on_show(self.store, result)
        with checkpoint.new_slot(self.store) as slot, self.watcher.phase("writing a checkpoint", may_stop=False):
            slot.put_state(self.solve.save(state, slot), self._history.columns())
            slot.put("result", shown)
        description = self.description()
        checkpoint.commit_checkpoint(self.store, slot, solver=description["solver"], reason=description["reason"])
        logger.info("Checkpoint at iteration %d.", state.iterations)
        self._is_unsaved = False

    def end(self) -> Output:
        if self._variables["status"] == Status.INFEASIBLE:
            raise InputError("The problem is infeasible: no plan with these masses avoids the forbidden moves.")
        variables = self.solve.completed(self._variables)
        if (store := self.store) is None:
            return Output(variables, self.description())
        self._commit(store, variables)
        unread = {name: store.unread(name) for name in store.attributes["in_parts"]}
        return Output(variables | unread, store.attributes, store)

    def _commit(self, store: "Store", variables: Variables) -> None:
        from dot.store import checkpoint

        description = self.description()
        is_finished = bool(variables["status"] in (Status.CONVERGED, Status.STALLED))
        if store.attributes["variables"]:
            store.commit(variables=[])
        written = [name for name, values in variables.items() if is_chunked(values)]  # by the workers
        others = {name: values for name, values in variables.items() if name not in written}
        store.add({name: (dimensions_of(description["layout"], name), values) for name, values in others.items()})
        potentials = None
        if self.solve.keeps_potentials:
            with contextlib.suppress(WorkersLost):  # the result is whole without them
                with checkpoint.new_slot(store) as slot:
                    self.solve.save_potentials(slot)
                potentials = slot.name
        checkpoint.keep_only(
            store,
            [] if is_finished else store.attributes["checkpoints"],
            finished=is_finished,
            variables=list(variables),
            in_parts=written,
            solver=description["solver"],
            reason=description["reason"],
            potentials=potentials,
        )

    def so_far(self) -> Output:
        variables = self.solve.so_far(self._state)
        history = self._history
        if not history.rows:
            known = {name: variables[name] for name in ("reg", "marginal_error", "cost", "lower")}
            row = history.add(0, time.time() - self.options.limits.began, known)
            if callable(listener := self.options.progress):
                listener(row)
        ending = {"status": np.uint8(Status.MAX_TIME), "iterations": int(history.rows[-1]["iteration"])}
        return Output(variables | history.variables() | ending, self.description(), was_stopped=True)
