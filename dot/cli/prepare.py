"""From a job as plain data to the call that does it."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

import dot
from dot.cli import report
from dot.cli.job_file import JobFile
from dot.cli.keys import COMPOSITE
from dot.cli.spaces import space_of
from dot.errors import InputError, require_choice
from dot.execution.persistence import check_store
from dot.geometry.costs import cost_for
from dot.io.collection import has_clouds, shape_of
from dot.io.export import GRID_ENDINGS, ending_of, require_nifti
from dot.io.numbers import read_numbers
from dot.io.options import Reading
from dot.io.read import read_sources
from dot.problems.barycenter import BarycenterProblem
from dot.problems.channels import Channels
from dot.problems.free_support import FreeSupportProblem, is_a_count
from dot.problems.groups import are_rows
from dot.problems.options import Options, Storage
from dot.problems.pairwise import PairwiseProblem
from dot.problems.transport import TransportProblem
from dot.solvers.select import BARYCENTER, TRANSPORT, eligible

_PROBLEMS: dict[str, Any] = {
    "barycenter": BarycenterProblem,
    "transport": TransportProblem,
    "pairwise": PairwiseProblem,
    **dict.fromkeys(("nearest", *COMPOSITE), PairwiseProblem),
}


def _weights(given: Any) -> Any:
    path = given if isinstance(given, str) else given[0]
    if not isinstance(path, str):
        return given
    weights = read_numbers(path, "the weights")
    if hasattr(weights, "iloc") and 1 in weights.shape:  # a table, whose names go with its one column or row
        return weights.iloc[:, 0] if weights.shape[1] == 1 else weights.iloc[0]
    return np.ravel(weights) if 1 in weights.shape else weights


def _problem(job: JobFile) -> Any:
    return FreeSupportProblem if is_a_count(job["space"].get("support")) else _PROBLEMS[job.kind]


def check_options(job: JobFile) -> None:
    """What can be refused without the input, which may lie where only the cluster sees it."""
    if job.kind == "scaling":
        return
    given = job["solver"] | {"cost": job["space"].get("cost"), "memory_limit": job["cluster"].get("memory_limit")}
    if not {"mesh", "graph"} & set(job["space"]):
        cost_for(given["cost"])
    if job.kind == "kmeans" and "k" not in given:
        raise InputError("A clustering needs the number of clusters: give -k, or k in [solver].")
    own = {name: given[name] for name in ("mass", "regularizer") if name in given}
    request = _problem(job).request_of(Options.among(given), **own)
    if job.kind == "nearest" and "k" not in given:
        raise InputError("A search needs the number of neighbours: give -k, or k in [solver].")
    eligible(BARYCENTER if job.kind == "barycenter" else TRANSPORT, request)


def prepare(job: JobFile) -> tuple[Callable[..., Any], list[str]]:
    """The call that does the job, once its inputs are opened and its options checked; and notes on the reading."""
    keys = job["input"]
    options = job["solver"] | job["output"] | job["cluster"]
    report.check_outputs(job["output"], job.paths("input", "space"))
    check_store(Storage(options.get("store")))
    if job.kind != "transport" and ending_of(job["output"].get("export", "")) == ".gif":
        raise InputError("Only the way from a to b of a transport is exported as a GIF.")
    if job.kind != "barycenter" and ending_of(job["output"].get("export", "")) in GRID_ENDINGS:
        raise InputError("Only a barycenter is exported as NIfTI, NetCDF or a surface's map. Use .npy or .csv.")
    if job.kind == "scaling":
        from dot.api.scaling import scaling_study

        return partial(scaling_study, **job["sweep"], **job["output"]), []
    check_options(job)
    channels = job["space"].get("channels")
    asked = {each.name: keys[each.name] for each in fields(Reading) if each.name in keys}
    reading = Reading(**asked, keeps_colours=channels is not None)
    if job.kind == "transport":  # of a sample, a and b are its first two measures
        names = [
            f"{path}#{number}" if path.startswith("sample:") and "#" not in path else path
            for number, path in enumerate((keys["a"], keys["b"]))
        ]
        sides = [read_sources([name], reading, as_one=True) for name in names]
    else:
        sides = [read_sources(keys[name], reading) for name in ("measures", "others") if name in keys]
    layers = sides if channels is None else Channels.of(sides, channels).layers(0)
    space, cost = space_of(job["space"], layers[0])
    shared: dict[str, Any] = {name: value for name, value in options.items() if name in Options.defaults()} | {
        "cost": cost,
        "channels": channels,
        "density": job["space"].get("density", False),
    }
    if "plan" in options and "store" not in options:
        shared.pop("overwrite", None)  # it is meant for the plan
    if "workers" in options:
        shared.pop("memory_limit", None)  # the workers know it, and take off what their process needs
    own: dict[str, Any] = {name: options[name] for name in ("mass", "regularizer") if name in options}
    if "weights" in keys:
        own["weights"] = _weights(keys["weights"])
    if "support" in job["space"]:
        support = job["space"]["support"]
        own["support"] = support if is_a_count(support) else read_numbers(support, "the support")
    if "masses" in job["space"]:
        own["masses"] = job["space"]["masses"]
    if "others" in keys:
        own["others"] = sides[1]
    positional = sides if job.kind == "transport" else sides[:1]
    # A job that is submitted runs much later, so what is wrong with it must show here.
    if "groups" in keys:
        own["groups"] = keys["groups"]
    elif channels is None and not are_rows(own.get("weights")):
        _problem(job).of(*positional, space, Options.among(shared), **own)
    if ending_of(options.get("export", "")).startswith(".nii"):
        require_nifti(len(shape_of(sides[0], 0)), has_clouds(sides[0]))
    own |= {
        name: given[name] for given in (options, keys) for name in ("k", "seed", "reference", "extend") if name in given
    }
    if job.kind in COMPOSITE:
        del shared["channels"]
    for side in sides if "transitions" in options else ():
        require_choice("column", options["transitions"], side._data[0]._columns if has_clouds(side) else ())
    notes = [note for side in sides for note in side.notes]
    if job.kind in ("pairwise", "nearest"):
        notes += report.loss_ahead(job["output"], len(sides[0]), options.get("k") or len(sides[-1]))
    return partial(getattr(dot, job.kind), *positional, space, **own, **shared), notes
