"""`dot.transport`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, overload

from numpy.typing import DTypeLike

from dot.api.shared import (
    Client,
    DeviceName,
    JobOptions,
    Listener,
    Location,
    Measure,
    answered,
    problem_of,
    public,
    require_result,
)
from dot.execution.plan import ExecutionPlan
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Space
from dot.io.collection import Collection
from dot.problems.measures import measure_from
from dot.problems.options import Options
from dot.problems.regularizers import Regularizer
from dot.problems.transport import TransportProblem
from dot.results.transport import TransportResult
from dot.solvers.select import TRANSPORT, eligible


@overload
def transport(
    a: Measure,
    b: Measure,
    space: Space | None = None,
    *,
    mass: float | None = None,
    regularizer: Literal["entropy", "l2"] | Regularizer = "entropy",
    init: TransportResult | None = None,
    alpha: float | None = None,
    dry_run: Literal[False] = False,
    **options: Unpack[JobOptions],
) -> TransportResult: ...
@overload
def transport(
    a: Measure,
    b: Measure,
    space: Space | None = None,
    *,
    mass: float | None = None,
    regularizer: Literal["entropy", "l2"] | Regularizer = "entropy",
    init: TransportResult | None = None,
    alpha: float | None = None,
    dry_run: Literal[True],
    **options: Unpack[JobOptions],
) -> ExecutionPlan: ...
@public
def transport(
    a: Measure,
    b: Measure,
    space: Space | None = None,
    *,
    mass: float | None = None,
    regularizer: Literal["entropy", "l2"] | Regularizer = "entropy",
    init: TransportResult | None = None,
    alpha: float | None = None,
    debias: bool = False,
    unbalanced: float | tuple[float, float] | None = None,
    cost: str | Minkowski | CostFunction | None = None,
    channels: int | str | None = None,
    signed: bool = False,
    density: bool | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    reg: float | None = None,
    tol: float | None = None,
    method: str = "auto",
    anneal: bool | None = None,
    recipe: bool = False,
    prox_weight: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
    client: Client | None = None,
    worker_timeout: float | None = None,
    device: DeviceName = "cpu",
    dtype: DTypeLike | None = None,
    chunks: int | Sequence[int | None] | Mapping[str, int] | Literal["auto"] | None = None,
    memory_limit: float | str | None = None,
    study: Any = None,
    dry_run: bool = False,
) -> TransportResult | ExecutionPlan:
    """The least cost of moving one measure onto another.

    The problem is to minimise ``<C, X>`` over plans ``X >= 0`` with row sums `a` and column sums `b`.
    By default it is solved until ``cost - lower <= 0.01 * cost``. With `reg`, the problem is to minimise
    ``<C, X> + reg * R(X)``. Either way, ``lower <= unregularised optimum <= cost``.

    Between two of `Shape`, the problem is that of Gromov and Wasserstein. The bounds hold there too, but they do not
    close: `converged` then means only that the plan is a local optimum.

    Parameters
    ----------
    a, b : array, Cloud, Shape or path
        Each is scaled to mass one, unless `mass` or `unbalanced` is given.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
        Where the bins lie, and so the costs C. By default that follows from the measures. Clouds need none.
    mass : float, optional
        Move only this much, with `a` and `b` as limits.
    regularizer : {"entropy", "l2"} or Regularizer
        R is ``sum(X ln X)``, ``|X|**2 / 2``, or your own.
    init : TransportResult, optional
        Start from the result of a similar problem with as many bins.
    debias : bool
        Also give the Sinkhorn divergence.
    method : str
        "auto" takes the solver that should be fastest. The others are "sinkhorn", "greenkhorn", "aam",
        "aam-backtracking", "fgm", "apdagd", "apdamd", "prox-sinkhorn" and "exact".
    chunks : int, pair of int or dict, optional
        Cut the cost into blocks of this side, or of these rows and columns. ``{"bins": k}`` splits both measures on
        a grid into k parts.

    Returns
    -------
    TransportResult
        With `cost`, `lower`, `plan` and `potentials`. With `dry_run`, an ExecutionPlan.

    Raises
    ------
    InputError
        If the input, the options or the store cannot be used, or no plan avoids the forbidden moves.
    JobError
        If the cluster, the disk or the numbers failed. What was stored is kept.

    Warns
    -----
    ConvergenceWarning
        If the solver stopped short of the accuracy. The bounds still hold.

    Examples
    --------
    >>> result = transport([0.7, 0.2, 0.1], [0.1, 0.2, 0.7], cost="cityblock")
    >>> round(result.cost, 6), round(result.lower, 6), result.solver
    (1.2, 1.2, 'line')
    """
    options = Options.among(locals())
    problem = transport_problem(a, b, space, options, mass, regularizer, init)
    result = answered(problem, options)
    if channels is None and not (signed or dry_run):
        result._inputs = problem.sides
    return result


def transport_problem(
    a: Any, b: Any, space: Any, options: Options, mass: Any = None, regularizer: Any = "entropy", init: Any = None
) -> Any:
    """Return the checked problem of a call."""
    keeps_colours = options.channels is not None
    sides = [measure_from(a, "a", keeps_colours, True), measure_from(b, "b", keeps_colours, True)]
    return problem_of("transport", _problem, sides, space, options, mass=mass, regularizer=regularizer, init=init)


def _problem(sides: list[Collection], space: Any, options: Options, init: Any = None, **own: Any) -> TransportProblem:
    problem = TransportProblem.of(sides, space, options, **own)
    if init is None:
        return problem
    eligible(TRANSPORT, problem.request, has_start=True)
    return problem.starting_from(require_result(init, TransportResult, "transport")._warm_start())
