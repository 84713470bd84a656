"""Jobs on SLURM: a driver job, which starts worker jobs through dask-jobqueue and keeps them coming."""

import contextlib
import importlib.util
import logging
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask

from dot.cli import tls
from dot.cli.job import Job
from dot.errors import InputError, JobError
from dot.jobs.options import byte_count
from dot.runtime.launch import KEEP_LOST_WORKERS, LOOPBACK

logger = logging.getLogger("dot")

_DEFAULTS = {
    "workers": 2, "cores": 1, "memory": "4GB", "gpus": 0, "walltime": "01:00:00",
    "driver_memory": "2GB", "driver_walltime": "24:00:00", "tls": True, "setup": [], "directives": [],
}  # fmt: skip
# dask-jobqueue puts these into its scripts as they are, so they may hold nothing that a shell or sbatch would act on.
_PLAIN = re.compile(r"[\w.,:@=+/-]+", re.ASCII)
_LOGS, _WATCH_SECONDS, _FAILED_STARTS = "dask-ot-logs", 5.0, 5


def _settings(job: Job) -> dict[str, Any]:
    settings: dict[str, Any] = _DEFAULTS | job["slurm"]
    for name in ("walltime", "driver_walltime", "queue", "driver_queue", "account", "interface", "host", "directives"):
        for value in settings[name] if name == "directives" else [settings.get(name, "unset")]:
            if not _PLAIN.fullmatch(value):
                raise InputError(
                    f"cluster.slurm.{name} may hold only letters, digits and . , : @ = + / - _, but is {value!r}."
                )
    if {"interface", "host"} <= set(settings):
        raise InputError("Give cluster.slurm either an interface or a host, not both.")
    for name in ("memory", "driver_memory"):
        settings[name] = byte_count(settings[name])
    return settings


def _worker_options(settings: dict[str, Any]) -> dict[str, Any]:
    arguments = ["--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"]
    if "host" in settings:
        arguments += ["--host", settings["host"]]
    options = {
        "cores": settings["cores"],
        "processes": 1,
        "memory": f"{settings['memory']}B",
        "walltime": settings["walltime"],
        "queue": settings.get("queue"),
        "account": settings.get("account"),
        "interface": settings.get("interface"),
        "job_name": "dask-ot-worker",
        "python": shlex.quote(sys.executable),
        "worker_extra_args": arguments,
        "job_script_prologue": settings["setup"],
        "job_extra_directives": [f"--output={_LOGS}/worker-%j.log", *settings["directives"]],
        "job_mem": f"{math.ceil(settings['memory'] / 2**20)}M",
    }
    if settings["gpus"]:  # dask-cuda starts a process for each GPU of the job
        options["job_extra_directives"].append(f"--gres=gpu:{settings['gpus']}")
        options |= {
            "worker_command": "dask_cuda.cli",
            "cores": 1,
            "job_cpu": settings["cores"],
            "memory": f"{settings['memory'] // settings['gpus']}B",
        }
    return options


def submit(job: Job, path: Path, changes: Sequence[str], dry_run: bool) -> str | dict[str, Any]:
    settings = _settings(job)
    if importlib.util.find_spec("dask_jobqueue") is None:
        raise InputError("Submitting to SLURM needs dask-jobqueue: install dask-ot with the extra [slurm].")
    run = [
        sys.executable,
        "-m",
        "dot",
        "run",
        str(path),
        "--driver-on",
        "slurm",
        "--verbose",
        *(f"--set={change}" for change in changes),
    ]
    directives = {
        "job-name": "dask-ot",
        "output": f"{_LOGS}/driver-%j.log",
        "open-mode": "append",
        "ntasks": 1,
        "cpus-per-task": 1,
        "mem": f"{math.ceil(settings['driver_memory'] / 2**20)}M",
        "time": settings["driver_walltime"],
        "signal": "B:TERM@60",  # time to save before the wall time ends
        "partition": settings.get("driver_queue", settings.get("queue")),
        "account": settings.get("account"),
    }
    lines = [
        "#!/usr/bin/env bash",
        *(f"#SBATCH --{name}={value}" for name, value in directives.items() if value is not None),
    ]
    script = "\n".join([*lines, *settings["setup"], f"exec {shlex.join(run)}", ""])
    if dry_run:
        from dask_jobqueue.slurm import SLURMJob

        options = _worker_options(settings)
        worker = SLURMJob(
            scheduler=f"{'tls' if settings['tls'] else 'tcp'}://DRIVER:PORT", name="NAME", **options
        ).job_script()
        return f"{script}\n# The driver then submits {settings['workers']} of these:\n" + "\n".join(
            f"#   {line}" for line in worker.splitlines()
        )
    if shutil.which("sbatch") is None:
        raise InputError("There is no sbatch here. Submit from a login node, or run the job here with `dask-ot run`.")
    try:
        (path.parent / _LOGS).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder for logs, {path.parent / _LOGS}: {error.strerror}.") from None
    done = subprocess.run(
        ["sbatch", "--parsable"], input=script, cwd=path.parent, text=True, capture_output=True, check=False
    )
    if done.returncode:
        raise InputError(f"SLURM refused the job: {done.stderr.strip()}")
    number = done.stdout.strip().splitlines()[-1].split(";")[0]
    return {"job_id": number, "log": str(path.parent / _LOGS / f"driver-{number}.log")}


def _keep_staffed(cluster: Any, count: int, stop: threading.Event, gave_up: list[str]) -> None:
    """Replace jobs that ended, for their wall time or any other reason. dask-jobqueue itself does not."""
    failed, came = 0, set[str]()
    while not stop.wait(_WATCH_SECONDS):
        queue = subprocess.run(
            ["squeue", "--noheader", "--format=%i", f"--user={os.getuid()}"],
            text=True,
            capture_output=True,
            check=False,
        )
        came |= {str(worker.name) for worker in list(cluster.scheduler.workers.values())}
        ended = [
            name for name, job in list(cluster.workers.items()) if job.job_id and job.job_id not in queue.stdout.split()
        ]
        if queue.returncode or not ended:
            continue
        failed = (
            0
            if cluster.scheduler.workers
            or any(own == name or own.startswith(f"{name}-") for name in ended for own in came)
            else failed + len(ended)
        )
        if failed >= _FAILED_STARTS * count:
            gave_up.append(
                f"{failed} worker jobs in a row ended without joining the cluster. Their logs are in {_LOGS}."
            )
            cluster.close()
            return
        logger.warning("Replacing %d worker job(s) that ended.", len(ended))
        with contextlib.suppress(RuntimeError):  # sbatch may refuse for now; the next round tries again
            for name in ended:
                del cluster.workers[name], cluster.worker_spec[name]
            cluster.scale(jobs=count)


@contextlib.contextmanager
def workers(job: Job) -> Iterator[Any]:
    """In the driver job, whose working directory is the job file's folder."""
    from dask_jobqueue import SLURMCluster
    from distributed import Client
    from distributed.security import Security

    settings, stop, gave_up = _settings(job), threading.Event(), list[str]()
    for name in [name for name in os.environ if name.startswith(("SLURM_MEM_", "SLURM_CPUS_", "SLURM_TRES_"))]:
        del os.environ[name]  # the driver's own limits must not pass to the workers' jobs
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(KEEP_LOST_WORKERS))  # `_keep_staffed` sees to them
        security = None
        if settings["tls"]:
            # A relative name, because it goes into the workers' scripts unquoted.
            folder = os.path.relpath(stack.enter_context(tempfile.TemporaryDirectory(prefix=".keys-", dir=_LOGS)))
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
                SLURMCluster(security=security, scheduler_options=scheduler, **_worker_options(settings))
            )
            cluster.scale(jobs=settings["workers"])
            cluster.sync(cluster._correct_state)  # so that a refusal by sbatch shows here
        except (RuntimeError, ValueError) as error:
            raise JobError(f"Cannot start the workers: {error}") from None
        client = stack.enter_context(Client(cluster))
        threading.Thread(target=_keep_staffed, args=(cluster, settings["workers"], stop, gave_up), daemon=True).start()
        stack.callback(stop.set)
        try:
            yield client
        except JobError:
            if gave_up:
                raise JobError(gave_up[0]) from None
            raise
