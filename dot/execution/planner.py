"""Choosing chunks from the workers' memory and threads, and refusing what cannot fit."""

import contextlib
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

from dask.utils import format_bytes

from dot.arrays import binwise
from dot.arrays.devices import GPU
from dot.arrays.memory import process_memory
from dot.errors import InputError
from dot.execution.machines import Machines
from dot.execution.plan import DoesNotFit, ExecutionPlan
from dot.geometry import geodesic
from dot.geometry.build import is_separable
from dot.geometry.spaces import Matrix, Space, is_stored, stored_entries
from dot.solvers.batch.solver import batch_size
from dot.solvers.candidate import SpaceTraits

CHUNK_NUMBERS = 2**17  # per array of a chunk of measures, so that a pass stays in cache
_SHARED_NUMBERS = 2**21  # the same where a larger batch shares the exponentials of the costs
_BLOCK_ENTRIES = 2**22
_BLOCK_BYTES = 2**28  # of a chunk of measures on a cluster, with its state
_LONG = 2 * binwise.LONG
_LONG_DOMAIN = 2**13  # bins
_FEW_EACH = 4  # measures for a thread
_MOST_IN_ONE_TASK = 2**22  # bins of all measures
_BLOCK_COPIES = 5  # while a block is read, decoded, converted and used
TEMPORARIES = 24  # arrays of a chunk's size that exist while its bounds are evaluated
DRIVER_VECTORS = 24  # of the barycenter's size, in the process that runs its method
MESSAGE_VECTORS = 5  # in a barycenter's call and its result
_MOST_FILES = 96_000  # of a pairwise store
_LOADING_COPIES = 3
_PAIR_BYTES = 300  # for each pair of a block: its numbers, its outcome, and their copies
_GRID_BYTES = 4e6  # tables and panels of one thread
_FIXED_BYTES = 32e6  # strips, tables and scratch space of one thread
_TRUNCATED_BYTES = 12_000  # for each bin of each measure, where a dense kernel does not fit but a truncated one may
_BLOCK_SECONDS = 2.0
_LARGEST_BLOCK = 256  # measures a side; on a GPU,
_LARGEST_GPU_BLOCK = 1024
BLOCKS_ON_GPU = 2  # that one process works on at once, so that the host's part of one overlaps the other's kernels
_STORED_BLOCK = 144  # with a file for each of its matrices and their mirror images, that is one for over 2,000 pairs
_LONGEST_BLOCK = 60.0  # seconds, as estimated, that a block may take for the sake of fewer files
_TASKS_PER_BLOCK = 5


def new_plan(job: str, machines: Machines, work: float) -> ExecutionPlan:
    return ExecutionPlan(job, len(machines.workers), machines.threads, machines.memory, work, machines.device.label)


def _busiest(addresses: list[str]) -> int:
    return max(Counter(addresses).values())


def _is_pairwise(space: Space) -> bool:
    """Whether a pass visits all pairs of bins."""
    return not is_separable(space) and stored_entries(space) is None and space.domain is None


def working_bytes(space: Space) -> float:
    return min(_GRID_BYTES if is_separable(space) else _FIXED_BYTES, 2e5 + 48.0 * math.prod(space.sizes))


def _whole_bytes(space: Space) -> float:
    """What a worker holds of a cost that is not split."""
    if (entries := stored_entries(space)) is not None:
        return 72.0 * entries  # both ways round, with what a pass makes of them
    if space.has_paths:  # its edges, its coarse copies, and the searches or the costs of a small one
        return 3000.0 * space.sizes[0] + geodesic.held_bytes(min(space.sizes[0], geodesic.ALWAYS_HELD))
    if space.domain is not None:  # a globe's points, its edges and their multigrid, and a small one's Gibbs kernel
        return 1200.0 * space.sizes[0] + min(900.0 * space.sizes[0], 2**26)
    if space.is_matrix:
        return 8.0 * math.prod(space.sizes) * (2 if is_stored(space) else 1)
    return 0.0 if is_separable(space) else 32.0 * space.coordinate_count * sum(space.sizes)


def _require_of_host(plan: ExecutionPlan, machines: Machines, size: float) -> None:
    """What a GPU gets passes through its worker, and a cost stays there too."""
    if size > machines.host_memory:
        raise DoesNotFit(
            f"This {plan.job} job cannot fit: beside its GPU, each worker needs about {format_bytes(int(size))} of "
            f"memory, and {format_bytes(int(max(machines.host_memory, 0)))} is available. Add memory."
        )


def _add_cache(plan: ExecutionPlan, space: Space, share: float = 1.0) -> None:
    """Keep the Gibbs kernel, once for each axis, if there is room; small ones at several stages."""
    if space.has_paths:
        size = space.sizes[0]
        is_worth_it = geodesic.ALWAYS_HELD < size <= geodesic.MOST_HELD and plan.device == "cpu"
        if is_worth_it and share * geodesic.held_bytes(size) < 0.7 * plan.spare:
            plan.cache_bytes = share * geodesic.held_bytes(size)
            plan.memory_per_worker += plan.cache_bytes
        return
    wanted = (4.0 if plan.has_single_kernel else 16.0) * math.prod(space.sizes) * share
    if plan.device == "cpu" and _is_pairwise(space) and wanted < plan.spare / 2:
        plan.cache_bytes = min(max(wanted, min(16 * wanted, 2**27)), plan.spare / 2)
        plan.memory_per_worker += plan.cache_bytes


def _split_cost(
    plan: ExecutionPlan,
    space: Space,
    machines: Machines,
    threads: int,
    block: tuple[int, int] | None,
    whole_columns: bool,
) -> None:
    if stored_entries(space) is not None:
        raise InputError("A sparse cost is held whole by each worker. Add memory, or leave out its blocks in chunks.")
    if space.has_paths:
        raise InputError(
            "Shortest paths are searched on the whole graph, so their cost has no blocks. Leave chunks out."
        )
    n, k = space.sizes
    threads = machines.block_count(SpaceTraits.of(space).pass_work()[1] / 2, threads)
    if space.is_matrix and not is_stored(space):  # it must all be held, so memory may need more workers
        threads = max(threads, min(math.ceil(2.02 * _whole_bytes(space) / max(plan.spare, 1.0)), len(machines.workers)))
    if block is None and is_stored(space):
        most = min(_BLOCK_ENTRIES, plan.spare / (12 * _BLOCK_COPIES * _busiest(machines.addresses(threads))))
        block = _stored_block(space, max(most, 1.0))
    elif block is None:
        block = (math.ceil(n / threads), k) if space.is_matrix else (n, math.ceil(k / threads))
    rows = min(block[0], n)
    columns = min(block[1], k)
    if whole_columns:
        rows, columns = n, max(1, rows * columns // n)
    plan.cost_block = (rows, columns)
    plan.cost_blocks = math.ceil(n / rows) * math.ceil(k / columns)
    plan.blocks_held = plan.cost_blocks
    plan.cost_addresses = machines.addresses(min(plan.cost_blocks, machines.threads))
    busiest = _busiest(plan.cost_addresses)
    share = busiest / len(plan.cost_addresses)
    remedy = "Add workers or memory."
    if is_stored(space):
        entries = max(rows * columns, math.prod(_stored_chunk(space)))
        plan.require(8.0 * _BLOCK_COPIES * entries * busiest, "Store the cost in smaller chunks, or add memory.")
        room = int(0.45 * plan.spare / (8 * rows * columns) / share)  # loading holds a block twice
        plan.blocks_held = min(plan.cost_blocks, room)
        plan.memory_per_worker += 16.0 * rows * columns * plan.blocks_held * share
    elif space.is_matrix:
        plan.require(
            2 * _whole_bytes(space) * share, remedy + " Or pass the cost as a Zarr array, to be read in blocks."
        )
    else:
        plan.require(_whole_bytes(space) * math.ceil(plan.cost_blocks * share), remedy)
    if plan.blocks_held == plan.cost_blocks:
        _add_cache(plan, space, share)
        plan.cache_bytes /= plan.cost_blocks * share / 1.01


def _stored_chunk(space: Matrix) -> tuple[int, int]:
    rows, columns = getattr(space.cost, "chunksize", None) or space.cost.chunks or (1, space.cost.shape[1])
    return rows, columns


def _stored_block(space: Matrix, most: float) -> tuple[int, int]:
    """The stored chunks, joined while they are tiny and cut while they are too large."""
    n, k = space.sizes
    rows, columns = _stored_chunk(space)
    while rows * columns > most:
        rows, columns = (math.ceil(rows / 2), columns) if rows > columns else (rows, math.ceil(columns / 2))
    while rows * columns * 8 <= min(most, n * k / 2):
        rows, columns = (
            (min(2 * rows, n), columns)
            if (rows < columns and rows < n) or columns >= k
            else (rows, min(2 * columns, k))
        )
    return rows, columns


def transport_bytes(bins: int) -> float:
    """Of the vectors of a solve with so many bins on both sides together."""
    return 8.0 * (TEMPORARIES + 10) * bins


def room_for_dense(space: Space, machines: Machines) -> float:
    """The most `dense_bytes` that `for_transport` accepts."""
    return machines.memory - transport_bytes(sum(space.sizes)) - working_bytes(space) - _whole_bytes(space)


def for_transport(
    space: Space,
    machines: Machines,
    block: tuple[int, int] | None,
    dense_bytes: float | None,
    whole_columns: bool,
    has_single_kernel: bool = False,
) -> ExecutionPlan:
    """`dense_bytes` is what a method that cannot work on blocks holds; None for the other methods."""
    work, seconds = SpaceTraits.of(space).pass_work()
    plan = new_plan("transport", machines, work)
    plan.has_single_kernel = has_single_kernel
    message_bytes = 8.0 * sum(space.sizes)
    threads = machines.useful_threads(seconds / 2, message_bytes)
    plan.pass_seconds = 2 * machines.pass_seconds(seconds / 2, threads, message_bytes)
    plan.require(transport_bytes(sum(space.sizes)) + working_bytes(space), "Add memory, or use fewer bins.")
    plan.addresses = machines.addresses(1)
    is_shared_out = machines.block_count(seconds / 2, threads) > 1 and not machines.is_too_short(seconds / 2)
    if dense_bytes is not None:
        remedy = "This method needs the cost in one place. Use method='sinkhorn', which works on blocks."
        plan.require(_whole_bytes(space) + dense_bytes, remedy)
    elif block or is_stored(space) or (_is_pairwise(space) and (is_shared_out or _whole_bytes(space) > plan.spare)):
        _split_cost(plan, space, machines, threads, block, whole_columns)
    else:
        plan.require(_whole_bytes(space), "Add memory.")
        _add_cache(plan, space)
    _require_of_host(
        plan, machines, _LOADING_COPIES * 8.0 * sum(space.sizes) + _whole_bytes(space) * (not plan.cost_block)
    )
    plan.is_one_task = machines.is_remote and plan.cost_block is None
    if machines.is_remote:  # with blocks the method runs there; without, its checkpoints and results pass through
        plan.require_of_driver(transport_bytes(sum(space.sizes)), "Give it more memory, or use fewer bins.")
    return plan


def hold_or_spill(plan: ExecutionPlan, chunk_bytes: float, threads: int, room: float, sets: int) -> None:
    """Keep as many chunks of measures as fit in `room`, beside the one that each of a worker's `threads` works on.

    The chunks are shared among `sets` threads in all.
    """
    own = math.ceil(plan.measure_chunks / sets)
    held = min(int(max(room, 0.0) / (threads * chunk_bytes)), own - 1)
    plan.memory_per_worker += held * threads * chunk_bytes
    if held < own - 1:
        plan.chunks_streamed = plan.measure_chunks - held * sets
        plan.scratch_per_worker = (own - held) * threads * chunk_bytes


@dataclass(frozen=True)
class Demand:
    """What a barycenter asks for."""

    spaces: list[Space]  # one for all measures, or one each
    count: int
    copies: float  # arrays of a measure's size that the method keeps
    rows: int | None = None  # in a chunk, if the user chose that
    edge: int | None = None  # of a block of the cost, likewise
    stored_rows: int | None = None  # in a chunk of the input
    truncates: bool = False  # each measure has a sparse kernel of its own

    @property
    def bins(self) -> int:
        return max(max(each.sizes) for each in self.spaces)

    @property
    def is_shared(self) -> bool:
        return len(self.spaces) == 1

    @property
    def message_bytes(self) -> float:
        return 8.0 * MESSAGE_VECTORS * self.spaces[0].sizes[1]

    @cached_property
    def work(self) -> tuple[float, float]:
        """Operations and seconds of a pass."""
        each = [SpaceTraits.of(space).pass_work(self.count // len(self.spaces)) for space in self.spaces]
        return sum(work for work, _ in each), sum(seconds for _, seconds in each)

    def splits_cost(self, machines: Machines, threads: int) -> bool:
        space = self.spaces[0]
        if self.edge is not None or not (self.is_shared and _is_pairwise(space)):
            return self.edge is not None
        if space.is_matrix and _whole_bytes(space) > machines.memory / 3:
            return True
        # Where the kernel cannot be kept, each chunk of measures would exponentiate it again.
        repeats_work = self.bins**2 > 2**26 and not self.truncates
        is_few = self.count * self.bins <= _SHARED_NUMBERS and (self.count < threads or repeats_work)
        return threads > 1 and is_few and self.rows is None


def for_barycenter(demand: Demand, machines: Machines) -> ExecutionPlan:
    is_small = machines.is_too_short(demand.work[1]) and demand.count * demand.bins <= _MOST_IN_ONE_TASK
    # Between the passes of one GPU, a cluster's round trips would take most of the time.
    is_alone = machines.device == GPU and machines.useful_threads(demand.work[1], demand.message_bytes) == 1
    is_alone |= (
        machines.device != GPU
        and machines.one_is_quickest(demand.work[1], demand.message_bytes, demand.count)
        and not _is_pairwise(demand.spaces[0])
    )
    is_whole = demand.edge is None and (demand.rows or demand.count) >= demand.count
    if (is_small or is_alone) and is_whole and machines.is_remote and not machines.is_studied:
        alone = machines.one_worker()
        halved = replace(alone.workers[0], memory=alone.memory / 2)  # each task works on a copy of what the last left
        with contextlib.suppress(DoesNotFit):
            plan = _for_chunks(demand, replace(alone, workers=[halved]))
            if not plan.chunks_streamed and plan.cost_block is None:
                plan.is_one_task = True
                plan.workers, plan.threads = len(machines.workers), machines.threads
                plan.memory_available = alone.memory
                plan.memory_per_worker *= 2
                return plan
    return _for_chunks(demand, machines)


def _for_chunks(demand: Demand, machines: Machines) -> ExecutionPlan:
    space = demand.spaces[0]
    count, bins, copies = demand.count, demand.bins, demand.copies
    work, seconds = demand.work
    plan = new_plan("barycenter", machines, work)
    if machines.is_remote:
        plan.require_of_driver(8.0 * DRIVER_VECTORS * space.sizes[1], "Give it more memory, or use fewer bins.")
    in_use = 8.0 * (copies + TEMPORARIES) * bins  # for each measure that a thread works on
    at_once = min(demand.rows or 1, count, run_length(space, count, machines) if machines.is_remote else count)
    machines = machines.with_threads(int(plan.spare / 2 / (in_use * at_once + working_bytes(space))))
    for_memory = math.ceil(8.0 * copies * count * bins / (max(machines.memory, 1.0) / 4))
    threads = max(machines.useful_threads(seconds, demand.message_bytes), min(for_memory, len(machines.workers)))
    split = demand.splits_cost(machines, threads)
    room = (plan.spare / _busiest(machines.addresses(threads)) - working_bytes(space)) / 3  # for a thread's chunk
    plan.measures_per_run = run = max(1, min(run_length(space, count, machines), int(room / in_use)))
    on_cluster = machines.is_remote and not split
    own_cost = 0.0 if demand.is_shared else max(map(_whole_bytes, demand.spaces))
    kept = 8.0 * copies * bins + own_cost  # of each measure
    if demand.rows is not None:
        rows = demand.rows
    elif on_cluster:
        most = max(1, int(min(room / 2, math.inf if machines.device == GPU else _BLOCK_BYTES) / kept))
        rows = _even(count, machines.block_count(seconds, threads), most, threads)
    else:
        rows = _even(count, 1 if split else threads, run, 1 if split else threads) if demand.is_shared else 1
        rows = min(rows, count if split else demand.stored_rows or count)
    plan.measures_per_chunk = rows = min(rows, count)
    plan.measures_per_run = run = min(run, rows) if on_cluster else rows
    plan.measure_chunks = math.ceil(count / rows)
    plan.addresses = machines.addresses(min(plan.measure_chunks, machines.threads if demand.rows else threads))
    shares_a_pass = (is_separable(space) and bins >= _LONG) or (space.domain is not None and bins >= _LONG_DOMAIN)
    if shares_a_pass and count < _FEW_EACH * threads and not machines.is_remote:
        plan.addresses = plan.addresses[:1]  # all threads work within one measure, which is even and takes less memory
    busiest = _busiest(plan.addresses)
    # A task holds its chunk's old state and the new one, and the vectors of its call.
    in_task = (2 * kept * rows + 2 * demand.message_bytes) * on_cluster
    plan.require(
        (in_use * run + in_task + own_cost + working_bytes(space)) * busiest,
        "Add memory, or use fewer bins or a smaller `chunks`."
        + (" A cluster can split a grid over its workers." if is_separable(space) and not machines.is_remote else ""),
    )
    if demand.is_shared and not split:
        plan.require(_whole_bytes(space), "Add memory.")
    _require_of_host(plan, machines, _LOADING_COPIES * 8.0 * rows * bins + (not split) * _whole_bytes(space))
    if split and machines.is_remote:
        plan.require_of_driver(count * kept + in_use * run, "Give it more memory, or the workers enough for the cost.")
    else:
        chunk_bytes = kept * rows + demand.message_bytes * on_cluster
        hold_or_spill(plan, chunk_bytes, busiest, plan.spare / (2 if split else 1), len(plan.addresses))
    plan.pass_seconds = machines.pass_seconds(seconds, threads if split else len(plan.addresses), demand.message_bytes)
    plan.pass_seconds += 2 * plan.scratch_per_worker / machines.bytes_per_second
    if split:
        _split_cost(plan, space, machines, threads, (demand.edge, demand.edge) if demand.edge else None, False)
    _add_caches(plan, demand)
    return plan


def run_length(space: Space, count: int, machines: Machines) -> int:
    """The measures that a thread should work on at once."""
    bins = max(space.sizes)
    if machines.device == GPU:  # each run takes its own launches
        return min(count, int(min(machines.host_memory / (2 * _LOADING_COPIES * 8 * bins), count)))
    return (_SHARED_NUMBERS if _is_pairwise(space) else CHUNK_NUMBERS) // bins or 1


def _even(count: int, fewest: int, most_rows: int, threads: int) -> int:
    """The rows of a chunk, such that all threads have as many chunks."""
    chunks = max(fewest, threads * math.ceil(count / (threads * most_rows)))
    return math.ceil(count / chunks)


def _add_caches(plan: ExecutionPlan, demand: Demand) -> None:
    rows_here = plan.measures_per_chunk * math.ceil(plan.measure_chunks / len(set(plan.addresses)))
    if plan.cost_block is None and (demand.is_shared or not plan.chunks_streamed):
        costs = 1 if demand.is_shared else rows_here
        _add_cache(plan, max(demand.spaces, key=lambda each: math.prod(each.sizes)), costs)
        plan.cache_bytes /= costs
    if demand.truncates and not plan.cache_bytes:
        room = min(_TRUNCATED_BYTES * rows_here * sum(demand.spaces[0].sizes), plan.spare / 2)
        plan.cache_bytes = room / max(plan.cost_blocks, 1)
        plan.memory_per_worker += room


def for_pairwise(
    space: Space,
    counts: tuple[int, int],
    machines: Machines,
    edge: int | None,
    pair_seconds: float,
    dense_bytes: float,
    stored_matrices: int,
) -> ExecutionPlan:
    """For clouds, `space` is that of the largest pair. Without `stored_matrices`, the driver holds the result."""
    result_bytes = 0 if stored_matrices else 26 * math.prod(counts)
    if result_bytes > process_memory():
        raise InputError(
            f"A matrix of {counts[0]:,} x {counts[1]:,} needs {format_bytes(int(result_bytes))} of memory. "
            "Give a store."
        )
    plan = new_plan("pairwise", machines, SpaceTraits.of(space).pass_work()[0])
    bins = max(space.sizes)
    if edge is None:
        seconds = pair_seconds * counts[0] * counts[1] / 2
        # Each block costs some tasks, and half of the last one is spent waiting. A short block also loses little
        # when it is killed.
        balanced = math.sqrt(
            2 * seconds * _TASKS_PER_BLOCK * (machines.task_seconds if machines.is_remote else machines.thread_seconds)
        )
        block_seconds = min(_BLOCK_SECONDS, max(min(balanced, seconds / (4 * machines.threads)), 0.05))
        edge = round(math.sqrt(block_seconds / pair_seconds))
        # Fill a batch too, if that leaves blocks for every thread.
        edge = max(
            edge,
            min(
                math.isqrt(batch_size(bins, machines.device)),
                math.isqrt(counts[0] * counts[1] // (8 * machines.threads)),
            ),
        )
        roomy = int(machines.memory / 2 / (48.0 * bins * _busiest(machines.addresses(machines.threads))))
        if stored_matrices:  # where that leaves blocks for every thread
            shared = math.isqrt(counts[0] * counts[1] // (4 * machines.threads))
            edge = max(edge, min(_STORED_BLOCK, shared, int(math.sqrt(_LONGEST_BLOCK / pair_seconds))))
        if machines.device == GPU:  # it must be kept full, and gains nothing from a cache
            edge = int(math.sqrt(min(_BLOCK_SECONDS / pair_seconds, counts[0] * counts[1] / machines.threads))) + 1
            edge = min(edge, _LARGEST_GPU_BLOCK, int(machines.host_memory / (4 * _LOADING_COPIES * 8.0 * bins)))
            edge = max(1, min(edge, roomy, math.isqrt(int(machines.host_memory / (2 * BLOCKS_ON_GPU * _PAIR_BYTES)))))
        else:
            edge = max(1, min(edge, _LARGEST_BLOCK, _SHARED_NUMBERS // bins, roomy))
        # A block is a file of each matrix. A long one saves as it goes.
        while (
            edge < roomy and stored_matrices * math.ceil(counts[0] / edge) * math.ceil(counts[1] / edge) > _MOST_FILES
        ):
            edge += 1
    plan.measures_per_chunk = min(edge, max(counts))
    plan.measure_chunks = math.ceil(max(counts) / edge)
    plan.tasks = math.ceil(counts[0] / edge) * math.ceil(counts[1] / edge)
    plan.addresses = machines.addresses(machines.threads)
    batch = min(plan.measures_per_chunk**2, batch_size(bins, machines.device))
    per_thread = 8.0 * bins * (6 * plan.measures_per_chunk + (TEMPORARIES + 16) * batch) + dense_bytes
    pair_bytes = _PAIR_BYTES * min(plan.measures_per_chunk, counts[0]) * min(plan.measures_per_chunk, counts[1])
    _require_of_host(plan, machines, BLOCKS_ON_GPU * pair_bytes)
    per_thread += pair_bytes * (machines.device != GPU)
    plan.require(
        (per_thread + working_bytes(space)) * _busiest(plan.addresses),
        "Add memory, or use fewer threads or a smaller `chunks`.",
    )
    if is_stored(space) and _whole_bytes(space) > plan.spare:
        rows, columns = plan.cost_block = _stored_block(space, _BLOCK_ENTRIES)
        plan.cost_blocks = math.ceil(space.sizes[0] / rows) * math.ceil(space.sizes[1] / columns)
        plan.blocks_held = 0
        plan.require(
            8.0 * _BLOCK_COPIES * rows * columns * _busiest(plan.addresses), "Store the cost in smaller chunks."
        )
    else:
        plan.require(_whole_bytes(space), "Add memory, or pass the cost as a Zarr array.")
        _add_cache(plan, space)
    return plan
