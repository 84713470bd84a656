"""Estimators for scikit-learn. Each row of X is a measure, flat, on the bins of `space`; by default those of a line."""

import copy
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from dot.api.embed import embed
from dot.api.kmeans import kmeans
from dot.api.nearest import nearest
from dot.api.pairwise import pairwise
from dot.api.shared import Client
from dot.errors import InputError, require_choice
from dot.geometry.spaces import Space
from dot.problems.options import check_number
from dot.results.base import Floats

__all__ = ["WassersteinEmbedding", "WassersteinKMeans", "WassersteinNeighbors"]


class _OfMeasures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    space: Space | None
    client: Client | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """Return an unfitted copy that shares the client, since a connection cannot be copied."""
        detached = copy.copy(self)
        detached.client = None
        return super(_OfMeasures, detached).__sklearn_clone__().set_params(client=self.client)

    def __getstate__(self) -> dict[str, Any]:
        """In another process, the estimator connects to the same scheduler by its address."""
        scheduler = getattr(self.client, "scheduler", None)
        return dict(super().__getstate__()) | ({} if scheduler is None else {"client": scheduler.address})

    def _measures(self, X: Any, reset: bool = False) -> Floats:
        if not reset:
            check_is_fitted(self)
        rows = validate_data(self, X, reset=reset, dtype=np.float64)
        check_non_negative(rows, type(self).__name__)
        if (is_empty := ~rows.any(axis=1)).any():
            raise InputError(
                f"There is no mass in row {is_empty.argmax()}: all its n_features={rows.shape[1]} values are 0. "
                "Leave it out, or add a little to every bin."
            )
        return rows


class WassersteinKMeans(ClusterMixin, _OfMeasures):
    """`dot.kmeans` as an estimator. `transform` gives the distances to the centres.

    Parameters
    ----------
    n_clusters : int
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
    max_iter : int
        The most rounds.
    random_state : int, RandomState or None
    client : distributed.Client or str, optional

    Attributes
    ----------
    cluster_centers_ : array of shape (n_clusters, n_features)
    labels_ : array of shape (n_samples,)
    inertia_ : float
        The sum of the costs from the rows to their centres.
    n_iter_ : int
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        space: Space | None = None,
        max_iter: int = 100,
        random_state: Any = 0,
        client: Client | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.space = space
        self.max_iter = max_iter
        self.random_state = random_state
        self.client = client

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the centres."""
        rows = self._measures(X, reset=True)
        if check_number("n_clusters", self.n_clusters, whole=True) > len(rows):
            raise InputError(f"Expected n_clusters to be at most n_samples={len(rows)}, but got {self.n_clusters}.")
        seed = (
            self.random_state
            if isinstance(self.random_state, int)
            else check_random_state(self.random_state).randint(2**31)
        )
        result = kmeans(rows, self.space, k=self.n_clusters, seed=seed, max_iter=self.max_iter, client=self.client)
        self.cluster_centers_ = result.barycenter
        self.labels_ = result.assignment
        self.inertia_ = float(result.costs.sum())
        self.n_iter_ = max(result.iterations, 1)
        self._n_features_out = self.n_clusters
        return self

    def _nearest(self, X: Any) -> Any:
        return nearest(self._measures(X), self.space, k=1, others=self.cluster_centers_, client=self.client)

    def predict(self, X: Any) -> NDArray[np.int64]:
        """The nearest centre of each row."""
        return self._nearest(X).indices[:, 0]

    def transform(self, X: Any) -> Floats:
        """The distance from each row to each centre."""
        return pairwise(self._measures(X), self.space, others=self.cluster_centers_, client=self.client).distance

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the sum of the costs to the nearest centres."""
        return -float(self._nearest(X).cost.sum())


class WassersteinEmbedding(_OfMeasures):
    """`dot.embed` as a transformer: vectors whose Euclidean distances approach the Wasserstein distances.

    Parameters
    ----------
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
    reference : array, optional
        By default the barycenter of the rows that it is fitted to.
    client : distributed.Client or str, optional

    Attributes
    ----------
    reference_ : array of shape (n_features,)
    error_ : float
        The median relative error of a distance between those rows.
    """

    def __init__(self, *, space: Space | None = None, reference: Any = None, client: Client | None = None) -> None:
        self.space = space
        self.reference = reference
        self.client = client

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the reference."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Floats:
        """Find the reference, and the vectors of the rows."""
        reference = None if self.reference is None else np.ravel(self.reference)
        result = embed(self._measures(X, reset=True), self.space, reference=reference, client=self.client)
        self.reference_ = result.reference
        self.error_ = result.error
        self._n_features_out = result.vectors.shape[1]
        return result.vectors

    def transform(self, X: Any) -> Floats:
        """The vectors of the rows."""
        return embed(self._measures(X), self.space, reference=self.reference_, client=self.client).vectors


class WassersteinNeighbors(_OfMeasures):
    """`dot.nearest` as a transformer, in the place of scikit-learn's KNeighborsTransformer.

    Its graph is for estimators with ``metric="precomputed"``. As there, a row that was fitted is its own nearest,
    so in the mode "distance" each row has one neighbour more.

    Parameters
    ----------
    n_neighbors : int
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
    mode : {"distance", "connectivity"}
    client : distributed.Client or str, optional

    Attributes
    ----------
    n_samples_fit_ : int
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        space: Space | None = None,
        mode: Literal["distance", "connectivity"] = "distance",
        client: Client | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.space = space
        self.mode = mode
        self.client = client

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the rows among which to search."""
        require_choice("mode", self.mode, ("distance", "connectivity"))
        check_number("n_neighbors", self.n_neighbors, whole=True)
        self._fitted = self._measures(X, reset=True)
        self.n_samples_fit_ = self._n_features_out = len(self._fitted)
        return self

    def _search(self, X: Any, count: int) -> Any:
        check_is_fitted(self)
        if X is None:
            return nearest(self._fitted, self.space, k=count, client=self.client)
        return nearest(self._measures(X), self.space, k=count, others=self._fitted, client=self.client)

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """The distances and the indices of the nearest. Without X, those of each fitted row among the others."""
        found = self._search(X, n_neighbors or self.n_neighbors)
        return (found.distance, found.indices) if return_distance else found.indices

    def transform(self, X: Any) -> Any:
        """The sparse graph from the rows to the fitted ones."""
        graph = self._search(X, self.n_neighbors + (self.mode == "distance")).graph
        if self.mode == "connectivity":
            graph.data[:] = 1
        return graph
