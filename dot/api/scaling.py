"""Measuring how a barycenter pass scales, and projecting it to larger clusters."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dot.api.barycenter import barycenter_problem
from dot.api.shared import Client, DeviceName, Listener, Location, Measures, public
from dot.arrays import HostArray
from dot.errors import InputError
from dot.execution.loop import check_store, run
from dot.execution.machines import FAN_IN, tasks_per_call, tree_levels
from dot.execution.timing import Case, StudyJob, rings_problem
from dot.execution.workers.connect import connect
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Numbers, Space
from dot.io.collection import Collection, part
from dot.problems.barycenter import BarycenterProblem
from dot.problems.batch import Source
from dot.problems.measures import measures_from
from dot.problems.options import Accuracy, Options, check_number

if TYPE_CHECKING:
    import xarray

_MOST_WORKERS = 100_000


def as_dataset(variables: dict[str, HostArray]) -> "xarray.Dataset":
    import xarray

    return xarray.Dataset({name: ("run", values) for name, values in variables.items()})


def _numbers(name: str, values: Any) -> list[int]:
    if np.ndim(values) != 1 or not len(values):
        raise InputError(f"Expected {name} to be a list of whole numbers, but got {values!r}.")
    return [check_number(name, value, whole=True) for value in values]


def _own_problem(given: Collection, count: int, space: Any, options: Options, own: dict[str, Any]) -> BarycenterProblem:
    """Return the barycenter of the first `count` measures."""
    if count > len(given):
        raise InputError(f"The sweep asks for {count:,} measures, but there are only {len(given):,}.")
    whole = barycenter_problem(given, space, options, **own)
    if not isinstance(whole, BarycenterProblem):
        raise InputError("A study times one barycenter on fixed bins. Give it the measures of one, without channels.")
    return whole if count == len(given) else whole.on(part(whole.measures, 0, count), whole.weights[:count])


@public
def scaling_study(
    client: Client | None = None,
    *,
    measures: "Measures | Sequence[int]" = (256,),
    space: Space | None = None,
    counts: Sequence[int] | None = None,
    sides: Sequence[int] | None = None,
    workers: Sequence[int] = (1,),
    threads: Sequence[int] | None = None,
    devices: Sequence[DeviceName] = ("cpu",),
    passes: int = 10,
    store: Location | None = None,
    overwrite: bool = False,
    weights: Numbers | None = None,
    support: Numbers | None = None,
    debias: bool = False,
    unbalanced: float | tuple[float, float] | None = None,
    cost: str | Minkowski | CostFunction | None = None,
    density: bool | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    reg: float | None = None,
    tol: float | None = None,
    method: str = "auto",
    anneal: bool | None = None,
    dtype: DTypeLike | None = None,
    chunks: int | Sequence[int | None] | None = None,
    memory_limit: float | str | None = None,
    progress: bool | Listener | None = None,
) -> "xarray.Dataset":
    """Time an iteration of a barycenter, for every combination of its size, the workers, the threads and the device.

    Each run starts the real job, lets it reach its finest grid, and times its next iterations. Give the result to
    `project_scaling`, or as `study` to `barycenter`, whose planner then goes by the measured speeds.

    Parameters
    ----------
    client : distributed.Client or str, optional
        By default the current client, or threads in this process.
    measures : as for `barycenter`, or a sequence of int
        Your own measures. Plain numbers ask for so many generated rings instead.
    space : optional
        As for `barycenter`.
    counts : sequence of int, optional
        How many of your measures to take. By default all.
    sides : sequence of int, optional
        The sides of the rings' square grids, by default 64.
    workers, threads : sequences of int
        How many of the client's workers to use, and how many threads on each. By default a worker uses all of its own.
    devices : sequence of {"cpu", "gpu"}
    passes : int
        How many iterations to time in each run, at most.
    store : str or path, optional
        A store that holds the same study is returned as it is.
    overwrite : bool
        Replace a store that holds another job.
    weights, support, debias, method, chunks : optional
        As for `barycenter`. These and the options below describe your problem.

    Returns
    -------
    xarray.Dataset
        It has one entry for each run. `measures`, `bins`, `workers`, `threads` (in all) and `on_gpu` describe the run,
        and `pass_seconds` is the median time of an iteration. `compute_seconds` is its work summed over the threads,
        `estimated_seconds` the planner's guess at that, and `driver_seconds` the part that workers cannot share.
        `bytes_per_pass`, `calls_per_pass` and `tasks_per_pass` count its traffic. The cluster itself is described by
        `round_trip_seconds`, `message_seconds` (what a task adds by waiting for another), `task_seconds` (for one among
        many) and `bytes_per_second`.

    Raises
    ------
    InputError
        If the sweep needs more workers or threads than there are, or `barycenter` would refuse the problem.

    Examples
    --------
    >>> import dot
    >>> images = dot.read("sample:rings", count=4, resize=16)
    >>> scaling_study(measures=images, counts=[2, 4], threads=[1], passes=1, reg=2).measures.values.tolist()
    [2, 4]
    """
    whole = Options.among(locals())
    are_rings = isinstance(measures, Sequence | np.ndarray) and all(isinstance(each, Real) for each in measures[:1])
    own: dict[str, Any] = {"weights": weights, "support": support}
    described = space, counts, weights, support, unbalanced, cost, density, debias or None
    if (
        (whole.accuracy != Accuracy() or any(each is not None for each in described))
        if are_rings
        else sides is not None
    ):
        raise InputError("A study takes either numbers of rings and their sides, or your measures with their options.")
    given = None if are_rings else measures_from(measures)
    sizes = (
        _numbers("measures", measures)
        if given is None
        else _numbers("counts", [len(given)] if counts is None else counts)
    )
    settings: dict[str, Any] = {
        "measures": sizes,
        "sides": _numbers("sides", [64] if sides is None else sides) if are_rings else None,
        "workers": _numbers("workers", workers),
        "threads": None if threads is None else _numbers("threads", threads),
        "devices": None if list(devices) == ["cpu"] else list(devices),
        "passes": check_number("passes", passes, whole=True),
    }
    cases = []
    for count, side, device in itertools.product(sizes, settings["sides"] or [0], devices):
        run_options = replace(whole.inner(), resources=replace(whole.resources, device=device))
        if given is None:
            problem, run_options = rings_problem(count, side, run_options)
        else:
            problem = _own_problem(given, count, space, run_options, own)
            settings["options"] = str(problem.settings())
        machines = itertools.product(settings["workers"], settings["threads"] or [None])
        cases += [Case(problem, run_options, *each) for each in machines]
    check_store(whole.storage)
    with connect(whole) as executor:
        source = None if given is None else Source(given, space)
        said = {name: value for name, value in settings.items() if value is not None}
        return as_dataset(run(StudyJob(cases, said, source, whole, executor)))


def project_scaling(run: Any, workers: Sequence[int], *, measures: int | None = None) -> "xarray.Dataset":
    """A projection, not a measurement: the time of a pass on more workers like those of one `run` of a study.

    The model is compute / threads, plus the driver's own time, calls and bytes, plus the scheduler's time for the tasks
    of a chunk on each thread, plus the way up the tree that sums their results. It assumes equal workers, a network
    as fast as the measured one, and that a job leaves workers idle where they would slow it, as the planner does.

    Parameters
    ----------
    run : xarray.Dataset
        One run of `scaling_study`.
    workers : sequence of int
    measures : int, optional
        By default as many as in the run.

    Returns
    -------
    xarray.Dataset
        projected_pass_seconds and projected_tasks_per_pass by workers. Its attribute `scheduler_limit` is the number
        of workers with which a pass is quickest; beyond it, their tasks would take longer than they save.

    Examples
    --------
    >>> run = scaling_study(measures=[4], sides=[8], passes=1).isel(run=0)
    >>> project_scaling(run, [1, 10], measures=1000).workers.values.tolist()
    [1, 10]
    """
    import xarray

    per_worker = float(run.threads / run.workers)
    count = measures or int(run.measures)
    compute = float(run.compute_seconds / run.measures) * count
    calls, sending = float(run.calls_per_pass), float(run.bytes_per_pass / run.bytes_per_second)
    message = calls * float(run.message_seconds) + sending
    driver = float(run.driver_seconds) + calls * float(run.round_trip_seconds) + sending

    used = np.arange(1, max(1, min(math.ceil(count / per_worker), _MOST_WORKERS)) + 1)
    chunks = np.minimum(np.ceil(used * per_worker), count).astype(int).tolist()
    tasks = calls * np.array([tasks_per_call(each) for each in chunks])
    hops = np.array([len(tree_levels(each)) * (min(FAN_IN, each) - 1) for each in chunks])
    times = compute / np.array(chunks) + driver + tasks * float(run.task_seconds) + hops * message
    quickest = np.maximum.accumulate(np.where(times == np.minimum.accumulate(times), used - 1, 0))
    chosen = quickest[np.clip(np.asarray(workers).astype(int), 1, len(used)) - 1]
    return xarray.Dataset(
        {"projected_pass_seconds": ("workers", times[chosen]), "projected_tasks_per_pass": ("workers", tasks[chosen])},
        {"workers": list(workers)},
        {"scheduler_limit": float(used[times.argmin()])},
    )
