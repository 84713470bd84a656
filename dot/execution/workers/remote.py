"""A solver that lives whole on one worker and runs in bursts, so that round trips do not set its pace."""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import to_host
from dot.chunks import Chunks, first
from dot.parts import over_parts
from dot.state import Progress, Solver, map_arrays

_BURST_SECONDS = 0.25


class Passed(NamedTuple):
    iteration: int
    report: dict[str, float]
    seconds_ago: float


@dataclass(kw_only=True)
class Burst(Progress):
    """The small part of a state that the driver reads, with the iterations before the last."""

    passed: list[Passed] = field(default_factory=list)


class Resident:
    """The worker's side."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.state = Progress()

    def _summary(self) -> Burst:
        return Burst(iterations=self.state.iterations, status=self.state.status, report=self.state.report)

    def start(self, saved: Progress | None) -> Burst:
        # Arrays that come over the wire are read-only.
        self.state = self.solver.start() if saved is None else map_arrays(np.array, saved)
        return self._summary()

    def burst(self, max_iter: int) -> Burst:
        state = self.state
        began = time.monotonic()
        passed: list[tuple[int, dict[str, float], float]] = []
        while True:
            self.solver.step(state)
            now = time.monotonic()
            if state.status or state.iterations >= max_iter or over_parts(now - began, np.maximum) > _BURST_SECONDS:
                summary = self._summary()
                summary.passed = [Passed(iteration, report, now - then) for iteration, report, then in passed]
                return summary
            passed.append((state.iterations, state.report, now))

    def finish(self) -> tuple[Any, dict[str, float]]:
        return self.solver.finish(self.state), self.state.report

    def whole_state(self) -> Progress:
        return map_arrays(to_host, self.state)


class Remote:
    """The driver's side."""

    def __init__(self, resident: Chunks, max_iter: int) -> None:
        self._resident = resident
        self._max_iter = max_iter

    def start(self, saved: Progress | None = None) -> Burst:
        burst: Burst = self._resident(Resident.start, saved, combine=first)
        return burst

    def step(self, state: Burst) -> None:
        vars(state).update(vars(self._resident(Resident.burst, self._max_iter, combine=first)))

    def finish(self, state: Burst) -> Any:
        answer, state.report = self._resident(Resident.finish)
        return answer

    def whole_state(self) -> Progress:
        state: Progress = self._resident(Resident.whole_state)
        return state
