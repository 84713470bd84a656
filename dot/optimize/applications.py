"""The papers' other applications as ready functions."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dot.api.shared import Listener, Location, public
from dot.errors import InputError
from dot.geometry.spaces import Points
from dot.geometry.values import check_masses
from dot.optimize.methods import Tolerance, aam, apdagd, model_gradient
from dot.problems.options import check_number
from dot.results.base import Floats
from dot.results.solution import Solution
from dot.solvers.first_order import applications as problems
from dot.solvers.first_order.constrained import Constrained, Linear, finite_vector


class Regression(NamedTuple):
    coefficients: Floats
    solution: Solution


class Factors(NamedTuple):
    users: Floats
    items: Floats
    solution: Solution


class Clustering(NamedTuple):
    votes: Floats
    positions: Floats
    solution: Solution


def _options_of(method: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a call's `arguments` that are options of `method`."""
    parameters = inspect.signature(method).parameters.values()
    return {each.name: arguments[each.name] for each in parameters if each.kind == each.KEYWORD_ONLY}


@public
def entropy_linear(
    prior: ArrayLike,
    A_eq: Any = None,
    b_eq: ArrayLike | None = None,
    A_ub: Any = None,
    b_ub: ArrayLike | None = None,
    *,
    total: float = 1.0,
    lipschitz: float = 1.0,
    tol: Tolerance = 1e-6,
    restart: bool = True,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """Minimise ``sum(x ln(x / prior))`` over x >= 0 under linear constraints, by `apdagd`.

    Parameters
    ----------
    prior : array of shape (n,)
    A_eq, b_eq, A_ub, b_ub : optional
        As for `Constrained`.
    total : float
        The sum of x.
    lipschitz, tol, restart : optional
        As for `apdagd`.

    Returns
    -------
    Solution
        With `x`, `value` and `history`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> entropy_linear([1, 1, 1], A_eq=[[1, 0, 0]], b_eq=[0.5]).x.round(4).tolist()
    [0.5, 0.25, 0.25]
    """
    masses = finite_vector(prior, "the prior")
    check_masses(masses, "the prior")
    if any(matrix is not None and np.shape(matrix)[1:] != masses.shape for matrix in (A_eq, A_ub)):
        raise InputError(f"Expected the constraints to have {masses.size} columns, one per number of the prior.")
    problem = Constrained(problems.RelativeEntropy(masses, check_number("total", total)), A_eq, b_eq, A_ub, b_ub)
    return apdagd(problem, **_options_of(apdagd, locals()))


@public
def elastic_net(
    X: Any,
    y: ArrayLike,
    l1: float,
    l2: float,
    *,
    lipschitz: float = 1.0,
    tol: Tolerance = 1e-6,
    restart: bool = True,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Regression:
    """Minimise ``|X w - y|**2 / 2 + l1 |w|_1 + l2 |w|**2 / 2`` by `apdagd`. There is no intercept.

    Parameters
    ----------
    X : dense, sparse or Dask matrix, or linear operator
    y : array
    l1, l2 : float
    lipschitz, tol, restart : optional
        As for `apdagd`.

    Returns
    -------
    Regression
        The `coefficients`, and the method's `solution`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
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
    solution = apdagd(Constrained(objective, constraints, system.target), **_options_of(apdagd, locals()))
    # From the multipliers, since the primal average has no exact zeros.
    return Regression(objective.argmin(constraints.rmatvec(solution.multipliers))[:features], solution)


@public
def ridge(
    X: Any,
    y: ArrayLike,
    l2: float,
    *,
    lipschitz: float = 1.0,
    tol: Tolerance = 1e-6,
    restart: bool = True,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Regression:
    """Minimise ``|X w - y|**2 / 2 + l2 |w|**2 / 2``: `elastic_net` without its L1 term.

    Parameters
    ----------
    X, y, l2 : as for `elastic_net`
    lipschitz, tol, restart : optional
        As for `apdagd`.

    Returns
    -------
    Regression
        The `coefficients`, and the method's `solution`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> ridge(np.eye(2), [3.0, 0.5], l2=1).coefficients.round(4).tolist()
    [1.5, 0.25]
    """
    return elastic_net(X, y, 0.0, l2, **_options_of(elastic_net, locals()))


@public
def block_least_squares(
    X: Any,
    y: ArrayLike,
    block_size: int,
    *,
    backtracking: bool = False,
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Regression:
    """Minimise ``|X w - y|**2 / 2`` by `aam`.

    Parameters
    ----------
    X : dense, sparse or Dask matrix, or linear operator
    y : array
    block_size : int
        The columns in each block.
    backtracking, tol : optional
        As for `aam`.

    Returns
    -------
    Regression
        The `coefficients`, and the method's `solution`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> block_least_squares([[1.0, 1], [0, 1]], [3.0, 1], block_size=1).coefficients.round(4).tolist()
    [2.0, 1.0]
    """
    system = Linear(X, y, "X")
    problem = problems.BlockLeastSquares(system, check_number("block_size", block_size, whole=True))
    solution = aam(problem, np.zeros(system.matrix.shape[1]), **_options_of(aam, locals()))
    return Regression(solution.x, solution)


@public
def implicit_factorization(
    ratings: Any,
    rank: int,
    *,
    confidence: float = 5.0,
    penalty: float = 0.1,
    seed: int = 0,
    backtracking: bool = False,
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Factors:
    """Factorise counts by accelerated alternating least squares (Hu, Koren and Volinsky, 2008), with `aam`.

    ``users @ items.T`` approaches 1 where a count is above zero, with weight ``1 + confidence * count``,
    and 0 elsewhere.

    Parameters
    ----------
    ratings : dense or sparse matrix
        Counts of users (rows) by items (columns).
    rank : int
    confidence : float
    penalty : float
        On the squares of all factors.
    seed : int
        Picks the start, which matters, since the problem is not convex.
    backtracking, tol : optional
        As for `aam`.

    Returns
    -------
    Factors
        The `users`, the `items`, and the method's `solution`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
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
    solution = aam(problem, start, **_options_of(aam, locals()))
    return Factors(solution.x[: counts.shape[0]], solution.x[counts.shape[0] :], solution)


@public
def electoral_clustering(
    voters: ArrayLike,
    positions: ArrayLike,
    *,
    indecision: float = 0.1,
    loyalty: float = 0.01,
    lipschitz: float = 1.0,
    adaptive: bool = True,
    modulus: float = 0.0,
    delta: float = 0.0,
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Clustering:
    """Soft clustering by Nesterov's electoral model, with `model_gradient`.

    Parameters
    ----------
    voters : array of shape (n, d)
    positions : array of shape (k, d)
        Where the parties start.
    indecision : float
        Softens the votes. In units of squared distance.
    loyalty : float
        Ties a party to its start.
    lipschitz, adaptive, modulus, delta, tol : optional
        As for `model_gradient`.

    Returns
    -------
    Clustering
        The `votes`, (n, k), the parties' `positions`, and the method's `solution`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> electoral_clustering([0.0, 1, 10, 11], [2.0, 8]).votes.argmax(axis=1).tolist()
    [0, 0, 1, 1]
    """
    points = Points(voters, positions)
    model = problems.ElectoralModel(
        points.x, points.y, check_number("indecision", indecision), check_number("loyalty", loyalty, zero=True)
    )
    solution = model_gradient(model, model.start(), **_options_of(model_gradient, locals()))
    return Clustering(*model.split(solution.x), solution)
