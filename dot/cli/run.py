"""The commands that run a job: barycenter, transport, pairwise and run."""

import contextlib
import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dot
from dot.cli import report
from dot.cli.job import Job, from_tables, read_tables
from dot.cli.keys import SECTIONS
from dot.errors import InputError
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.numbers import read_numbers
from dot.io.options import Reading
from dot.io.read import read_sources
from dot.jobs.keeping import check_store
from dot.jobs.options import Options, Running, byte_count
from dot.locations import shown

_OPTIONS = {each.name for each in fields(Options)}


def _job(given: Namespace) -> Job:
    flags = {name: value for name, value in vars(given).items() if value is not None}
    if given.command != "run":
        job = Job(given.command)
    elif given.driver_on == "kubernetes":
        job = from_tables(json.loads(given.file), "the job", Path.cwd())
    else:
        job = from_tables(read_tables(given.file, given.set), given.file, Path(given.file).absolute().parent)
    if given.command == "run" and (given.driver_on or {"workers", "scheduler"} & set(flags)):
        job.sections["cluster"] = {
            name: value for name, value in job["cluster"].items() if name not in ("workers", "threads", "scheduler")
        }
    for section, keys in SECTIONS.items():
        job[section].update(
            {
                name: flags[name]
                for name, key in keys.items()
                if name in flags and job.kind in key.jobs and section != "sweep"
            }
        )
    if os.environ.get("SLURM_RESTART_COUNT"):
        job["output"].pop("overwrite", None)  # a job that was put back in the queue must not undo its own work
    return job


def _space(keys: dict[str, Any], measures: Collection) -> tuple[Any, str | None]:
    """The space, and the cost if the space does not hold it."""
    chosen, cost = [name for name in ("spacing", "points", "matrix") if name in keys], keys.get("cost")
    if len(chosen) > 1 or (chosen and has_clouds(measures)) or (chosen == ["matrix"] and cost):
        other = chosen[1] if len(chosen) > 1 else "clouds" if has_clouds(measures) else "cost"
        raise InputError(f"The option {chosen[0]} does not go with {other}.")
    if "matrix" in keys:
        return dot.Matrix(read_numbers(keys["matrix"], "the cost matrix")), None
    if "points" in keys:
        return dot.Points(read_numbers(keys["points"], "the points"), cost=cost or "sqeuclidean"), None
    if "spacing" in keys:
        return dot.Grid(shape_of(measures, 0), keys["spacing"], cost or "sqeuclidean"), None
    return None, cost


def _weights(given: Any) -> Any:
    path = given if isinstance(given, str) else given[0]
    if not isinstance(path, str):
        return given
    weights = np.asarray(read_numbers(path, "the weights"))
    return weights.ravel() if 1 in weights.shape else weights


def prepare(job: Job) -> tuple[Callable[..., Any], list[str]]:
    """The call that does the job, once its inputs are opened and its options checked; and notes on the reading."""
    keys, options = job["input"], job["solver"] | job["output"] | job["cluster"]
    paths = [*keys.get("measures", ()), *keys.get("others", ()), *(keys[side] for side in "ab" if side in keys)]
    report.check_outputs(
        job["output"], paths + [job["space"][name] for name in ("points", "matrix", "support") if name in job["space"]]
    )
    check_store(Running(store=options.get("store")))
    if job.kind == "scaling":
        from dot.jobs.scaling import scaling_study

        return partial(scaling_study, **job["sweep"], **job["output"]), []
    reading = Reading(**{each.name: keys[each.name] for each in fields(Reading) if each.name in keys})
    if job.kind == "transport":  # of a sample, a and b are its first two measures
        names = [
            f"{path}#{number}" if path.startswith("sample:") and "#" not in path else path
            for number, path in enumerate(paths)
        ]
        sides = [read_sources([name], reading, as_one=True) for name in names]
    else:
        sides = [read_sources(keys[name], reading) for name in ("measures", "others") if name in keys]
    space, cost = _space(job["space"], sides[0])
    shared = {name: value for name, value in options.items() if name in _OPTIONS} | {"cost": cost}
    if "workers" in options:
        shared.pop("memory_limit", None)  # the workers know it, and take off what their process needs
    Options.of(shared).choice(job.kind)
    own: dict[str, Any] = {name: options[name] for name in ("debias", "mass", "regularizer") if name in options}
    if "weights" in keys:
        own["weights"] = _weights(keys["weights"])
    if "support" in job["space"]:
        own["support"] = read_numbers(job["space"]["support"], "the support")
    if "others" in keys:
        own["others"] = sides[1]
    positional = sides if job.kind == "transport" else sides[:1]
    return partial(getattr(dot, job.kind), *positional, space, **own, **shared), [
        note for side in sides for note in side.notes
    ]


@contextlib.contextmanager
def client_for(cluster: dict[str, Any], gpu: bool = False) -> Iterator[Any]:
    """A client that is also Dask's default meanwhile, or None for threads."""
    if "scheduler" in cluster and {"workers", "threads"} & set(cluster):
        raise InputError("A running scheduler has its own workers, so give either scheduler, or workers and threads.")
    if "scheduler" in cluster:
        from dot.runtime.cluster import connect_to

        with connect_to(cluster["scheduler"]) as client, client.as_current():
            yield client
    elif "workers" in cluster:
        from dot.runtime.launch import local_client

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


def _cluster(job: Job, platform: str | None) -> contextlib.AbstractContextManager[Any]:
    if platform == "slurm":
        from dot.cli.slurm import workers

        return workers(job)
    if "workers" not in job["cluster"] or (device := job["solver"].get("device", "cpu")) == "cpu":
        return client_for(job["cluster"])
    from dot.devices import gpu_memory

    return client_for(job["cluster"], gpu=bool(gpu_memory()[0]) and device in ("gpu", "auto"))


def command(given: Namespace) -> int:
    job = _job(given)
    platform = getattr(given, "driver_on", None)
    if platform and job.kind != "scaling":
        job["cluster"].setdefault("worker_timeout", 7 * 86400.0)  # queues are slow, and the driver has a wall time
    call, notes = prepare(job)
    for note in notes:
        print(note, file=sys.stderr if given.json else sys.stdout, flush=True)
    with _cluster(job, platform) as client:
        if job.kind == "scaling":
            if given.dry_run:
                raise InputError("A scaling sweep has no single plan, so --dry-run does not apply.")
            table = call(client=client).to_dataframe()
            print(table.to_json(orient="records") if given.json else table.to_string())
            return 0
        result = call(client=client, progress=given.progress, dry_run=given.dry_run)
        if given.dry_run:
            plan = {name: value for name, value in asdict(result).items() if not name.endswith("seats")}
            print(json.dumps(plan) if given.json else result)
            return 0
        written = {
            name: shown(job["output"][name])
            for name in ("store", "plot", "csv", "export", "plan")
            if name in job["output"]
        }
        try:
            report.write_outputs(result, job["output"])
        except BaseException:
            written = {name: path for name, path in written.items() if name == "store"}
            raise
        finally:  # the numbers are not lost to a picture that cannot be written
            report.print_summary(
                {"job": job.kind} | result._summary() | written | ({"input": notes} if given.json else {}), given.json
            )
    if not result.converged:
        print(f"dask-ot: {result._shortfall()}", file=sys.stderr)
    return 0 if result.converged else 3
