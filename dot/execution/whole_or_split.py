"""Whether a barycenter or a transport is solved with its measures whole, or in parts."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from dot.arrays.devices import CPU
from dot.errors import InputError
from dot.execution import planner
from dot.execution.barycenter import BarycenterJob
from dot.execution.machines import Machines, machines_for
from dot.execution.placed import PlacedJob
from dot.execution.plan import driver_has_room
from dot.execution.transport import TransportJob
from dot.execution.workers.executor import Executor
from dot.execution.workers.threads import Threads
from dot.geometry.build import is_a_line, is_separable
from dot.geometry.spaces import Space, is_periodic
from dot.io.collection import Collection
from dot.problems.barycenter import BarycenterProblem
from dot.problems.options import Options
from dot.problems.transport import TransportProblem
from dot.solvers.select import eligible

_MOST_SENT = 2**22  # bins of the vectors that a barycenter's driver sends in each pass


def _objection(job: PlacedJob, spaces: list[Space], *sides: Collection) -> str | None:
    """Why its grid cannot be split, if so."""
    request = job.request
    space = spaces[0]
    if (
        len(spaces) > 1
        or any(isinstance(side._data, list) for side in sides)
        or not is_separable(space)
        or is_periodic(space)
    ):
        return "that needs one Grid, not periodic, under the squared or the cityblock cost"
    if is_a_line(space):
        return "the grid has only one axis"
    if request.keeps_masses or request.regularizer is not None:
        return "that is for balanced problems, with entropy"
    if request.device != CPU:
        return "a split grid runs on the CPU"
    if not any(each.takes_parts for each in eligible(job.table, request)):
        return f"method={request.method!r} needs whole measures"
    return None


def _splits(job: PlacedJob, fits_whole: Callable[[Machines], bool], spaces: list[Space], *sides: Collection) -> bool:
    objection = _objection(job, spaces, *sides)
    if (parts := job.options.resources.parts) is not None:
        if parts > 1 and objection is not None:
            raise InputError(f"Cannot split the measures into {parts:,} parts: {objection}.")
        return parts > 1
    if objection is not None or not job.executor.is_remote:
        return False
    job.machines = machines_for(job.executor, job.options.resources, wants_gpus=job.options.resources.device == "auto")
    return job.machines.device == CPU and not fits_whole(job.machines)


def barycenter_job(problem: BarycenterProblem, options: Options, executor: Executor) -> BarycenterJob:
    job = BarycenterJob(problem, options, executor)

    def fits_whole(machines: Machines) -> bool:
        with contextlib.suppress(InputError):
            return job.chunk_sizes()[1] is not None or (problem.size <= _MOST_SENT and bool(job.best_plan(machines)))
        return False

    if not _splits(job, fits_whole, problem.spaces, problem.measures):
        return job
    from dot.execution.split.barycenter import SplitBarycenterJob

    return SplitBarycenterJob(problem, options, executor)


def _where_it_fits(job: TransportJob) -> TransportJob:
    """Clouds are in the driver anyway. If only that has room for their simplex, the workers would be far slower."""
    options = job.options
    if not job.executor.is_remote or not job.space.supports or options.resources.device != "cpu":
        return job
    job.find_machines()
    if not job.selection.lacks_memory:
        return job
    here = TransportJob(job.problem, options, Threads())
    here.find_machines()
    if here.selection.lacks_memory or options.storage.checkpoint_every:
        return job
    here.choose(replace(here.selection, reason="it runs in the driver, since no worker has the memory for it"))
    return here


def transport_job(problem: TransportProblem, options: Options, executor: Executor) -> TransportJob:
    """Whole if it fits, since only then can the simplex take over."""
    job = TransportJob(problem, options, executor)

    def fits_whole(machines: Machines) -> bool:
        size = planner.transport_bytes(sum(problem.space.sizes))
        most = max(each.memory for each in machines.workers)
        fits = 2 * size + planner.working_bytes(problem.space) <= most and driver_has_room(size)
        return fits or options.resources.chunks not in (None, "auto")

    if not _splits(job, fits_whole, [problem.space], *problem.sides):
        return _where_it_fits(job)
    from dot.execution.split.transport import SplitTransportJob

    return SplitTransportJob(problem, options, executor)
