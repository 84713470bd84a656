"""Lower bounds from the distribution of each point's distances to the others (Mémoli, 2011).

Any plan couples the distances from point i with those from point j. So matching i with j costs at least the squared
Wasserstein distance between these two distributions on a line, which are called profiles here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dot.arrays import HostArray
from dot.geometry.operator import ALL
from dot.geometry.shapes import Shape
from dot.kernels import formulas, gromov, line_pairs
from dot.kernels.line import band_means
from dot.parallel import limits
from dot.parallel.chunks import idle_threads, map_in_threads

MOST_IN_CACHE = 2**18  # entries of a plan whose products the compiled loop takes
_MOST_STEPS = 2**31  # of the exact walks between all profiles of two weighted shapes
_STRIP = 256  # rows
_SKETCH_BANDS = 64


def strips(count: int) -> list[slice]:
    return [slice(start, start + _STRIP) for start in range(0, count, _STRIP)]


def multiply(first: HostArray, second: HostArray, out: HostArray) -> None:
    """Set `out` to ``first.T @ second``."""
    if out.size <= MOST_IN_CACHE:
        gromov.multiply(np.ascontiguousarray(first), np.ascontiguousarray(second), out)
    else:
        map_in_threads(
            lambda own: np.matmul(first[:, own].T, second, out=out[own]), strips(len(out)), idle_threads.get()
        )


@dataclass(frozen=True)
class Inner:
    """The points of a shape that have mass, with the distances between them."""

    bins: HostArray  # their numbers in the shape
    masses: HostArray
    distances: HostArray
    features: HostArray | None

    @classmethod
    def of(cls, shape: Shape) -> "Inner":
        bins = np.flatnonzero(shape.weights)
        masses = shape.weights[bins] / shape.weights.max()
        some = ALL if len(bins) == len(shape.weights) else bins
        features = None if shape.features is None else shape.features[some]
        return cls(bins, masses / masses.sum(), shape._distances_among(some), features)

    @cached_property
    def is_even(self) -> bool:
        return bool(np.ptp(self.masses) == 0)

    @cached_property
    def squares(self) -> HostArray:
        """The mean squared distance from each point."""
        return np.concatenate([self.distances[own] ** 2 @ self.masses for own in strips(len(self.masses))])

    @cached_property
    def size(self) -> float:
        return float(self.squares @ self.masses)

    def quantiles(self, bands: int) -> HostArray:
        """Return the mean of each profile, in the columns, over each of so many equal shares of the mass."""
        count = len(self.masses)
        is_kept = bands == count and count**2 <= MOST_IN_CACHE
        return self._own_quantiles if is_kept else self._quantiles(bands)

    @cached_property
    def _own_quantiles(self) -> HostArray:
        return self._quantiles(len(self.masses))

    def _quantiles(self, bands: int) -> HostArray:
        out = np.empty((bands, len(self.masses)))
        for own in limits.heeded(strips(len(self.masses))):
            rows = self.distances[own]
            if self.is_even and bands == len(self.masses):
                out[:, own] = np.sort(rows, axis=1).T
            else:
                band_means(rows, np.argsort(rows, axis=1), self.masses[None], means := np.empty((1, len(rows), bands)))
                out[:, own] = means[0].T
        return out

    def steps(self) -> HostArray:
        """Return the profiles end to end, as `line_pairs.quantile_distances` takes them."""
        order = np.argsort(self.distances, axis=1)
        levels = np.empty(order.size)
        line_pairs.running_shares(self.masses[order].ravel(), len(order) * np.arange(len(order) + 1), levels)
        return np.array([levels, np.take_along_axis(self.distances, order, axis=1).ravel(), levels + (levels == 1)])


def profile_costs(left: Inner, right: Inner, out: HostArray) -> None:
    """Fill `out` with the squared distances between the profiles of all points.

    If a side has equal weights, its quantiles are constant on equal bands, and the cross term is a matrix product. Two
    large shapes with unequal weights are both averaged over such bands, which can only lower a distance.
    """
    n, k = out.shape
    even = [len(side.masses) for side in (left, right) if side.is_even]
    if not even and n * k * (n + k) <= _MOST_STEPS:
        counts = np.repeat([n, k], [n, k])
        spans = np.column_stack([np.cumsum(counts) - counts, counts]).astype(np.uint64)
        columns = np.pad(spans[n:], ((0, -k % line_pairs.ROWS), (0, 0)))
        steps, found = np.hstack([left.steps(), right.steps()]), np.empty((n, len(columns)))
        for start in limits.heeded(range(0, n, _STRIP // 4)):
            own = slice(start, min(start + _STRIP // 4, n))
            line_pairs.quantile_distances(formulas.SQEUCLIDEAN, steps, spans[own], columns, found[own])
        out[:] = found[:, :k]
        return
    bands = min(even or [n, k])
    quantiles = left.quantiles(bands), right.quantiles(bands)
    multiply(*quantiles, out)
    squares = [left.squares, right.squares] if even else [np.einsum("ij,ij->j", own, own) / bands for own in quantiles]
    out *= -2 / bands
    out += squares[0][:, None]
    out += squares[1]


def sketch(shape: Shape, alpha: float) -> HostArray:
    """Return a few numbers, whose squared distance to another shape's is below the cost between the two.

    They are quantiles of the points' root mean squared distances (Mémoli's first lower bound), and the mean features.
    """
    inner = Inner.of(shape)
    radii = np.sqrt(inner.squares)[None]
    band_means(radii, np.argsort(radii, axis=1), inner.masses[None], means := np.empty((1, 1, _SKETCH_BANDS)))
    features = () if inner.features is None else np.sqrt(1 - alpha) * (inner.masses @ inner.features)
    return np.append(np.sqrt(alpha / _SKETCH_BANDS) * means, features)
