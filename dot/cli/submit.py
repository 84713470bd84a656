"""`dask-ot submit`."""

from argparse import Namespace
from pathlib import Path

from dot.cli import kubernetes, report, slurm
from dot.cli.job_file import from_tables, read_tables
from dot.cli.keys import PLATFORMS
from dot.cli.prepare import check_options, prepare
from dot.errors import InputError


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
    if isinstance(outcome, str) and not given.json:
        print(outcome)
    else:
        report.print_summary({"would_submit": outcome} if isinstance(outcome, str) else outcome, given.json)
    return 0
