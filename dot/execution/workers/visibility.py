"""Whether the workers see the same files as the driver."""

import os
import shutil
import tempfile
import weakref

from dot.errors import InputError, shown
from dot.execution.workers.executor import Executor
from dot.io.locations import is_url, nearest_folder


def workers_see(executor: Executor, location: str) -> bool:
    if is_url(location) or not executor.is_remote:
        return True
    with tempfile.NamedTemporaryFile(dir=nearest_folder(location), prefix=".dask-ot-") as probe:
        return all(executor.on_each(os.path.exists, probe.name).values())


class SharedFolder:
    """A temporary folder, which goes with the last reference to this object. A copy on a worker does not count."""

    def __init__(self, parent: str) -> None:
        self.path = tempfile.mkdtemp(prefix="dask-ot-", dir=parent)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def temporary_directory() -> str:
    import dask

    return os.path.abspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def shared_folder(executor: Executor) -> SharedFolder | None:
    """In Dask's temporary directory; None unless all workers see that."""
    parent = temporary_directory()
    is_usable = os.path.isdir(parent) and os.access(parent, os.W_OK)
    return SharedFolder(parent) if is_usable and workers_see(executor, parent) else None


def require_workers_see(executor: Executor, location: str) -> None:
    if not workers_see(executor, location):
        raise InputError(
            f"Not every worker can see {shown(location)}, and workers write to it. Use a shared file system or S3."
        )
