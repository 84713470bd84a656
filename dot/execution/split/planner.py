"""How many slabs a grid is cut into."""

import math

from dot.errors import InputError
from dot.execution import planner
from dot.execution.machines import Machines
from dot.execution.plan import ExecutionPlan
from dot.geometry.spaces import Grid
from dot.solvers.candidate import SpaceTraits

_SLAB_BINS = 2**21  # a task on these outlasts its scheduling, and its arrays are small enough to be reused
_SLABS_AT_ONCE = 16  # that a task holds, or that are on their way to it
_TASKS_PER_SLAB = 40  # in a pass


def for_split_grid(
    job: str,
    grid: Grid,
    machines: Machines,
    *,
    measures: int,
    copies: float,
    parts: int | None = None,
    rows: int | None = None,
    reads_files: bool = False,
) -> ExecutionPlan:
    """`copies` are all arrays of a measure's size that the job has at once. The user may choose `parts` and `rows`."""
    *_, second, longest = sorted(grid.shape)
    bins = math.prod(grid.shape)
    if parts is not None and parts > longest:
        raise InputError(f"Cannot split the grid into {parts:,} parts: its longest axis has only {longest:,} bins.")
    work, seconds = SpaceTraits.of(grid).pass_work(measures)
    plan = planner.new_plan(job, machines, work)
    threads = max(worker.threads for worker in machines.workers)
    roomy = (plan.spare / threads - planner.working_bytes(grid)) / (8.0 * _SLABS_AT_ONCE)
    if parts is None:
        planes = {length: max(1, int(min(roomy, _SLAB_BINS) * length / bins)) for length in (longest, second)}
        parts = max(math.ceil(length / each) for length, each in planes.items())
        sharing = math.ceil(machines.threads / measures)
        parts = min(sharing * math.ceil(parts / sharing), longest)
    plan.parts = parts
    slab = max(math.ceil(length / parts) * bins // length for length in (longest, second))
    rows = rows or max(1, int(min(planner.CHUNK_NUMBERS, roomy) // slab))
    plan.measures_per_chunk = plan.measures_per_run = min(rows, measures)
    plan.measure_chunks = math.ceil(measures / rows)
    plan.addresses = machines.addresses(plan.measure_chunks * parts)

    working = (8.0 * _SLABS_AT_ONCE * plan.measures_per_chunk * slab + planner.working_bytes(grid)) * threads
    reading = 8.0 * bins * reads_files
    plan.require(
        max(working, reading),
        "Add memory, or use more parts or fewer threads."
        if working > reading
        else "A file is read whole: store the measures as Zarr, in chunks.",
    )
    held = 8.0 * copies * bins / len(set(plan.addresses))
    if machines.is_remote and held > plan.spare:
        plan.scratch_per_worker = held - plan.spare
        plan.chunks_streamed = math.ceil(plan.measure_chunks * plan.scratch_per_worker / held)
        plan.memory_per_worker = plan.memory_available
    else:
        plan.require(held, "Add memory, or use a cluster, whose workers can spill.")
    tasks = plan.measure_chunks * parts * (_TASKS_PER_SLAB + 2 * parts)
    plan.pass_seconds = max(2 * seconds / len(plan.addresses), tasks * machines.task_seconds)
    plan.pass_seconds += 2 * plan.scratch_per_worker / machines.bytes_per_second
    return plan
