"""Which job serves a problem: with its measures whole, or in parts."""

import contextlib

from dot.devices import CPU
from dot.errors import InputError
from dot.execution import planner
from dot.execution.barycenter import BarycenterJob
from dot.execution.machines import Machines, machines_for
from dot.execution.placed import PlacedJob
from dot.execution.plan import driver_has_room
from dot.execution.transport import TransportJob
from dot.execution.workers.executor import Executor
from dot.geometry.build import is_a_line, is_separable
from dot.geometry.spaces import Space, is_periodic, sizes
from dot.io.collection import Collection
from dot.problems.barycenter import BarycenterProblem
from dot.problems.options import Options
from dot.problems.transport import TransportProblem
from dot.solvers.select import eligible

_MOST_SENT = 2**22  # bins of the vectors that a barycenter's driver sends in each pass


def _machines_to_split_on(job: PlacedJob, space: Space, *sides: Collection) -> Machines | None:
    """None if the job cannot be split."""
    if not job.executor.is_remote or not is_separable(space) or is_a_line(space) or is_periodic(space):
        return None
    if any(isinstance(side._data, list) for side in sides):
        return None
    request = job.request
    is_plain = request.device == CPU and not request.keeps_masses and request.regularizer is None
    if not is_plain or not any(each.takes_parts for each in eligible(job.table, request)):
        return None
    machines = machines_for(job.executor, job.options, wants_gpus=job.options.device == "auto")
    job.machines = machines
    return machines if machines.device == CPU else None


def barycenter_job(problem: BarycenterProblem, options: Options, executor: Executor) -> BarycenterJob:
    job = BarycenterJob(problem, options, executor)
    if len(problem.spaces) > 1 or job.chunk_sizes()[1] is not None:
        return job
    if (machines := _machines_to_split_on(job, problem.spaces[0], problem.measures)) is None:
        return job
    with contextlib.suppress(InputError):
        if problem.size <= _MOST_SENT and job.best_plan(machines):
            return job
    from dot.execution.split.barycenter import SplitBarycenterJob

    return SplitBarycenterJob(problem, options, executor)


def transport_job(problem: TransportProblem, options: Options, executor: Executor) -> TransportJob:
    """Whole if it fits, since only then can the simplex take over."""
    job = TransportJob(problem, options, executor)
    if options.chunks not in (None, "auto") or not (
        machines := _machines_to_split_on(job, problem.space, *problem.sides)
    ):
        return job
    size = planner.transport_bytes(sum(sizes(problem.space)))
    if size + planner.working_bytes(problem.space) <= max(each.memory for each in machines.workers) and driver_has_room(
        size
    ):
        return job
    from dot.execution.split.transport import SplitTransportJob

    return SplitTransportJob(problem, options, executor)
