"""Coordinates in a flat space whose distances are those of a space, or near them."""

import math
from collections.abc import Callable

import numpy as np

from dot.arrays import HostArray
from dot.geometry.costs import cost_for
from dot.geometry.domain import Domain
from dot.geometry.grid import coordinates
from dot.geometry.spaces import Grid, Points, Space, take_costs
from dot.geometry.values import numbers

_LANDMARKS = 48
_MOST_AXES = 12


def scaled(distances_from: Callable[[int], HostArray], is_open: HostArray) -> HostArray:
    """By classical scaling of a few landmarks, among which the others are placed (de Silva and Tenenbaum, 2004)."""
    marks = [int(is_open.argmax())]
    rows = [distances_from(marks[0])]
    while len(marks) < min(_LANDMARKS, is_open.sum()):
        marks.append(int(np.argmax(np.where(is_open, np.min(rows, axis=0), -1))))
        rows.append(distances_from(marks[-1]))
    apart = 1.5 * np.max(rows, where=np.isfinite(rows), initial=0.0) or 1.0  # for parts that are not connected
    squares = np.minimum(rows, apart) ** 2
    squares -= squares[:, marks].mean(axis=1, keepdims=True)
    squares -= squares.mean(axis=0)
    spreads, ways = (each[..., ::-1] for each in np.linalg.eigh(-squares[:, marks] / 2))
    count = max(1, min(np.count_nonzero(spreads > 1e-3 * spreads[0]), _MOST_AXES))
    return -squares.T @ ways[:, :count] / (2 * np.sqrt(np.maximum(spreads[:count], 1e-300)))


def places_of(space: Space) -> HostArray:
    """(bins, axes), for a space whose cost is a squared distance."""
    if isinstance(space, Domain):
        return scaled(space.paths.distances, space.is_open)
    if isinstance(space, Points) and not callable(space.cost):
        return cost_for(space.cost).embedded(space.y)
    if isinstance(space, Grid):
        axes = []
        for own, length, step, wraps in zip(
            coordinates(space.shape, space.spacing, np.arange(math.prod(space.shape))),
            space.shape, space.spacing, space.periodic, strict=True,
        ):  # fmt: skip
            radius = length * step / (2 * math.pi)
            axes += [radius * np.cos(own / radius), radius * np.sin(own / radius)] if wraps else [own]
        return np.column_stack(axes)

    def distances_from(row: int) -> HostArray:
        if isinstance(space, Points):
            return np.sqrt(np.maximum(cost_for(space.cost).between(space.y[[row]], space.y)[0], 0))
        costs = take_costs(space.cost, np.array([row]), None)
        return np.sqrt(np.maximum(numbers(costs.toarray() if hasattr(costs, "toarray") else costs, "the cost")[0], 0))

    return scaled(distances_from, np.ones(space.sizes[1], bool))
