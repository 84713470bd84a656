"""A transport so small that planning and driving it would take several times as long as solving it."""

import math
import time

import numpy as np

from dot.arrays.functions import on_host
from dot.execution.transport import described_transport, solved_variables
from dot.execution.workers.connect import has_cluster
from dot.geometry.build import is_a_line, is_compiled, operator_for
from dot.geometry.operator import ALL
from dot.geometry.spaces import Matrix, sizes
from dot.kernels.tiny import solve_tiny
from dot.problems.options import Options
from dot.problems.transport import TransportProblem
from dot.results.transport import TransportResult
from dot.solvers.exact.simplex import SIMPLEX
from dot.solvers.problem import Certificate, Entries, TransportPlan
from dot.solvers.state import Status

_MOST_ENTRIES = 4096  # of the costs
_REASON = "the problem is so small that one compiled call solves it exactly"


def _is_tiny(problem: TransportProblem, options: Options) -> bool:
    """Whether it is also plain: balanced, for a gap, and with no option that the driver would have to see to."""
    request, space, resources = problem.request, problem.space, options.resources
    asked = (
        *(request.goal.reg, request.mass, request.unbalanced, request.regularizer, request.prox_weight),
        *(options.storage.store, options.storage.checkpoint_every, options.limits.max_iter, options.limits.max_time),
        *(resources.chunks, resources.parts, resources.memory_limit, resources.worker_timeout),
    )
    if any(each is not None for each in asked) or options.progress or request.debias or request.recipe:
        return False
    if request.method != "auto" or request.dtype == "float32" or resources.device == "gpu" or has_cluster(options):
        return False
    is_dense = on_host(space.cost) if isinstance(space, Matrix) else is_compiled(space) and not is_a_line(space)
    return is_dense and math.prod(sizes(space)) <= _MOST_ENTRIES


def solved_at_once(problem: TransportProblem, options: Options) -> TransportResult | None:
    """Return the result of a tiny problem. None leaves it to a job, which also names whatever is wrong with it."""
    if options.dry_run or not _is_tiny(problem, options):
        return None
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
