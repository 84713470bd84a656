"""The Sinkhorn divergence (Feydy et al., 2019) from its three solves."""

import numpy as np

from dot.arrays import HostArray
from dot.problems.request import Goal
from dot.solvers.bounds.lower import ROUNDING


def term_name(goal: Goal) -> str:
    """The number of each solve that enters the divergence."""
    return "cost" if goal.reg is None else "objective"


def divergence(between: HostArray, within_a: HostArray, within_b: HostArray, goal: Goal) -> HostArray:
    """A value below zero counts as zero only if the accuracy of the solves explains it."""
    if goal.reg is None:
        slack = goal.allowed_gap(within_a) + goal.allowed_gap(within_b) + goal.zero
    else:
        slack = (goal.tol + 100 * ROUNDING) * (np.abs(within_a) + np.abs(within_b) + np.abs(between) + 100 * goal.reg)
    with np.errstate(invalid="ignore"):  # the terms of an infeasible pair are infinite
        value = between - within_a / 2 - within_b / 2
    return np.where(value < -slack, value, np.maximum(value, 0))
