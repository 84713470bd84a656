"""Whether there is a disk for what does not fit in memory."""

import shutil
from typing import Any

from dask.utils import format_bytes

from dot.errors import InputError
from dot.execution.plan import ExecutionPlan
from dot.execution.workers.executor import Executor
from dot.execution.workers.visibility import temporary_directory
from dot.store.failures import MORE_DISK


def _free_space(dask_worker: Any = None) -> int:
    return shutil.disk_usage(dask_worker.local_directory if dask_worker else temporary_directory()).free


def require_scratch(executor: Executor, plan: ExecutionPlan) -> None:
    if plan.scratch_per_worker and (free := min(executor.on_each(_free_space).values())) < plan.scratch_per_worker:
        raise InputError(
            f"This {plan.job} job spills what does not fit in memory, and needs about "
            f"{format_bytes(int(plan.scratch_per_worker))} of scratch disk on each of {plan.workers} worker(s). "
            f"{format_bytes(free)} is available. {MORE_DISK}"
        )
