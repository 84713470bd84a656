"""Barycenters so small that a compiled loop solves them whole, in less time than a job would spend in Python."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays.devices import CPU, GPU, Device
from dot.arrays.functions import log, normalised, to_host
from dot.execution.deadline import Deadline
from dot.execution.history import History
from dot.geometry.build import operator_for
from dot.geometry.cost_range import range_of, step_within_support
from dot.io.collection import Collection
from dot.problems.barycenter import BarycenterProblem
from dot.problems.measures import masses_of
from dot.problems.options import Options
from dot.results import previews
from dot.results.barycenter import BarycenterResult
from dot.results.frame import Frame
from dot.solvers.barycenter.pyramid import MULTIGRID
from dot.solvers.barycenter.relaxed import RELAXED
from dot.solvers.barycenter.together import BarycenterLoop, seconds
from dot.solvers.candidate import Outline, SpaceTraits
from dot.solvers.state import Status

_REASON = "the problem is so small that a compiled loop solves it whole"
_GPU_GAIN = 10  # of the loop over a job for each barycenter, which would leave a GPU idle


def outline_of(problem: Any, options: Options) -> Outline | None:
    """Return what the choice of the loop depends on, or None for a problem or options that only a job can see to."""
    resources = options.resources
    if (
        not isinstance(problem, BarycenterProblem)
        or len(problem.spaces) > 1
        or resources.chunks not in (None, "auto")
        or resources.parts
    ):
        return None
    request = problem.request
    if request.method != RELAXED.method or RELAXED.objection(request):
        return None
    return Outline(request, SpaceTraits.of(problem.spaces[0]), len(problem.weights), problem.start is not None)


def seconds_together(problem: Any, options: Options, device: Device) -> float | None:
    """Return how long the loop takes for a barycenter of a batch on one core. None if a job for each is quicker."""
    if (outline := outline_of(problem, options)) is None:
        return None
    own = seconds(outline)
    rival = MULTIGRID.seconds(replace(outline, request=replace(outline.request, device=CPU)))
    return own if own < rival * (_GPU_GAIN if device == GPU else 1) else None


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
    outcomes = BarycenterLoop(operator, costs, request, log(mass), weights, starts).solve(deadline.is_over)
    frame = Frame(first)
    description = frame.description | {"solver": RELAXED.name, "reason": _REASON}
    results: list[BarycenterResult | None] = [None] * len(problems)
    for number, (problem, outcome) in enumerate(zip(problems, outcomes, strict=True)):
        if outcome is None:
            continue
        history = History()
        for iteration, report in outcome.stages:
            history.add(iteration, time.time() - deadline.began, report)
        variables = frame.variables(outcome.bounds, problem) | history.variables()
        variables |= {"status": np.uint8(Status.CONVERGED), "iterations": outcome.stages[-1][0]}
        if len(problems) == 1:
            shown = to_host(mass[: previews.COUNT]).reshape(-1, *problem.shape)
            variables |= previews.of_inputs(problem, list(map(previews.flattened, shown)))
        results[number] = BarycenterResult(variables, description, outcome.potentials)
    return results
