"""How many slabs a grid is cut into, and how many teams share the measures."""

import math
from dataclasses import dataclass

from dot.execution import planner
from dot.execution.machines import Machines
from dot.execution.plan import DoesNotFit, ExecutionPlan
from dot.execution.workers.executor import FAN_IN
from dot.geometry.slabs import Slab
from dot.geometry.spaces import Grid
from dot.solvers.candidate import Geometry

_FEWEST_BINS = 64  # of a slab
_TRADES = 4  # of a slab, in a pass of one chunk
_SUMS = 10  # over the team, in such a pass


@dataclass(frozen=True)
class Demand:
    """What a job needs, in copies of a measure."""

    job: str
    grid: Grid
    measures: int
    rows: int | None  # in a chunk, if the user chose that
    copies: float  # for each measure
    fixed_copies: float  # on the members of the team that runs the method
    loading_copies: float  # of a whole measure, on the worker that reads it


def slab_shape(grid: Grid) -> tuple[int, ...]:
    return tuple(length for length in grid.shape if length > 1)


def _plan(demand: Demand, machines: Machines, parts: int, teams: int) -> ExecutionPlan:
    whole = Slab(slab_shape(demand.grid))
    work, seconds = Geometry.of(demand.grid).pass_work(demand.measures)
    bins = math.ceil(whole.shape[0] / parts) * whole.plane
    plan = planner.new_plan(demand.job, machines, work)
    plan.parts = parts
    roomy = int(
        (plan.spare - planner.working_bytes(demand.grid)) / 3 / (8.0 * bins * (demand.copies + planner.TEMPORARIES))
    )
    rows = demand.rows or max(1, min(planner.CHUNK_NUMBERS // bins, roomy, math.ceil(demand.measures / teams)))
    plan.measures_per_chunk = min(rows, demand.measures)
    plan.measure_chunks = math.ceil(demand.measures / rows)
    teams = min(teams, plan.measure_chunks)
    plan.addresses = [worker.address for worker in machines.workers[: parts * teams]]

    chunk_bytes = 8.0 * plan.measures_per_chunk * bins
    message_bytes = 8.0 * planner.MESSAGE_VECTORS * bins
    working = (
        chunk_bytes * planner.TEMPORARIES + 8.0 * bins * demand.fixed_copies + message_bytes * min(teams - 1, FAN_IN)
    )
    reading = 8.0 * demand.loading_copies * whole.size
    plan.require(
        chunk_bytes * demand.copies + max(working, reading) + planner.working_bytes(demand.grid),
        "Add workers or memory."
        if working > reading
        else "A file is read whole: store the measures as Zarr, in chunks.",
    )
    if demand.copies:
        planner.hold_or_stream(plan, chunk_bytes * demand.copies, 1, plan.spare, teams)

    turns = math.ceil(plan.measure_chunks / teams)
    threads = parts * min(worker.threads for worker in machines.workers)
    trading = (parts - 1) * (_TRADES + _SUMS) * machines.message_seconds / 2
    trading += _TRADES * chunk_bytes * (1 - 1 / parts) / machines.bytes_per_second
    plan.pass_seconds = turns * (seconds / plan.measure_chunks / threads + trading)
    plan.pass_seconds += (
        machines.tree_seconds(teams, message_bytes) + 2 * plan.scratch_per_worker / machines.bytes_per_second
    )
    return plan


def quickest_plan(demand: Demand, machines: Machines) -> ExecutionPlan:
    """Team number t is the addresses from ``t * parts`` on."""
    whole = Slab(slab_shape(demand.grid))
    workers = len(machines.workers)
    most = max(1, min(workers, whole.shape[0], whole.plane, whole.size // (2 * _FEWEST_BINS)))
    plans = []
    for parts in range(most, 0, -1):
        try:
            plans += [_plan(demand, machines, parts, 1)]
            for teams in range(2, min(workers // parts, demand.measures) + 1):
                plans += [_plan(demand, machines, parts, teams)]
        except DoesNotFit:
            if not plans:
                raise
    return min(plans, key=lambda plan: plan.pass_seconds)
