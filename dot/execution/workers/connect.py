"""Finding the workers that a call runs on."""

import logging
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from dot.execution.workers.executor import Executor
from dot.problems.options import Options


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
    if hasattr(client, "is_remote"):  # a job inside a task is given its share of that worker
        return nullcontext(client)
    if client is None and "distributed" in sys.modules:
        client = _current_client()
    if client is None:
        from dot.execution.workers.threads import threads

        if options.resources.worker_timeout is not None:  # no error, since one job file serves a laptop and a cluster
            logging.getLogger("dot").warning("There is no cluster, so worker_timeout has no effect.")
        return threads()
    from dot.execution.workers.cluster import cluster

    return cluster(client, options.resources.worker_timeout, options.limits.ends)
