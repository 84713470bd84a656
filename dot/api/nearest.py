"""`dot.nearest`."""

from typing import Literal, TypedDict, Unpack, overload

from dot.api.pairwise import pairwise_problem
from dot.api.shared import Client, DeviceName, Listener, Location, Measures, answered, public
from dot.execution.plan import ExecutionPlan
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Space
from dot.problems.options import Options
from dot.results.nearest import NearestResult


class SearchOptions(TypedDict, total=False):
    """For the overloads that tell a dry run from a search."""

    others: "Measures | None"
    unbalanced: float | tuple[float, float] | None
    cost: str | Minkowski | CostFunction | None
    channels: int | str | None
    signed: bool
    alpha: float | None
    density: bool | None
    rtol: float | None
    atol: float | None
    method: str
    max_iter: int | None
    max_time: float | None
    store: Location | None
    overwrite: bool
    progress: bool | Listener | None
    client: Client | None
    worker_timeout: float | None
    device: DeviceName
    chunks: int | None
    memory_limit: float | str | None


@overload
def nearest(
    measures: Measures,
    space: Space | None = None,
    *,
    k: int,
    dry_run: Literal[False] = False,
    **options: Unpack[SearchOptions],
) -> NearestResult: ...
@overload
def nearest(
    measures: Measures, space: Space | None = None, *, k: int, dry_run: Literal[True], **options: Unpack[SearchOptions]
) -> ExecutionPlan: ...
@public
def nearest(
    measures: Measures,
    space: Space | None = None,
    *,
    k: int,
    others: "Measures | None" = None,
    unbalanced: float | tuple[float, float] | None = None,
    cost: str | Minkowski | CostFunction | None = None,
    channels: int | str | None = None,
    signed: bool = False,
    alpha: float | None = None,
    density: bool | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str = "auto",
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    progress: bool | Listener | None = None,
    client: Client | None = None,
    worker_timeout: float | None = None,
    device: DeviceName = "cpu",
    chunks: int | None = None,
    memory_limit: float | str | None = None,
    dry_run: bool = False,
) -> NearestResult | ExecutionPlan:
    """The k nearest of each measure, without the whole matrix of `pairwise`.

    The problem for each pair is to minimise ``<C, X>`` over the plans X between the two, both scaled to mass one
    unless `unbalanced` is given.
    Pairs that a lower bound rules out are not solved. So no measure that is left out is nearer than a neighbour,
    beyond the accuracy `rtol`, by default 0.01.

    Parameters
    ----------
    measures : array of shape (m, ...), list, or path
        As for `pairwise`.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
        Where the bins lie, and so the costs C. By default that follows from the measures. Clouds need none.
    k : int
    others : array, list, or path, optional
        Search among these. By default, among the other measures. Each worker holds them all.
    method : str
        As for `transport`. "auto" chooses a solver for each pair.
    max_iter : int, optional
        For each pair, by default 100,000.
    chunks : int, optional
        The measures that one task searches for.

    Returns
    -------
    NearestResult
        With `indices`, `cost`, `lower`, `distance` and `graph`. With `dry_run`, an ExecutionPlan.

    Raises
    ------
    InputError
        If the input, the options or the store cannot be used. Nothing was changed.
    JobError
        If the cluster, the disk or the numbers failed. What was stored is kept.

    Warns
    -----
    ConvergenceWarning
        If some search stopped short.

    Examples
    --------
    >>> nearest([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]], k=1).indices.tolist()
    [[1], [0], [1]]
    """
    options = Options.among(locals())
    return answered(pairwise_problem(measures, space, options, others, k=k), options)
