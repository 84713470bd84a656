"""`dot.barycenter`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, overload

from numpy.typing import DTypeLike

from dot.api.shared import (
    Client,
    DeviceName,
    JobOptions,
    Listener,
    Location,
    Measures,
    answered,
    problem_of,
    public,
    require_result,
)
from dot.errors import InputError
from dot.execution.plan import ExecutionPlan
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Numbers, Space
from dot.io.collection import Collection
from dot.problems.barycenter import BarycenterProblem, with_own_bins
from dot.problems.batch import Batch, Source
from dot.problems.free_support import FreeSupportProblem, is_a_count
from dot.problems.groups import Groups, are_rows
from dot.problems.labelled import LabelledBarycenters, Naming
from dot.problems.measures import measures_from
from dot.problems.options import Options, check_flag
from dot.results.barycenter import BarycenterResult
from dot.results.groups import GroupsResult
from dot.results.labelled import LabelledBarycenterResult
from dot.solvers.select import BARYCENTER, eligible


@overload
def barycenter(
    measures: Measures,
    space: Space | Sequence[Space] | None = None,
    *,
    weights: Numbers | None = None,
    support: Numbers | int | None = None,
    masses: Literal["equal", "free"] = "equal",
    init: BarycenterResult | None = None,
    dry_run: Literal[False] = False,
    **options: Unpack[JobOptions],
) -> BarycenterResult: ...
@overload
def barycenter(
    measures: Measures,
    space: Space | None = None,
    *,
    groups: Any,
    weights: Numbers | None = None,
    support: Numbers | int | None = None,
    masses: Literal["equal", "free"] = "equal",
    dry_run: Literal[False] = False,
    **options: Unpack[JobOptions],
) -> GroupsResult: ...
@overload
def barycenter(
    measures: Measures,
    space: Space | None = None,
    *,
    dim: str | Sequence[str] | None = None,
    core_dims: str | Sequence[str] | None = None,
    rescale: bool = False,
    groups: Any = None,
    weights: Numbers | None = None,
    support: Numbers | int | None = None,
    masses: Literal["equal", "free"] = "equal",
    dry_run: Literal[False] = False,
    **options: Unpack[JobOptions],
) -> LabelledBarycenterResult: ...
@overload
def barycenter(
    measures: Measures,
    space: Space | Sequence[Space] | None = None,
    *,
    dim: str | Sequence[str] | None = None,
    core_dims: str | Sequence[str] | None = None,
    rescale: bool = False,
    groups: Any = None,
    weights: Numbers | None = None,
    support: Numbers | int | None = None,
    masses: Literal["equal", "free"] = "equal",
    init: BarycenterResult | None = None,
    dry_run: Literal[True],
    **options: Unpack[JobOptions],
) -> ExecutionPlan: ...
@public
def barycenter(
    measures: Measures,
    space: Space | Sequence[Space] | None = None,
    *,
    weights: Numbers | None = None,
    support: Numbers | int | None = None,
    masses: Literal["equal", "free"] = "equal",
    groups: Any = None,
    dim: str | Sequence[str] | None = None,
    core_dims: str | Sequence[str] | None = None,
    rescale: bool = False,
    init: BarycenterResult | None = None,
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
) -> BarycenterResult | GroupsResult | LabelledBarycenterResult | ExecutionPlan:
    """The Wasserstein barycenter: the measure that is nearest, on average, to all of `measures`.

    The problem is to minimise ``sum of weights[l] * OT(measures[l], q)`` over measures q on a fixed support.
    With `reg`, OT is ``min <C, X> + reg * sum(X ln X)``, and by default `reg` is the cost of a step of one cell.
    With `rtol` or `atol`, OT is unregularised, and so it is by default with `unbalanced` or under a cost that is not
    squared. Either way, ``lower <= unregularised optimum <= cost``.

    Parameters
    ----------
    measures : array of shape (m, ...), list, or path
        NumPy, Dask, Zarr or xarray; a list of arrays or of Clouds; or what `dot.read` takes or returns.
        Each is scaled to mass one, unless `unbalanced` is given.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, or a list with one per measure, optional
        Where the bins lie, and so the costs C. By default that follows from the measures' coordinates, or their shape.
    weights : array of shape (m,) or (k, m), optional
        They are scaled to sum to one. By default they are equal. Several rows ask for a barycenter for each.
    groups : array of shape (m,), Series, dict or str, optional
        A label for each measure, or the name of a column of the input's table or of a coordinate of its dataset.
        It asks for a barycenter for each label, in sorted order. A Series or a dict is aligned by name.
    dim : str or sequence of str, optional
        The dimensions of a DataArray to average over, such as "member". Every other dimension that is not one of the
        bins' is kept, so (time, member, lat, lon) gives (time, lat, lon). Weights are broadcast by name.
    core_dims : str or sequence of str, optional
        The dimensions of the bins, where neither the coordinates nor the space tell.
    rescale : bool
        Give the barycenter the weighted mean of the measures' masses, so that it is in their units.
    support : array of shape (k, d), or int, optional
        Where the barycenter of Clouds lives. A number asks for so many free points. They move to a local optimum,
        until their step is below `tol` of the clouds' size; `lower` holds for any support.
    masses : {"equal", "free"}
        Of those free points. Free masses go on from the optimum of equal ones, until the cost falls by less than
        `tol` of itself.
    init : BarycenterResult, optional
        Start from the result of a similar problem with as many measures and bins.
    debias : bool
        Take out the blur of the regularisation (Janati, Cuturi and Gramfort, 2020).
    method : str
        "auto" takes the solver that should be fastest. The others are "ibp", "aam", "aam-backtracking"
        and "prox-ibp".
    chunks : int, pair of int or dict, optional
        The measures in a chunk, or that and the side of a block of the cost. ``{"bins": k}`` splits each measure on
        a grid into k parts, and may also say how many ``"measures"`` go in a chunk.

    Returns
    -------
    BarycenterResult
        With `barycenter`, `cost` and `lower`. For many barycenters, a GroupsResult, in which those have a leading
        axis. With `dim`, `core_dims`, `rescale` or `signed`, a LabelledBarycenterResult, for which a measure may be
        empty. With `dry_run`, an ExecutionPlan.

    Raises
    ------
    InputError
        If the input, the options or the store cannot be used. Nothing was changed.
    JobError
        If the cluster, the disk or the numbers failed. What was stored is kept.

    Warns
    -----
    ConvergenceWarning
        If the solver stopped short of the accuracy. The bounds still hold.

    Examples
    --------
    >>> result = barycenter([[1, 0, 0, 0, 0], [0, 0, 0, 0, 1]], reg=0.1)
    >>> result.barycenter.round(2).tolist(), result.lower <= 4 <= result.cost
    ([0.0, 0.0, 1.0, 0.0, 0.0], True)
    """
    options = Options.among(locals())
    own = weights, support, masses, groups, init, dim, core_dims, rescale
    return answered(barycenter_problem(measures, space, options, *own), options)


def barycenter_problem(
    measures: Any,
    space: Any,
    options: Options,
    weights: Any = None,
    support: Any = None,
    masses: str = "equal",
    groups: Any = None,
    init: Any = None,
    dim: Any = None,
    core_dims: Any = None,
    rescale: bool = False,
) -> Any:
    """Return the checked problem of a call: one barycenter, or a batch of them."""
    check_flag("rescale", rescale)
    if any(naming := Naming.of(dim, core_dims)) or rescale or options.signed:
        if init is not None:
            raise InputError(
                "With dim, core_dims, rescale or signed, a job is a batch of barycenters, and takes no init."
            )
        make = partial(_problem, replaces=None, support=support, masses=masses)
        return LabelledBarycenters.of(measures, space, options, naming, weights, groups, rescale, make)
    is_a_batch = groups is not None or are_rows(weights)
    if is_a_batch and (init is not None or isinstance(space, list | tuple)):
        raise InputError("Many barycenters in one job share one space, and take no init. Solve them one by one.")
    if isinstance(space, list | tuple):
        measures, space = with_own_bins(measures, space)
    given = measures_from(measures, options.channels is not None, groups if isinstance(groups, str) else None)
    own = {"weights": None if is_a_batch else weights, "support": support, "masses": masses, "init": init}
    whole = problem_of("barycenter", _problem, [given], space, options, **own, replaces=options.storage.store)
    if not is_a_batch:
        return whole
    return Batch(Source(given, space), whole, Groups.of(given, groups, weights), support, masses)


def _problem(
    sides: list[Collection], space: Any, options: Options, replaces: str | None, init: Any = None, **own: Any
) -> BarycenterProblem | FreeSupportProblem:
    """`replaces` is the job's store, which may be where the potentials of `init` lie."""
    earlier = None if init is None else require_result(init, BarycenterResult, "barycenter")
    if not is_a_count(own["support"]):
        problem = BarycenterProblem.of(sides[0], space, options, **own)
        eligible(BARYCENTER, problem.request, has_start=earlier is not None)
        return problem if earlier is None else problem.starting_from(earlier._warm_start(replaces))
    free = FreeSupportProblem.of(sides[0], space, options, **own)
    if earlier is None:
        return free
    shape = free.count, free.measures._data[0].points.shape[1]
    if earlier.support is None or earlier.support.shape != shape:
        raise InputError(f"Expected init to be a barycenter on {shape[0]:,} points in {shape[1]} dimension(s).")
    return replace(free, first=earlier.support, masses=None if free.masses is None else earlier.barycenter)
