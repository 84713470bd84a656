"""In a SLURM driver job: starting worker jobs through dask-jobqueue, and keeping them coming."""

import contextlib
import logging
import os
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Security

from dot.cli import tls
from dot.cli.job_file import JobFile
from dot.cli.slurm import LOGS, SUBMITTED, settings_of, worker_options
from dot.errors import JobError
from dot.execution.workers.launch import KEEP_LOST_WORKERS, LOOPBACK

logger = logging.getLogger("dot")

_WATCH_SECONDS = 5.0
_LONGEST_PAUSE = 300.0
_FAILED_STARTS = 5
# The driver's own limits must not pass to the workers' jobs, nor a user's filters hide those from squeue and scancel.
_NOT_INHERITED = ("SLURM_MEM_", "SLURM_CPUS_", "SLURM_TRES_", "SQUEUE_", "SCANCEL_")


class _WorkerJob(SLURMJob):  # type: ignore[misc]
    job_id_regexp = SUBMITTED
    cancel_command = f"scancel --user={os.getuid()}"


def _resubmit(cluster: Any, names: list[str], count: int) -> str | None:
    """Submit jobs in place of these. Returns why sbatch refused, if it did."""

    async def replace() -> None:
        for name in names:
            del cluster.workers[name], cluster.worker_spec[name]
        cluster.scale(jobs=count)
        await cluster  # scaling only schedules the submission, and a refusal would raise nothing

    try:
        cluster.sync(replace)
    except RuntimeError as error:
        return " ".join(str(error).rpartition("stderr:")[2].split())
    return None


def _replace_ended_jobs(cluster: Any, count: int, stop: threading.Event, gave_up: list[str]) -> None:
    """Replace jobs that ended, for their wall time or any other reason. dask-jobqueue itself does not."""
    failed = 0
    pause = _WATCH_SECONDS
    came = set[str]()
    command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
    while not stop.wait(pause):
        queue = subprocess.run(command, text=True, capture_output=True, check=False)
        came |= {str(worker.name) for worker in list(cluster.scheduler.workers.values())}
        missing = {
            name: job.job_id for name, job in list(cluster.workers.items()) if job.job_id not in queue.stdout.split()
        }
        if queue.returncode or not missing:
            continue
        ended = [name for name, number in missing.items() if number]  # the others were refused
        joined = any(own == name or own.startswith(f"{name}-") for name in ended for own in came)
        failed = 0 if joined or cluster.scheduler.workers else failed + len(ended)
        if failed >= _FAILED_STARTS * count:
            gave_up.append(
                f"{failed} worker jobs in a row ended without joining the cluster. Their logs are in {LOGS}."
            )
            cluster.close()
            return
        logger.warning("Replacing %d worker job(s).", len(missing))
        refusal = _resubmit(cluster, list(missing), count)
        pause = _WATCH_SECONDS if refusal is None else min(2 * pause, _LONGEST_PAUSE)
        if refusal is not None:
            logger.warning("sbatch refused a worker job (%s). Trying again in %g seconds.", refusal, pause)


@contextlib.contextmanager
def workers(job: JobFile) -> Iterator[Any]:
    """In the driver job, whose working directory is the job file's folder."""
    settings = settings_of(job)
    stop = threading.Event()
    gave_up = list[str]()
    for name in [name for name in os.environ if name.startswith(_NOT_INHERITED)]:
        del os.environ[name]
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(KEEP_LOST_WORKERS))  # `_replace_ended_jobs` sees to them
        security = None
        if settings["tls"]:
            # A relative name, because it goes into the workers' scripts unquoted.
            folder = os.path.relpath(stack.enter_context(tempfile.TemporaryDirectory(prefix=".keys-", dir=LOGS)))
            tls.write_keys(Path(folder))
            security = Security(
                require_encryption=True,
                **{f"tls_{name.replace('.', '_')}": path for name, path in tls.dask_settings(folder).items()},
            )
        scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"} | (
            {"host": settings["host"]} if "host" in settings else {}
        )
        try:
            cluster = stack.enter_context(
                SLURMCluster(
                    job_cls=_WorkerJob, security=security, scheduler_options=scheduler, **worker_options(settings)
                )
            )
        except (RuntimeError, ValueError) as error:
            raise JobError(f"Cannot start the workers: {error}") from None
        if refusal := _resubmit(cluster, [], settings["workers"]):
            raise JobError(f"Cannot start the workers: {refusal}")
        client = stack.enter_context(Client(cluster))
        threading.Thread(
            target=_replace_ended_jobs, args=(cluster, settings["workers"], stop, gave_up), daemon=True
        ).start()
        stack.callback(stop.set)
        try:
            yield client
        except JobError:
            if gave_up:
                raise JobError(gave_up[0]) from None
            raise
