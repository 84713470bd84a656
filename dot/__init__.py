"""Optimal transport on Dask: barycenters, distances and pairwise matrices, each with bounds on the true optimum."""

from typing import TYPE_CHECKING

from dot.lazy import exports as _exports

if TYPE_CHECKING:
    from dot import optimize
    from dot.errors import ConvergenceWarning, InputError, JobError
    from dot.geometry.spaces import Cloud, Grid, Matrix, Points
    from dot.io.collection import Collection
    from dot.io.read import read
    from dot.jobs.barycenter import barycenter
    from dot.jobs.barycenter_result import BarycenterResult
    from dot.jobs.open import open
    from dot.jobs.pairwise import pairwise
    from dot.jobs.pairwise_result import PairwiseResult
    from dot.jobs.scaling import project_scaling, scaling_study
    from dot.jobs.transport import transport
    from dot.jobs.transport_result import TransportResult
    from dot.solvers.regularizers import GroupLasso, Regularizer
    from dot.state import Status

__version__ = "0.1.0"
__all__ = [
    "BarycenterResult",
    "Cloud",
    "Collection",
    "ConvergenceWarning",
    "Grid",
    "GroupLasso",
    "InputError",
    "JobError",
    "Matrix",
    "PairwiseResult",
    "Points",
    "Regularizer",
    "Status",
    "TransportResult",
    "barycenter",
    "open",
    "optimize",
    "pairwise",
    "project_scaling",
    "read",
    "scaling_study",
    "transport",
]

__getattr__, __dir__ = _exports(
    __name__,
    {
        "dot.errors": "ConvergenceWarning InputError JobError",
        "dot.geometry.spaces": "Cloud Grid Matrix Points",
        "dot.io.collection": "Collection",
        "dot.io.read": "read",
        "dot.jobs.barycenter": "barycenter",
        "dot.jobs.barycenter_result": "BarycenterResult",
        "dot.jobs.open": "open",
        "dot.jobs.pairwise": "pairwise",
        "dot.jobs.pairwise_result": "PairwiseResult",
        "dot.jobs.scaling": "project_scaling scaling_study",
        "dot.jobs.transport": "transport",
        "dot.jobs.transport_result": "TransportResult",
        "dot.optimize": "optimize",
        "dot.solvers.regularizers": "GroupLasso Regularizer",
        "dot.state": "Status",
    },
)
