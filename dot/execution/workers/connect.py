"""Finding the workers that a call runs on."""

import logging
import sys
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any, cast

from dot.execution.workers.executor import Executor
from dot.problems.options import Options

if TYPE_CHECKING:  # distributed is slow to import, and many jobs never need it
    from dot.execution.workers.lineage import TracedCluster


def as_cluster(executor: Executor) -> "TracedCluster | None":
    """Return the executor if it is a cluster, and None for threads."""
    return cast("TracedCluster", executor) if executor.is_remote else None


def _current_client() -> Any:
    """None inside a task: a job there would queue its passes behind the very task that waits for them."""
    from distributed import default_client, get_worker

    with suppress(ValueError):
        get_worker()
        return None
    with suppress(ValueError):
        return default_client()
    return None


def has_cluster(options: Options) -> bool:
    """Return whether `connect` would give anything but this process's threads."""
    return options.resources.client is not None or ("distributed" in sys.modules and _current_client() is not None)


def connect(options: Options) -> AbstractContextManager[Executor]:
    """The given client or address, else the current client, else threads."""
    client = options.resources.client
    if client is None and "distributed" in sys.modules:
        client = _current_client()
    if client is None:
        from dot.execution.workers.threads import threads

        if options.resources.worker_timeout is not None:  # no error, since one job file serves a laptop and a cluster
            logging.getLogger("dot").warning("There is no cluster, so worker_timeout has no effect.")
        return threads()
    from dot.execution.workers.lineage import TracedCluster

    return TracedCluster.opened(client, options.resources.worker_timeout, options.limits.ends)
