"""The measures between two, as the mass of a plan moves along shortest paths (McCann, 1997)."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import normalised
from dot.errors import InputError
from dot.geometry.cost_range import range_of
from dot.geometry.costs import GreatCircle, cost_for
from dot.geometry.domain import Domain
from dot.geometry.globe import Globe, Sphere
from dot.geometry.spaces import Cloud, Grid, Points
from dot.geometry.values import numbers
from dot.kernels.paths import part_way
from dot.problems.marginals import Equal
from dot.results.plan_view import PlanView
from dot.solvers.network.sparse import SparseNetwork
from dot.solvers.problem import Entries, Transport

_LEAST_MOVED = 1e-9  # of a bin's mass. Where an unbalanced plan moves less, the bin takes part in no move.


def checked_times(t: Any) -> HostArray:
    times = numbers(t, "the time t")
    if times.ndim > 1 or not times.size or not ((times >= 0) & (times <= 1)).all():
        raise InputError(f"Expected t to be a time from 0 to 1, or a list of them, but got {t!r}.")
    return times


def _spread(places: HostArray, masses: HostArray, shape: tuple[int, ...], periods: list[int]) -> HostArray:
    """Masses at fractional indices (axes, moves), each shared among the bins around it."""
    places = np.where(np.abs(places - np.rint(places)) < 1e-9, np.rint(places), places)
    below = np.floor(places)
    out = np.zeros(math.prod(shape))
    for corner in itertools.product((0, 1), repeat=len(shape)):
        bins = below + np.array(corner)[:, None]
        shares = np.prod(1 - np.abs(places - bins), axis=0)
        inside = [
            own % period if period else own.clip(0, size - 1)
            for own, size, period in zip(bins, shape, periods, strict=True)
        ]
        out += np.bincount(np.ravel_multi_index(tuple(np.array(inside, int)), shape), masses * shares, len(out))
    return out


def _along_arcs(x: HostArray, y: HostArray, t: float) -> HostArray:
    """Between (latitude, longitude) points. Opposite ones go by any way."""
    start, end = (own / np.linalg.norm(own, axis=1, keepdims=True) for own in map(GreatCircle().embedded, (x, y)))
    cosines = np.sum(start * end, axis=1, keepdims=True)
    across = end - cosines * start
    sines = np.linalg.norm(across, axis=1, keepdims=True)
    across = np.where(sines > 1e-12, across, np.cross(start, [0.36, 0.48, 0.8]))
    angles = t * np.arctan2(sines, cosines)
    front, side, up = (
        np.cos(angles) * start + np.sin(angles) * across / np.linalg.norm(across, axis=1, keepdims=True)
    ).T
    return np.degrees([np.arctan2(up, np.hypot(front, side)), np.arctan2(side, front)]).T


def _on_globe(globe: Globe, points: HostArray, masses: HostArray) -> HostArray:
    rising = np.sign(globe.latitude[1] - globe.latitude[0])
    rows = np.interp(rising * points[:, 0], rising * globe.latitude, np.arange(globe.shape[0]))
    eastwards = np.sign(globe._east[1] - globe._east[0])
    known = eastwards * (globe._east[: globe._width] - globe._east[0])
    margin = 0 if globe._wraps else (360 - known[-1]) / 2
    own = (eastwards * (points[:, 1] - globe._east[0]) + margin) % 360 - margin
    columns = np.interp(own, np.append(known, 360), np.arange(len(known) + 1))
    spread = _spread(np.array([rows, columns]), masses, globe.shape, [0, globe._width * globe._wraps])
    return np.roll(spread.reshape(globe.shape), globe._cut, axis=1).reshape(spread.shape)


@dataclass
class Interpolation:
    """`ends` are the two measures, flat. A plan that `is_sharp` is used as it is."""

    view: PlanView
    ends: tuple[HostArray, HostArray]
    is_sharp: bool

    @cached_property
    def _moves(self) -> Entries:
        """Any other plan would blur, and need not fit in memory. So its own marginals are joined by an exact one."""
        view = self.view
        if self.is_sharp:
            return view.plan.entries
        sums = view.times(np.ones((view.shape[1], 1)))[:, 0], view.column_sums()
        shares = [np.maximum(own, 0) / np.where(end > 0, end, np.inf) for own, end in zip(sums, self.ends, strict=True)]
        if not max(own.max() for own in shares) > _LEAST_MOVED:
            return Entries.none()
        a, b = (Equal(normalised(own * end)[None]) for own, end in zip(shares, self.ends, strict=True))
        network = SparseNetwork(Transport(view._operator, a, b, range_of(view._operator)))
        moves = network.answer(network.solve()).entries
        takes_part = np.maximum(shares[0][moves.rows], shares[1][moves.columns]) > _LEAST_MOVED
        return Entries(*(part[takes_part] for part in moves))

    def _masses(self, t: float) -> tuple[Entries, list[HostArray]]:
        """A move's mass changes so as to be right at both ends. What takes part in no move fades where it is."""
        rows, columns, masses = (part[self._moves.masses > 0] for part in self._moves)
        growth, fading = [], []
        for bins, end, share in zip((rows, columns), self.ends, (1 - t, t), strict=True):
            sums = np.bincount(bins, masses, len(end))
            growth.append(share * end[bins] / sums[bins])
            fading.append(share * end * (sums == 0))
        return Entries(rows, columns, masses * sum(growth)), fading

    def cloud_at(self, space: Points, t: float) -> Cloud:
        if t in (0, 1):
            return Cloud((space.x, space.y)[int(t)], self.ends[int(t)])
        moves, fading = self._masses(t)
        x, y = space.x[moves.rows], space.y[moves.columns]
        points = _along_arcs(x, y, t) if isinstance(cost_for(space.cost), GreatCircle) else (1 - t) * x + t * y
        masses = np.concatenate([moves.masses, *fading])
        return Cloud(np.concatenate([points, space.x, space.y])[masses > 0], masses[masses > 0])

    def bins_at(self, space: Grid | Sphere | Domain, t: float) -> HostArray:
        if t in (0, 1):
            return self.ends[int(t)].copy()
        moves, fading = self._masses(t)
        if not moves.masses.size:
            return fading[0] + fading[1]
        if isinstance(space, Sphere):
            moved = _on_globe(space.globe, _along_arcs(space.x[moves.rows], space.y[moves.columns], t), moves.masses)
        elif isinstance(space, Domain):
            rows, columns, masses = (part[np.argsort(moves.rows)] for part in moves)
            lengths = self.view._operator.at(rows, columns) ** (1 / space.power)
            edges, further = part_way(space.paths.arcs, rows.astype(np.int64), columns.astype(np.int64), lengths, t)
            moved = np.bincount(edges.ravel(), np.ravel([1 - further, further] * masses), space.paths.size)
        else:
            start, end = (np.array(np.unravel_index(bins, space.shape)) for bins in moves[:2])
            periods = np.multiply(space.shape, space.periodic)[:, None]
            steps = end - start - periods * np.rint((end - start) / np.maximum(periods, 1))
            moved = _spread(start + t * steps, moves.masses, space.shape, periods[:, 0].tolist())
        return moved + sum(fading)
