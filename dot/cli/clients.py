"""The cluster that a command runs on."""

import contextlib
from collections.abc import Iterator
from typing import Any

from dot.arrays.devices import gpu_memory
from dot.cli.job_file import JobFile
from dot.errors import InputError
from dot.problems.options import byte_count


@contextlib.contextmanager
def client_for(cluster: dict[str, Any], gpu: bool = False) -> Iterator[Any]:
    """A client that is also Dask's default meanwhile, or None for threads."""
    if "scheduler" in cluster and {"workers", "threads"} & set(cluster):
        raise InputError("A running scheduler has its own workers, so give either scheduler, or workers and threads.")
    if "scheduler" in cluster:
        from dot.execution.workers.cluster import connect_to

        with connect_to(cluster["scheduler"], cluster.get("worker_timeout")) as client, client.as_current():
            yield client
    elif "workers" in cluster:
        from dot.execution.workers.launch import local_client

        with (
            local_client(
                cluster["workers"], cluster.get("threads"), byte_count(cluster.get("memory_limit")), gpu
            ) as client,
            client.as_current(),
        ):
            yield client
    else:
        import dask

        if cluster.get("threads", 1) < 1:
            raise InputError(f"Expected at least one thread, but got {cluster['threads']}.")
        with dask.config.set({"num_workers": cluster["threads"]} if "threads" in cluster else {}):
            yield None


def cluster_for(job: JobFile, platform: str | None) -> contextlib.AbstractContextManager[Any]:
    if platform == "slurm":
        from dot.cli.slurm_workers import workers

        return workers(job)
    wants_gpus = "workers" in job["cluster"] and job["solver"].get("device", "cpu") != "cpu"
    return client_for(job["cluster"], gpu=wants_gpus and bool(gpu_memory()[0]))
