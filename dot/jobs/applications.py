"""The papers' other applications as ready functions. Further options go to the method that each names."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dot.arrays import Array
from dot.errors import InputError
from dot.geometry.spaces import Points, check_masses
from dot.jobs.minimize import aam, apdagd, model_gradient
from dot.jobs.minimize_result import Solution
from dot.jobs.options import check_number
from dot.optimize import applications as problems
from dot.optimize.constrained import Constrained, Linear, finite_vector


class Regression(NamedTuple):
    coefficients: Array
    solution: Solution


class Factors(NamedTuple):
    users: Array
    items: Array
    solution: Solution


class Clustering(NamedTuple):
    votes: Array
    positions: Array
    solution: Solution


def entropy_linear(
    prior: Array,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    *,
    total: float = 1.0,
    **options: Any,
) -> Solution:
    """Minimise ``sum(x ln(x / prior))`` over x >= 0 with sum `total`, under linear constraints, by `apdagd`.

    >>> entropy_linear([1, 1, 1], A_eq=[[1, 0, 0]], b_eq=[0.5]).x.round(4).tolist()
    [0.5, 0.25, 0.25]
    """
    check_masses(prior := finite_vector(prior, "the prior"), "the prior")
    if any(matrix is not None and np.shape(matrix)[1:] != prior.shape for matrix in (A_eq, A_ub)):
        raise InputError(f"Expected the constraints to have {prior.size} columns, one per number of the prior.")
    problem = Constrained(problems.RelativeEntropy(prior, check_number("total", total)), A_eq, b_eq, A_ub, b_ub)
    return apdagd(problem, **{"restart": True} | options)


def elastic_net(X: Any, y: Array, l1: float, l2: float, **options: Any) -> Regression:
    """Minimise ``|X w - y|**2 / 2 + l1 |w|_1 + l2 |w|**2 / 2`` by `apdagd`. There is no intercept.

    >>> elastic_net(np.eye(2), [3.0, 0.5], l1=1, l2=1).coefficients.round(4).tolist()
    [1.0, 0.0]
    """
    system = Linear(X, y, "X")
    rows, features = system.matrix.shape
    constraints = LinearOperator(  # X w - residuals = y
        (rows, features + rows),
        matvec=lambda x: system.times(x[:features]) - x[features:],
        rmatvec=lambda z: np.concatenate([system.transposed(z), -z]),
        dtype=float,
    )
    objective = problems.ElasticNet(features, check_number("l1", l1, zero=True), check_number("l2", l2))
    solution = apdagd(Constrained(objective, constraints, system.target), **{"restart": True} | options)
    # From the multipliers, since the primal average has no exact zeros.
    return Regression(objective.argmin(constraints.rmatvec(solution.multipliers))[:features], solution)


def ridge(X: Any, y: Array, l2: float, **options: Any) -> Regression:
    """Minimise ``|X w - y|**2 / 2 + l2 |w|**2 / 2``: `elastic_net` without its L1 term.

    >>> ridge(np.eye(2), [3.0, 0.5], l2=1).coefficients.round(4).tolist()
    [1.5, 0.25]
    """
    return elastic_net(X, y, 0.0, l2, **options)


def block_least_squares(X: Any, y: Array, block_size: int, **options: Any) -> Regression:
    """Minimise ``|X w - y|**2 / 2`` by `aam`, over blocks of `block_size` columns.

    >>> block_least_squares([[1.0, 1], [0, 1]], [3.0, 1], block_size=1).coefficients.round(4).tolist()
    [2.0, 1.0]
    """
    system = Linear(X, y, "X")
    problem = problems.BlockLeastSquares(system, check_number("block_size", block_size, whole=True))
    solution = aam(problem, np.zeros(system.matrix.shape[1]), **options)
    return Regression(solution.x, solution)


def implicit_factorization(
    ratings: Any, rank: int, *, confidence: float = 5.0, penalty: float = 0.1, seed: int = 0, **options: Any
) -> Factors:
    """Accelerated alternating least squares, by `aam`, for counts of users (rows) by items (columns).

    ``users @ items.T`` approaches 1 where a count is above zero, with weight ``1 + confidence * count``,
    and 0 elsewhere (Hu, Koren and Volinsky, 2008). The problem is not convex: `seed` picks the start.

    >>> users, items, _ = implicit_factorization([[3, 2, 0], [4, 1, 0], [0, 0, 5]], rank=2)
    >>> (users @ items.T > 0.5).astype(int).tolist()
    [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    """
    counts = sparse.csr_array(ratings if sparse.issparse(ratings) else np.atleast_2d(np.asarray(ratings, dtype=float)))
    check_masses(counts.data, "the ratings")
    problem = problems.ImplicitFeedback(
        counts, check_number("confidence", confidence), check_number("penalty", penalty)
    )
    start = np.random.default_rng(seed).normal(0, 0.1, (sum(counts.shape), check_number("rank", rank, whole=True)))
    options.setdefault("tol", 1e-4)
    solution = aam(problem, start, **options)
    return Factors(solution.x[: counts.shape[0]], solution.x[counts.shape[0] :], solution)


def electoral_clustering(
    voters: Array, positions: Array, *, indecision: float = 0.1, loyalty: float = 0.01, **options: Any
) -> Clustering:
    """Soft clustering by Nesterov's electoral model, by `model_gradient`.

    `voters` are points (n, d), and `positions` (k, d) are where the parties start. `indecision`, in
    units of squared distance, softens the votes; `loyalty` ties a party to its start.

    >>> electoral_clustering([0.0, 1, 10, 11], [2.0, 8]).votes.argmax(axis=1).tolist()
    [0, 0, 1, 1]
    """
    points = Points(voters, positions)
    model = problems.ElectoralModel(
        points.x, points.y, check_number("indecision", indecision), check_number("loyalty", loyalty, zero=True)
    )
    solution = model_gradient(model, model.start(), **options)
    return Clustering(*model.split(solution.x), solution)
