"""Lower bounds from feasible dual points."""

import numpy as np

from dot.arrays import Array, expectation, finite_or, namespace, to_host
from dot.errors import JobError
from dot.geometry.operator import Operator
from dot.geometry.survey import Survey
from dot.solvers.problem import Transport

ROUNDING = 2e-15  # of a sum, relative to the size of its terms
_CROSSING = 1e-7


def not_below(cost: float, bound: float, certified: bool, survey: Survey) -> float:
    """The cost to report. Rounding may put it just below the bound; more than that is a fault, and must show."""
    if certified and bound - cost > _CROSSING * (survey.span + survey.size):
        raise JobError(f"A plan costs {cost:.9g}, below the bound {bound:.9g}. That is a fault in dask-ot: report it.")
    return float(max(cost, bound))


def _on_support(potential: Array, mass: Array) -> Array:
    return namespace(potential).where(mass > 0, potential, -np.inf)


def transforms(operator: Operator, g: Array, a: Array) -> tuple[Array, Array]:
    """A pair with f[i] + g[j] <= C[i, j] for every row with mass, and no worse than the given g."""
    f = operator.hard(g)
    # A row that reaches no column with a potential is free to choose any.
    return f, operator.hard(_on_support(finite_or(f, 0.0), a), axis=0)


def cheapest(values: Array, limits: Array) -> float:
    """The least <values, r> over 0 <= r <= limits with sum one."""
    order = np.argsort(values)
    filled = np.minimum(np.cumsum(limits[order]), 1.0)
    return float(expectation(values[order], np.diff(filled, prepend=0.0)))


def transport_bound(problem: Transport, g: Array) -> tuple[Array, Array, Array]:
    """For each problem a lower bound, and its feasible potentials, all on the host."""
    f, g = map(to_host, transforms(problem.operator, _on_support(g, problem.b), problem.a))
    a, b, f = to_host(problem.a), to_host(problem.b), finite_or(f, 0.0)
    if problem.partial:
        terms = [np.array([cheapest(values[0], mass[0])]) for values, mass in ((f, a), (g, b))]
    else:
        terms = [expectation(f, a), expectation(g, b)]
    size = expectation(np.abs(f), a / a.sum(1)[:, None]) + expectation(np.abs(finite_or(g, 0.0)), b / b.sum(1)[:, None])
    return np.maximum(terms[0] + terms[1] - ROUNDING * size, problem.survey.low), f, g
