"""Barycenters so small that a compiled loop solves them whole, in less time than a job would spend in Python."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from dot.arrays.devices import CPU, GPU, Device
from dot.arrays.functions import normalised, to_host
from dot.execution.deadline import Deadline
from dot.execution.history import History
from dot.geometry.build import is_a_line, is_separable, is_squared, operator_for
from dot.geometry.cost_range import range_of, step_within_support
from dot.io.collection import Collection
from dot.problems.barycenter import BarycenterProblem
from dot.problems.measures import masses_of
from dot.problems.options import Options
from dot.results import previews
from dot.results.barycenter import BarycenterResult
from dot.results.frame import Frame
from dot.solvers.batch.barycenters import MOST_BINS, NAME, BarycenterLoop, expected_iterations
from dot.solvers.state import Status

_REASON = "the problem is so small that a compiled loop solves it whole"
# Rough seconds of an iteration for each bin and axis: in the loop, and in the multigrid solver of a job.
_LOOP_SECONDS = 8e-9
_JOB_SECONDS = 4.5e-8
_JOB_ITERATIONS = 30
_PYTHON_SECONDS = 6e-4  # of each of those


def seconds(problem: Any, options: Options, device: Device = CPU, threads: int = 1) -> float | None:
    """Return about how long the loop would take on one core. None if it does not apply, or a job on so many `threads`
    would be quicker."""
    if not isinstance(problem, BarycenterProblem) or len(problem.spaces) > 1 or problem.start is not None:
        return None
    request, space, resources = problem.request, problem.spaces[0], options.resources
    asked = request.unbalanced, request.prox_weight, resources.chunks, resources.parts
    if any(each is not None for each in asked) or request.debias or request.recipe or not request.anneal:
        return None
    if request.method != "auto" or request.goal.reg is None or problem.size > MOST_BINS:
        return None
    if not (is_separable(space) and is_squared(space)) or is_a_line(space) or space.settings()["periodic"]:
        return None
    shape, steps = space.sides[0], np.square(space.settings()["spacing"])
    reg = float(np.median(steps)) if math.isnan(request.goal.reg) else request.goal.reg
    work = len(problem.weights) * problem.size * len(shape)
    own = expected_iterations(shape, steps.max(), reg) * work * _LOOP_SECONDS
    is_quicker = own < _JOB_ITERATIONS * (_PYTHON_SECONDS + work * _JOB_SECONDS / threads)
    return own if is_quicker or (device == GPU and reg >= steps.max() / 4) else None


def solve(
    problems: Sequence[Any], measures: Collection, device: Device, deadline: Deadline
) -> list[BarycenterResult | None]:
    """Solve problems that differ only in their measures and weights. `measures` are those of each in turn, in memory.

    A problem that the loop does not finish has no result.
    """
    first = problems[0]
    operator: Any = operator_for(first.spaces[0])
    costs = range_of(operator)
    request = first.request.scaled(costs, step_within_support(first.spaces[0], costs))
    mass = device.put(normalised(masses_of(measures._data, 0, measures.labels, device=device)))
    weights = np.concatenate([problem.weights for problem in problems])
    starts = np.cumsum([0, *(len(problem.weights) for problem in problems)])
    outcomes = BarycenterLoop(operator, costs, request, mass, weights, starts).solve(deadline.is_over)
    frame = Frame(first)
    description = frame.description | {"solver": NAME, "reason": _REASON}
    results: list[BarycenterResult | None] = [None] * len(problems)
    for number, (problem, outcome) in enumerate(zip(problems, outcomes, strict=True)):
        if outcome is None:
            continue
        history = History()
        history.add(outcome.iterations, time.time() - deadline.began, outcome.bounds.report())
        variables = frame.variables(outcome.bounds, problem) | history.variables()
        variables |= {"status": np.uint8(Status.CONVERGED), "iterations": outcome.iterations}
        if len(problems) == 1:
            shown = to_host(mass[: previews.COUNT]).reshape(-1, *problem.shape)
            variables |= previews.of_inputs(problem, list(map(previews.flattened, shown)))
        results[number] = BarycenterResult(variables, description, outcome.potentials)
    return results
