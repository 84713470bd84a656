"""Which job solves a problem. Jobs that are made of other jobs come back here for each of those."""

from functools import partial
from typing import Any

from dot.execution import tiny
from dot.execution.channels import ChannelsJob
from dot.execution.embedding import EmbeddingJob
from dot.execution.free_support import FreeSupportJob
from dot.execution.groups import GroupsJob
from dot.execution.job import Job
from dot.execution.kmeans import KMeansJob
from dot.execution.labelled.barycenters import LabelledBarycentersJob
from dot.execution.labelled.distances import LabelledDistancesJob
from dot.execution.loop import check_store, run
from dot.execution.nearest import NearestJob
from dot.execution.pairwise.job import PairwiseJob
from dot.execution.shapes import ShapeJob
from dot.execution.whole_or_split import barycenter_job, transport_job
from dot.execution.workers.connect import connect, has_cluster
from dot.execution.workers.executor import Executor
from dot.problems.barycenter import BarycenterProblem
from dot.problems.batch import Batch, Clustering, Embedding
from dot.problems.channels import ChannelProblem
from dot.problems.free_support import FreeSupportProblem
from dot.problems.labelled import LabelledBarycenters, LabelledDistances
from dot.problems.options import Options
from dot.problems.pairwise import PairwiseProblem
from dot.problems.shapes import ShapesProblem, ShapeTransport
from dot.problems.transport import TransportProblem


def _by_a_job(problem: Any, options: Options, executor: Executor) -> Any:
    job = _JOBS[type(problem)](problem, options, executor)
    if options.dry_run:
        return job.make_plan()
    return run(job) if isinstance(job, Job) else job.solve()


def solve(problem: Any, options: Options, executor: Executor) -> Any:
    """Return the result of any problem on these workers, or with `dry_run` its plan."""
    result = None if executor.is_remote else tiny.solved_at_once(problem, options)
    return _by_a_job(problem, options, executor) if result is None else result


def unbegun(problem: Any, options: Options, executor: Executor) -> Any:
    """Return the result of a problem for which there is no time. It has only the bounds that hold for any measures."""
    job = _JOBS[type(problem)](problem, options, executor)
    return job.so_far() if isinstance(job, Job) else job.unbegun()


def answer(problem: Any, options: Options) -> Any:
    """As `solve`, on the workers that the options name. A tiny problem is solved before any are looked for."""
    if not has_cluster(options) and (result := tiny.solved_at_once(problem, options)) is not None:
        return result
    check_store(options.storage)
    with connect(options) as executor:
        return _by_a_job(problem, options, executor)


def _pairs_job(problem: PairwiseProblem, options: Options, executor: Executor) -> Job[Any]:
    return (PairwiseJob if problem.k is None else NearestJob)(problem, options, executor)


_JOBS: dict[type, Any] = {
    TransportProblem: transport_job,
    BarycenterProblem: barycenter_job,
    FreeSupportProblem: FreeSupportJob,
    PairwiseProblem: _pairs_job,
    ShapesProblem: _pairs_job,
    ShapeTransport: ShapeJob,
    ChannelProblem: partial(ChannelsJob, solve=solve, unbegun=unbegun),
    Batch: partial(GroupsJob, solve=solve),
    LabelledBarycenters: partial(LabelledBarycentersJob, solve=solve),
    LabelledDistances: LabelledDistancesJob,
    Clustering: partial(KMeansJob, solve=solve),
    Embedding: partial(EmbeddingJob, solve=solve),
}
