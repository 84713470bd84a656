"""Optimal transport on Dask: barycenters, distances and pairwise matrices, each with bounds on the true optimum."""

from typing import TYPE_CHECKING

from dot._lazy import exports as _exports

if TYPE_CHECKING:
    from dot import optimize
    from dot.api.barycenter import barycenter
    from dot.api.embed import embed
    from dot.api.kmeans import kmeans
    from dot.api.nearest import nearest
    from dot.api.open import open
    from dot.api.paired import paired
    from dot.api.pairwise import pairwise
    from dot.api.read import read
    from dot.api.scaling import project_scaling, scaling_study
    from dot.api.sliced import SlicedResult, sliced
    from dot.api.transport import transport
    from dot.errors import ConvergenceWarning, InputError, JobError
    from dot.execution.plan import ExecutionPlan
    from dot.geometry.costs import Minkowski
    from dot.geometry.globe import Globe
    from dot.geometry.graph import Graph
    from dot.geometry.mesh import Mesh
    from dot.geometry.shapes import Shape
    from dot.geometry.spaces import Cloud, Grid, Matrix, Points
    from dot.io.collection import Collection
    from dot.problems.regularizers import GroupLasso, Regularizer
    from dot.results.barycenter import BarycenterResult
    from dot.results.embedding import EmbeddingResult
    from dot.results.groups import GroupsResult
    from dot.results.kmeans import KMeansResult
    from dot.results.labelled import LabelledBarycenterResult, LabelledDistanceResult
    from dot.results.nearest import NearestResult
    from dot.results.pairwise import PairwiseResult
    from dot.results.transport import TransportResult
    from dot.solvers.state import Status

__version__ = "0.2.0"
__all__ = [
    "BarycenterResult",
    "Cloud",
    "Collection",
    "ConvergenceWarning",
    "EmbeddingResult",
    "ExecutionPlan",
    "Globe",
    "Graph",
    "Grid",
    "GroupLasso",
    "GroupsResult",
    "InputError",
    "JobError",
    "KMeansResult",
    "LabelledBarycenterResult",
    "LabelledDistanceResult",
    "Matrix",
    "Mesh",
    "Minkowski",
    "NearestResult",
    "PairwiseResult",
    "Points",
    "Regularizer",
    "Shape",
    "SlicedResult",
    "Status",
    "TransportResult",
    "barycenter",
    "embed",
    "kmeans",
    "nearest",
    "open",
    "optimize",
    "paired",
    "pairwise",
    "project_scaling",
    "read",
    "scaling_study",
    "sliced",
    "transport",
]

if not TYPE_CHECKING:  # a type checker would take any name for one of these
    __getattr__, __dir__ = _exports(
        __name__,
        {
            "dot.errors": "ConvergenceWarning InputError JobError",
            "dot.geometry.costs": "Minkowski",
            "dot.geometry.globe": "Globe",
            "dot.geometry.graph": "Graph",
            "dot.geometry.mesh": "Mesh",
            "dot.geometry.shapes": "Shape",
            "dot.api.sliced": "SlicedResult sliced",
            "dot.geometry.spaces": "Cloud Grid Matrix Points",
            "dot.io.collection": "Collection",
            "dot.api.read": "read",
            "dot.api.barycenter": "barycenter",
            "dot.results.barycenter": "BarycenterResult",
            "dot.api.nearest": "nearest",
            "dot.results.nearest": "NearestResult",
            "dot.api.embed": "embed",
            "dot.results.embedding": "EmbeddingResult",
            "dot.results.groups": "GroupsResult",
            "dot.api.kmeans": "kmeans",
            "dot.results.kmeans": "KMeansResult",
            "dot.jax": "jax",
            "dot.sklearn": "sklearn",
            "dot.torch": "torch",
            "dot.api.open": "open",
            "dot.api.paired": "paired",
            "dot.results.labelled": "LabelledBarycenterResult LabelledDistanceResult",
            "dot.api.pairwise": "pairwise",
            "dot.results.pairwise": "PairwiseResult",
            "dot.api.scaling": "project_scaling scaling_study",
            "dot.api.transport": "transport",
            "dot.results.transport": "TransportResult",
            "dot.optimize": "optimize",
            "dot.problems.regularizers": "GroupLasso Regularizer",
            "dot.execution.plan": "ExecutionPlan",
            "dot.solvers.state": "Status",
        },
    )
