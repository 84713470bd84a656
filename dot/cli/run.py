"""The commands that run a job, from flags or from a job file."""

import contextlib
import json
import os
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from dot.cli import outputs, report
from dot.cli.clients import cluster_for
from dot.cli.job_file import JobFile, from_tables, read_tables
from dot.cli.keys import PATH_KEYS, SECTIONS
from dot.cli.prepare import prepare
from dot.errors import InputError, shown
from dot.problems.options import COMPOSITE


def _job(given: Namespace) -> JobFile:
    flags = {name: value for name, value in vars(given).items() if value is not None}
    if given.command != "run":
        job = JobFile(given.command)
    elif given.driver_on == "kubernetes":
        job = from_tables(json.loads(given.file), "the job", Path.cwd())
    else:
        job = from_tables(read_tables(given.file, given.set), given.file, Path(given.file).absolute().parent)
    if given.command == "run" and (given.driver_on or {"workers", "scheduler"} & set(flags)):
        job.sections["cluster"] = {
            name: value for name, value in job["cluster"].items() if name not in ("workers", "threads", "scheduler")
        }
    for section, keys in SECTIONS.items():
        if section != "sweep":  # it has no flags, though its keys have the names of some
            job[section].update({name: flags[name] for name in keys if name in flags and job.kind in keys[name].jobs})
    if os.environ.get("SLURM_RESTART_COUNT"):
        job["output"].pop("overwrite", None)  # a job that was put back in the queue must not undo its own work
    return job


def command(given: Namespace) -> int:
    job = _job(given)
    platform = getattr(given, "driver_on", None)
    if platform and job.kind != "scaling":
        job["cluster"].setdefault("worker_timeout", 7 * 86400.0)  # queues are slow, and the driver has a wall time
    if job.kind in ("scaling", *COMPOSITE) and given.dry_run:
        raise InputError(f"A {job.kind} job is made of many, and has no single plan, so --dry-run does not apply.")
    if not platform:
        outputs.route_output(job["output"], job.kind)
    call, notes = prepare(job)
    with contextlib.suppress(BrokenPipeError):  # the job has more to do than to print
        for note in notes:
            print(note, file=sys.stderr if given.json else sys.stdout, flush=True)
    with cluster_for(job, platform) as client:
        if job.kind == "scaling":
            report.print_sweep(call(client=client), given.json)
            return 0
        result = call(client=client, progress=given.progress, **{"dry_run": True} if given.dry_run else {})
        if given.dry_run:
            plan = {name: value for name, value in asdict(result).items() if not name.endswith("addresses")}
            print(json.dumps(plan) if given.json else result)
            return 0
        written = {name: shown(path) for name, path in job["output"].items() if name in PATH_KEYS}
        try:
            outputs.write_outputs(result, job["output"])
        except BaseException:
            written = {name: path for name, path in written.items() if name == "store"}
            raise
        finally:  # the numbers are not lost to a picture that cannot be written
            report.print_summary(
                {"job": job.kind} | result._summary() | written | ({"input": notes} if given.json else {}), given.json
            )
        if not given.json:
            report.print_more(result)
        if column := job["output"].get("transitions"):
            report.print_transitions(result.transitions(column, column), given.json)
    if not result.converged:
        print(f"dask-ot: {result._shortfall()}", file=sys.stderr)
    return 0 if result.converged else 3
