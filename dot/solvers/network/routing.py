"""Moving mass around forbidden and far moves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.kernels.simplex import STRAY_MASS
from dot.solvers.network.sparse import SparseNetwork
from dot.solvers.problem import Entries, Transport

MOST_CHECKED = 2**25  # pairs of bins up to which feasibility is settled before a job starts


class Route(NamedTuple):
    share: float  # of the plan that is kept
    moves: Entries
    cost: float  # of those moves


def _cheapest_plan(problem: Transport, stray: float = STRAY_MASS) -> tuple[Entries, float]:
    network = SparseNetwork(problem, stray=stray)
    return network.answer(network.solve())[:2]


def stuck_bin(problem: Transport) -> str | None:
    """Why no plan exists, if one bin shows it."""
    if not problem.cost_range.forbidden or not problem.is_balanced:
        return None
    for axis, name, mass, other in ((1, "row", problem.a, problem.b), (0, "column", problem.b, problem.a)):
        stuck = (mass > 0) & np.isinf(problem.operator.c_transform(np.where(other > 0, 0.0, -np.inf), axis))
        if stuck.any():
            return f"{name} {stuck.argmax()} has mass, but all its moves to bins with mass are forbidden"
    return None


def infeasibility(problem: Transport) -> str | None:
    """Why no plan exists, if that can be told beforehand. For a large problem the lower bound tells later."""
    if not problem.cost_range.forbidden:
        return None
    if reason := stuck_bin(problem):
        return reason
    if np.count_nonzero(problem.a) * np.count_nonzero(problem.b) > MOST_CHECKED:
        return None
    plan, cost = _cheapest_plan(problem)
    return None if cost < np.inf else f"a share of {1 - plan.masses.sum():.3g} of the mass would need a forbidden move"


def route(problem: Transport, rows: HostArray, columns: HostArray, noise: float) -> Route | None:
    """The cheapest way to complete a plan with these sums, of whose mass `noise` is rounding. None if there is none.

    What is missing may have no way through, so ever more of the plan is given up to make room.
    """
    a = to_host(problem.a)[0]
    b = to_host(problem.b)[0]
    stray = STRAY_MASS + noise
    missing = 1 - columns.sum()
    if missing <= 4 * stray:
        return Route(1.0, Entries.none(), 0.0)
    given_up = 0.0
    while True:
        share = 1 - given_up
        needed = 1 - share * columns.sum()
        remainder = replace(
            problem,
            rows=problem.rows.remainder(np.maximum(a - share * rows, 0)[None], needed),
            columns=problem.columns.remainder(np.maximum(b - share * columns, 0)[None], needed),
        )
        moves, cost = _cheapest_plan(remainder, stray / needed)
        if cost < np.inf:
            return Route(share, moves._replace(masses=moves.masses * needed), cost * needed)
        if given_up == 1:
            return None
        given_up = min(1.0, 8 * max(given_up, missing))
