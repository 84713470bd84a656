"""Measures that are compared by their inner distances."""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.memory import require_room
from dot.errors import InputError
from dot.geometry.build import operator_for
from dot.geometry.domain import Domain
from dot.geometry.names import Names, indexes_of, names_along, order_for
from dot.geometry.operator import ALL
from dot.geometry.spaces import Cloud, Numbers, in_order, is_sparse
from dot.geometry.values import first_place, numbers

_ROUNDING = 1e-6  # of the largest distance; matrices often come in single precision
_LARGEST = 1e150  # so that a square is still a number
_STRIP = 256  # rows


def _checked(given: Any) -> HostArray:
    """Return a matrix of distances that is exactly symmetric. It is the user's own array where that will do."""
    if is_sparse(given):
        raise InputError("Expected all the distances of a shape. For a graph's edges, use Shape.of(dot.Graph(edges)).")
    what = "the rows and the columns of the distances"
    matrix = numbers(given, "a shape's distances")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        hint = " scipy.spatial.distance.squareform makes one from a condensed vector." * (matrix.ndim == 1)
        raise InputError(
            f"Expected a shape's distances to be a square matrix, but their shape is {matrix.shape}.{hint}"
        )
    matrix = np.require(in_order(matrix, names_along(given, 1), names_along(given, 0), what), float, ("C", "W"))
    if not (matrix.min() >= 0 and (top := matrix.max()) < _LARGEST):
        row, column = first_place(~((matrix >= 0) & (matrix < _LARGEST)))
        raise InputError(
            f"Found {matrix[row, column]:g} in a shape's distances at row {row}, column {column}. They must be finite "
            "and not negative."
        )
    is_exact = True
    for start in range(0, len(matrix), _STRIP):
        apart = np.abs(matrix[start : start + _STRIP] - matrix[:, start : start + _STRIP].T)
        if apart.max() > _ROUNDING * top:
            row, column = np.add(np.unravel_index(apart.argmax(), apart.shape), (start, 0))
            raise InputError(
                f"A shape's distances must be symmetric, but that from {row} to {column} is {matrix[row, column]:g}, "
                f"and the one back is {matrix[column, row]:g}. Give the mean of the matrix and its transpose."
            )
        is_exact &= not apart.any()
    return matrix if is_exact else (matrix + matrix.T) / 2


class Shape(Cloud):
    """A measure that is compared with others by the distances within it (Gromov-Wasserstein).

    Two shapes need not lie in the same space, and a shape costs nothing against a rotated or shuffled copy of itself.
    `transport`, `pairwise` and `nearest` take shapes.

    Parameters
    ----------
    points : array of shape (n, d), optional
        The distances are then the Euclidean ones between these.
    weights : array of shape (n,), optional
        The mass of each point. By default, 1 / n.
    features : array of shape (n, q) or (n,), optional
        What else is known of each point, such as its colour. Matching two points then also costs the squared distance
        between their features, which gives the fused problem.
    distances : array of shape (n, n), optional
        A symmetric matrix, in place of `points`.

    Examples
    --------
    >>> import dot
    >>> triangle = dot.Shape([[0, 0], [3, 0], [0, 4]])
    >>> dot.transport(triangle, dot.Shape(distances=[[0, 5, 4], [5, 0, 3], [4, 3, 0]])).cost
    0.0
    """

    points: Any  # None if only the distances are known

    def __init__(
        self,
        points: Numbers | None = None,
        weights: Numbers | None = None,
        features: Numbers | None = None,
        *,
        distances: Numbers | None = None,
    ) -> None:
        if (points is None) == (distances is None):
            raise InputError("A shape needs either its points or its distances, and not both.")
        self._distances = None if distances is None else _checked(distances)
        names = names_along(distances if points is None else points, 0)
        if self._distances is not None:
            points = np.zeros(len(self._distances))
            if (order := order_for(names_along(weights, 0), names, "the distances and their weights")) is not None:
                weights = np.asarray(weights)[order]
        super().__init__(points, weights)  # type: ignore[arg-type]
        if distances is not None:
            self.points, self._index = None, indexes_of(distances)[:1]
        self._axes = None
        self._feature_names: Names | None = names_along(features, 1)
        self.features = None if features is None else self._checked_features(features, names)

    def _checked_features(self, given: Any, names: Names | None) -> HostArray:
        features = numbers(given, "a shape's features")
        if features.ndim not in (1, 2) or len(features) != len(self.weights) or not features.size:
            raise InputError(
                f"Expected {len(self.weights)} rows of features, one per point, but their shape is {features.shape}."
            )
        features = features.reshape(len(features), -1)
        if not (is_usable := np.abs(features) < _LARGEST).all():
            row, column = first_place(~is_usable)
            raise InputError(f"Found {features[row, column]:g} in a shape's features at point {row}, column {column}.")
        order = order_for(names_along(given, 0), names, "the points and their features")
        return features if order is None else features[order]

    @classmethod
    def of(cls, space: Any, weights: Numbers | None = None, features: Numbers | None = None) -> "Shape":
        """Return the shape of a Mesh or a Graph, whose distances are the lengths of its shortest paths.

        Parameters
        ----------
        space : Mesh or Graph
        weights : array of shape (n,), optional
            By default, the area around each vertex of a mesh, and the same for each node of a graph.
        features : array of shape (n, q) or (n,), optional
        """
        if not isinstance(space, Domain) or len(space.shape) != 1:
            raise InputError(f"Expected a dot.Mesh or a dot.Graph, but got {type(space).__name__}.")
        if (parts := space.parts).max() > 0:
            raise InputError(
                f"A shape must be connected, but no path joins {space.place(int(np.argmax(parts == 0)))} and "
                f"{space.place(int(np.argmax(parts == 1)))}."
            )
        require_room(24.0 * len(parts) ** 2, f"The distances between {len(parts):,} points", "Use fewer.")
        lengths = operator_for(space).block(ALL, ALL) ** (1 / space.power)
        lengths[~space.is_open] = lengths[:, ~space.is_open] = 0
        if weights is None:
            weights = space.is_open * (1.0 if space.areas is None else space.areas)
        shape = cls(None, weights, features, distances=np.minimum(lengths, lengths.T))
        if shape.weights[~space.is_open].any():
            raise InputError(
                f"Found a weight on {space.place(int((shape.weights * ~space.is_open).argmax()))}, in no face."
            )
        shape.points = getattr(space, "vertices", None)
        return shape

    @property
    def distances(self) -> HostArray:
        """The matrix of the distances between all points."""
        return self._distances_among(ALL)

    def _distances_among(self, some: Any) -> HostArray:
        if self._distances is not None:
            return np.ascontiguousarray(self._distances[some][:, some])
        from scipy.spatial.distance import cdist

        return cdist(self.points[some], self.points[some])

    @property
    def _content(self) -> tuple[Any, ...]:
        form = ("points", self.points) if self._distances is None else ("distances", self._distances)
        return *form, self.weights, () if self.features is None else self.features

    def __repr__(self) -> str:
        features = "" if self.features is None else f", features={self.features.shape[1]}"
        return f"Shape({len(self.weights)} points{features})"
