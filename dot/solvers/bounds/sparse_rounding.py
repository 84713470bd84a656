"""Rounding for plans that are held entry by entry: sparse plans, and the papers' primal averages."""

import numpy as np

from dot.arrays.functions import to_host
from dot.geometry.operator import Operator
from dot.kernels.simplex import COST_ROUNDING, STRAY_MASS
from dot.solvers.network.routing import route
from dot.solvers.problem import Entries, Transport


def cost_of(operator: Operator, entries: Entries) -> float:
    spent = entries.masses * operator.at(entries.rows, entries.columns)
    return float(spent.sum() + COST_ROUNDING * np.abs(spent).sum())


def round_entries(problem: Transport, entries: Entries) -> tuple[Entries, float, bool, float]:
    """A plan with the right marginals, its cost, whether there is one, and the cost of mending it."""
    limits = to_host(problem.a)[0], to_host(problem.b)[0]
    masses = entries.masses / max(1.0, entries.masses.sum())
    for bins, limit in zip(entries, limits, strict=False):
        sums = np.bincount(bins, masses, len(limit))
        masses = masses * np.divide(limit, sums, out=np.ones(len(limit)), where=sums > limit)[bins]
    rows, columns = (np.bincount(bins, masses, len(limit)) for bins, limit in zip(entries, limits, strict=False))
    room = np.maximum(limits[0] - rows, 0), np.maximum(limits[1] - columns, 0)
    missing = 1 - masses.sum()
    share = 1.0
    patch = Entries.none()
    certified = True
    if not problem.cost_range.forbidden:
        patch = Entries.north_west(*room, missing if missing > STRAY_MASS else 0.0)
    elif (routed := route(problem, rows, columns, 0.0)) is None:
        certified = False
    else:
        share, patch, _ = routed
    plan = Entries.joined([entries._replace(masses=masses * share), patch])
    plan = Entries(*(part[plan.masses > 0] for part in plan))
    cost = cost_of(problem.operator, plan)
    repair = cost_of(problem.operator, patch) - patch.masses.sum() * problem.cost_range.low
    return plan, cost, certified, abs(repair) + abs(missing) * abs(cost - problem.cost_range.low)
