"""The general methods of the five papers, for a user's own problem, and the papers' other applications.

The modules of this package hold the methods' steps. The functions below run them under the driver,
so they live in `dot.jobs` and are only named here.
"""

from typing import TYPE_CHECKING

from dot.lazy import exports as _exports

if TYPE_CHECKING:
    from dot.jobs.applications import (
        block_least_squares,
        elastic_net,
        electoral_clustering,
        entropy_linear,
        implicit_factorization,
        ridge,
    )
    from dot.jobs.minimize import (
        aam,
        accelerated_gradient,
        apdagd,
        apdamd,
        fgm,
        model_gradient,
        primal_dual_aam,
    )
    from dot.jobs.minimize_result import Solution
    from dot.optimize.constrained import Constrained, StronglyConvex
    from dot.optimize.model import LinearModel, Model
    from dot.optimize.problem import Smooth
    from dot.optimize.setups import Euclidean, MaxNorm, Setup, Simplex

__all__ = [
    "Constrained",
    "Euclidean",
    "LinearModel",
    "MaxNorm",
    "Model",
    "Setup",
    "Simplex",
    "Smooth",
    "Solution",
    "StronglyConvex",
    "aam",
    "accelerated_gradient",
    "apdagd",
    "apdamd",
    "block_least_squares",
    "elastic_net",
    "electoral_clustering",
    "entropy_linear",
    "fgm",
    "implicit_factorization",
    "model_gradient",
    "primal_dual_aam",
    "ridge",
]

__getattr__, __dir__ = _exports(
    __name__,
    {
        "dot.jobs.applications": (
            "block_least_squares elastic_net electoral_clustering entropy_linear implicit_factorization ridge"
        ),
        "dot.jobs.minimize": "aam accelerated_gradient apdagd apdamd fgm model_gradient primal_dual_aam",
        "dot.jobs.minimize_result": "Solution",
        "dot.optimize.constrained": "Constrained StronglyConvex",
        "dot.optimize.model": "LinearModel Model",
        "dot.optimize.problem": "Smooth",
        "dot.optimize.setups": "Euclidean MaxNorm Setup Simplex",
    },
)
