"""The workers that a job has at one moment."""

import math
from dataclasses import dataclass, replace

from dot.devices import CPU, GPU, Device, gpu_memory
from dot.errors import InputError
from dot.execution.workers.executor import FAN_IN, Executor, Worker, tree_depth
from dot.problems.options import Options
from dot.solvers.select import GPU_SPEED

_USABLE = 0.8  # of a GPU's free memory


@dataclass(frozen=True)
class Machines:
    """With rough speeds, which choose among plans and promise nothing."""

    workers: list[Worker]
    is_remote: bool = False
    device: Device = CPU
    host_memory: float = math.inf  # of a worker whose `memory` is that of its GPU
    thread_seconds: float = 1e-3  # what one more thread adds to a pass: waking up, and waiting for the GIL
    message_seconds: float = 2e-3
    bytes_per_second: float = 3e8  # between workers, and to a scratch disk

    @property
    def task_seconds(self) -> float:
        return 2.4e-3 if self.is_remote else self.thread_seconds

    @property
    def memory(self) -> float:
        return min(worker.memory for worker in self.workers)

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers)

    def addresses(self, count: int) -> list[str]:
        """Addresses for `count` threads, or all there are, using every worker before any twice."""
        ranked = sorted((thread, worker.address) for worker in self.workers for thread in range(worker.threads))
        return sorted(address for _, address in ranked[:count])

    def tree_seconds(self, workers: int, message_bytes: float) -> float:
        """For a call to reach so many workers, and their results to come back."""
        each = self.message_seconds + message_bytes / self.bytes_per_second
        return tree_depth(workers) * min(FAN_IN, workers - 1) * each

    def pass_seconds(self, seconds: float, threads: int, message_bytes: float) -> float:
        """Of a pass that would take `seconds` on one thread."""
        workers = min(threads, len(self.workers))
        waking = math.ceil(threads / workers) * self.thread_seconds
        return (
            seconds / threads / (GPU_SPEED if self.device == GPU else 1)
            + waking
            + self.tree_seconds(workers, message_bytes)
        )

    def useful_threads(self, seconds: float, message_bytes: float) -> int:
        """The number with which a pass is quickest."""
        return min(range(1, self.threads + 1), key=lambda threads: self.pass_seconds(seconds, threads, message_bytes))

    def with_threads(self, most: int) -> "Machines":
        """Using no more than so many on each worker."""
        return replace(self, workers=[replace(each, threads=max(1, min(each.threads, most))) for each in self.workers])

    def without_small_workers(self) -> list["Machines"]:
        """All workers; all but the smallest; and so on. A plan gives each worker as much as the smallest can take."""
        sizes = sorted({worker.memory for worker in self.workers})
        return [replace(self, workers=[each for each in self.workers if each.memory >= size]) for size in sizes]

    def grown_to(self, count: int) -> "Machines":
        """As if more workers like the last had come."""
        more = [replace(self.workers[-1], address=f"worker {number}") for number in range(len(self.workers), count)]
        return replace(self, workers=self.workers + more)


def machines_for(executor: Executor, options: Options, wants_gpus: bool) -> Machines:
    """The workers that are there now. They, and not the client, say whether there are GPUs."""
    workers = executor.workers()
    machines = Machines(workers, executor.is_remote)
    if wants_gpus:
        gpus = executor.on_each(gpu_memory)
        lacking = [f"{address}: {reason}" for address, (memory, reason) in gpus.items() if not memory]
        if lacking and options.device == "gpu":
            raise InputError(
                f"device='gpu' needs a GPU on every worker, but on {lacking[0]}. Use device='cpu', or start GPU "
                "workers with the extra [cuda12] or [cuda13]. `dask-ot doctor` shows what each worker has."
            )
        if not lacking:
            machines = replace(machines, device=GPU, host_memory=machines.memory)
            workers = [Worker(address, 1, _USABLE * memory) for address, (memory, _) in gpus.items()]
    return replace(
        machines, workers=[replace(each, memory=min(each.memory, options.memory_limit or math.inf)) for each in workers]
    )
