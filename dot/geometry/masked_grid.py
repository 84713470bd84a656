"""A grid with a mask, as the solvers take it."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.geometry import masks
from dot.geometry.domain import Domain
from dot.kernels.paths import Arcs

NORMS = {"sqeuclidean": 2, "euclidean": 2, "cityblock": 1, "chebyshev": math.inf}


class MaskedGrid(Domain):
    kind = "masked grid"

    def __init__(self, mask: HostArray, spacing: HostArray, periodic: HostArray, cost: str) -> None:
        self.mask = mask
        self.shape = mask.shape
        self.spacing = spacing
        self.periodic = periodic
        self.cost = cost
        self.dimensions = mask.ndim
        self.areas = np.broadcast_to(np.prod(spacing), mask.size)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"spacing": self.spacing.tolist()}

    def __repr__(self) -> str:
        return f"Grid({self.shape}, cost={self.cost!r}, {np.count_nonzero(~self.mask)} bins masked)"

    @property
    def arrays(self) -> dict[str, HostArray]:
        return {"mask": self.mask, "spacing": self.spacing, "periodic": self.periodic}

    @property
    def is_open(self) -> HostArray:
        return self.mask.ravel()

    def _moves(self, offsets: list[masks.Offset]) -> Arcs:
        def length(offset: masks.Offset) -> float:
            return float(np.linalg.norm(offset * self.spacing, NORMS[self.cost]))

        return masks.open_moves(self.mask, self.periodic.tolist(), [(each, True) for each in offsets], length)

    @cached_property
    def near(self) -> Arcs:
        return self._moves(masks.along_axes(self.dimensions))

    def _arcs(self) -> Arcs:
        if self.cost == "cityblock":
            return self.near
        if self.dimensions == 2:
            return self._moves(masks.in_a_plane(self.spacing[1] / self.spacing[0]))
        return self._moves(masks.within(2 if self.dimensions == 3 else 1, self.dimensions))

    def place(self, number: int) -> str:
        return f"index {tuple(map(int, np.unravel_index(number, self.shape)))}"
