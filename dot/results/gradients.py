"""Gradients of a transport's value, which follow from its solution alone (Peyré and Cuturi, 2019, section 9.1)."""

import math
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.costs import SquaredEuclidean, cost_for
from dot.geometry.spaces import Points
from dot.results.plan_view import PlanView

_STRIP_NUMBERS = 2**22


def in_weights(potential: HostArray, masses: HostArray, rho: float | None) -> HostArray:
    """`masses` are as the user gave them. Balanced ones are scaled to one, which the gradient passes through."""
    if rho is None:
        with np.errstate(invalid="ignore"):
            return (potential - np.where(masses > 0, potential, 0.0) @ masses / masses.sum()) / masses.sum()
    with np.errstate(over="ignore"):
        return potential if math.isinf(rho) else -rho * np.expm1(-potential / rho)


def in_points(view: PlanView, side: int) -> HostArray:
    """The sum over the other side of the plan times the slope of the cost."""
    space = view.space
    if not isinstance(space, Points):
        raise InputError("A gradient in the points needs clouds, or Points with a named cost.")
    cost = cost_for(space.cost)
    view = view.transposed() if side else view
    own, others = (space.y, space.x) if side else (space.x, space.y)
    if not view.plan.reg:
        rows, columns, masses = view.plan.entries
        gradient = np.zeros(own.shape)
        np.add.at(gradient, rows, view.mass * masses[:, None] * cost.slopes(own[rows], others[columns]))
        return gradient
    if type(cost) is SquaredEuclidean:  # linear, so the fast passes serve
        centre = others.mean(axis=0)
        sums = view.times(np.column_stack([np.ones(len(others)), others - centre]))
        return 2 * (sums[:, :1] * (own - centre) - sums[:, 1:])
    height = max(1, _STRIP_NUMBERS // others.size)
    strips: Any = (slice(start, start + height) for start in range(0, len(own), height))
    return np.concatenate(
        [
            np.einsum("ij,ijd->id", view.block(None, rows, slice(None)), cost.slopes(own[rows, None], others))
            for rows in strips
        ]
    )
