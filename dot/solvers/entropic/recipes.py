"""From a request to its schedule, and the papers' recipes for a given accuracy."""

import math
from dataclasses import replace
from typing import NamedTuple

from dot.arrays.devices import CPU
from dot.geometry.cost_range import CostRange
from dot.problems.request import MAX_ITER, Request
from dot.solvers.candidate import Instance
from dot.solvers.entropic.proximal import Proximal
from dot.solvers.entropic.schedule import Schedule
from dot.solvers.problem import Transport

_SOFT = 300  # times reg: up to this rho, the passes soon forget the errors of an earlier stage
_WIDE_PATIENCE = 2000  # iterations that even a named method gets, at most, where a few costs dwarf the rest


class Recipe(NamedTuple):
    reg: float
    error: float  # of the marginals, at which to stop
    smoothing: float = 0.0  # the share of the mass that is spread evenly


def _recipe(request: Request, cost_range: CostRange, size: int, measures: int | None) -> Recipe:
    method = request.method
    accuracy = request.goal.allowed_gap(0.0)
    entropy = math.log(max(size, 2))
    relative = min(accuracy / cost_range.span, 1.0)
    if measures is not None:  # Stonyakin et al., Algorithm 4 and Theorem 6
        return Recipe(accuracy / (4 * entropy * (measures if method == "prox-ibp" else 1)), relative / 4)
    if method == "apdagd" or method.startswith("aam"):  # Dvurechensky et al., Algorithm 4 and Section 4
        return Recipe(accuracy / (5 * entropy), relative / 10, 0.0 if method == "apdagd" else relative / 64)
    # Dvurechensky et al., Algorithm 2; Lin et al., Algorithms 2 and 3; Stonyakin et al., Theorem 5
    return Recipe(accuracy / (4 * entropy), relative / 16, 0.0 if method == "prox-sinkhorn" else relative / 64)


def schedule_for(
    request: Request, cost_range: CostRange, size: int, measures: int | None = None, patience: float | None = None
) -> Schedule:
    """`measures` is the number in a barycenter. `patience` is None where no exact solver can take over."""
    prescribed = _recipe(request, cost_range, size, measures)[:2] if request.recipe else None
    schedule: Schedule
    if request.method.startswith("prox-"):
        weight = request.prox_weight or (cost_range.span if prescribed else None)
        schedule = Proximal(request.goal, cost_range, weight, prescribed)
    else:
        unit = 1.0 if request.regularizer is None else size / (request.regularizer.modulus * (request.mass or 1.0))
        schedule = Schedule(request.goal, cost_range, request.anneal, unit, prescribed)
    schedule.last_iteration = request.max_iter or MAX_ITER
    schedule.may_be_infeasible = request.unbalanced is None
    # Beside passes in a lower precision, the bounds can take as long as a hundred of them.
    schedule.keeps_record = request.dtype != "mixed" and (request.device == CPU or request.dtype == "float64")
    if request.dtype == "mixed" and request.method == "auto":  # each stage makes the kernel anew
        schedule.hurry()
        schedule.last_target *= 0.7  # leaves room for its rounding, so that the bounds are not evaluated in vain
    if request.unbalanced and request.method == "auto" and max(request.unbalanced) <= _SOFT * (request.goal.reg or 0):
        schedule.hurry()
    if patience is not None and prescribed is None and request.unbalanced is None:
        schedule.patience = min(patience, _WIDE_PATIENCE) if cost_range.is_wide else patience
    return schedule


def _bins(problem: Transport) -> int:
    return max(problem.operator.shape)


def schedule_of(instance: Instance) -> Schedule:
    problem = instance.problem
    return schedule_for(instance.request, problem.cost_range, _bins(problem), patience=instance.patience)


def smoothed(problem: Transport, request: Request) -> Transport:
    """The problem that a recipe iterates on; without one, `problem` itself."""
    share = _recipe(request, problem.cost_range, _bins(problem), None).smoothing if request.recipe else 0
    if not share:
        return problem
    rows, columns = (
        replace(side, mass=(1 - share) * side.mass + share / side.mass.shape[1])
        for side in (problem.rows, problem.columns)
    )
    return replace(problem, rows=rows, columns=columns)
