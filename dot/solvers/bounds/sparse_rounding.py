"""Rounding for plans that are held entry by entry: sparse plans, and the papers' primal averages."""

import numpy as np

from dot.arrays import HostArray, to_host
from dot.geometry.operator import Operator
from dot.kernels.simplex import COST_ROUNDING
from dot.solvers.network import route
from dot.solvers.problem import Entries, Transport


def _costs_in_block(
    costs: HostArray, rows: HostArray, columns: HostArray, entries: Entries, shape: tuple[int, int]
) -> HostArray:
    places = []
    for own, wanted, size in zip((rows, columns), entries, shape, strict=False):
        place = np.full(size, -1)
        place[own] = np.arange(len(own))
        places.append(place[wanted])
    inside = (places[0] >= 0) & (places[1] >= 0)
    spent = entries.masses[inside] * costs[places[0][inside], places[1][inside]]
    return spent.sum() + COST_ROUNDING * np.abs(spent).sum()


def cost_of(operator: Operator, entries: Entries) -> float:
    return float(operator.fold(_costs_in_block, entries, operator.shape))


def _north_west(rows: HostArray, columns: HostArray, mass: float) -> Entries:
    """A coupling of the first `mass` of both, with fewer entries than bins."""
    ends = np.cumsum(rows), np.cumsum(columns)
    cuts = np.unique(np.clip(np.concatenate([[0.0], *ends]), 0, min(mass, ends[0][-1], ends[1][-1])))
    return Entries(np.searchsorted(ends[0], cuts[1:]), np.searchsorted(ends[1], cuts[1:]), np.diff(cuts))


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
        patch = _north_west(*room, max(missing, 0.0))
    elif (routed := route(problem, rows, columns)) is None:
        certified = False
    else:
        share, patch, _ = routed
    plan = Entries.joined([entries._replace(masses=masses * share), patch])
    plan = Entries(*(part[plan.masses > 0] for part in plan))
    cost = cost_of(problem.operator, plan)
    repair = cost_of(problem.operator, patch) - patch.masses.sum() * problem.cost_range.low
    return plan, cost, certified, abs(repair) + abs(missing) * abs(cost - problem.cost_range.low)
