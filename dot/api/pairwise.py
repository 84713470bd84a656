"""`dot.pairwise`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

from numpy.typing import DTypeLike

from dot.api.shared import Client, DeviceName, JobOptions, Listener, Location, Measures, answered, problem_of, public
from dot.errors import InputError
from dot.execution.plan import ExecutionPlan
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Space
from dot.io.collection import Collection
from dot.problems.labelled import LabelledDistances, Naming
from dot.problems.measures import measures_from
from dot.problems.options import Options
from dot.problems.pairwise import PairwiseProblem, neighbours_wanted
from dot.results.labelled import LabelledDistanceResult
from dot.results.pairwise import PairwiseResult
from dot.solvers.select import TRANSPORT, eligible


@overload
def pairwise(
    measures: Measures,
    space: Space | None = None,
    *,
    others: "Measures | None" = None,
    mass: float | None = None,
    alpha: float | None = None,
    extend: bool = False,
    dry_run: Literal[False] = False,
    **options: Unpack[JobOptions],
) -> PairwiseResult: ...
@overload
def pairwise(
    measures: Measures,
    space: Space | None = None,
    *,
    dim: str | Sequence[str] | None = None,
    core_dims: str | Sequence[str] | None = None,
    others: "Measures | None" = None,
    mass: float | None = None,
    alpha: float | None = None,
    dry_run: Literal[False] = False,
    **options: Unpack[JobOptions],
) -> LabelledDistanceResult: ...
@overload
def pairwise(
    measures: Measures,
    space: Space | None = None,
    *,
    others: "Measures | None" = None,
    mass: float | None = None,
    alpha: float | None = None,
    dim: str | Sequence[str] | None = None,
    core_dims: str | Sequence[str] | None = None,
    extend: bool = False,
    dry_run: Literal[True],
    **options: Unpack[JobOptions],
) -> ExecutionPlan: ...
@public
def pairwise(
    measures: Measures,
    space: Space | None = None,
    *,
    others: "Measures | None" = None,
    mass: float | None = None,
    alpha: float | None = None,
    dim: str | Sequence[str] | None = None,
    core_dims: str | Sequence[str] | None = None,
    extend: bool = False,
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
) -> PairwiseResult | LabelledDistanceResult | ExecutionPlan:
    """The transport cost between all pairs of `measures`, or between each of them and each of `others`.

    For each pair, the problem is that of `transport`: to minimise ``<C, X>`` over the plans X between the two.
    By default each is solved until ``cost - lower <= 0.01 * cost``.

    Parameters
    ----------
    measures, others : array of shape (m, ...), list, or path
        As for `barycenter`. Clouds may differ in size, and so may shapes. Between shapes, a pair that has converged
        is at a local optimum, and its bounds do not close.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
        Where the bins lie, and so the costs C. By default that follows from the measures. Clouds need none.
    mass : float, optional
        Move only this much in each pair, with the masses as given for limits.
    dim : str or sequence of str, optional
        The dimensions of a DataArray along which each measure meets each other, such as "member". The other dimensions
        are kept, so (time, member, lat, lon) gives (time, member, other_member).
    core_dims : str or sequence of str, optional
        The dimensions of the bins, where neither the coordinates nor the space tell.
    extend : bool
        Let the `store` grow: its own measures come first, unchanged, and only the pairs of the new ones are solved.
    debias : bool
        Also give the Sinkhorn divergences.
    method : str
        As for `transport`. "auto" chooses a solver for each pair.
    max_iter : int, optional
        For each pair, by default 100,000.
    checkpoint_every : None
        It does not apply, since each block is stored as it ends.
    chunks : int, optional
        The measures along each side of a block of pairs.

    Returns
    -------
    PairwiseResult
        With the matrices `cost`, `lower`, `distance` and `status`. With `dim`, `core_dims` or `signed`, a
        LabelledDistanceResult, for which a measure may be empty. With `dry_run`, an ExecutionPlan.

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
    >>> pairwise([[1, 0, 0], [0, 1, 0], [0, 0, 1]]).distance.round(6).tolist()
    [[0.0, 1.0, 2.0], [1.0, 0.0, 1.0], [2.0, 1.0, 0.0]]
    """
    options = Options.among(locals())
    return answered(pairwise_problem(measures, space, options, others, mass, extend, dim, core_dims), options)


def pairwise_problem(
    measures: Any,
    space: Any,
    options: Options,
    others: Any = None,
    mass: Any = None,
    extend: bool = False,
    dim: Any = None,
    core_dims: Any = None,
    **search: Any,
) -> Any:
    """Return the checked problem of a matrix; or with `k` among the keywords, that of a search."""
    storage, has_channels = options.storage, options.channels is not None
    if any(naming := Naming.of(dim, core_dims)) or (options.signed and not search):
        if extend:
            raise InputError("The option extend adds to a plain matrix. It does not go with dim, core_dims or signed.")
        given = [measures] if others is None else [measures, others]
        problem = LabelledDistances.of(given, space, options, naming, mass, is_paired=False)
        eligible(TRANSPORT, problem.pairs.request)
        return problem
    if extend and (storage.store is None or storage.overwrite or has_channels):
        raise InputError(
            "The option extend adds to a store, so it needs one. It does not go with overwrite or channels."
        )
    given = [measures] if others is None else [measures, others]
    sides = [measures_from(each, has_channels, takes_shapes=True) for each in given]
    k = neighbours_wanted(search["k"], sides) if search else None
    return problem_of(
        "nearest" if search else "pairwise", _problem, sides, space, options, mass=mass, extend=extend, k=k
    )


def _problem(
    sides: list[Collection], space: Any, options: Options, mass: Any, extend: bool, k: int | None = None
) -> PairwiseProblem:
    problem = PairwiseProblem.of(sides, space, options, mass)
    eligible(TRANSPORT, problem.request)
    return replace(problem, k=k, extends=extend)
