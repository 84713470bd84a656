"""Regularised pairs that are too large for a compiled loop, and share their operator. They iterate together."""

from collections.abc import Callable

import numpy as np

from dot.solvers.entropic.schedule import Schedule
from dot.solvers.entropic.sinkhorn import MixedSinkhorn
from dot.solvers.prepared import Solved
from dot.solvers.state import Status


def solve_batch(
    method: MixedSinkhorn, schedule: Schedule, count: int, max_iter: int, is_over: Callable[[], bool]
) -> dict[int, Solved]:
    """All pairs pass through the stages together, and in the last one each retires when it is done.

    Once `is_over`, those that are not done are left out.
    """
    goal = schedule.goal
    stage = schedule.first()
    numbers = np.arange(count)
    targets = np.full(count, schedule.last_target)
    state = method.begin(np.full(count, stage.reg))
    results: dict[int, Solved] = {}
    for iteration in range(1, max_iter + 1):
        errors = method.iterate(state, np.full(len(numbers), stage.reg))
        is_last = ~np.isfinite(errors) | (iteration == max_iter) | (targets < 1e-16)
        asking = np.flatnonzero(is_last | ((errors <= targets) & (stage.reg == goal.reg)))
        for row, bounds in zip(asking, method.certify(state, asking) if asking.size else (), strict=True):
            targets[row] = errors[row] / 2  # in case the method's own measure of the error was too kind
            if bounds.meets(goal) or is_last[row]:
                short = Status.MAX_ITER if iteration == max_iter else Status.STALLED
                results[int(numbers[row])] = Solved(
                    bounds, Status.CONVERGED if bounds.meets(goal) else short, iteration
                )
        if len(results) == count or is_over():
            break
        if stage.reg != goal.reg and not (errors > stage.target).any():
            schedule.advance(stage, iteration, 0.0, None)
        if len(results) + len(numbers) > count:
            left = np.flatnonzero([number not in results for number in numbers])
            method.keep(state, left)
            numbers, targets = numbers[left], targets[left]
    return results
