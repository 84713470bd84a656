"""A solver that lives whole on one worker and runs in bursts, so that round trips do not set its pace."""

import time
from typing import Any

from dot.arrays import to_host
from dot.chunks import Chunks
from dot.state import Solver, State, Status, map_arrays

_BURST_SECONDS = 0.25


class Resident:
    """The worker's side. Its methods return the small part of the state that the driver reads."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.state = solver, State()

    def _summary(self) -> dict[str, Any]:
        return {name: getattr(self.state, name) for name in ("iterations", "status", "record")}

    def start(self, saved: State | None) -> dict[str, Any]:
        self.state = self.solver.start() if saved is None else map_arrays(lambda array: array.copy(), saved)
        self.state.status = Status.UNSOLVED
        return self._summary()

    def burst(self, max_iter: int) -> dict[str, Any]:
        """`passed` has the iterations before the last, each with its record and its time relative to the last."""
        state, began, passed = self.state, time.monotonic(), list[tuple[int, State, float]]()
        while True:
            self.solver.step(state)
            now = time.monotonic()
            if state.status or state.iterations >= max_iter or now > began + _BURST_SECONDS:
                return self._summary() | {"passed": [(number, record, then - now) for number, record, then in passed]}
            passed.append((state.iterations, state.record, now))

    def finish(self) -> tuple[Any, dict[str, Any]]:
        return self.solver.finish(self.state), self._summary()

    def whole_state(self) -> State:
        return map_arrays(to_host, self.state)  # type: ignore[no-any-return]


class Remote:
    def __init__(self, resident: Chunks, max_iter: int) -> None:
        self._resident, self._max_iter = resident, max_iter

    def start(self, saved: State | None = None) -> State:
        return State(**self._resident(Resident.start, saved))

    def step(self, state: State) -> None:
        vars(state).update(self._resident(Resident.burst, self._max_iter))

    def finish(self, state: State) -> Any:
        result, summary = self._resident(Resident.finish)
        vars(state).update(summary)
        return result

    def whole_state(self) -> State:
        return self._resident(Resident.whole_state)  # type: ignore[no-any-return]
