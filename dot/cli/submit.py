"""`dask-ot submit`."""

import math
import sys
from argparse import Namespace
from pathlib import Path

from dot.cli import kubernetes, report, slurm
from dot.cli.job_file import JobFile, from_tables, read_tables
from dot.cli.keys import PLATFORMS
from dot.cli.prepare import check_options, plan_of, prepare
from dot.errors import InputError
from dot.execution.workers.threads import Requested
from dot.problems.options import byte_count


def _on_workers(job: JobFile, platform: str) -> str | None:
    """Return what the user should know about the number of workers that the job asks for."""
    asked = (slurm if platform == "slurm" else kubernetes).DEFAULTS | job[platform]
    each = asked["gpus"] or 1  # a job or pod with GPUs starts a worker for each
    threads, memory = 1 if asked["gpus"] else asked["cores"], byte_count(asked["memory"]) / each
    if platform == "kubernetes" and not all(
        path.startswith("sample:") or Path(path).exists() for path in job.paths("input")
    ):
        return None  # only the cluster sees the input
    try:
        plan = plan_of(job, Requested(asked["workers"] * each, threads, memory, bool(asked["gpus"])))
    except InputError as error:
        return str(error)
    if plan is not None and plan.workers_missing:
        return (
            f"This job needs {math.ceil(plan.workers / each):,} such workers to fit, but asks for {asked['workers']:,}."
        )
    if plan is None or (used := math.ceil(plan.workers_used / each)) >= asked["workers"]:
        return None
    return (
        f"This job asks for {asked['workers']:,} workers, but can use only {used:,}. The others would be idle, so "
        f"lower cluster.{platform}.workers."
    )


def command(given: Namespace) -> int:
    path = Path(given.file).absolute()
    tables = read_tables(given.file, given.set)
    job = from_tables(tables, given.file, path.parent)
    platforms = [name for name in PLATFORMS if name in job.sections and given.to in (None, name)]
    if len(platforms) != 1:
        raise InputError(
            f"{given.file} has sections for both SLURM and Kubernetes. Choose with --to."
            if platforms
            else f"{given.file} has no [cluster.{given.to or 'slurm] or [cluster.kubernetes'}] section to submit with."
        )
    if "store" not in job["output"]:
        raise InputError(f"{given.file} needs a store in [output], or a submitted job's result would be lost.")
    for name, value in job[platforms[0]].items():
        if type(value) is int and value < (name != "gpus"):
            raise InputError(f"{given.file}: expected cluster.{platforms[0]}.{name} to be positive, but got {value}.")
    if platforms == ["slurm"]:
        prepare(job)  # a mistake should show now, not after hours in a queue
        outcome = slurm.submit(job, path, given.set, given.dry_run)
    else:
        check_options(job)
        outcome = kubernetes.submit(job, tables, path, given.dry_run)
    if given.dry_run and (advice := _on_workers(job, platforms[0])):
        print(f"dask-ot: {advice}", file=sys.stderr)
    if isinstance(outcome, str) and not given.json:
        print(outcome)
    else:
        report.print_summary({"would_submit": outcome} if isinstance(outcome, str) else outcome, given.json)
    return 0
