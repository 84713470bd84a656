"""Choosing chunks from the workers' memory and threads, and refusing what cannot fit."""

import math
from collections import Counter

from dask.utils import format_bytes

from dot.errors import InputError
from dot.geometry.build import is_separable
from dot.geometry.spaces import Grid, Matrix, Space, is_stored, sizes
from dot.runtime.layout import Layout, Machines
from dot.runtime.threads import process_memory
from dot.solvers.pairs import batch_size

# Rough speeds of one core. They choose among layouts, and promise nothing.
_GRID_SECONDS, _PAIR_SECONDS, _PRODUCT_SECONDS = 1.2e-8, 1.5e-9, 1.5e-10
_CHUNK_NUMBERS = 2**17  # per array of a chunk of measures, so that a pass stays in cache
_SHARED_NUMBERS = 2**21  # the same where a larger batch shares the exponentials of the costs
_BLOCK_ENTRIES = 2**22
_BLOCK_COPIES = 5  # while a block is read, decoded, converted and used
_TEMPORARIES = 24  # arrays of a chunk's size that exist while its bounds are evaluated
_FIXED_BYTES = 32e6  # strips, tables and scratch space of one thread
_BLOCK_SECONDS, _LARGEST_BLOCK, _TASKS_PER_BLOCK = 2.0, 256, 5


def pass_work(space: Space, rows: int = 1) -> tuple[float, float]:
    """Operations and seconds for one pass, both ways, with a batch of `rows`."""
    n, k = sizes(space)
    if isinstance(space, Grid) and is_separable(space):
        return 2.0 * rows * n * sum(space.shape), 2 * rows * n * len(space.shape) * _GRID_SECONDS
    return 2.0 * rows * n * k, 2 * n * k * (_PAIR_SECONDS + (rows - 1) * _PRODUCT_SECONDS)


def _new(job: str, machines: Machines, work: float) -> Layout:
    return Layout(job, len(machines.workers), machines.threads, machines.memory, work)


def _busiest(seats: list[str]) -> int:
    return max(Counter(seats).values())


def _scratch(space: Space) -> float:
    return min(_FIXED_BYTES, 2e5 + 48.0 * math.prod(sizes(space)))


def _whole_bytes(space: Space) -> float:
    """What a worker holds of a cost that is not split."""
    if isinstance(space, Matrix):
        return 8.0 * math.prod(sizes(space)) * (2 if is_stored(space) else 1)
    dimensions = len(space.shape) if isinstance(space, Grid) else space.x.shape[1]
    return 0.0 if is_separable(space) else 32.0 * dimensions * sum(sizes(space))


def _add_cache(layout: Layout, space: Space, share: float = 1.0) -> None:
    """Keep the Gibbs kernel, once for each axis, if there is room; small ones at several stages."""
    wanted = 16.0 * math.prod(sizes(space)) * share
    if not is_separable(space) and wanted < layout.spare / 2:
        layout.cache_bytes = min(max(wanted, min(16 * wanted, 2**27)), layout.spare / 2)
        layout.memory_per_worker += layout.cache_bytes


def _split_cost(
    layout: Layout, space: Space, machines: Machines, threads: int, block: tuple[int, int] | None, whole_columns: bool
) -> None:
    n, k = sizes(space)
    if block is None and is_stored(space):
        most = min(_BLOCK_ENTRIES, layout.spare / (12 * _BLOCK_COPIES * _busiest(machines.seats(threads))))
        block = _stored_block(space, max(most, 1.0))
    elif block is None:
        block = (math.ceil(n / threads), k) if isinstance(space, Matrix) else (n, math.ceil(k / threads))
    rows, columns = min(block[0], n), min(block[1], k)
    if whole_columns:
        rows, columns = n, max(1, rows * columns // n)
    layout.cost_block, layout.cost_blocks = (rows, columns), math.ceil(n / rows) * math.ceil(k / columns)
    layout.blocks_held, layout.cost_seats = (
        layout.cost_blocks,
        machines.seats(min(layout.cost_blocks, machines.threads)),
    )
    busiest = _busiest(layout.cost_seats)
    share, remedy = busiest / len(layout.cost_seats), "Add workers or memory."
    if is_stored(space):
        entries = max(rows * columns, math.prod(_stored_chunk(space)))
        layout.require(8.0 * _BLOCK_COPIES * entries * busiest, "Store the cost in smaller chunks, or add memory.")
        room = int(0.45 * layout.spare / (8 * rows * columns) / share)  # loading holds a block twice
        layout.blocks_held = min(layout.cost_blocks, room)
        layout.memory_per_worker += 16.0 * rows * columns * layout.blocks_held * share
    elif isinstance(space, Matrix):
        layout.require(
            2 * _whole_bytes(space) * share, remedy + " Or pass the cost as a Zarr array, to be read in blocks."
        )
    else:
        layout.require(_whole_bytes(space) * math.ceil(layout.cost_blocks * share), remedy)
    if layout.blocks_held == layout.cost_blocks:
        _add_cache(layout, space, share)
        layout.cache_bytes /= layout.cost_blocks * share / 1.01


def _stored_chunk(space: Matrix) -> tuple[int, int]:
    rows, columns = getattr(space.cost, "chunksize", None) or space.cost.chunks or (1, space.cost.shape[1])
    return rows, columns


def _stored_block(space: Matrix, most: float) -> tuple[int, int]:
    """The stored chunks, joined while they are tiny and cut while they are too large."""
    (n, k), (rows, columns) = sizes(space), _stored_chunk(space)
    while rows * columns > most:
        rows, columns = (math.ceil(rows / 2), columns) if rows > columns else (rows, math.ceil(columns / 2))
    while rows * columns * 8 <= min(most, n * k / 2):
        rows, columns = (
            (min(2 * rows, n), columns)
            if (rows < columns and rows < n) or columns >= k
            else (rows, min(2 * columns, k))
        )
    return rows, columns


def for_transport(
    space: Space, machines: Machines, block: tuple[int, int] | None, dense_entries: float | None, whole_columns: bool
) -> Layout:
    """`dense_entries` is what a method that cannot work on blocks holds; None for the other methods."""
    work, seconds = pass_work(space)
    layout, threads = _new("transport", machines, work), machines.useful_threads(seconds / 2)
    layout.require(8.0 * (_TEMPORARIES + 10) * sum(sizes(space)) + _scratch(space), "Add memory, or use fewer bins.")
    layout.seats = machines.seats(1)
    if dense_entries is not None:
        remedy = "This method needs the cost in one place. Use method='sinkhorn', which works on blocks."
        layout.require(_whole_bytes(space) + 24.0 * dense_entries, remedy)
    elif block or is_stored(space) or (not is_separable(space) and (threads > 1 or _whole_bytes(space) > layout.spare)):
        _split_cost(layout, space, machines, threads, block, whole_columns)
    else:
        layout.require(_whole_bytes(space), "Add memory.")
        _add_cache(layout, space)
    return layout


def for_barycenter(
    spaces: list[Space],
    count: int,
    machines: Machines,
    chunks: tuple[int | None, int | None],
    stored_rows: int,
    arrays: int,
) -> Layout:
    """One space for all measures, or one each. `arrays` is how many of a measure's size the method keeps."""
    space, (rows, edge) = spaces[0], chunks
    bins = max(max(sizes(each)) for each in spaces)
    work, seconds = map(sum, zip(*(pass_work(each, count // len(spaces)) for each in spaces), strict=True))
    layout, threads = _new("barycenter", machines, work), machines.useful_threads(seconds)
    is_shared = len(spaces) == 1
    is_pairwise = is_shared and not is_separable(space)
    too_large = is_shared and _whole_bytes(space) > machines.memory / 3
    # Where the kernel cannot be kept, each chunk of measures would exponentiate it again.
    by_cost = is_pairwise and threads > 1 and count * bins <= _SHARED_NUMBERS and (count < threads or bins**2 > 2**26)
    split = edge is not None or (isinstance(space, Matrix) and too_large) or (by_cost and rows is None)
    if not is_shared:
        rows = 1
    elif rows is None:
        most = max(1, (_SHARED_NUMBERS if is_pairwise else _CHUNK_NUMBERS) // bins)
        ways = 1 if split else threads
        rows = min(math.ceil(count / (ways * math.ceil(count / (ways * most)))), count if split else stored_rows)
    layout.measures_per_chunk, layout.measure_chunks = min(rows, count), math.ceil(count / rows)
    chosen = chunks[0] is not None or stored_rows < count or 8.0 * arrays * count * bins > machines.memory / 4
    layout.seats = machines.seats(min(layout.measure_chunks, machines.threads if chosen else threads))
    busiest, chunk_bytes = _busiest(layout.seats), 8.0 * layout.measures_per_chunk * bins
    own_chunks = busiest * math.ceil(layout.measure_chunks / len(layout.seats))
    layout.require(
        chunk_bytes * (arrays * own_chunks + _TEMPORARIES * busiest) + _scratch(space) * busiest,
        "Add workers or memory, use fewer bins, or take method='ibp', which keeps half as much.",
    )
    if split:
        _split_cost(layout, space, machines, threads, (edge, edge) if edge else None, False)
    else:
        copies = 1 if is_shared else own_chunks
        layout.require(copies * max(map(_whole_bytes, spaces)), "Add workers or memory.")
        _add_cache(layout, max(spaces, key=lambda each: math.prod(sizes(each))), copies)
        layout.cache_bytes /= copies
    return layout


def for_pairwise(
    space: Space,
    counts: tuple[int, int],
    machines: Machines,
    edge: int | None,
    pair_seconds: float,
    dense_entries: float,
    result_bytes: float,
) -> Layout:
    """For clouds, `space` is that of the largest pair. `result_bytes` is what the client holds."""
    if result_bytes > process_memory():
        raise InputError(
            f"A matrix of {counts[0]:,} x {counts[1]:,} needs {format_bytes(int(result_bytes))} of memory. "
            "Give a store."
        )
    layout, bins = _new("pairwise", machines, pass_work(space)[0]), max(sizes(space))
    if edge is None:
        seconds = pair_seconds * counts[0] * counts[1] / 2
        # Each block costs some tasks, and half of the last one is spent waiting. A short block also loses little
        # when it is killed.
        balanced = math.sqrt(2 * seconds * _TASKS_PER_BLOCK * machines.task_seconds)
        block_seconds = min(_BLOCK_SECONDS, max(min(balanced, seconds / (4 * machines.threads)), 0.05))
        edge = round(math.sqrt(block_seconds / pair_seconds))
        # Fill a batch too, if that leaves blocks for every thread.
        edge = max(edge, min(math.isqrt(batch_size(bins)), math.isqrt(counts[0] * counts[1] // (8 * machines.threads))))
        edge = max(1, min(edge, _LARGEST_BLOCK, _SHARED_NUMBERS // bins))
    layout.measures_per_chunk = min(edge, max(counts))
    layout.measure_chunks, layout.seats = math.ceil(max(counts) / edge), machines.seats(machines.threads)
    batch = min(layout.measures_per_chunk**2, batch_size(bins))
    per_thread = 8.0 * bins * (6 * layout.measures_per_chunk + (_TEMPORARIES + 16) * batch) + 24.0 * dense_entries
    layout.require(
        (per_thread + _scratch(space)) * _busiest(layout.seats),
        "Add memory, or use fewer threads or a smaller `chunks`.",
    )
    if is_stored(space) and _whole_bytes(space) > layout.spare:
        rows, columns = layout.cost_block = _stored_block(space, _BLOCK_ENTRIES)
        layout.cost_blocks, layout.blocks_held = (
            math.ceil(sizes(space)[0] / rows) * math.ceil(sizes(space)[1] / columns),
            0,
        )
        layout.require(
            8.0 * _BLOCK_COPIES * rows * columns * _busiest(layout.seats), "Store the cost in smaller chunks."
        )
    else:
        layout.require(_whole_bytes(space), "Add memory, or pass the cost as a Zarr array.")
        _add_cache(layout, space)
    return layout
