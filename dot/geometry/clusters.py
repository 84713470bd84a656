"""Weighted points, coarsened."""

from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import namespace, to_host
from dot.geometry.costs import Cost
from dot.kernels.trees import split_in_space


class Clusters(NamedTuple):
    centres: HostArray  # (d, count)
    masses: HostArray
    firsts: HostArray  # cluster c has the points from firsts[c] up to firsts[c + 1], in the tree's order
    spread: float  # the cost of moving every point to its centre


def runs_of(cost: Cost, points: Any, mass: Any, size: int) -> Clusters:
    """Return the clusters that are runs of `size` points (d, n) on any device. Only their masses stay there."""
    xp = namespace(mass)
    count = len(mass)
    places = xp.arange(count + -count % size)
    members = points[:, xp.minimum(places, count - 1)].reshape(len(points), -1, size)
    weights = (mass[xp.minimum(places, count - 1)] * (places < count)).reshape(-1, size)
    masses = weights.sum(axis=1)
    steps = members - members[:, :, :1]  # so that an offset costs no digits
    means = (steps * (weights / xp.maximum(masses, 1e-300)[:, None])).sum(axis=2)
    to_centres = cost.between((steps - means[:, :, None]).reshape(len(points), -1).T, xp.zeros((1, len(points))))
    spread = float((weights.ravel() * to_centres[:, 0]).sum())
    return Clusters(to_host(members[:, :, 0] + means), masses, np.append(np.arange(0, count, size), count), spread)


class PointTree:
    """The points (d, n) that have mass, in an order in which every cluster is a run."""

    def __init__(self, cost: Cost, points: HostArray, mass: HostArray) -> None:
        present = np.flatnonzero(mass)
        order, self._cut_sizes = split_in_space(np.ascontiguousarray(points[:, present]))
        self.bins = present[order]
        self.points = np.ascontiguousarray(points[:, self.bins])
        self.masses = mass[self.bins]
        self._cost = cost

    def level(self, number: int) -> Clusters:
        return self.clusters(4**number)

    def clusters(self, size: int) -> Clusters:
        """Of at most `size` points each."""
        firsts = np.flatnonzero(self._cut_sizes > size)
        if size == 1:
            return Clusters(self.points, self.masses, firsts, 0.0)
        counts = np.diff(firsts)
        masses = np.add.reduceat(self.masses, firsts[:-1])
        # From each cluster's first point, so that an offset costs no digits.
        origins = self.points[:, firsts[:-1]]
        steps = self.points - origins.repeat(counts, axis=1)
        means = np.add.reduceat(steps * (self.masses / masses.repeat(counts)), firsts[:-1], axis=1)
        to_centres = self._cost.between((steps - means.repeat(counts, axis=1)).T, np.zeros((1, len(steps))))
        return Clusters(origins + means, masses, firsts, float(self.masses @ to_centres[:, 0]))
