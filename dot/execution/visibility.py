"""Whether the workers see the same files as the driver."""

import os
import tempfile

from dot.errors import InputError
from dot.execution.workers.executor import Executor
from dot.locations import is_url, nearest_folder, shown


def workers_see(executor: Executor, location: str) -> bool:
    if is_url(location) or not executor.is_remote:
        return True
    with tempfile.NamedTemporaryFile(dir=nearest_folder(location), prefix=".dask-ot-") as probe:
        return all(executor.on_each(os.path.exists, probe.name).values())


def require_workers_see(executor: Executor, location: str) -> None:
    if not workers_see(executor, location):
        raise InputError(
            f"Not every worker can see {shown(location)}, and workers write to it. Use a shared file system or S3."
        )
