"""The workers that a job has at one moment."""

import math
from dataclasses import dataclass, replace

from dot.devices import CPU, GPU, gpu_memory
from dot.errors import InputError
from dot.execution.workers.executor import Executor, Worker
from dot.problems.options import Options
from dot.problems.request import Request
from dot.solvers.candidate import Candidate


@dataclass(frozen=True)
class Machines:
    workers: list[Worker]
    task_seconds: float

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

    def useful_threads(self, seconds: float) -> int:
        """The number that minimises seconds / threads + threads * task_seconds."""
        return max(1, min(self.threads, round(math.sqrt(seconds / self.task_seconds))))


def machines_for(
    executor: Executor, options: Options, request: Request, solvers: list[Candidate]
) -> tuple[Machines, Request]:
    """The workers that are there now. They, and not the client, say whether the request is for GPUs."""
    workers = executor.workers()
    could_use_gpus = any(solver.objection(replace(request, device=GPU)) is None for solver in solvers)
    if options.device == "gpu" or (options.device == "auto" and could_use_gpus):
        gpus = executor.on_each(gpu_memory)
        lacking = [f"{address}: {reason}" for address, (memory, reason) in gpus.items() if not memory]
        if lacking and options.device == "gpu":
            raise InputError(
                f"device='gpu' needs a GPU on every worker, but on {lacking[0]}. Use device='cpu', or start GPU "
                "workers with the extra [cuda12] or [cuda13]. `dask-ot doctor` shows what each worker has."
            )
        request = replace(request, device=CPU if lacking else GPU)
        if not lacking:
            workers = [Worker(address, 1, 0.7 * memory) for address, (memory, _) in gpus.items()]
    workers = [replace(worker, memory=min(worker.memory, options.memory_limit or math.inf)) for worker in workers]
    return Machines(workers, executor.task_seconds), request
