"""A problem so small that planning and driving it would take several times as long as solving it."""

import math
import time
from typing import Any

import numpy as np

from dot.arrays.devices import CPU
from dot.arrays.functions import on_host
from dot.execution import small_barycenters
from dot.execution.deadline import Deadline
from dot.execution.transport import described_transport, solved_variables
from dot.geometry.build import is_a_line, is_compiled, operator_for
from dot.geometry.operator import ALL
from dot.kernels.tiny import solve_tiny
from dot.problems.options import Options
from dot.problems.transport import TransportProblem
from dot.results.transport import TransportResult
from dot.solvers.barycenter.relaxed import RELAXED
from dot.solvers.exact.simplex import SIMPLEX
from dot.solvers.problem import Certificate, Entries, TransportPlan
from dot.solvers.state import Status

_MOST_ENTRIES = 4096  # of the costs
_REASON = "the problem is so small that one compiled call solves it exactly"


def solved_at_once(problem: Any, options: Options) -> Any:
    """Return the result of a tiny problem. None leaves it to a job, which also names whatever is wrong with it."""
    resources, storage = options.resources, options.storage
    asked = storage.store, storage.checkpoint_every, options.limits.max_iter, resources.chunks, resources.parts
    if any(each is not None for each in (*asked, resources.memory_limit, resources.worker_timeout)):
        return None
    if options.dry_run or options.progress or resources.device == "gpu" or options.limits.max_time == 0:
        return None
    if isinstance(problem, TransportProblem):
        return _transport(problem, options) if _is_tiny(problem) else None
    outline = small_barycenters.outline_of(problem, options)
    if outline is None or RELAXED.seconds(outline) == math.inf or not on_host(problem.measures._data):
        return None
    return small_barycenters.solve([problem], problem.measures, CPU, Deadline.of(options.limits))[0]


def _is_tiny(problem: TransportProblem) -> bool:
    """Whether it is also balanced, for a gap, and with no option that only a job can see to."""
    request, space = problem.request, problem.space
    asked = request.goal.reg, request.mass, request.unbalanced, request.regularizer, request.prox_weight, problem.start
    if any(each is not None for each in asked) or request.debias or request.recipe:
        return False
    if request.method != "auto" or request.dtype == "float32":
        return False
    is_dense = on_host(space.cost) if space.is_matrix else is_compiled(space) and not is_a_line(space)
    return is_dense and math.prod(space.sizes) <= _MOST_ENTRIES


def _transport(problem: TransportProblem, options: Options) -> TransportResult | None:
    problem = problem.loaded()
    a, b = problem.shares()
    if not on_host(a):
        return None
    history, pairs, masses, f, g, error = solve_tiny(operator_for(problem.space).block(ALL, ALL), a, b)
    passes = history.shape[1]
    cost, lower = history[:, -1].tolist() if passes else (0.0, 0.0)
    if cost == 0 or not cost - lower <= problem.request.goal.allowed_gap(cost):
        return None
    plan = TransportPlan(Entries(pairs[0], pairs[1], masses))
    bounds = Certificate(cost, lower, 0.0, error, 0.0, objective=cost, plan=plan, feasible_potentials=(f, g))
    zeros = np.zeros(passes)
    variables = solved_variables(problem, bounds) | {
        "history_iteration": np.arange(1, passes + 1),
        "history_seconds": zeros + (time.time() - options.limits.began),
        "history_reg": zeros,
        "history_marginal_error": zeros,
        "history_cost": history[0],
        "history_lower": history[1],
        "status": np.uint8(Status.CONVERGED),
        "iterations": passes,
    }
    description = described_transport(problem) | {"solver": SIMPLEX.name, "reason": _REASON}
    return TransportResult(variables, description, problem.space)
