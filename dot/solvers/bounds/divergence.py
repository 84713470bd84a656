"""The Sinkhorn divergence (Feydy et al., 2019) from its three solves."""

import numpy as np

from dot.arrays import HostArray
from dot.geometry.cost_range import CostRange
from dot.problems.request import Goal
from dot.solvers.bounds.lower import ROUNDING


def term_name(goal: Goal) -> str:
    """The number of each solve that enters the divergence."""
    return "cost" if goal.reg is None else "objective"


def divergence(between: HostArray, own_a: HostArray, own_b: HostArray, goal: Goal, cost_range: CostRange) -> HostArray:
    """A value below zero counts as zero only if the accuracy of the solves explains it."""
    if goal.reg is None:
        slack = goal.allowed_gap(own_a) + goal.allowed_gap(own_b)
    else:
        slack = (goal.tol + 100 * ROUNDING) * (cost_range.span + goal.reg)
    with np.errstate(invalid="ignore"):  # the terms of an infeasible pair are infinite
        value = between - own_a / 2 - own_b / 2
    return np.where(value < -slack, value, np.maximum(value, 0))
