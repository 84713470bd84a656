"""`dot.sliced`."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dot.api.shared import Measure, public
from dot.api.transport import transport_problem
from dot.arrays.functions import to_host
from dot.errors import InputError
from dot.execution.workers.threads import threads
from dot.geometry.costs import Minkowski, cost_for
from dot.geometry.grid import coordinates
from dot.geometry.spaces import Grid, Space, is_periodic
from dot.geometry.values import numbers
from dot.problems.options import Options, check_number
from dot.problems.transport import TransportProblem
from dot.results.base import Floats
from dot.solvers.batch.sliced import line_costs


@dataclass(frozen=True)
class SlicedResult:
    """What `dot.sliced` returns. It is a Monte Carlo estimate, so it has a standard error in place of bounds.

    Attributes
    ----------
    cost, error : float
        The mean of the costs along the directions, and its standard error.
    distance, distance_error : float
        The root of `cost` that undoes the power of the ground cost, and its standard error to first order.
    costs : array
        The exact cost along each direction.
    """

    cost: float
    error: float
    distance: float
    distance_error: float
    costs: Floats = field(repr=False)


def _supports(problem: Any) -> tuple[Any, Any]:
    space = problem.space
    if (
        not isinstance(problem, TransportProblem)
        or space.domain
        or is_periodic(space)
        or not (space.supports or space.is_grid)
    ):
        raise InputError("A sliced distance needs points in a flat space: clouds, Points, or a Grid without a mask.")
    if isinstance(space, Grid):
        return (coordinates(space.shape, space.spacing, np.arange(space.sizes[0])).T,) * 2
    return space.supports


def _directions(given: Any, seed: Any, dimensions: int) -> Floats:
    if np.ndim(given) == 0:
        count = check_number("directions", given or 0, whole=True)
        random = np.random.default_rng(check_number("seed", seed, zero=True, whole=True))
        given = random.normal(size=(count, dimensions))
    directions = numbers(given, "the directions")
    if directions.ndim != 2 or directions.shape[1] != dimensions or not directions.size:
        raise InputError(f"Expected directions of shape (count, {dimensions}), but their shape is {directions.shape}.")
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    if not ((lengths > 0) & (lengths < math.inf)).all():
        raise InputError("Expected each of the directions to be finite and not zero.")
    return directions / lengths


@public
def sliced(
    a: Measure,
    b: Measure,
    space: Space | None = None,
    *,
    directions: int | ArrayLike = 200,
    seed: int | None = 0,
    cost: str | Minkowski | None = None,
) -> SlicedResult:
    """The sliced Wasserstein distance: the mean transport cost between projections of two measures on random lines.

    Each line takes only a sort, so this suits millions of points. It is another distance than that of `transport`, and
    a smaller one (Rabin et al., 2011). It runs on the threads of this process.

    Parameters
    ----------
    a, b : Cloud, array or path
        As for `transport`. Each is scaled to mass one.
    space : Grid or Points, optional
        Where the bins of arrays lie. Clouds need none.
    directions : int, or array of shape (count, d)
        How many random directions to draw, or the directions themselves.
    seed : int or None
        Of the random directions. None draws new ones in each call.
    cost : str or Minkowski, optional
        "sqeuclidean" (the default), "euclidean", or ``Minkowski(2, power)`` with a power of at least 1.

    Returns
    -------
    SlicedResult
        With `cost`, `distance`, and the standard `error` of the cost.

    Raises
    ------
    InputError
        If the measures cannot be used, or do not lie in a flat space.

    Examples
    --------
    >>> import dot
    >>> result = dot.sliced(dot.Cloud([[0, 0]]), dot.Cloud([[3, 4]]), directions=[[1, 0], [0, 1]])
    >>> round(result.cost, 6), round(result.error, 6)
    (12.5, 3.5)
    """
    problem = transport_problem(a, b, space, Options(cost=cost))
    supports = _supports(problem)
    ground = cost_for(problem.space.cost)
    if not (ground.on_grids and ground.kernel and ground.kernel.p == 2 and ground.power >= 1):
        raise InputError(
            f"A sliced distance needs the Euclidean distance to a power of at least 1, but the cost is "
            f"{problem.space.cost_name}."
        )
    sides = list(zip(supports, map(to_host, problem.loaded().shares()), strict=True))
    with threads():
        costs = line_costs(sides, _directions(directions, seed, supports[0].shape[1]), ground.power)
    mean = float(costs.mean())
    error = float(costs.std(ddof=1)) / math.sqrt(len(costs)) if len(costs) > 1 else math.nan
    distance = mean ** (1 / ground.power)
    return SlicedResult(mean, error, distance, error * distance / (ground.power * mean) if mean else error, costs)
