"""A method for one regularisation, run under a schedule: alone as a solver, or for a batch of pairs."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from dot.arrays import Array
from dot.errors import JobError
from dot.solvers.problem import Certificate
from dot.solvers.schedule import Schedule
from dot.state import State, Status, new_state


class Method(Protocol):
    """Iterates on a batch of problems, each at its own regularisation. Most methods take a batch of one."""

    def begin(self, regs: Array) -> State: ...

    def iterate(self, state: State, regs: Array) -> Array:
        """One iteration, after moving to `regs` where they changed. Returns the marginal errors."""

    def certify(self, state: State, problems: Array) -> list[Certificate]:
        """Bounds from the last iteration."""


class Annealed:
    def __init__(self, method: Method, schedule: Schedule) -> None:
        self.method, self.schedule = method, schedule
        self._bounds: tuple[int, Certificate] | None = None

    def start(self) -> State:
        stage = self.schedule.first()
        return new_state(stage=stage, inner=self.method.begin(np.array([stage.reg])))

    def step(self, state: State) -> None:
        stage = state.stage
        error = float(self.method.iterate(state.inner, np.array([stage.reg]))[0])
        state.iterations += 1
        state.record = State(reg=stage.reg, marginal_error=error, cost=math.nan, lower=math.nan)
        if math.isfinite(error) and (error <= stage.target or state.iterations >= stage.due):
            bounds = self.finish(state) if self.schedule.needs_bounds(stage, state.iterations) else None
            self.schedule.advance(stage, state.iterations, error, bounds)
            state.status = stage.status

    def finish(self, state: State) -> Certificate:
        if self._bounds is None or self._bounds[0] != state.iterations:
            self._bounds = state.iterations, self.method.certify(state.inner, np.arange(1))[0]
        bounds = self._bounds[1]
        if math.isnan(bounds.cost) or math.isnan(bounds.lower):
            raise JobError("The bounds are not numbers. The costs or reg may be too large or small for float64.")
        state.record.cost, state.record.lower = bounds.cost if bounds.certified else math.nan, bounds.lower
        return bounds


class BatchMethod(Method, Protocol):
    def keep(self, state: State, problems: Array) -> None:
        """Go on with these problems alone."""


def solve_batch(
    method: BatchMethod, schedule: Schedule, count: int, max_iter: int, is_over: Callable[[], bool]
) -> dict[int, tuple[Certificate, Status, int]]:
    """Each problem follows the schedule on its own, and retires when it is done.

    Once `is_over`, the problems that are not done are left out.
    """
    stages, numbers = [schedule.first() for _ in range(count)], np.arange(count)
    regs, targets, due = (np.array([getattr(stage, name) for stage in stages]) for name in ("reg", "target", "due"))
    state, results = method.begin(regs), {}
    for iteration in range(1, max_iter + 1):
        errors = method.iterate(state, regs)
        over = ~np.isfinite(errors) | (iteration == max_iter)
        ready = np.flatnonzero(over | (errors <= targets) | (iteration >= due))
        asking = np.array([row for row in ready if over[row] or schedule.needs_bounds(stages[row], iteration)], int)
        bounds = dict(zip(asking, method.certify(state, asking), strict=True)) if asking.size else {}
        for row in ready:
            stage = stages[row]
            schedule.advance(stage, iteration, float(errors[row]), bounds.get(row))
            regs[row], targets[row], due[row] = stage.reg, stage.target, stage.due
            if stage.status == Status.UNSOLVED and over[row]:
                stage.status = Status.MAX_ITER if iteration == max_iter else Status.STALLED
            if stage.status != Status.UNSOLVED:
                results[int(numbers[row])] = bounds[row], stage.status, iteration
        if len(results) == count or is_over():
            break
        if len(results) + len(numbers) > count:
            left = np.flatnonzero([stage.status == Status.UNSOLVED for stage in stages])
            method.keep(state, left)
            stages = [stages[row] for row in left]
            numbers, regs, targets, due = numbers[left], regs[left], targets[left], due[left]
    return results
