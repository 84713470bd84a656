"""The workers that a job has at one moment."""

import math
from dataclasses import dataclass, replace

from dot.arrays.devices import CPU, GPU, Device, gpu_memory
from dot.errors import InputError
from dot.execution.workers.executor import Executor, Worker
from dot.problems.options import Resources
from dot.solvers.candidate import GPU_SPEED

FAN_IN = 8  # of the tree that sums the results of a pass
_SHORTEST_BLOCK = 0.1  # seconds
_LONGEST_BLOCK = 1.0
_SPARE_BLOCKS = 2  # for each thread
_USABLE = 0.8  # of a GPU's free memory


def tree_levels(blocks: int) -> list[int]:
    """The tasks on each level of that tree."""
    sums = math.ceil(blocks / FAN_IN)
    return [sums, *(tree_levels(sums) if sums > 1 else ())]


def tasks_per_call(blocks: int) -> int:
    """Each block has one for its step and one for its result."""
    return 2 * blocks + sum(tree_levels(blocks))


@dataclass(frozen=True)
class Machines:
    """With rough speeds, which choose among plans and promise nothing."""

    workers: list[Worker]
    is_remote: bool = False
    device: Device = CPU
    host_memory: float = math.inf  # of a worker whose `memory` is that of its GPU
    thread_seconds: float = 1e-3  # what one more thread adds to a pass: waking up, and waiting for the GIL
    round_trip_seconds: float = 0.03  # of a graph, however small
    task_seconds: float = 2.4e-3  # of the scheduler's time
    bytes_per_second: float = 3e8  # between workers, and to a scratch disk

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

    @property
    def speed(self) -> float:
        return GPU_SPEED if self.device == GPU else 1

    def pass_seconds(self, seconds: float, threads: int, message_bytes: float) -> float:
        """Of a pass that would take `seconds` on one thread, with a block for each of the `threads`."""
        if not self.is_remote:
            return seconds / threads / self.speed + threads * self.thread_seconds
        sending = (1 + math.log(threads, FAN_IN)) * min(FAN_IN, threads) * message_bytes / self.bytes_per_second
        scheduling = self.round_trip_seconds + tasks_per_call(threads) * self.task_seconds
        return seconds / threads / self.speed + scheduling + sending

    def useful_threads(self, seconds: float, message_bytes: float) -> int:
        """The number with which a pass is quickest."""
        return min(range(1, self.threads + 1), key=lambda threads: self.pass_seconds(seconds, threads, message_bytes))

    def is_too_short(self, seconds: float) -> bool:
        """Whether a pass is over before a cluster could share it out."""
        return self.is_remote and seconds / self.speed <= 2 * self.round_trip_seconds

    def one_worker(self) -> "Machines":
        """As a task on it sees it."""
        return replace(self, workers=[min(self.workers, key=lambda worker: worker.memory)], is_remote=False)

    def block_count(self, seconds: float, threads: int) -> int:
        """For such a pass. On a cluster there are some to spare, so that a worker that joins can have its share."""
        each = seconds / self.speed / threads
        spare = max(min(_SPARE_BLOCKS, int(each / _SHORTEST_BLOCK)), math.ceil(each / _LONGEST_BLOCK))
        return threads * (spare if self.is_remote else 1)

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


def machines_for(executor: Executor, resources: Resources, wants_gpus: bool) -> Machines:
    """The workers that are there now. They, and not the client, say whether there are GPUs."""
    workers = executor.workers()
    machines = Machines(workers, executor.is_remote)
    if wants_gpus:
        gpus = executor.on_each(gpu_memory)
        lacking = [f"{address}: {reason}" for address, (memory, reason) in gpus.items() if not memory]
        if lacking and resources.device == "gpu":
            raise InputError(
                f"device='gpu' needs a GPU on every worker, but on {lacking[0]}. Use device='cpu', or start GPU "
                "workers with the extra [cuda12] or [cuda13]. `dask-ot doctor` shows what each worker has."
            )
        if not lacking:
            machines = replace(machines, device=GPU, host_memory=machines.memory)
            workers = [Worker(address, 1, _USABLE * memory) for address, (memory, _) in gpus.items()]
    return replace(
        machines,
        workers=[replace(each, memory=min(each.memory, resources.memory_limit or math.inf)) for each in workers],
    )
