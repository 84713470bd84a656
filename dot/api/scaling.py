"""Measuring how a barycenter pass scales, and projecting it to larger clusters."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.api.shared import Client, Location
from dot.arrays import HostArray
from dot.execution.loop import check_store, run
from dot.execution.machines import FAN_IN, tasks_per_call, tree_levels
from dot.execution.timing import StudyJob
from dot.execution.workers.connect import connect
from dot.problems.options import Options, Resources, Storage, check_number

if TYPE_CHECKING:
    import xarray

_MOST_WORKERS = 100_000


def as_dataset(variables: dict[str, HostArray]) -> "xarray.Dataset":
    import xarray

    return xarray.Dataset({name: ("run", values) for name, values in variables.items()})


def scaling_study(
    client: Client | None = None,
    *,
    measures: Sequence[int] = (256,),
    sides: Sequence[int] = (64,),
    workers: Sequence[int] = (1,),
    passes: int = 10,
    store: Location | None = None,
    overwrite: bool = False,
) -> "xarray.Dataset":
    """Time a barycenter pass on generated rings, for every combination of `measures`, `sides` and `workers`.

    Parameters
    ----------
    client : distributed.Client or str, optional
        By default the current client, or threads in this process.
    measures, sides, workers : sequences of int
        The numbers of measures, the sides of their square grids, and how many of the client's workers to use.
    passes : int
        How many to time in each run.
    store : str or path, optional
        A store that holds the same sweep is returned as it is.
    overwrite : bool
        Replace a store that holds another job.

    Returns
    -------
    xarray.Dataset
        One entry per run: measures, bins, workers, threads, pass_seconds (the median), compute_seconds (summed
        over threads), the bytes_per_pass and calls_per_pass through the driver, and the tasks_per_pass. Also the
        cluster's round_trip_seconds, message_seconds (what a task adds by waiting for another), task_seconds (for
        one among many) and bytes_per_second.

    Raises
    ------
    InputError
        If the sweep needs more workers than there are.

    Examples
    --------
    >>> scaling_study(measures=[2, 4], sides=[8], passes=1).measures.values.tolist()
    [2, 4]
    """
    sweep = {
        name: [check_number(name, value, whole=True) for value in values]
        for name, values in {"measures": measures, "sides": sides, "workers": workers}.items()
    }
    options = Options(resources=Resources(client), storage=Storage(store, overwrite))
    check_store(options.storage)
    with connect(options) as executor:
        return as_dataset(run(StudyJob(sweep, check_number("passes", passes, whole=True), options, executor)))


def project_scaling(run: Any, workers: Sequence[int], *, measures: int | None = None) -> "xarray.Dataset":
    """A projection, not a measurement: the time of a pass on more workers like those of one `run` of a study.

    The model is compute / threads, plus the driver's counted calls and bytes, plus the scheduler's time for the tasks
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
    calls = float(run.get("calls_per_pass", 1.0))
    # The first release sent the vectors to every thread, and timed tasks in place of messages.
    size = float(run.bytes_per_pass / (1 if "calls_per_pass" in run else run.threads))
    message = calls * float(run.get("message_seconds", run.task_seconds)) + size / float(run.bytes_per_second)
    driver = calls * float(run.round_trip_seconds) + size / float(run.bytes_per_second)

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
