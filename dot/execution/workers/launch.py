"""Starting worker processes on this machine. Everything listens on loopback only."""

import contextlib
import logging
import os
import time
from collections.abc import Iterator
from typing import Any

from dot.arrays.devices import gpu_count
from dot.errors import InputError
from dot.execution.workers.executor import usable_memory

LOOPBACK = "127.0.0.1"
_RESTART_SECONDS = 30
_DASK_TARGET = 0.6
# Dask drops a worker for good if it is absent 15 seconds after a loss, even while it is restarting.
KEEP_LOST_WORKERS = {"distributed.deploy.lost-worker-timeout": "365d"}
# Dask's own sampling takes a tenth of a core, and there is no dashboard to show it.
_LESS_SAMPLING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def spill_settings(memory_limit: Any) -> dict[str, float]:
    """Dask's own share of a small worker's memory leaves no room for the process, which then spills too late."""
    from dask.utils import parse_bytes

    try:
        limit = parse_bytes(memory_limit)
    except (TypeError, ValueError, AttributeError):  # none, or "auto"
        return {}
    share = usable_memory(limit) / limit if limit > 1 else 1.0
    return {"distributed.worker.memory.target": share} if share < _DASK_TARGET else {}


def _await_restarts(cluster: Any) -> None:
    """Dask can hang for good if it closes a worker that is just being restarted."""
    deadline = time.monotonic() + _RESTART_SECONDS
    while len(cluster.scheduler.workers) < len(cluster.workers) and time.monotonic() < deadline:
        time.sleep(0.05)


@contextlib.contextmanager
def local_client(
    workers: int, threads: int | None = None, memory_limit: Any = None, gpu: bool = False
) -> Iterator[Any]:
    """A client of `workers` new processes; with `gpu`, one per GPU through dask-cuda."""
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    if workers < 1 or (threads is not None and threads < 1):
        raise InputError(f"Expected at least one worker and one thread, but got {workers} and {threads or 1}.")
    kind: Any = LocalCluster
    if gpu:
        if workers > (count := gpu_count()):
            raise InputError(
                f"Each GPU takes one worker, but there are {count} GPU(s) for {workers} workers. Ask for fewer."
            )
        try:
            from dask_cuda import LocalCUDACluster as kind  # type: ignore[no-redef]
        except ImportError as error:
            raise InputError(
                f"Local GPU workers need dask-cuda, which cannot be imported ({error}). Install dask-ot with the "
                "extra [cuda12] or [cuda13]."
            ) from None
    environment = dict(os.environ)
    try:
        with (
            dask.config.set(KEEP_LOST_WORKERS | _LESS_SAMPLING | spill_settings(memory_limit)),
            kind(
                n_workers=workers,
                threads_per_worker=threads or (1 if gpu else max(1, CPU_COUNT // workers)),
                memory_limit=memory_limit or "auto",
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=["dot.execution.signals"],
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            try:
                yield client
            finally:
                _await_restarts(cluster)
    finally:
        # Nannies leave their limits on BLAS threads in this process.
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update({name: value for name, value in environment.items() if os.environ.get(name) != value})
