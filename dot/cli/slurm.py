"""The scripts of a job on SLURM, and submitting its driver."""

import importlib.util
import math
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dot.cli.job_file import JobFile
from dot.errors import InputError, JobError
from dot.execution.workers.launch import LOOPBACK
from dot.problems.options import byte_count

DEFAULTS = {
    "workers": 2, "cores": 1, "memory": "4GB", "gpus": 0, "walltime": "01:00:00",
    "driver_memory": "2GB", "driver_walltime": "24:00:00", "tls": True, "setup": [], "directives": [],
}  # fmt: skip
# dask-jobqueue puts these into its scripts as they are, so they may hold nothing that a shell or sbatch would act on.
_PLAIN = re.compile(r"[\w.,:@=+/-]+", re.ASCII)
LOGS = "dask-ot-logs"
SUBMITTED = r"(?m)^Submitted batch job (?P<job_id>\d+)"  # a site's banner around this line may hold other numbers


def settings_of(job: JobFile) -> dict[str, Any]:
    settings: dict[str, Any] = DEFAULTS | job["slurm"]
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


def worker_options(settings: dict[str, Any]) -> dict[str, Any]:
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
        "job_extra_directives": [f"--output={LOGS}/worker-%j.log", *settings["directives"]],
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


def submit(job: JobFile, path: Path, changes: Sequence[str], dry_run: bool) -> str | dict[str, Any]:
    settings = settings_of(job)
    if importlib.util.find_spec("dask_jobqueue") is None:
        raise InputError("Submitting to SLURM needs dask-jobqueue: install dask-ot with the extra [slurm].")
    run = [sys.executable, "-m", "dot", "run", str(path), "--driver-on", "slurm", "--verbose"]
    run += [f"--set={change}" for change in changes]
    directives = {
        "job-name": "dask-ot",
        "output": f"{LOGS}/driver-%j.log",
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

        options = worker_options(settings)
        worker = SLURMJob(
            scheduler=f"{'tls' if settings['tls'] else 'tcp'}://DRIVER:PORT", name="NAME", **options
        ).job_script()
        return f"{script}\n# The driver then submits {settings['workers']} of these:\n" + "\n".join(
            f"#   {line}" for line in worker.splitlines()
        )
    if shutil.which("sbatch") is None:
        raise InputError("There is no sbatch here. Submit from a login node, or run the job here with `dask-ot run`.")
    try:
        (path.parent / LOGS).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder for logs, {path.parent / LOGS}: {error.strerror}.") from None
    done = subprocess.run(["sbatch"], input=script, cwd=path.parent, text=True, capture_output=True, check=False)
    if done.returncode:
        raise InputError(f"SLURM refused the job: {done.stderr.strip()}")
    if (found := re.search(SUBMITTED, done.stdout)) is None:
        raise JobError(f"sbatch did not name a job: {done.stdout.strip()!r}. Look with squeue before you submit again.")
    return {"job_id": found["job_id"], "log": str(path.parent / LOGS / f"driver-{found['job_id']}.log")}
