"""Measuring how a barycenter pass scales, and projecting it to larger clusters."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dot.api.shared import Client, Location
from dot.arrays import HostArray
from dot.errors import InputError
from dot.execution import persistence, timing
from dot.execution.workers.connect import connect
from dot.execution.workers.executor import FAN_IN
from dot.problems.options import RunOptions, check_number

if TYPE_CHECKING:
    import xarray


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
        over threads), bytes_per_pass; and the scheduler's round_trip_seconds, task_seconds and bytes_per_second.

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
    given = RunOptions(store=store, overwrite=overwrite)
    passes = check_number("passes", passes, whole=True)
    job = {"kind": "scaling", "settings": sweep | {"passes": passes}, "fingerprint": {}}
    persistence.check_store(given)
    if store is not None and (done := persistence.finished_store(given, job)) is not None:
        from dot.store.checkpoint import stored_variables

        return as_dataset(stored_variables(done))
    with connect(client, None) as executor:
        if len(executor.workers(at_least=max(workers))) < max(workers):
            raise InputError(f"The sweep needs {max(workers)} workers, but there is only this process. Give a client.")
        overheads = timing.overheads(executor)
        runs = [
            timing.time_passes(executor, count, side, number, passes) | overheads
            for count, side, number in itertools.product(*sweep.values())
        ]
    variables = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    if store is not None:
        from dot.store.root import claim

        with claim(given.store, job, overwrite) as opened:
            opened.add({name: (("run",), values) for name, values in variables.items()})
            opened.commit(finished=True, variables=list(variables))
            opened.consolidate()
    return as_dataset(variables)


def project_scaling(run: Any, workers: Sequence[int], *, measures: int | None = None) -> "xarray.Dataset":
    """A projection, not a measurement: the time of a pass on more workers like those of one `run` of a study.

    The model is compute / threads, plus a round trip for each level of the tree, plus the time that the one
    scheduler spends on each task and its vectors. It assumes equal workers and a network as fast as the measured one.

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
        projected_pass_seconds by workers. Its attribute `scheduler_limit` is the number of workers at which
        the scheduler takes as long as the computing; beyond it, more workers make a pass slower.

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
    per_thread = float(
        run.task_seconds * (1 + 1 / (FAN_IN - 1)) + run.bytes_per_pass / run.threads / run.bytes_per_second
    )
    threads = np.minimum(np.array(workers) * per_worker, count)
    levels = np.maximum(1, np.ceil(np.log(threads) / math.log(FAN_IN) - 1e-9))
    seconds = compute / threads + levels * float(run.round_trip_seconds) + threads * per_thread
    limit = math.sqrt(compute / per_thread) / per_worker
    return xarray.Dataset(
        {"projected_pass_seconds": ("workers", seconds)}, {"workers": list(workers)}, {"scheduler_limit": limit}
    )
