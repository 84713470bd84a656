"""`dot.paired`."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

from numpy.typing import DTypeLike

from dot.api.shared import Client, DeviceName, JobOptions, Listener, Location, Measures, answered, public
from dot.execution.plan import ExecutionPlan
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Space
from dot.problems.labelled import LabelledDistances, Naming
from dot.problems.options import Options
from dot.results.labelled import LabelledDistanceResult
from dot.solvers.select import TRANSPORT, eligible


@overload
def paired(
    a: Measures,
    b: Measures,
    space: Space | None = None,
    *,
    core_dims: str | Sequence[str] | None = None,
    mass: float | None = None,
    dry_run: Literal[False] = False,
    **options: Unpack[JobOptions],
) -> LabelledDistanceResult: ...
@overload
def paired(
    a: Measures,
    b: Measures,
    space: Space | None = None,
    *,
    core_dims: str | Sequence[str] | None = None,
    mass: float | None = None,
    dry_run: Literal[True],
    **options: Unpack[JobOptions],
) -> ExecutionPlan: ...
@public
def paired(
    a: Measures,
    b: Measures,
    space: Space | None = None,
    *,
    core_dims: str | Sequence[str] | None = None,
    mass: float | None = None,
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
    chunks: Any = None,
    memory_limit: float | str | None = None,
    study: Any = None,
    dry_run: bool = False,
) -> LabelledDistanceResult | ExecutionPlan:
    """The transport cost between each measure of `a` and the measure of `b` that goes with it.

    Two DataArrays are broadcast against each other by the names of their dimensions, so a forecast of (time, member,
    lat, lon) and observations of (time, lat, lon) give a distance for each time and member. Each pair is the problem of
    `transport`, and by default it is solved until ``cost - lower <= 0.01 * cost``.

    Parameters
    ----------
    a, b : DataArray, array of shape (m, ...), list, or path
        Along a dimension that both have, the labels of one must all be among those of the other. Stacks without named
        dimensions must have equal lengths, unless one has a single measure.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
        Where the bins lie, and so the costs C. By default that follows from the measures. Clouds need none.
    core_dims : str or sequence of str, optional
        The dimensions of the bins, where neither the coordinates nor the space tell.
    mass : float, optional
        Move only this much in each pair, with the masses as given for limits.
    debias : bool
        Also give the Sinkhorn divergences.
    method : str
        As for `transport`. "auto" chooses a solver for each pair.
    max_iter : int, optional
        For each pair, by default 100,000.
    checkpoint_every : None
        It does not apply, since the pairs of each task are stored as it ends.
    chunks : int, optional
        The most measures of each side that one task gets.

    Returns
    -------
    LabelledDistanceResult
        With the arrays `distance`, `cost`, `lower` and `status`. A pair with an empty measure is NaN, and has the
        status EMPTY. With `dry_run`, an ExecutionPlan.

    Raises
    ------
    InputError
        If the input, the options or the store cannot be used. Nothing was changed.
    JobError
        If the cluster, the disk or the numbers failed. What was stored is kept.

    Warns
    -----
    ConvergenceWarning
        If some pair stopped short of the accuracy. The bounds still hold.

    Examples
    --------
    >>> paired([[1, 0, 0], [0, 1, 0], [0, 0, 0]], [[0, 0, 1]] * 3).distance.round(6).tolist()
    [2.0, 1.0, nan]
    """
    options = Options.among(locals())
    return answered(paired_problem(a, b, space, options, core_dims, mass), options)


def paired_problem(a: Any, b: Any, space: Any, options: Options, core_dims: Any = None, mass: Any = None) -> Any:
    """Return the checked problem of a call."""
    problem = LabelledDistances.of([a, b], space, options, Naming.of(None, core_dims), mass, is_paired=True)
    eligible(TRANSPORT, problem.pairs.request)
    return problem
