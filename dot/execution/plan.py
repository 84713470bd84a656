"""How a job is cut up to fit its machines."""

import logging
import math
from dataclasses import dataclass, field

from dask.utils import format_bytes

from dot.arrays.memory import process_memory
from dot.errors import InputError

logger = logging.getLogger("dot")


_DRIVER_BYTES = 3e8  # the interpreter and the libraries


def driver_has_room(size: float) -> bool:
    return size + _DRIVER_BYTES <= process_memory()


class DoesNotFit(InputError):
    """On these workers. It may on more."""


@dataclass
class ExecutionPlan:
    """How a job is cut up, and what that takes. `dry_run=True` returns it."""

    job: str
    workers: int
    threads: int
    memory_available: float
    work_per_pass: float  # multiply-adds or exponentials
    device: str = "cpu"
    solver: str = ""
    reason: str = ""
    memory_per_worker: float = 0.0  # for the job's arrays, beyond the worker's own process
    measures_per_chunk: int = 0
    measure_chunks: int = 0
    cost_block: tuple[int, int] | None = None  # None: the cost is not split
    cost_blocks: int = 1
    blocks_held: int = 1  # the others are read again in each pass
    cache_bytes: float = 0.0
    addresses: list[str] = field(default_factory=list, repr=False)
    cost_addresses: list[str] = field(default_factory=list, repr=False)
    parts: int = 1  # slabs of the grid
    chunks_streamed: int = 0  # of measures, which are spilled to disk between passes
    scratch_per_worker: float = 0.0
    memory_of_driver: float = 0.0  # on a cluster
    pass_seconds: float = 0.0  # a rough estimate
    workers_missing: int = 0  # of `workers`: the job would wait for them
    is_one_task: bool = False  # on a cluster: the whole solver runs on one worker
    measures_per_run: int = 0  # of a chunk, that a thread works on at once
    tasks: int = 0  # in all, for a job of many independent pieces
    has_single_kernel: bool = False  # the cache holds the Gibbs kernel once, in single precision

    def __str__(self) -> str:
        lines = [f"{self.job} on {self.workers} worker(s) with {self.threads} thread(s) in all, device {self.device}"]
        if self.workers_missing:
            lines.append(f"it would wait for {self.workers_missing} of those workers, since it cannot fit on fewer")
        lines.append(f"solver: {self.solver} ({self.reason})")
        if self.is_one_task:
            lines.append("one task, on one worker")
        if self.measure_chunks:
            lines.append(f"measures: {self.measure_chunks:,} chunk(s) of up to {self.measures_per_chunk:,}")
        if self.chunks_streamed:
            scratch = format_bytes(int(self.scratch_per_worker))
            lines.append(f"spilled: {self.chunks_streamed:,} chunk(s), to {scratch} of disk on each worker")
        if self.parts > 1:
            lines.append(f"grid: {self.parts:,} slabs, on {len(self.addresses):,} workers")
        if self.cost_block is None:
            lines.append("cost: one chunk, not split")
        else:
            rows, columns = self.cost_block
            read = self.cost_blocks - self.blocks_held
            lines.append(
                f"cost: {self.cost_blocks:,} chunk(s) of {rows:,} x {columns:,}, {read:,} read again in each pass"
            )
        lines.append(
            f"memory per worker: {format_bytes(int(self.memory_per_worker))} of "
            f"{format_bytes(int(self.memory_available))} available"
        )
        if self.memory_of_driver:
            lines.append(f"memory of the driver: {format_bytes(int(self.memory_of_driver))}")
        lines.append(f"work per pass: {self.work_per_pass:.3g} operations")
        if self.pass_seconds:
            lines.append(f"time per pass: about {self.pass_seconds:.2g} s")
        if self.workers_used < self.workers:
            lines.append(f"it can use only {self.workers_used:,} of the {self.workers:,} workers")
        return "\n".join(lines)

    @property
    def workers_used(self) -> int:
        """How many of the workers get any work. For the others, sharing it out would take longer than it saves."""
        used = 1 if self.is_one_task else len({*self.addresses, *self.cost_addresses}) or self.workers
        return min(used, math.ceil(self.tasks * self.workers / self.threads)) if self.tasks else used

    def require(self, more: float, remedy: str) -> None:
        self.memory_per_worker += more
        if self.memory_per_worker > self.memory_available:
            raise DoesNotFit(
                f"This {self.job} job cannot fit: it needs about {format_bytes(int(self.memory_per_worker))} of "
                f"memory on each of {self.workers} worker(s), and {format_bytes(int(max(self.memory_available, 0)))} "
                f"is available. {remedy}"
            )

    def require_of_driver(self, size: float, remedy: str) -> None:
        if not driver_has_room(size):
            raise InputError(
                f"This {self.job} job cannot fit: it needs about {format_bytes(int(size + _DRIVER_BYTES))} of memory "
                f"in the process that drives it, and {format_bytes(int(process_memory()))} is available. {remedy}"
            )
        self.memory_of_driver = size + _DRIVER_BYTES

    @property
    def spare(self) -> float:
        return self.memory_available - self.memory_per_worker

    def logged(self) -> "ExecutionPlan":
        if logger.isEnabledFor(logging.INFO):
            logger.info("%s", str(self).replace("\n", "; "))
        return self
