"""The cells of a curvilinear or an unstructured grid on the globe."""

from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, require_choice
from dot.geometry.base import Space
from dot.geometry.bins import SAME_DEGREES
from dot.geometry.costs import EARTH
from dot.geometry.domain import Domain, checked_mask
from dot.geometry.paths import arcs_of
from dot.geometry.spaces import Points
from dot.geometry.values import numbers
from dot.kernels.paths import Arcs

_LONGEST = 2.0  # times the usual edge at either end. A longer one crosses a gap in the grid.
_REACH = 3  # edges that one straight move may span
_LOOKS = 8  # intervals of such a move, at whose ends it must be on open cells


def on_unit_sphere(degrees: HostArray) -> HostArray:
    """Return the points (n, 3) that have these latitudes and longitudes (n, 2)."""
    north, east = np.radians(degrees).T
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


class Cells(Domain):
    """What `Globe.of` returns for a grid whose latitudes and longitudes are not its axes.

    Each cell has a `latitude` and a `longitude`, and may have an area in square kilometres. Cells are neighbours if
    they share an edge of the Delaunay triangulation, so seams and folds of the grid need no special care.
    """

    kind = "cells"
    is_on_the_globe = True

    def __init__(self, latitude: Any, longitude: Any, cost: str, mask: Any = None, areas: Any = None) -> None:
        require_choice("cost on a globe", cost, ("sqgreatcircle", "greatcircle"))
        self.cost = cost
        self.latitude, self.longitude = numbers(latitude, "the latitudes"), numbers(longitude, "the longitudes")
        self.shape = self.latitude.shape
        is_placed = (np.abs(self.latitude) <= 90 + SAME_DEGREES) & (np.abs(self.longitude) < 1e4)
        given = checked_mask(mask, self.shape)
        if given is not None and (given & ~is_placed).any():
            raise InputError("Some cells that the mask leaves open have no latitude or longitude. Mask those too.")
        self.mask = checked_mask(is_placed, self.shape) if given is None else given
        self._is_placed = is_placed.ravel()
        self.points = np.where(is_placed[..., None], np.stack([self.latitude, self.longitude], -1), 0).reshape(-1, 2)
        if areas is not None:
            self.areas = np.where(self.is_open, numbers(areas, "the areas of the cells").ravel(), 0.0)
            if (bad := np.flatnonzero(self.is_open & ~((self.areas > 0) & (self.areas < np.inf)))).size:
                raise InputError(f"The cell at {self.place(bad[0])} has the area {self.areas[bad[0]]:g}. Mask it.")

    def __repr__(self) -> str:
        masked = "" if self.mask is None else f", {np.count_nonzero(~self.mask)} masked"
        return f"Globe({' x '.join(map(str, self.shape))} cells, cost={self.cost!r}{masked})"

    def resolved(self) -> Space:
        return _OpenCells(self) if self.mask is None else self

    @property
    def arrays(self) -> dict[str, HostArray]:
        found = {"latitude": self.latitude, "longitude": self.longitude, "mask": self.mask, "areas": self.areas}
        return {name: values for name, values in found.items() if values is not None}

    @cached_property
    def is_open(self) -> HostArray:
        return np.ones(len(self.points), bool) if self.mask is None else self.mask.ravel()

    def place(self, number: int) -> str:
        return "latitude {:g}, longitude {:g}".format(*self.points[number])

    @cached_property
    def _vectors(self) -> HostArray:
        return on_unit_sphere(self.points)

    def _lengths(self, one: HostArray, other: HostArray) -> HostArray:
        chords = np.linalg.norm(self._vectors[one] - self._vectors[other], axis=1)
        return 2 * EARTH * np.arcsin(np.minimum(chords / 2, 1))

    @cached_property
    def _twins(self) -> HostArray:
        """For each cell, the first at the same place, open if any is. Ocean models repeat the cells at a seam."""
        cells = np.flatnonzero(self._is_placed)
        cells = cells[np.argsort(~self.is_open[cells], kind="stable")]
        _, firsts, which = np.unique(self._vectors[cells].round(7) + 0.0, True, True, axis=0)
        twins = np.arange(len(self.points))
        twins[cells] = cells[firsts][which.ravel()]
        return twins

    @cached_property
    def _distinct(self) -> HostArray:
        return np.unique(self._twins[self._is_placed])

    @cached_property
    def _neighbours(self) -> Any:
        """The symmetric matrix of the triangulation's edges, among open and closed cells alike."""
        from scipy import sparse
        from scipy.spatial import ConvexHull, QhullError

        cells, size = self._distinct, len(self.points)
        try:
            corners = cells[ConvexHull(self._vectors[cells]).simplices]
        except QhullError:
            raise InputError(
                "The cells lie on one circle, so no path can go around a mask. Give a dot.Graph."
            ) from None
        sides = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2))
        one, other = np.unique(np.concatenate([sides, sides[:, ::-1]]), axis=0).T
        lengths, counts = self._lengths(one, other), np.bincount(one, minlength=size)
        middles = np.minimum(np.cumsum(counts) - counts + counts // 2, len(one) - 1)
        usual = lengths[np.lexsort((lengths, one))][middles]
        is_kept = lengths <= _LONGEST * np.minimum(usual[one], usual[other])
        return sparse.csr_array((np.ones(is_kept.sum(), bool), (one[is_kept], other[is_kept])), (size, size))

    def _moves(self, reach: int) -> Arcs:
        """Return the straight moves across so many edges that pass no closed cell."""
        from scipy import sparse
        from scipy.spatial import KDTree

        within = self._neighbours
        for _ in range(reach - 1):
            within = within + within @ self._neighbours
        one, other = sparse.triu(within, 1).nonzero()
        one, other = (each[self.is_open[one] & self.is_open[other]] for each in (one, other))
        is_coastal = within @ ~self.is_open
        doubtful = np.flatnonzero(is_coastal[one] | is_coastal[other])
        tree, is_kept = KDTree(self._vectors[self._distinct]), np.ones(len(one), bool)
        for share in np.arange(1, _LOOKS) / _LOOKS:
            places = (1 - share) * self._vectors[one[doubtful]] + share * self._vectors[other[doubtful]]
            distances, nearest = tree.query(places / np.linalg.norm(places, axis=1, keepdims=True), 4)
            is_touched = distances <= 1.05 * distances[:, :1]  # so that no move slips between two corners
            is_kept[doubtful] &= (self.is_open[self._distinct[nearest]] | ~is_touched).all(axis=1)
        repeats = np.flatnonzero(self.is_open)
        one, other = np.append(one[is_kept], repeats), np.append(other[is_kept], self._twins[repeats])
        return arcs_of(len(self.points), one, other, self._lengths(one, other))

    @cached_property
    def near(self) -> Arcs:
        return self._moves(1)

    def _arcs(self) -> Arcs:
        return self._moves(_REACH)

    @cached_property
    def parts(self) -> HostArray:
        return np.zeros(len(self.points), int) if self.mask is None else super().parts


class _OpenCells(Points):
    """Cells without a mask, as the solvers take them."""

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells.points, cost=cells.cost)
        self.cells = cells
        self.areas = cells.areas

    @property
    def domain(self) -> Domain:
        return self.cells
