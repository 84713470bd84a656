"""How a job is cut up to fit its machines."""

import logging
from dataclasses import dataclass, field

from dask.utils import format_bytes

from dot.errors import InputError

logger = logging.getLogger("dot")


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

    def __str__(self) -> str:
        lines = [f"{self.job} on {self.workers} worker(s) with {self.threads} thread(s) in all, device {self.device}"]
        lines.append(f"solver: {self.solver} ({self.reason})")
        if self.measure_chunks:
            lines.append(f"measures: {self.measure_chunks:,} chunk(s) of up to {self.measures_per_chunk:,}")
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
        lines.append(f"work per pass: {self.work_per_pass:.3g} operations")
        return "\n".join(lines)

    def require(self, more: float, remedy: str) -> None:
        self.memory_per_worker += more
        if self.memory_per_worker > self.memory_available:
            raise InputError(
                f"This {self.job} job cannot fit: it needs about {format_bytes(int(self.memory_per_worker))} of "
                f"memory on each of {self.workers} worker(s), and {format_bytes(int(max(self.memory_available, 0)))} "
                f"is available. {remedy}"
            )

    @property
    def spare(self) -> float:
        return self.memory_available - self.memory_per_worker

    def logged(self) -> "ExecutionPlan":
        if logger.isEnabledFor(logging.INFO):
            logger.info("%s", str(self).replace("\n", "; "))
        return self
