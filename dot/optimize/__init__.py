"""The general methods of the five papers, for a user's own problem, and the papers' other applications."""

from typing import TYPE_CHECKING

from dot._lazy import exports as _exports

if TYPE_CHECKING:
    from dot.optimize.applications import (
        block_least_squares,
        elastic_net,
        electoral_clustering,
        entropy_linear,
        implicit_factorization,
        ridge,
    )
    from dot.optimize.methods import (
        aam,
        accelerated_gradient,
        apdagd,
        apdamd,
        fgm,
        model_gradient,
        primal_dual_aam,
    )
    from dot.results.solution import Solution
    from dot.solvers.first_order.constrained import Constrained, StronglyConvex
    from dot.solvers.first_order.model import LinearModel, Model
    from dot.solvers.first_order.problem import Smooth
    from dot.solvers.first_order.setups import Euclidean, MaxNorm, Setup, Simplex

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

if not TYPE_CHECKING:  # a type checker would take any name for one of these
    __getattr__, __dir__ = _exports(
        __name__,
        {
            "dot.optimize.applications": (
                "block_least_squares elastic_net electoral_clustering entropy_linear implicit_factorization ridge"
            ),
            "dot.optimize.methods": "aam accelerated_gradient apdagd apdamd fgm model_gradient primal_dual_aam",
            "dot.results.solution": "Solution",
            "dot.solvers.first_order.constrained": "Constrained StronglyConvex",
            "dot.solvers.first_order.model": "LinearModel Model",
            "dot.solvers.first_order.problem": "Smooth",
            "dot.solvers.first_order.setups": "Euclidean MaxNorm Setup Simplex",
        },
    )
