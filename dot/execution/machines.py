"""The workers that a job has at one moment."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
    """With rough speeds or those of a scaling study, which choose among plans and promise nothing."""

    workers: list[Worker]
    is_remote: bool = False
    device: Device = CPU
    host_memory: float = math.inf  # of a worker whose `memory` is that of its GPU
    thread_seconds: float = 1e-3  # what one more thread adds to a pass: waking up, and waiting for the GIL
    round_trip_seconds: float = 0.03  # of a graph, however small
    task_seconds: float = 2.4e-3  # of the scheduler's time
    bytes_per_second: float = 3e8  # between workers, and to a scratch disk
    slowness: float = 1.0  # the measured time of a pass, over the rough estimate of it
    is_studied: bool = False  # so the job is spread over all of them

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
        return (GPU_SPEED if self.device == GPU else 1) / self.slowness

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

    def one_is_quickest(self, seconds: float, message_bytes: float, blocks: int) -> bool:
        """Return whether one worker's threads beat a pass in so many `blocks`, however many workers may still come."""
        shared = (
            self.pass_seconds(seconds, min(2**power, blocks), message_bytes) for power in range(blocks.bit_length() + 1)
        )
        return seconds / self.speed / min(worker.threads for worker in self.workers) < min(shared)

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


def _measured(study: Any, machines: Machines) -> dict[str, Any]:
    """Return the speeds that a scaling study found, by its largest run on the same kind of device."""
    if isinstance(study, str | os.PathLike):
        from dot.store.checkpoint import stored_variables
        from dot.store.root import Store

        study = stored_variables(Store(study))
    if not hasattr(study, "keys") or "estimated_seconds" not in study:
        raise InputError("Expected study to be what dot.scaling_study of this release returned, or its store.")
    runs = {name: np.ravel(study[name]) for name in study}
    is_alike = runs["on_gpu"] == (machines.device == GPU)
    run = np.argmax(runs["estimated_seconds"] * is_alike)
    speeds = {"slowness": runs["compute_seconds"][run] / runs["estimated_seconds"][run]} if is_alike.any() else {}
    if machines.is_remote and runs["tasks_per_pass"].any():
        speeds |= {name: runs[name][run] for name in ("round_trip_seconds", "task_seconds", "bytes_per_second")}
    return {name: float(value) for name, value in speeds.items()}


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
    if resources.study is not None:
        machines = replace(machines, **_measured(resources.study, machines))
    return replace(
        machines,
        workers=[replace(each, memory=min(each.memory, resources.memory_limit or math.inf)) for each in workers],
    )
