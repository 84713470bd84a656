"""From a job as plain data to the call that does it."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import dot
from dot.api.barycenter import barycenter_problem
from dot.api.paired import paired_problem
from dot.api.pairwise import pairwise_problem
from dot.api.transport import transport_problem
from dot.cli import outputs
from dot.cli.job_file import JobFile
from dot.cli.spaces import space_of
from dot.errors import InputError, require_choice
from dot.execution.dispatch import solve
from dot.execution.loop import check_store
from dot.execution.plan import ExecutionPlan
from dot.execution.workers.executor import Executor
from dot.geometry.costs import cost_for
from dot.geometry.names import composed, kept_apart
from dot.io.collection import Collection, has_clouds, shape_of
from dot.io.dimensions import Stack, core_of
from dot.io.export import GRID_ENDINGS, ending_of, require_nifti
from dot.io.numbers import read_numbers
from dot.io.options import Reading
from dot.io.read import read_labelled, read_sources
from dot.problems.barycenter import BarycenterProblem
from dot.problems.channels import Channels
from dot.problems.free_support import FreeSupportProblem, is_a_count
from dot.problems.groups import column_of
from dot.problems.options import COMPOSITE, DEFAULTS, Options, Storage
from dot.problems.pairwise import PairwiseProblem
from dot.problems.transport import TransportProblem
from dot.solvers.select import BARYCENTER, TRANSPORT, eligible

_PROBLEMS: dict[str, Any] = {
    "barycenter": BarycenterProblem,
    "transport": TransportProblem,
    **dict.fromkeys(("pairwise", "paired", "nearest", *COMPOSITE), PairwiseProblem),
}
_CHECKS: dict[str, Any] = {
    "barycenter": barycenter_problem,
    "transport": transport_problem,
    "paired": paired_problem,
    **dict.fromkeys(("pairwise", "nearest"), pairwise_problem),
}


def _among(given: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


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
    request = _problem(job).request_of(Options.among(given), **_among(given, "mass", "regularizer"))
    if job.kind == "nearest" and "k" not in given:
        raise InputError("A search needs the number of neighbours: give -k, or k in [solver].")
    eligible(BARYCENTER if job.kind == "barycenter" else TRANSPORT, request)


def _check_outputs(job: JobFile) -> None:
    output = job["output"]
    outputs.check_outputs(output, job.paths("input", "space"))
    check_store(Storage(output.get("store")))
    ending = ending_of(output.get("export", ""))
    if job.kind != "transport" and ending == ".gif":
        raise InputError("Only the way from a to b of a transport is exported as a GIF.")
    if job.kind != "barycenter" and ending in GRID_ENDINGS and ending != ".nc":
        raise InputError("Only a barycenter is exported as NIfTI or a surface's map. Use .nc, .npy or .csv.")


def _check_outputs_of(sides: list[Collection], output: dict[str, Any]) -> None:
    if ending_of(output.get("export", "")).startswith(".nii"):
        require_nifti(len(shape_of(sides[0], 0)), has_clouds(sides[0]))
    if "transitions" in output:
        for side in sides:
            require_choice("column", output["transitions"], side._data[0]._columns if has_clouds(side) else ())


def _reading(job: JobFile) -> Reading:
    return Reading(
        **_among(job["input"], *(each.name for each in fields(Reading))), keeps_colours="channels" in job["space"]
    )


def _sources(job: JobFile) -> list[list[str]]:
    keys = job["input"]
    return (
        [[keys["a"]], [keys["b"]]] if "a" in keys else [keys[name] for name in ("measures", "others") if name in keys]
    )


def _labelled(job: JobFile) -> list[Any]:
    """Return each side of a job along named dimensions as a DataArray. It is None for any other."""
    given = job["input"] | job["space"] | job["solver"]
    is_labelled = job.kind in ("barycenter", "pairwise") and any(
        map(given.get, ("dim", "core_dims", "rescale", "signed"))
    )
    return [
        read_labelled(each, _reading(job)) if is_labelled or job.kind == "paired" else None for each in _sources(job)
    ]


def _sides(job: JobFile, labelled: list[Any]) -> list[Collection]:
    """`a` and `b`; or the measures, and perhaps the others."""
    keys, reading = job["input"], _reading(job)
    if job.kind != "transport":
        channel = [
            array.dims[job["space"]["channels"]]
            for array in labelled[:1]
            if array is not None and "channels" in job["space"]
        ]
        return [
            read_sources(sources, reading)
            if array is None
            else Stack.of(
                array, [*core_of(array, [*keys.get("dim", ()), *channel], keys.get("core_dims", ()), None), *channel]
            ).measures
            for sources, array in zip(_sources(job), labelled, strict=True)
        ]
    # Of a sample, a and b are its first two measures.
    names = [
        f"{path}#{number}" if path.startswith("sample:") and "#" not in path else path
        for number, path in enumerate((keys["a"], keys["b"]))
    ]
    return [read_sources([name], reading, as_one=True) for name in names]


def _shared_options(job: JobFile, cost: str | None) -> dict[str, Any]:
    """The keywords that all jobs take."""
    given = job["solver"] | job["space"] | job["output"] | job["cluster"]
    shared = _among(given, *DEFAULTS) | {"cost": cost}
    if "plan" in given and "store" not in given:
        shared.pop("overwrite", None)  # it is meant for the plan
    if "workers" in given:
        shared.pop("memory_limit", None)  # the workers know it, and take off what their process needs
    return shared


def _problem_arguments(job: JobFile, sides: list[Any]) -> dict[str, Any]:
    """The keywords that say what is to be solved."""
    own = _among(job["solver"], "mass", "regularizer", "rescale") | _among(job["space"], "support", "masses")
    own |= _among(job["input"], "dim", "core_dims")
    if "weights" in job["input"]:
        own["weights"] = _weights(job["input"]["weights"])
    if "support" in own and not is_a_count(own["support"]):
        own["support"] = read_numbers(own["support"], "the support")
    if "others" in job["input"]:
        own["others"] = sides[1]
    return own


class _Opened(NamedTuple):
    """A job whose inputs are opened."""

    sides: list[Collection]
    arguments: list[Any]  # the measures and the space
    own: dict[str, Any]
    shared: dict[str, Any]

    @classmethod
    def of(cls, job: JobFile) -> "_Opened":
        sides = _sides(job, labelled := _labelled(job))
        channels = job["space"].get("channels")
        layers = sides if channels is None else Channels.of(sides, channels).layers(0)
        space, cost = space_of(job["space"], layers[0], job.paths("input"))
        given = [side if array is None else array for side, array in zip(sides, labelled, strict=True)]
        measures = given if "a" in job["input"] else given[:1]
        return cls(sides, [*measures, space], _problem_arguments(job, given), _shared_options(job, cost))

    def problem(self, job: JobFile, options: Options) -> Any:
        if job.kind not in _CHECKS:
            return PairwiseProblem.of(self.sides, self.arguments[-1], options)
        grouping = _among(job["input"], "groups") | _among(job["solver"], "k")
        return _CHECKS[job.kind](*self.arguments, options, **self.own, **grouping)


def plan_of(job: JobFile, executor: Executor) -> ExecutionPlan | None:
    """Return the plan of a job on these workers, if it has a single one."""
    if job.kind not in _CHECKS:
        return None
    opened = _Opened.of(job)
    options = replace(Options.among(opened.shared).inner(), dry_run=True)
    plan: ExecutionPlan = solve(opened.problem(job, options), options, executor)
    return plan


def _study(job: JobFile) -> Callable[..., Any]:
    """With measures in [input], it times their barycenter."""
    from dot.api.scaling import scaling_study

    sweep = job["sweep"] | job["output"]
    if "measures" not in job["input"]:
        return partial(scaling_study, **sweep)
    opened = _Opened.of(job)
    measures, space = opened.arguments
    given: Any = opened.own | opened.shared | sweep | {"counts": sweep.get("measures"), "measures": measures}
    return partial(scaling_study, space=space, **given)


def prepare(job: JobFile) -> tuple[Callable[..., Any], list[str]]:
    """The call that does the job, once its inputs are opened and its options checked; and notes on the reading."""
    _check_outputs(job)
    if job.kind == "scaling":
        return _study(job), []
    check_options(job)
    sides, arguments, own, shared = opened = _Opened.of(job)
    opened.problem(job, Options.among(shared))  # a job that is submitted runs much later, so a fault must show here
    _check_outputs_of(sides, job["output"])

    own |= _among(job["solver"] | job["input"] | job["output"], "groups", "k", "seed", "reference", "extend")
    notes = [note for side in sides for note in side.notes]
    if "groups" in job["input"] and arguments[0] is sides[0]:
        names = dict.fromkeys(map(str, column_of(sides[0], job["input"]["groups"])))
        notes += [f"Groups {note}." for note in kept_apart(map(composed, names))]
    if job.kind in ("pairwise", "paired", "nearest"):
        notes += outputs.loss_ahead(job["output"], len(sides[0]), own.get("k") or len(sides[-1]))
    return partial(getattr(dot, job.kind), *arguments, **own, **shared), notes
