"""Pairs that iterate together, each on a schedule of its own."""

from collections.abc import Callable

import numpy as np

from dot.solvers.entropic.schedule import Schedule
from dot.solvers.entropic.sinkhorn import MixedSinkhorn
from dot.solvers.prepared import Solved
from dot.solvers.state import Status


def solve_batch(
    method: MixedSinkhorn, schedule: Schedule, count: int, max_iter: int, is_over: Callable[[], bool]
) -> dict[int, Solved]:
    """A problem retires when it is done. Once `is_over`, those that are not done are left out."""
    stages = [schedule.first() for _ in range(count)]
    numbers = np.arange(count)
    regs, targets, due = (np.array([getattr(stage, name) for stage in stages]) for name in ("reg", "target", "due"))
    is_cold = np.array([stage.cold_passes is not None for stage in stages])
    state = method.begin(regs)
    results: dict[int, Solved] = {}
    for iteration in range(1, max_iter + 1):
        errors = method.iterate(state, regs)
        is_last = ~np.isfinite(errors) | (iteration == max_iter)
        is_ready = (errors <= targets) | (iteration >= due)
        leaping = []
        for row in np.flatnonzero(is_cold & ~is_last):
            is_ready[row] = False
            leaping += [row] if schedule.leaps(stages[row], errors[row]) else []
            is_cold[row] = stages[row].cold_passes is not None
            regs[row] = stages[row].reg
        ready = np.flatnonzero(is_last | is_ready)
        asking = np.array([row for row in ready if is_last[row] or schedule.needs_bounds(stages[row], iteration)], int)
        bounds = dict(zip(asking, method.certify(state, asking), strict=True)) if asking.size else {}
        for row in ready:
            stage = stages[row]
            status = schedule.advance(stage, iteration, float(errors[row]), bounds.get(row))
            regs[row] = stage.reg
            targets[row] = stage.target
            due[row] = stage.due
            if status == Status.UNSOLVED and is_last[row]:
                status = Status.MAX_ITER if iteration == max_iter else Status.STALLED
            if status != Status.UNSOLVED:
                results[int(numbers[row])] = Solved(bounds[row], status, iteration)
        if leaping:
            method.begin_again(state, np.array(leaping), regs)
        if len(results) == count or is_over():
            break
        if len(results) + len(numbers) > count:
            left = np.flatnonzero([number not in results for number in numbers])
            method.keep(state, left)
            stages = [stages[row] for row in left]
            numbers, regs, targets, due, is_cold = (each[left] for each in (numbers, regs, targets, due, is_cold))
    return results
