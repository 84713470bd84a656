"""Proximal set-ups, also called mirror maps: a norm, and a step in the matching Bregman divergence."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import log, logsumexp


class Setup(Protocol):
    """The divergence V must be at least ``modulus / 2 * norm(x - centre) ** 2``."""

    modulus: float

    def norm(self, step: HostArray) -> float: ...

    def divergence(self, point: HostArray, centre: HostArray) -> float: ...

    def step(self, centre: HostArray, direction: HostArray) -> HostArray:
        """The feasible x that minimises ``<direction, x> + V(x, centre)``."""


class Euclidean:
    """Half the squared distance, on the set that `project` projects onto; by default the whole space."""

    modulus = 1.0

    def __init__(self, project: Callable[[HostArray], HostArray] | None = None) -> None:
        self._project = project

    def norm(self, step: HostArray) -> float:
        return float(np.linalg.norm(step))

    def divergence(self, point: HostArray, centre: HostArray) -> float:
        return self.modulus / 2 * float(np.sum((point - centre) ** 2))

    def step(self, centre: HostArray, direction: HostArray) -> HostArray:
        moved = centre - direction / self.modulus
        return moved if self._project is None else self._project(moved)


class MaxNorm(Euclidean):
    """The mirror map ``|x|**2 / (2 * size)`` of Lin, Ho and Jordan (2019), measured in the max norm."""

    def __init__(self, size: int, project: Callable[[HostArray], HostArray] | None = None) -> None:
        super().__init__(project)
        self.modulus = 1 / size

    def norm(self, step: HostArray) -> float:
        return float(np.abs(step).max())


class Simplex:
    """The Kullback-Leibler divergence on the probability simplex, measured in the L1 norm."""

    modulus = 1.0

    def norm(self, step: HostArray) -> float:
        return float(np.abs(step).sum())

    def divergence(self, point: HostArray, centre: HostArray) -> float:
        present = point > 0
        return float(point[present] @ (log(point[present]) - log(centre[present])))

    def step(self, centre: HostArray, direction: HostArray) -> HostArray:
        level = log(centre) - direction
        return np.exp(level - logsumexp(level))
